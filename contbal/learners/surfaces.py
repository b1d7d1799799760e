"""Cosines in the ranks of variables: curves, surfaces, and sums of many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from contbal._typing import Floats, Ints

# A continuous variable is cut into steps of its standard deviation over this.
_STEPS = 128
# No basis has room for finer cosines than this in many axes at once.
_FINEST_OF_MANY = 24


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable as each row's bin, of which there are so many `levels`.

    `fitted` counts the numbers that were fitted to the targets to make it. `pairs` says whether it
    may join another axis in a surface.
    """

    bins: Ints
    levels: int
    fitted: float = 0.0
    pairs: bool = True

    @classmethod
    def of_codes(cls, codes: Ints, fitted: float = 0.0) -> "Axis":
        """Rank whole numbers from 0 up."""
        held = np.bincount(codes) > 0
        return cls((np.cumsum(held) - 1).astype(np.uint16)[codes], int(held.sum()), fitted)

    @classmethod
    def of_values(cls, values: Floats, fitted: float = 0.0) -> "Axis":
        """Rank a variable, in steps wide enough that rounding errors break no tie."""
        z = (values - values.mean()) / (values.std() or 1.0)
        steps = np.rint(np.clip(z, -8, 8) * _STEPS).astype(np.intp)
        return cls.of_codes(steps - steps.min(), fitted)

    def cosines(self, count: int, bins: Ints | slice = slice(None)) -> Floats:
        """Return the first cosines of some bins' ranks, from the constant up."""
        angles = (np.pi / self.levels * (np.arange(self.levels)[bins] + 0.5)).astype(np.float32)
        return np.cos(np.arange(count, dtype=np.float32)[:, None] * angles)


@dataclass(frozen=True, eq=False)
class Surface:
    """Products of cosines in the ranks of one or two variables."""

    axes: tuple[Axis, ...]

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return int(np.prod([axis.levels for axis in self.axes])) - 1

    @property
    def fitted(self) -> float:
        """How many numbers were fitted to the targets to make the axes."""
        return sum(axis.fitted for axis in self.axes)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        levels = [axis.levels for axis in self.axes]
        # Enough along each axis to make up the count, however few values the other has.
        enough = int(2 * (count + 1) ** (1 / len(levels)) + (count + 1) / min(levels)) + 1
        orders = frequencies(tuple(min(of, enough) for of in levels))[:, :count]
        first, *others = (
            axis.cosines(int(order.max()) + 1, axis.bins[rows])[order]
            for axis, order in zip(self.axes, orders, strict=True)
        )
        for other in others:
            first *= other
        return first


@dataclass(frozen=True, eq=False)
class Modulated(Surface):
    """Cosines in one variable, however fine, times the slowest cosine in another."""

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.axes[0].levels - 1

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        fine, slow = self.axes
        return fine.cosines(count + 1, fine.bins[rows])[1:] * slow.cosines(2, slow.bins[rows])[1]


@dataclass(frozen=True, eq=False)
class Additive:
    """Many curves and surfaces, which grow finer together. What each lacks alone no test can see.

    Attributes
    ----------
    orders : ndarray of shape (4, size)
        Each function's first axis and its frequency, and its second axis and its frequency.
    """

    axes: Sequence[Axis]
    orders: Ints
    fitted: float = 0.0

    @classmethod
    def of(cls, axes: Sequence[Axis], pairs: Sequence[tuple[int, int]]) -> "Additive":
        """Make a surface in each pair of axes, and a curve in each axis that any pair holds."""
        used = sorted({j for pair in pairs for j in pair})
        waves = [range(1, min(axes[j].levels, _FINEST_OF_MANY)) for j in used]
        orders = [(i, a, i, 0) for i, of in enumerate(waves) for a in of]
        for i, j in (map(used.index, pair) for pair in pairs if pair[0] != pair[1]):
            orders += [(i, a, j, b) for a in waves[i] for b in waves[j]]
        orders.sort(key=lambda of: of[1] ** 2 + of[3] ** 2)
        return cls([axes[j] for j in used], np.array(orders).T)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.orders.shape[1]

    @property
    def fewest(self) -> int:
        """How many functions it takes to do better than the first stage: a dozen to a curve."""
        return 12 * len(self.axes)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        i, a, j, b = self.orders[:, :count]
        finest = max(a.max(), b.max()) + 1
        cosines = np.array([axis.cosines(finest, axis.bins[rows]) for axis in self.axes])
        return cosines[i, a] * cosines[j, b]


@lru_cache
def frequencies(limits: Sequence[int]) -> Ints:
    """Return the frequencies below `limits` along each axis, slowest first, less the constant."""
    grid = np.indices(limits, dtype=np.int32).reshape(len(limits), -1)
    return grid[:, np.argsort(np.sum(grid**2, axis=0), kind="stable")[1:]]
