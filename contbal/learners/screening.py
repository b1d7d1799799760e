"""Rough score tests of every axis and every pair of axes, to find the surfaces worth a trial."""

from collections.abc import Iterator, Sequence

import numpy as np

from contbal._typing import Floats, Ints
from contbal.effects import LEAST_SHARE_KEPT, Absorber
from contbal.learners.basis import Basis
from contbal.learners.surfaces import Axis, Modulated, Surface, frequencies

# The best of N useless surfaces has a z-statistic near √(2 log N). A surface needs this much more.
_CLEARANCE = 0.7
# Two axes that correlate more than this are one direction, and make no surface.
_MOST_CORRELATION = 0.9
# Pairs are screened on so many cosines of each axis.
_COSINES_IN_PAIRS = 6
# A curve with more cosines than this, its margin included, is finer than any pair.
_FINE = 25
# A trial costs far more than a screening, so each round gets only so many new surfaces.
_OFFERED_AT_ONCE = 2
# A variance needs far fewer rows than a score does.
_ROWS_FOR_VARIANCES = 1000

# A z-statistic, a surface's kind and axes, and how many of its functions gave the z.
_Found = tuple[float, tuple[type[Surface], tuple[int, ...]], int]


class Screen:
    """Tests cosines on some rows, as if they were orthogonal to each other.

    Attributes
    ----------
    bar : float
        The z-statistic that a surface needs.
    """

    def __init__(
        self, axes: Sequence[Axis], rows: Ints, root_weights: Floats, absorb: Absorber | None
    ) -> None:
        paired = [j for j, axis in enumerate(axes) if axis.pairs]
        # The axes that pair were picked by the same rows, so every pair counts as tested.
        tests = len(axes) * (len(axes) + 1) / 2
        self.bar = np.sqrt(2 * np.log(tests + 10)) + _CLEARANCE
        axes = [*(axes[j] for j in paired), *(axis for axis in axes if not axis.pairs)]
        self._axes, self._root = axes, root_weights.astype(np.float32)
        self._offered: set[object] = set()
        self._bins = [axis.bins[rows].astype(np.intp) for axis in axes]
        fine = int(np.sqrt(len(rows)))
        self._tables = [axis.cosines(min(fine, axis.levels))[1:] for axis in axes]
        # Axes that never pair need these only to see what fixed effects leave of them.
        count = len(paired) if absorb is None else len(axes)
        coarse = np.zeros((count, _COSINES_IN_PAIRS, len(rows)), dtype=np.float32)
        for table, bins in zip(self._tables, self._bins, strict=True):
            mass = np.bincount(bins, self._root**2 / len(rows), table.shape[1]).astype(np.float32)
            table -= (table @ mass)[:, None]
            table /= np.sqrt(table**2 @ mass)[:, None] + 1e-6
        for out, table, bins in zip(coarse, self._tables, self._bins, strict=False):
            out[: len(table)] = table[:_COSINES_IN_PAIRS].take(bins, axis=1)
        self._coarse = coarse[: len(paired)].reshape(-1, len(rows))
        self._gram = self._coarse @ self._coarse.T
        slowest = coarse[: len(paired), 0] * self._root
        distinct = np.abs(slowest @ slowest.T) < _MOST_CORRELATION * len(rows)
        self._first, self._second = np.nonzero(np.triu(distinct, 1))
        step = max(1, len(rows) // _ROWS_FOR_VARIANCES)
        squares = self._coarse[:, ::step] ** 2 * self._root[::step]
        # Never below the variance under independence, lest a rare cell look precise.
        self._variance = np.maximum(squares @ squares.T / squares.shape[1], 1) * len(rows)
        if absorb is not None:
            # Demeaning leaves less of a persistent axis, and of a product if both factors persist.
            kept = np.maximum(absorb.shares_kept(coarse.reshape(-1, len(rows))), LEAST_SHARE_KEPT)
            lost = 1 - kept[: len(self._coarse)]
            self._variance *= 1 - np.outer(lost, lost)
            for table, of in zip(self._tables, kept.reshape(len(axes), -1), strict=True):
                table /= np.sqrt(of[np.minimum(np.arange(len(table)), len(of) - 1), None])

    def best(self, residuals: Floats, held: Basis) -> list[tuple[Surface, int]]:
        """Return the likeliest surfaces not offered before, each with its best size."""
        spread = np.sqrt(np.mean(residuals**2, axis=1, keepdims=True))
        scores = (residuals / np.where(spread > 0, spread, 1)).astype(np.float32) * self._root
        tested = [self._curve(scores, j) for j, table in enumerate(self._tables) if len(table)]
        found = [
            (z, which, size)
            for z, which, size in (*tested, *self._pairs(scores), *self._modulations(scores, held))
            if z > self.bar - 1 and which not in self._offered
        ]
        found = sorted(found, key=lambda of: of[0], reverse=True)[:_OFFERED_AT_ONCE]
        self._offered.update(which for _, which, _ in found)
        return [(kind(tuple(self._axes[j] for j in of)), size) for _, (kind, of), size in found]

    def _curve(self, scores: Floats, j: int) -> _Found:
        (m, n), table = scores.shape, self._tables[j]
        sums = np.array([np.bincount(self._bins[j], row, table.shape[1]) for row in scores], "f")
        excess = np.sum((table @ sums.T) ** 2 / n - 1, axis=1)
        z = _running_z(excess, np.ones(len(table)), m, self._axes[j].fitted)
        return z.max(), (Surface, (j,)), int(z.argmax()) + 1

    def _modulations(self, scores: Floats, held: Basis) -> Iterator[_Found]:
        """Test whether a curve that is too fine for a pair changes with another axis."""
        for family, count in held.items():
            if isinstance(family, Surface) and len(family.axes) == 1 and count > _FINE:
                j = self._axes.index(family.axes[0])
                for other in (*self._first[self._second == j], *self._second[self._first == j]):
                    z, _, size = self._curve(scores * self._coarse[other * _COSINES_IN_PAIRS], j)
                    yield z, (Modulated, (j, int(other))), size

    def _pairs(self, scores: Floats) -> Iterator[_Found]:
        m, k = len(scores), _COSINES_IN_PAIRS
        exists = np.ravel([np.arange(k) < len(table) for table in self._tables])
        first, second = self._first, self._second
        order = frequencies((k + 1, k + 1))
        inner = np.flatnonzero((order > 0).all(axis=0))
        cells = first[:, None] * k + order[0, inner] - 1, second[:, None] * k + order[1, inner] - 1
        squares = sum(self._pair_scores(row) ** 2 for row in scores)
        counted = exists[cells[0]] & exists[cells[1]]
        excess = ((squares / self._variance)[cells] - m) * counted
        fitted = np.array([axis.fitted for axis in self._axes])
        z = _running_z(excess, counted, m, (fitted[first] + fitted[second])[:, None])
        for i in np.flatnonzero(z.max(axis=1) > self.bar - 1):
            yield (
                z[i].max(),
                (Surface, (int(first[i]), int(second[i]))),
                int(inner[z[i].argmax()]) + 1,
            )

    def _pair_scores(self, row: Floats) -> Floats:
        """Sum a row of scores times each two cosines. A symmetric product takes half the time."""
        least = row.min()
        scaled = self._coarse * np.sqrt(row - least)
        return scaled @ scaled.T + least * self._gram


def _running_z(excess: Floats, counted: Floats, m: int, fitted: Floats | float) -> Floats:
    """Return the z-statistic of each first few terms, each a χ² on m degrees less its mean."""
    variance = 2 * m * (np.cumsum(counted, axis=-1) + 4)
    return (np.cumsum(excess, axis=-1) - fitted) / np.sqrt(variance)
