"""The functions that every formula knows, made safe for missing values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools
from contbal.exceptions import DataError
from contbal.formula.kinds import read_categories, read_variable
from contbal.formula.memory import check_size
from contbal.formula.syntax import listing
from contbal.formula.variable import Variable

MAX_SPLINE_COLUMNS = 2_000


@dataclass(frozen=True, eq=False)
class Categories:
    """What C(data, contrast, levels) returns inside a formula."""

    data: Any
    contrast: Any = None
    levels: Sequence[Any] | None = None

    def read(self, values: Any, name: str) -> Variable:
        """Read `values`, which are `data` paired with the rows."""
        variable = replace(read_categories(values, name), kind="C", contrast=self.contrast)
        if self.levels is None:
            return variable
        position = {level: code for code, level in enumerate(dict.fromkeys(self.levels))}
        found = variable.take(np.arange(len(values)))
        if unlisted := [level for level in found.levels or () if level not in position]:
            raise DataError(
                f"{name!r} does not list every level in the data. Add {listing(unlisted)} to "
                "its levels, or drop those rows."
            )
        recode = np.array([*(position[level] for level in found.levels or ()), -1])
        return replace(found, values=recode[found.values], levels=tuple(position), ordered=True)


def on_rows(transform: Callable[..., Any], rows: Bools, index: pd.Index) -> Callable[..., Any]:
    """Make one of patsy's stateful transforms learn its mean, scale or knots from `rows` alone.

    In patsy itself a single missing value turns the whole column into NaN.
    """
    import patsy

    def standardize(x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        x = _floats(x)
        known = x[rows & _by_row(np.isfinite(x)).all(axis=1)]
        if len(known) > ddof:
            scale = known.std(axis=0, ddof=ddof) if rescale else 1.0
            x = (x - center * known.mean(axis=0)) / np.where(scale > 0, scale, 1.0)
        return pd.Series(x, index) if x.ndim == 1 else x

    def apply(*args: Any, **options: Any) -> Any:
        if "x" in options and not args:
            args = (options.pop("x"),)
        per_row = {
            position: _floats(arg)
            for position, arg in enumerate(args)
            if np.shape(arg)[:1] == rows.shape
        }
        _check_width(transform, args, options, len(rows))
        inputs = np.column_stack(list(per_row.values()))
        known = rows & np.isfinite(inputs).all(axis=1)
        result = np.full((len(rows), 1), np.nan)
        if known.any():
            args = tuple(per_row[i][known] if i in per_row else a for i, a in enumerate(args))
            basis = _by_row(np.asarray(transform(*args, **options), float))
            result = np.full((len(rows), basis.shape[1]), np.nan)
            result[known] = basis
        result[np.isinf(inputs).any(axis=1)] = np.inf
        return result

    if transform is patsy.standardize:  # patsy's own loops over the rows in Python.
        return standardize
    if transform is patsy.center:
        return lambda x: standardize(x, rescale=False)
    return apply


def _check_width(
    transform: Callable[..., Any], args: tuple, options: dict[str, Any], n_rows: int
) -> None:
    """Refuse a huge spline before patsy starts on it, which takes time quadratic in its width."""
    import patsy

    if transform is patsy.te:
        width = math.prod(_by_row(np.asarray(basis)).shape[1] for basis in args)
    elif transform in (patsy.bs, patsy.cr, patsy.cc):
        given = dict(zip(("x", "df", "knots", "degree"), args, strict=False)) | options
        sizes = given.get("df"), given.get("degree"), np.size(given.get("knots", ()))
        width = int(max(float(size) for size in sizes if isinstance(size, Real)))
    else:
        return
    advice = "Give the spline a smaller df: 4 to 10 is usual."
    check_size(n_rows, width, advice)
    if width > MAX_SPLINE_COLUMNS and transform is not patsy.te:
        raise DataError(
            f"a spline has {width:,} columns, and the limit is {MAX_SPLINE_COLUMNS:,}. {advice}"
        )


def truth(values: Any) -> Any:
    """Let &, |, ~ and selections work on 0/1 columns, which expressions see as floats."""
    if isinstance(values, pd.Series) and values.dtype.kind == "f":
        return values == 1 if values.dropna().isin([0, 1]).all() else values
    return values


def number(values: Any) -> Any:
    """Let conditions add up: in NumPy, True + True is True."""
    return values.astype(float) if getattr(values, "dtype", None) == np.dtype(bool) else values


def _floats(values: Any) -> np.ndarray:
    if getattr(values, "dtype", np.dtype(float)).kind in "mM":
        return read_variable(values, "").values  # In days, whatever unit pandas stores.
    return np.asarray(values, float)


def _by_row(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array
