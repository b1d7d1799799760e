"""Polynomials in many inputs. A kernel needs far more functions for a gentle shape in them all."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.metric import whitening
from contbal.learners.surfaces import products
from contbal.learners.variables import Input, look_up

# No basis has room for more than the squares and products of so many directions.
_MOST_DEGREE, _MOST_DIRECTIONS = 5, 40
# Powers stop growing at this many SDs, lest a far row be fitted on its own.
_FARTHEST = 5
# A direction with less than this share of the metric's variance is faint.
_FAINT = 0.01


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Products of Hermite polynomials along some directions, from the lowest degree up.

    Attributes
    ----------
    directions : ndarray of shape (d, p)
        Mixes of the inputs with variance one: a metric's, or the inputs themselves.
    degrees : ndarray of shape (size, d)
        Each function's degree along each direction.
    """

    inputs: Sequence[Input]
    directions: Floats
    degrees: Ints
    fitted: float
    fewest: int

    @classmethod
    def in_metric(
        cls, inputs: Sequence[Input], mapping: Floats, rows: Ints, fitted: float
    ) -> "Polynomial":
        """Order the terms so that those in the metric's leading directions come first."""
        whitener = whitening(look_up(inputs, rows).astype(float))
        whitener = whitener[whitener.any(axis=1)]
        on_white = mapping @ np.linalg.pinv(whitener)
        shares, turn = (
            of.T[::-1][:_MOST_DIRECTIONS] for of in np.linalg.eigh(on_white.T @ on_white)
        )
        # The shares are noisy, so the faintest direction costs less than twice the strongest.
        prices = (shares + _FAINT / 3) ** -0.1
        # A trial holds the squares and products of all, and the cubic terms of the strong ones.
        fewest = max(comb(len(shares) + 2, 2), comb(int(np.sum(shares > _FAINT)) + 3, 3))
        return cls(inputs, (turn @ whitener).astype(np.float32), _cheapest(prices), fitted, fewest)

    @classmethod
    def in_inputs(cls, inputs: Sequence[Input], degrees: Ints) -> "Polynomial":
        """Take the inputs as they are, and those of the given terms that are of low degree."""
        low = degrees[degrees.sum(axis=1) <= _MOST_DEGREE]
        return cls(inputs, np.eye(len(inputs), dtype=np.float32), low, 0.0, 1)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return len(self.degrees)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        z = np.clip(self.directions @ look_up(self.inputs, rows), -_FARTHEST, _FARTHEST)
        hermite = [np.ones_like(z), z]
        for k in range(1, _MOST_DEGREE):
            hermite.append((z * hermite[k] - k**0.5 * hermite[k - 1]) / (k + 1) ** 0.5)
        return products(np.stack(hermite, axis=1), self.degrees[:count])


def _cheapest(prices: Floats) -> Ints:
    """Return the terms' degrees, in order of their sum times each direction's price."""
    degrees, each = np.zeros((1, 0), int), np.arange(_MOST_DEGREE + 1)
    most = comb(_MOST_DIRECTIONS + 2, 2)
    for count in range(1, len(prices) + 1):
        earlier, last = np.nonzero(degrees.sum(axis=1)[:, None] + each <= _MOST_DEGREE)
        degrees = np.column_stack([degrees[earlier], last])
        degrees = degrees[np.argsort(degrees @ prices[:count], kind="stable")[:most]]
    return degrees[1:]
