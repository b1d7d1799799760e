"""Checks of the plain arguments that many functions share."""

import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

from contbal.exceptions import OptionError


def check_alpha(alpha: float) -> float:
    """Return `alpha` if it is a significance level."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise OptionError(
            f"alpha is {alpha!r}. It must lie between 0 and 1: 0.05 gives 95% intervals."
        )
    return alpha


def check_number(name: str, value: Any, allowed: Callable[[float], bool], wanted: str) -> float:
    """Return `value` if it is a finite number that is `allowed`."""
    if isinstance(value, Real) and math.isfinite(value) and allowed(float(value)):
        return float(value)
    raise OptionError(f"{name} is {value!r}. Give {wanted}.")


def is_whole(value: Any, least: int) -> bool:
    """Say whether `value` is a whole number from `least` up."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def as_list(value: Any) -> list[Any]:
    """Return one name, or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
