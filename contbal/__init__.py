"""What one more unit of a continuous treatment does, by optimal balancing weights (Yu 2026).

Examples
--------
>>> import contbal as cb
>>> data = cb.simulate.design("general").draw(500)
>>> fit = cb.wade("y ~ d | x1 + x2 + x3", data).fit("general", repeats=1)
>>> "Weighted average derivative effect" in fit.summary().as_text()
True
"""

from importlib import import_module
from typing import TYPE_CHECKING

from contbal._version import __version__
from contbal.exceptions import (
    ClusterWarning,
    ConfoundingWarning,
    ContbalError,
    ContbalWarning,
    DataError,
    DataWarning,
    DenominatorWarning,
    EstimationError,
    FileError,
    FormulaError,
    LearnerError,
    NoiseWarning,
    OptionError,
    OverlapWarning,
)
from contbal.loading import load
from contbal.models.gps import GPS
from contbal.models.overlap import Overlap
from contbal.models.wade import WADE
from contbal.results.comparison import Comparison
from contbal.results.curve import DoseResponse
from contbal.results.gps import GPSResults
from contbal.results.overlap import OverlapResults
from contbal.results.own_weights import WeightsCheck
from contbal.results.ranges import DoseRanges
from contbal.results.sensitivity import SensitivityResults
from contbal.results.subgroups import GroupEffects, Projection
from contbal.results.wade import WADEResults
from contbal.tables import table

if TYPE_CHECKING:
    from contbal import datasets, simulate
    from contbal.report.model import Summary
    from contbal.report.side_by_side import Table
else:
    # No fit needs these names, so each is imported on first use.
    def __getattr__(name: str) -> object:
        if name in ("datasets", "simulate"):
            return import_module(f"contbal.{name}")
        if name in ("Summary", "Table"):
            return getattr(import_module("contbal.report.side_by_side"), name)
        raise AttributeError(f"module 'contbal' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


wade = WADE.from_formula
gps = GPS.from_formula
overlap = Overlap.from_formula

__all__ = [
    "GPS",
    "WADE",
    "ClusterWarning",
    "Comparison",
    "ConfoundingWarning",
    "ContbalError",
    "ContbalWarning",
    "DataError",
    "DataWarning",
    "DenominatorWarning",
    "DoseRanges",
    "DoseResponse",
    "EstimationError",
    "FileError",
    "FormulaError",
    "GPSResults",
    "GroupEffects",
    "LearnerError",
    "NoiseWarning",
    "OptionError",
    "Overlap",
    "OverlapResults",
    "OverlapWarning",
    "Projection",
    "SensitivityResults",
    "Summary",
    "Table",
    "WADEResults",
    "WeightsCheck",
    "__version__",
    "datasets",
    "gps",
    "load",
    "overlap",
    "simulate",
    "table",
    "wade",
]
