"""What one more unit of a continuous treatment does, by optimal balancing weights (Yu 2026).

Examples
--------
>>> import contbal as cb
>>> data = cb.simulate.design("general").draw(500)
>>> fit = cb.wade("y ~ d | x1 + x2 + x3", data).fit("general", repeats=1)
>>> "Weighted average derivative effect" in fit.summary().as_text()
True
"""

from contbal import simulate
from contbal._version import __version__
from contbal.exceptions import (
    ClusterWarning,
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
from contbal.models.wade import WADE
from contbal.results.comparison import Comparison
from contbal.results.wade import WADEResults

wade = WADE.from_formula

__all__ = [
    "WADE",
    "ClusterWarning",
    "Comparison",
    "ContbalError",
    "ContbalWarning",
    "DataError",
    "DataWarning",
    "DenominatorWarning",
    "EstimationError",
    "FileError",
    "FormulaError",
    "LearnerError",
    "NoiseWarning",
    "OptionError",
    "OverlapWarning",
    "WADEResults",
    "__version__",
    "simulate",
    "wade",
]
