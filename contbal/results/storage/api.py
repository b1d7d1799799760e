"""Between a result and its file."""

import os
from contextlib import suppress
from typing import Any

from contbal._version import __version__
from contbal.exceptions import EstimationError, FileError
from contbal.formula.record import check_lengths
from contbal.results.base import Results
from contbal.results.comparison.results import Comparison
from contbal.results.specification import Specification
from contbal.results.storage import archive, records
from contbal.results.storage.codecs import TEXT, Context, MapOf

_FORMAT = "contbal"


def save(result: Results | Comparison, path: "str | os.PathLike[str]") -> None:
    """Write a result or a comparison, with all that its diagnostics need."""
    target = archive.destination(path)
    for fit in result.values() if isinstance(result, Comparison) else [result]:
        # A diagnostic that these data can't support is no reason to lose the estimate.
        with suppress(EstimationError):
            fit._fit_the_rest()
    arrays = archive.NewArrays()
    context = Context(store=arrays.add)
    manifest = {
        "format": _FORMAT,
        "version": records.VERSION,
        "written_by": __version__,
        "sample": records.SAMPLE.write(result.model._sample, context),
        "source": records.SOURCE.write(result.model._source, context),
        "result": records.RESULT.write(result, context),
    }
    archive.write(target, manifest, arrays.by_name)


def load(path: "str | os.PathLike[str]") -> Any:
    """Read a result or a comparison that `save` wrote, in this release or any earlier one.

    The file holds only JSON and arrays of numbers. Reading it runs no code and no formula.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    WADEResults, GPSResults, OverlapResults or Comparison
        It has the same summary and diagnostics, without fitting again. Of the data it holds the
        model's own columns; methods that read others take them as ``data=``.

    Raises
    ------
    FileError
        If the file is missing, damaged, too large for memory, not a saved result, or from a newer
        release.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(300)
    >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(pathlib.Path(folder, "fit.contbal"))
    ...     loaded = cb.load(pathlib.Path(folder, "fit.contbal"))
    >>> loaded.summary().as_text() == fit.summary().as_text()
    True
    """
    with archive.read(path) as (shown, manifest, arrays):
        if not isinstance(manifest, dict) or manifest.get("format") != _FORMAT:
            raise archive.foreign(shown)
        version = manifest["version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > records.VERSION:
            raise FileError(
                f"{shown} was saved by a newer contbal ({manifest.get('written_by')}) in format "
                f"{version}, and this one ({__version__}) reads up to format {records.VERSION}. "
                "Upgrade with: pip install --upgrade contbal"
            )
        for old in range(version, records.VERSION):
            records.MIGRATIONS[old](manifest, arrays)
        _check_shapes(manifest, archive.Outlines(arrays))
        context = Context(arrays=arrays)
        sample = records.SAMPLE.read(manifest["sample"], context, "sample")
        source = records.SOURCE.read(manifest["source"], context, "source")
        if len(source.frame) != sample.n:
            raise ValueError("its source and its sample have different rows")
        context.model = Specification(sample, source)
        return records.RESULT.read(manifest["result"], context, "result")


def _check_shapes(manifest: dict[str, Any], outlines: archive.Outlines) -> None:
    """Read the file once without its numbers, so that a false array costs no memory."""
    context = Context(arrays=outlines)
    sample = records.SAMPLE.read(manifest["sample"], context, "sample")
    if sample.n + sum(count for _, count in sample.dropped) != sample.n_given:
        raise ValueError("its rows don't add up")
    if sample.controls.shape[1] != len(sample.control_names):
        raise ValueError("its controls don't match their names")
    names = MapOf(TEXT).read(manifest["source"]["arrays"], context, "source.arrays")
    arrays = {key: outlines[name] for key, name in names.items()}
    check_lengths(manifest["source"], arrays, sample.n, sample.n_given)
    records.RESULT.read(manifest["result"], context, "result")
    outlines.check_room()
