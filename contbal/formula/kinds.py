"""Decide what a column holds, whatever its storage type: numbers, dates or categories."""

import re
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import DataError
from contbal.formula.syntax import as_written, count
from contbal.formula.table import tidy
from contbal.formula.variable import Variable

_PLAIN_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf|nan)", re.I | re.A)
_LEADING_ZERO = re.compile(r"0\d+")
_SIGNS = r"(?:[-−–+(') $€£¥₹%]|R\$|US\$|USD|EUR|GBP|CHF){0,6}"
_FORMATTED_NUMBER = re.compile(rf"{_SIGNS}[.,]?\d[\d.,'’ _]{{0,40}}(?:[eE][-+]?\d+)?{_SIGNS}")
_NUMBER_WITH_UNIT = re.compile(r"[-+$€£]?\d[\d.,]* ?[^\W\d]{1,8}")
_PLACEHOLDER = re.compile(r"\.[a-z.]?|[-–—?*]+|n[./]?a\.?|nan|null|none|missing|<na>|#.+", re.I)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+][\d:]+)?)?")
_OTHER_DATE = re.compile(
    r"(?:\d{1,4}([-/.])\d{1,2}\1\d{1,4}|\d{1,2}[- ]?[a-z]{3,9}[- ]?\d{2,4}"
    r"|[a-z]{3,9}\.? \d{1,2}, \d{4})(?:[T ]\d.*)?",
    re.I,
)
_MANY_LEVELS = 20


def read_variable(values: Any, name: str) -> Variable:
    """Read one column as float64 numbers, or as categories if it is text or categorical."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiu":
        return Variable(name=name, values=values.astype(float, copy=False))
    series = plain(values)
    kind = series.dtype.kind
    if kind in "fiub":
        meaning = "boolean" if kind == "b" else "numbers"
        return Variable(name=name, values=series.to_numpy(float), kind=meaning)
    if kind == "c":
        raise DataError(f"{name!r} holds complex numbers. Use their real part or their modulus.")
    if kind in "mM":
        return _days(series, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        variable = read_categories(series, name)
        _refuse_partly_labelled(variable)
        return variable
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held in ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"):
        numbers = series.where(series.notna(), np.nan).to_numpy(float)
        return Variable(name=name, values=numbers, kind=held if held == "boolean" else "numbers")
    variable = read_categories(series, name)
    if (dates := as_dates(variable)) is not None:
        return _days(dates, name)
    return _read_text(variable)


def read_categories(values: Any, name: str) -> Variable:
    """Read one column as categories: in a Categorical's own order, or else sorted."""
    if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "iu":
        codes, found = pd.factorize(values, sort=True)  # Ids are many, and need no tidying.
        return Variable(name=name, values=codes, levels=tuple(found.tolist()), kind="C")
    series = _series(values)
    if isinstance(series.dtype, pd.ArrowDtype) and "dictionary" in str(series.dtype):
        series = plain(series)
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    try:
        codes, found = (
            (series.cat.codes.to_numpy(), series.cat.categories)
            if declared
            else pd.factorize(series)
        )
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{name!r} holds lists or other compound values. Give each row one number or label."
        ) from error
    tidied = [_tidy_level(level) for level in found.tolist()]
    levels = [level for level in dict.fromkeys(tidied) if level is not None]
    if not declared:
        try:
            levels.sort()
        except TypeError:
            levels.sort(key=lambda v: (0, v) if _is_number(v) else (1, str(v)))
    position = {level: code for code, level in enumerate(levels)}
    recode = np.array([*(position.get(level, -1) for level in tidied), -1])
    kind = "categorical" if declared else "text"
    return Variable(name=name, values=recode[codes], levels=tuple(levels), kind=kind)


def plain(values: Any) -> pd.Series:
    """Return a Series of a NumPy type, of dates with a time zone, or of categories."""
    series = _series(values)
    dtype = series.dtype
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.DatetimeTZDtype):
        return series
    if isinstance(dtype, pd.ArrowDtype):
        return plain(series.array.__arrow_array__().to_pandas()).set_axis(series.index)
    if isinstance(dtype, pd.SparseDtype):
        return series.sparse.to_dense()
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if dtype.kind in "fiu":
        return pd.Series(series.to_numpy(float, na_value=np.nan), series.index)
    return series.astype(object)


def as_dates(variable: Variable) -> pd.Series | None:
    """Return the rows of categories as dates or durations, if every level is plainly one."""
    levels = variable.levels or ()
    if levels and all(isinstance(level, timedelta) for level in levels):
        parsed = pd.to_timedelta(list(levels))
    elif levels and all(isinstance(v, date) or _matches(_ISO_DATE, v) for v in levels):
        try:
            parsed = pd.to_datetime(list(map(str, levels)), format="ISO8601", utc=True)
        except ValueError as error:
            raise DataError(
                f"{variable.name!r} holds a date that cannot be read ({str(error)[:80]}). "
                "Convert it with pd.to_datetime(..., errors='coerce')."
            ) from error
        parsed = parsed.tz_localize(None)
    else:
        return None
    return pd.Series(parsed.array.take(variable.values, allow_fill=True))


