"""Recognise a binary outcome, also after a constant effect of the treatment is added to it.

Adding c·D to the outcome must add c to every estimate, so it must not change how that is fitted.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats

# The two values may be blurred by this share of their gap, which is what rounding leaves.
_ROUNDING = 1e-7


class Binary(NamedTuple):
    """An outcome that is either the `lower` value for its treatment, or that plus `gap`."""

    lower: Callable[[Floats], Floats]
    gap: float


def has_two_values(values: Floats) -> bool:
    """Tell whether a variable takes exactly two values."""
    low, high = values.min(), values.max()
    return bool(low < high and ((values == low) | (values == high)).all())


def as_binary(outcome: Floats, treatment: Floats, n_arms: int) -> Binary | None:
    """Return the outcome's two levels, if it has just two. A dose has no arms."""
    for effect in _possible_effects(outcome, treatment, n_arms):
        net = outcome - effect(treatment)
        low, gap = net.min(), np.ptp(net)
        blur = np.minimum(net - low, low + gap - net).max()
        if blur < _ROUNDING * gap and gap > _ROUNDING * np.ptp(outcome):
            return Binary(partial(_shifted, effect, low), float(gap))
    return None


def _possible_effects(
    outcome: Floats, treatment: Floats, n_arms: int
) -> Iterator[Callable[[Floats], Floats]]:
    if n_arms:
        least = np.array([outcome[treatment == j].min(initial=np.inf) for j in range(n_arms)])
        yield lambda arm: least[arm.astype(np.intp)]
        return
    # The rows lie on two parallel lines, so two of any three lie on the same one.
    ends = treatment.min(), treatment.max()
    doses = np.unique([*ends, treatment[np.abs(treatment - np.mean(ends)).argmin()]])
    points = [(dose, outcome[treatment == dose].min()) for dose in doses]
    for (d, y), (other_d, other_y) in combinations(points, 2):
        yield partial(np.multiply, (other_y - y) / (other_d - d))


def _shifted(effect: Callable[[Floats], Floats], by: float, treatment: Floats) -> Floats:
    return by + effect(treatment)
