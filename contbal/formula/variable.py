"""A column, or the value of an expression, once it is known to be numbers or categories."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, time
from itertools import compress
from typing import Any

import numpy as np

from contbal._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False, kw_only=True)
class Variable:
    """Numbers or categories, one for each row.

    Attributes
    ----------
    values : ndarray
        Floats of shape (n,) or (n, k) with NaN where missing; or, for categories, each row's
        position in `levels` with -1 where missing. It may be the caller's own memory.
    suffixes : tuple of str
        What each column of numbers adds to `name`.
    kind : str
        What the values came from: "numbers", "boolean", "dates", "text", "categorical", or "C"
        for categories that the formula asked for.
    contrast : object
        The patsy contrast that was passed to C().
    ordered : bool
        Whether C() was given the levels in order.
    columns : tuple of str
        The columns of the data that it was computed from.
    notes : tuple of str
        Sentences for the summary.
    """

    name: str
    values: np.ndarray
    levels: tuple[Any, ...] | None = None
    suffixes: tuple[str, ...] = ("",)
    kind: str = "numbers"
    contrast: Any = None
    ordered: bool = False
    columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def missing(self) -> Bools:
        """Which rows have no value."""
        if self.levels is not None:
            return self.values < 0
        missing = np.isnan(self.values)
        return missing if missing.ndim == 1 else missing.any(axis=1)

    @property
    def labels(self) -> tuple[str, ...]:
        """The levels as text."""
        return tuple(map(_label, self.levels or ()))

    def take(self, rows: Ints) -> "Variable":
        """Keep the given increasing `rows`, and only the levels that occur in them."""
        values = self.values if len(rows) == len(self.values) else self.values[rows]
        if self.levels is None:
            return self if values is self.values else replace(self, values=values)
        seen = np.bincount(values[values >= 0], minlength=len(self.levels)) > 0
        codes = np.append(np.cumsum(seen) - 1, -1)[values]
        return replace(self, values=codes, levels=tuple(compress(self.levels, seen.tolist())))

    def filled(self, rows: Bools, value: float | Floats) -> "Variable":
        """Return a copy with `value` in the given rows."""
        values = self.values.copy()
        values[rows] = value
        return replace(self, values=values)


def _label(level: Any) -> str:
    if isinstance(level, datetime) and level.time() == time():
        return level.date().isoformat()
    return str(level)


def columns_of(variables: Iterable[Variable]) -> tuple[str, ...]:
    """Return the columns of the data that `variables` were computed from, each once."""
    return tuple(dict.fromkeys(column for variable in variables for column in variable.columns))
