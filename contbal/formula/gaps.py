"""Follow missing values through an expression, judging each step by what it returns.

Python alone would put a person of unknown age among the young in I(age > 50), and among the oldest
in np.digitize(age, bins). A step that sorts a missing value into a class has not dealt with it.
One that fills it in, or that finds exactly the missing rows, has.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools

_ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.api.extensions.ExtensionArray)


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
        told = any(map(_names_missing, given)) or self._found_singly > found_before
        for value, gap in gaps:
            self._judge(value, gap, result, told)
        return result

    def attribute(self, owner: Any, name: str) -> Any:
        """Read an attribute, such as the `codes` of categories, and judge it as a call."""
        result = getattr(owner, name)
        if (gap := self._gap(owner)) is not None:
            self._judge(owner, gap, result, told=False)
        return result

    def _judge(self, value: Any, gap: Bools, result: Any, told: bool) -> None:
        if not self._is_per_row(result):
            return
        before, after = np.asarray(_values(value)), np.asarray(result)
        still_missing = _by_row(pd.isna(after))
        if after.dtype == bool and after.shape == before.shape:
            usable = ~_by_row(np.isinf(before)) if before.dtype.kind == "f" else slice(None)
            if any(np.array_equal(_by_row(a)[usable], gap[usable]) for a in (after, ~after)):
                self._found |= gap
                return
        filled = not still_missing[~gap].any() and np.array_equal(before[~gap], after[~gap])
        if not (told or _is_amount(after) or (filled and not _spells_missing(after[gap]))):
            self._classed |= gap & ~still_missing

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


def _is_amount(values: np.ndarray) -> bool:
    amounts = ("floating", "mixed-integer-float", "datetime64", "datetime", "timedelta64")
    return pd.api.types.infer_dtype(values.ravel(), skipna=True) in amounts


def _is_missing(value: Any) -> bool:
    return value is not None and pd.api.types.is_scalar(value) and bool(pd.isna(value))


def _names_missing(argument: Any) -> bool:
    """Tell whether an argument speaks of NaN itself, as a look-up table may."""
    return isinstance(argument, Mapping | list | tuple | set) and any(map(_is_missing, argument))


def _spells_missing(values: np.ndarray) -> bool:
    """Tell whether the gaps were merely turned into text."""
    return any(isinstance(v, str) and v in ("nan", "NaT", "<NA>", "None") for v in values.flat[:1])
