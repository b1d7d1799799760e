"""Save a fit and its data to a file of JSON and arrays of numbers, and read them again."""

from contbal.storage.files import read, write

__all__ = ["read", "write"]
