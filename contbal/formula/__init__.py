"""The first stage: from a formula and a table, or from arrays, to a clean `Sample`."""

from contbal.formula.arrays import read_arrays
from contbal.formula.namespace import Namespace, caller_namespace
from contbal.formula.read import read_formula
from contbal.formula.sample import Sample
from contbal.formula.source import Columns, Groups, Source

__all__ = [
    "Columns",
    "Groups",
    "Namespace",
    "Sample",
    "Source",
    "caller_namespace",
    "read_arrays",
    "read_formula",
]
