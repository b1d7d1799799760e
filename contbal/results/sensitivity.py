"""Sensitivity to an omitted confounder."""

from contbal.results.dml import DMLResults


class Sensitivity(DMLResults):
    """Sensitivity to an omitted confounder."""
