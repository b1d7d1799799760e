"""What the outcome, the treatment and the weights must each be."""

from typing import Any

import numpy as np

from contbal._typing import Floats
from contbal.exceptions import DataError, FormulaError
from contbal.formula.kinds import as_numbers, read_categories, read_variable
from contbal.formula.syntax import as_written, count, listing
from contbal.formula.variable import Variable

MAX_NUMERIC_ARMS = 20
MAX_ARMS = 100
_YES = {"yes", "y", "true", "t", "treated", "treatment", "ja", "oui", "si", "sí", "sim"}
_NO = {"no", "n", "false", "control", "untreated", "placebo", "none", "nein", "non", "não"}


def as_amount(variable: Variable, role: str) -> tuple[Floats, list[str]]:
    """Return the outcome, or a treatment that is a dose, as new floats, with notes."""
    name = variable.name
    _require_one_varying_column(variable, role)
    if variable.levels is None:
        notes = [f"In {name!r}, True counts as 1 and False as 0."] * (variable.kind == "boolean")
        return variable.values.copy(), notes
    labels = variable.labels
    if len(labels) == 2:
        one = 1 - _reference(variable, guess=True)
        note = f"In {name!r}, {labels[one]!r} counts as 1 and {labels[1 - one]!r} as 0."
        return (variable.values == one).astype(float), [note]
    if variable.kind == "categorical" and (numbers := as_numbers(variable)) is not None:
        return numbers.values, [f"The categories of {name!r} were read as numbers."]
    remedy = f"or pick one level, as in I({as_written(name)} == {labels[-1]!r})."
    if variable.kind == "C":
        remedy = "which C() prevents."
    if role == "treatment":
        remedy += " To compare the levels with each other, use cb.overlap."
    raise DataError(
        f"the {role} {name!r} has {len(labels):,} categories ({listing(labels)}). "
        f"It must have two, or be numbers, {remedy}"
    )


def as_arms(variable: Variable) -> tuple[Floats, tuple[str, ...]]:
    """Return a treatment's position among its levels, and their labels."""
    _require_one_varying_column(variable, "treatment")
    name, n_rows = variable.name, len(variable.values)
    if variable.levels is None:
        n_values = len(np.unique(variable.values))
        if n_values > min(MAX_NUMERIC_ARMS, max(2, n_rows / 2)):
            raise DataError(
                f"the treatment {name!r} takes {n_values:,} different values, so it looks "
                "continuous. Use cb.wade for a dose. If the values are arms, write "
                f"C({as_written(name)}) or make the column categorical."
            )
        values = variable.values == 1 if variable.kind == "boolean" else variable.values
        variable = read_categories(values, name)
    labels = variable.labels
    if len(labels) > MAX_ARMS:
        raise DataError(
            f"the treatment {name!r} has {len(labels):,} levels, and the limit is {MAX_ARMS}. "
            "Group them or, if they are amounts, use cb.wade."
        )
    if len(set(labels)) < len(labels):
        raise DataError(
            f"the treatment {name!r} holds the same label both as text and as a number "
            f"({listing(labels)}). Convert it with .astype(str)."
        )
    first = _reference(variable, guess=False)
    order = [first, *(code for code in range(len(labels)) if code != first)]
    return np.argsort(order)[variable.values].astype(float), tuple(labels[code] for code in order)


def read_weights(values: Any, name: str) -> Variable:
    """Read sampling weights, which may still be zero or missing."""
    variable = read_variable(values, name)
    weights = variable if variable.levels is None else as_numbers(variable)
    if weights is None or weights.kind == "dates":
        raise DataError(f"the weights {name!r} must be numbers. Check which column was named.")
    if negative := int((weights.values < 0).sum()):
        raise DataError(
            f"the weights {name!r} are negative in {count(negative, 'row')}, down to "
            f"{np.nanmin(weights.values):g}. Sampling weights must be positive, or zero to leave "
            "a row out."
        )
    return weights


def unit_mean(weights: Variable) -> Floats:
    """Scale the positive weights of the rows used to mean 1."""
    scaled = weights.values / weights.values.max()
    if scaled.min() < 1e-100:
        raise DataError(
            f"the weights {weights.name!r} range from {weights.values.min():g} to "
            f"{weights.values.max():g}, too widely to compute with. Set negligible ones to zero."
        )
    return scaled / scaled.mean()


def is_constant(low: Any, high: Any) -> Any:
    """Tell from its extremes whether a column varies by no more than rounding error."""
    return high / 2 - low / 2 <= 2 * np.finfo(float).eps * np.maximum(abs(low), abs(high))


def _require_one_varying_column(variable: Variable, role: str) -> None:
    values = variable.values
    if values.ndim > 1:
        raise FormulaError(
            f"the {role} must be one column, but {variable.name!r} makes {values.shape[1]}. "
            "Use the variable itself: its effect need not be linear."
        )
    if is_constant(values.min(), values.max()):
        value = f"{values[0]:g}" if variable.levels is None else repr(variable.labels[0])
        raise DataError(
            f"the {role} {variable.name!r} is constant: it is {value} in all "
            f"{count(len(values), 'row')} used. Check the column, and how the rows were selected."
        )


def _reference(variable: Variable, *, guess: bool) -> int:
    """Return the code of the baseline level: the one that C() names, a "no", or the first."""
    levels = list(variable.levels or ())
    chosen = getattr(variable.contrast, "reference", None)
    if chosen in levels:
        return levels.index(chosen)
    if isinstance(chosen, int) and -len(levels) <= chosen < len(levels):
        return chosen % len(levels)
    if chosen is not None:
        raise FormulaError(
            f"the reference {chosen!r} in {variable.name!r} is not among the levels in the rows "
            f"used: {listing(levels)}."
        )
    if guess and not variable.ordered:
        first, second = (label.casefold() for label in variable.labels)
        return int(first in _YES or second in _NO)
    return 0
