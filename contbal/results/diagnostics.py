"""Diagnostics of a weighted average derivative effect."""

from contbal.results.row_values import RowValues


class Diagnostics(RowValues):
    """Diagnostics of a weighted average derivative effect."""
