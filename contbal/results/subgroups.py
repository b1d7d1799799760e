"""Effects by subgroup, from the fitted scores."""

from contbal.results.dml import DMLResults


class Subgroups(DMLResults):
    """Effects by subgroup, from the fitted scores."""