def as_numbers(variable: Variable) -> Variable | None:
    """Return categories as numbers, if every level is a number or plainly spells one."""
    levels = variable.levels or ()
    if not all(_is_number(level) or _matches(_PLAIN_NUMBER, level) for level in levels):
        return None
    numbers = np.array([*map(float, levels), np.nan])[variable.values]
    return replace(variable, values=numbers, levels=None, kind="numbers")


def _series(values: Any) -> pd.Series:
    if isinstance(values, pd.Series):
        return values
    keep_objects = getattr(values, "dtype", None) == np.dtype(object)
    return pd.Series(values, dtype=object if keep_objects else None)


def _days(series: pd.Series, name: str) -> Variable:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    values, unit = series.to_numpy(), "days"
    if values.dtype.kind == "M":
        values, unit = values - np.datetime64(0, "s"), "days since 1970"
    note = f"{name!r} was read as {unit}."
    return Variable(name=name, values=values / np.timedelta64(1, "D"), kind="dates", notes=(note,))


def _tidy_level(level: Any) -> Any:
    if isinstance(level, bytes):
        level = level.decode(errors="backslashreplace")
    if isinstance(level, str):
        return tidy(level) or None
    if isinstance(level, float | np.floating):
        if np.isnan(level):
            return None
        level = float(level)
        return int(level) if level.is_integer() and abs(level) < 2**53 else level
    return level


def _is_number(level: Any) -> bool:
    return isinstance(level, Real | Decimal | np.bool_)


def _matches(pattern: re.Pattern[str], level: Any) -> bool:
    return isinstance(level, str) and pattern.fullmatch(level) is not None


def _read_text(variable: Variable) -> Variable:
    """Keep text as categories, unless it is numbers or dates in disguise."""
    name, levels = variable.name, variable.levels or ()
    otherwise = f"If they are categories, write C({as_written(name)})."
    if (numbers := as_numbers(variable)) is not None:
        if code := next((level for level in levels if _matches(_LEADING_ZERO, level)), None):
            raise DataError(
                f"{name!r} holds digits as text, such as {code!r}, which look like codes. "
                f"{otherwise} If they are amounts, convert them with pd.to_numeric()."
            )
        if not any(isinstance(level, str) for level in levels):
            return numbers
        return replace(numbers, notes=(f"{name!r} is stored as text and was read as numbers.",))

    rows = np.bincount(variable.values[variable.values >= 0], minlength=len(levels))
    real = np.array([not _matches(_PLACEHOLDER, level) for level in levels])
    dates = np.array([isinstance(v, date) or _matches(_OTHER_DATE, v) for v in levels])
    if 2 * rows[dates].sum() > rows[real].sum():
        raise DataError(
            f"{name!r} holds dates as text, such as {str(levels[dates.argmax()])!r}. Convert them "
            f"with pd.to_datetime(), giving the format. {otherwise}"
        )
    numeric = np.array([_is_number(v) or _matches(_FORMATTED_NUMBER, v) for v in levels])
    if len(levels) > _MANY_LEVELS:
        numeric |= [_matches(_NUMBER_WITH_UNIT, level) for level in levels]
    most_levels = numeric.sum() > max(_MANY_LEVELS / 2, len(levels) / 2)
    if not most_levels and 2 * rows[numeric].sum() <= rows[real].sum():
        return variable
    unreadable = np.array([not (_is_number(v) or _matches(_PLAIN_NUMBER, v)) for v in levels])
    example = levels[int(np.argmax(rows * unreadable))]
    raise DataError(
        f"{name!r} holds numbers stored as text: {count(rows[unreadable].sum(), 'row')} cannot be "
        f"read as a number, such as {str(example)!r}. {_remedy(str(example))} {otherwise}"
    )


def _remedy(example: str) -> str:
    if _matches(_PLACEHOLDER, example) or not any(map(str.isdigit, example)):
        return f"If that means missing, read the file with na_values=[{example!r}]."
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", example):
        return "Read the file with thousands=',' or decimal=',', whichever the comma is."
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", example) and not re.match("-?0", example):
        return "Read the file with thousands=','."
    if re.fullmatch(r"-?[\d.]*,\d+([eE][-+]?\d+)?", example):
        return "Read the file with decimal=','" + (" and thousands='.'." if "." in example else ".")
    if re.fullmatch(r"\(.*\)|[−–].*|.*-", example):
        return "Write negative numbers with a plain '-' in front, then use pd.to_numeric()."
    return "Remove the other characters with .str.replace(), then use pd.to_numeric()."


def _refuse_partly_labelled(variable: Variable) -> None:
    """Stata and SPSS let an amount have labels for a few codes; pandas then sees categories."""
    levels = variable.levels or ()
    labels = [level for level in levels if isinstance(level, str)]
    numbers = sum(map(_is_number, levels))
    if labels and numbers > max(_MANY_LEVELS / 2, len(labels)):
        raise DataError(
            f"{variable.name!r} is categorical, but mixes {numbers:,} different numbers with "
            f"labels such as {labels[0]!r}. If the labels mean missing, convert it with "
            "pd.to_numeric(column.astype(object), errors='coerce'). If they are all categories, "
            f"write C({as_written(variable.name)})."
        )
