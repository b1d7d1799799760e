"""Follow missing values through an expression, judging each step by what it returns.

Python alone would put a person of unknown age among the young in I(age > 50), and among the oldest
in np.digitize(age, bins). A step that sorts a missing value into a class has not dealt with it.
One that fills it in, or that finds exactly the missing rows, has.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools

_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray)
# A keyword such as na= or fill_value= says what a gap is to become.
_ABOUT_GAPS = re.compile(r"(?:^|_)(?:na|nan|fill)(?:_|$)")


class Gaps:
    """What became of the missing values in one run of an expression."""

    def __init__(self, n_rows: int) -> None:
        self._n_rows = n_rows
        self._classed, self._found = np.zeros((2, n_rows), bool)
        # Inside a lambda or a comprehension, values come one at a time and their row is unknown.
        self._classed_singly = self._found_singly = False

    def lost(self, absent: Bools) -> Bools:
        """Return the rows whose value rests on a gap. `absent` marks those with a missing input."""
        classed = self._classed | (absent & self._classed_singly)
        return classed & ~(self._found | (absent & self._found_singly))

    def compared(self, operand: Any) -> Any:
        """Record the gaps in something that is compared, or taken as true or false."""
        if (gap := self._gap(operand)) is not None:
            self._classed |= gap
        self._classed_singly |= _is_missing(operand)
        return operand

    def sought(self, operand: Any) -> Any:
        """Record the gaps in something that is compared with itself, which finds them."""
        if (gap := self._gap(operand)) is not None:
            self._found |= gap
        self._found_singly |= _is_missing(operand)
        return operand

    def call(self, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        """Call a function or a method, and judge what it does with the gaps in its inputs."""
        given = [getattr(function, "__self__", None), *args, *options.values()]
        gaps = [(value, gap) for value in given if (gap := self._gap(value)) is not None]
        found_before = self._found_singly
        result = function(*args, **options)
        if args and _is_missing(args[0]):
            self._found_singly |= isinstance(result, bool | np.bool_)
            self._classed_singly |= isinstance(result, str)
        told = any(map(_names_missing, given)) or any(map(_ABOUT_GAPS.search, options))
        told |= self._found_singly > found_before
        # x.between(0, 200) may be false in just the missing rows, but only by luck.
        may_seek = told or all(map(self._is_per_row, (*args, *options.values())))
        for value, gap in gaps:
            self._judge(value, gap, result, told=told, may_seek=may_seek)
        return result

    def attribute(self, owner: Any, name: str) -> Any:
        """Read an attribute, such as the `codes` of categories, and judge it as a call."""
        result = getattr(owner, name)
        if (gap := self._gap(owner)) is not None:
            self._judge(owner, gap, result, told=False, may_seek=False)
        return result

    def _judge(self, value: Any, gap: Bools, result: Any, *, told: bool, may_seek: bool) -> None:
        if isinstance(result, tuple) and result:  # As from pd.factorize
            result = result[0]
        if not self._is_per_row(result):
            return
        before, after = np.asarray(_values(value)), np.asarray(result)
        if may_seek and _marks(gap, before, after):
            self._found |= gap
        elif not (told or _fills(gap, before, after) or _is_amount(before, after)):
            self._classed |= gap & ~_by_row(pd.isna(after))

    def _gap(self, value: Any) -> Bools | None:
        """Return the rows in which a per-row value is missing, if there are any."""
        if not self._is_per_row(value := _values(value)):
            return None
        gap = _by_row(pd.isna(value))
        return gap if gap.any() else None

    def _is_per_row(self, value: Any) -> bool:
        return isinstance(value, _ARRAYS) and value.shape[:1] == (self._n_rows,)


def _values(value: Any) -> Any:
    """Return the column behind one of pandas' `.str`, `.dt` and `.cat`, or else the value."""
    if type(value).__module__.startswith("pandas") and not isinstance(value, _ARRAYS):
        return getattr(value, "_parent", None)
    return value


def _by_row(flags: Any) -> Bools:
    return np.asarray(np.asarray(flags).reshape(len(flags), -1).any(axis=1))


def _marks(gap: Bools, before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether a step is true in just the missing rows, or in just the others."""
    if after.dtype != bool or after.shape != before.shape:
        return False
    usable = ~_by_row(np.isinf(before)) if before.dtype.kind == "f" else slice(None)
    return any(np.array_equal(_by_row(flags)[usable], gap[usable]) for flags in (after, ~after))


def _fills(gap: Bools, before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether a step changes nothing but the gaps, and does more than spell them out."""
    if (after.dtype == bool and before.dtype != object) or pd.isna(after[~gap]).any():
        return False
    first = after[gap].flat[0]
    spelt = isinstance(first, str) and first in ("nan", "NaT", "<NA>", "None")
    return not spelt and np.array_equal(before[~gap], after[~gap])


def _is_amount(before: np.ndarray, after: np.ndarray) -> bool:
    """Tell whether a step gives amounts, such as lags, rather than a few classes."""
    amounts = ("floating", "mixed-integer-float", "datetime64", "datetime", "timedelta64")
    if pd.api.types.infer_dtype(after.ravel(), skipna=True) not in amounts:
        return False
    return before.ndim > 1 or 2 * len(pd.unique(after.ravel())) > len(pd.unique(before))


def _is_missing(value: Any) -> bool:
    return value is not None and pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _names_missing(argument: Any) -> bool:
    """Tell whether an argument speaks of NaN itself, as a look-up table may."""
    return isinstance(argument, Mapping | list | tuple | set) and any(map(_is_missing, argument))
