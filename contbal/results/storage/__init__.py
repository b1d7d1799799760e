"""Save results to a file of JSON and arrays of numbers, and load them again."""

from contbal.results.storage.api import load, save

__all__ = ["load", "save"]
