"""Real data sets for examples and replication."""

from contbal.datasets._lottery import load_lottery
from contbal.datasets._rand import load_rand

__all__ = ["load_lottery", "load_rand"]
