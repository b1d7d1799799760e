"""Diagnostics of a weighted average derivative effect."""

from contbal.results.precision import Precision
from contbal.results.rows import RowDiagnostics
from contbal.results.weighting import Weighting


class Diagnostics(RowDiagnostics, Precision, Weighting):
    """Diagnostics of a weighted average derivative effect."""
