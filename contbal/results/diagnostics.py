"""Diagnostics of a weighted average derivative effect."""

from contbal.results.dml import DMLResults


class Diagnostics(DMLResults):
    """Diagnostics of a weighted average derivative effect."""
