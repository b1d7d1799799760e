"""Cosines in the ranks of variables: curves, surfaces, and sums of many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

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

    def cosines(self, count: int, bins: Ints | None = None) -> Floats:
        """Return the first cosines of some bins' ranks, or of every bin's, from the constant up."""
        table = _cosines(count, self.levels)
        return table.copy() if bins is None else table.take(bins, axis=1)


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
    orders : ndarray of shape (size, p)
        Each function's frequency along each axis.
    """

    axes: Sequence[Axis]
    orders: Ints
    fewest: int
    fitted: float = 0.0

    @classmethod
    def of(cls, axes: Sequence[Axis], groups: Sequence[tuple[int, ...]]) -> "Additive":
        """Make a surface in each group of axes, and in each part of a group."""
        used = sorted({j for group in groups for j in group})
        parts = [(j,) for j in used] + [
            part
            for members in (sorted({*group}) for group in groups)
            for count in range(2, len(members) + 1)
            for part in combinations(members, count)
        ]
        blocks = []
        for part in dict.fromkeys(parts):
            # A surface in more than two axes is coarser, so that it has about as many functions.
            finest = round(_FINEST_OF_MANY ** min(2 / len(part), 1))
            waves = np.indices([min(axes[j].levels, finest) - 1 for j in part]) + 1
            blocks.append(np.zeros((waves[0].size, len(used)), np.int16))
            blocks[-1][:, [*map(used.index, part)]] = waves.reshape(len(part), waves[0].size).T
        orders = np.vstack(blocks)
        orders = orders[np.argsort(np.sum(orders**2, axis=1), kind="stable")]
        # It takes a dozen functions to a curve to do better than the first stage.
        return cls([axes[j] for j in used], orders, 12 * len(used))

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return len(self.orders)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        orders = self.orders[:count]
        cosines = [
            axis.cosines(finest + 1, axis.bins[rows])
            for axis, finest in zip(self.axes, orders.max(axis=0), strict=True)
        ]
        return products(cosines, orders)


def products(factors: Sequence[Floats] | Floats, orders: Ints) -> Floats:
    """Multiply the variables' functions that each row of `orders` picks. Order 0 stands for one."""
    stacked, starts = np.vstack([*factors], dtype=np.float32), np.cumsum([0, *map(len, factors)])
    # A term has few factors, so they are taken together: all the first ones, then all the second.
    depth = np.count_nonzero(orders, axis=1).max(initial=1)
    variables = np.argsort(orders == 0, axis=1, kind="stable")[:, :depth]
    first, *others = (starts[variables] + np.take_along_axis(orders, variables, axis=1)).T
    values = stacked[first]
    for picked in others:
        values *= stacked[picked]
    return values


@lru_cache(maxsize=64)
def _cosines(count: int, levels: int) -> Floats:
    """Return a table that is kept, since every block of rows and every round reads it again."""
    angles = (np.pi / levels * (np.arange(levels) + 0.5)).astype(np.float32)
    return np.cos(np.arange(count, dtype=np.float32)[:, None] * angles)


@lru_cache
def frequencies(limits: Sequence[int]) -> Ints:
    """Return the frequencies below `limits` along each axis, slowest first, less the constant."""
    grid = np.indices(limits, dtype=np.int32).reshape(len(limits), -1)
    return grid[:, np.argsort(np.sum(grid**2, axis=0), kind="stable")[1:]]
