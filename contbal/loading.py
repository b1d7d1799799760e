"""Open a saved result."""

import os
from typing import Any

from contbal.curves.fit import Curve
from contbal.curves.ranges import Ranges
from contbal.diagnostics.comparison import Compared
from contbal.diagnostics.own_weights import Evaluation
from contbal.diagnostics.sensitivity import Sensitivity
from contbal.diagnostics.subgroups import Heterogeneity
from contbal.gps_model.fit import GPSFit
from contbal.results.comparison import Comparison
from contbal.results.curve import DoseResponse
from contbal.results.gps import GPSResults
from contbal.results.overlap import OverlapResults
from contbal.results.own_weights import WeightsCheck
from contbal.results.ranges import DoseRanges
from contbal.results.sensitivity import SensitivityResults
from contbal.results.specification import Specification
from contbal.results.subgroups import GroupEffects, Projection
from contbal.results.wade import WADEResults


def load(path: "str | os.PathLike[str]") -> Any:
    """Read any result that `save` wrote, in this release or any earlier one.

    The file holds only JSON and arrays of numbers. Reading it runs no code and no formula.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    the kind of result that was saved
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
    from contbal import storage

    sample, source, fit = storage.read(path)
    return _result(Specification(sample, source), fit)


def _result(model: Specification, fit: Any) -> Any:
    """Return the result that labels a stored value."""
    match fit:
        case Compared():
            return Comparison(model=model, _fit=fit)
        case Curve():
            return DoseResponse(_model=model, _fit=fit)
        case Ranges():
            return DoseRanges(_model=model, _fit=fit)
        case Evaluation():
            return WeightsCheck(model=model, _fit=fit)
        case GPSFit():
            return GPSResults(model=model, _fit=fit)
        case Sensitivity():
            return SensitivityResults(_whole=_result(model, fit.fit), _fit=fit)
        case Heterogeneity():
            kind = Projection if fit.sizes is None else GroupEffects
            return kind(_whole=_result(model, fit.fit), _fit=fit)
    return (OverlapResults if fit.sample.arms else WADEResults)(model=model, _fit=fit)
