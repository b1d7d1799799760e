"""Between a fit and its file."""

import os
from contextlib import suppress
from typing import Any

from contbal._version import __version__
from contbal.diagnostics.regressions import fit_remaining
from contbal.exceptions import EstimationError, FileError
from contbal.formula import Sample, Source
from contbal.formula.record import check_lengths
from contbal.storage import archive, records
from contbal.storage.codecs import TEXT, Context, MapOf
from contbal.storage.migrations import MIGRATIONS

_FORMAT = "contbal"


def write(path: "str | os.PathLike[str]", sample: Sample, source: Source, fit: Any) -> None:
    """Write any value of `records.RESULT`, with all that its diagnostics need."""
    target = archive.destination(path)
    for part in records.fits_within(fit):
        # A diagnostic that these data can't support is no reason to lose the estimate.
        with suppress(EstimationError):
            fit_remaining(part)
    arrays = archive.NewArrays()
    context = Context(store=arrays.add)
    manifest = {
        "format": _FORMAT,
        "version": records.VERSION,
        "written_by": __version__,
        "sample": records.SAMPLE.write(sample, context),
        "source": records.SOURCE.write(source, context),
        "result": records.RESULT.write(fit, context),
    }
    archive.write(target, manifest, arrays.by_name)


def read(path: "str | os.PathLike[str]") -> tuple[Sample, Source, Any]:
    """Return what `write` was given, in this release or any earlier one."""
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
            MIGRATIONS[old](manifest)
        _check_shapes(manifest, archive.Outlines(arrays))
        context = Context(arrays=arrays)
        sample = records.SAMPLE.read(manifest["sample"], context, "sample")
        source = records.SOURCE.read(manifest["source"], context, "source")
        if len(source.frame) != sample.n:
            raise ValueError("its source and its sample have different rows")
        context.sample = sample
        return sample, source, records.RESULT.read(manifest["result"], context, "result")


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
    context.sample = sample
    records.RESULT.read(manifest["result"], context, "result")
    outlines.check_room()
