"""Regions of the inputs, and how to move a border to where the rows on each side fit best."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from contbal._typing import Bools, Floats

# Cuts and directions lie on a grid, with this many steps to a standard deviation.
_STEPS = 256
# Each call tilts a border at most so often. Later rounds tilt it again.
_MOST_TILTS = 2
# The sizes of tilt that are tried in a search, and in the last polish on more rows.
COARSE_TILTS, FINE_TILTS = (0.05, 0.15, 0.4), (0.004, 0.015, 0.05)
# The z-statistic that an input needs to tilt a border, and each input's price in χ².
_BAR_FOR_TILT, _PRICE_OF_INPUT = 2.5, 9.0


class Border(NamedTuple):
    """A cut in an index, which is a weighted sum of some inputs."""

    inputs: tuple[int, ...]
    weights: tuple[float, ...]
    cut: float = 0.0

    def position(self, x: Floats) -> Floats:
        """Return the index of each row of (p, n) inputs."""
        if len(self.inputs) == 1:
            return x[self.inputs[0]] * self.weights[0]
        return np.array(self.weights, x.dtype) @ x.take(self.inputs, axis=0)


# Borders, each with whether the region lies above it.
Region = tuple[tuple[Border, bool], ...]


class Term(NamedTuple):
    """A region's indicator, times the input `slope` if there is one."""

    region: Region
    slope: int | None = None

    def values(self, x: Floats) -> Floats:
        """Return the term on (p, n) inputs."""
        marks = inside(self.region, x).astype(x.dtype)
        return marks if self.slope is None else marks * x[self.slope]

    def with_border(self, old: Border, new: Border) -> "Term":
        """Return the term with one border in the place of another."""
        return self._replace(
            region=tuple((new if b == old else b, side) for b, side in self.region)
        )


def inside(region: Region, x: Floats) -> Bools:
    """Return which rows lie in a region."""
    marks = np.ones(x.shape[1], dtype=bool)
    for border, above in region:
        marks &= (border.position(x) > border.cut) == above
    return marks


def sums_above(index: Floats, *values: Floats) -> tuple[Floats, list[Floats]]:
    """Return the cuts midway between the index's values, and each sum over the rows above them."""
    bins = np.ceil(index * _STEPS).astype(int)
    bins -= (least := bins.min())
    held = np.flatnonzero(np.bincount(bins))
    cuts = (least + (held[:-1] + held[1:] - 1) // 2) / _STEPS
    return cuts, [np.cumsum(np.bincount(bins, of)[held[:0:-1]], dtype=float)[::-1] for of in values]


def sharpened(border: Border, x: Floats, gain: Floats, tilts: Sequence[float]) -> Border:
    """Shift a border and tilt an oblique one, given each row's `gain` in χ² from being above."""
    worth, border = _best_cut(border, x, gain)
    for _ in range(_MOST_TILTS):
        if len(border.inputs) == 1:
            break
        weights = np.zeros(len(x))
        weights[list(border.inputs)] = border.weights
        trials = [
            weights + size * tilt
            for tilt in _tilt(border, weights, x, gain, max(tilts))
            for size in tilts
        ]
        trials.append(np.where(np.abs(weights) > np.abs(border.weights).min(), weights, 0))
        tried = [_best_cut(along(of), x, gain) for of in trials if of.any()]
        best = max(tried, key=lambda pair: pair[0], default=(worth, border))
        if best[0] <= worth + 1:
            break
        worth, border = best
    return border


def _tilt(border: Border, weights: Floats, x: Floats, gain: Floats, reach: float) -> list[Floats]:
    """Return the direction in which rows near a border gain from being above it, if any."""
    distance = border.position(x) - border.cut
    near = np.abs(distance) < reach
    if near.sum() < 10:
        return []
    beside = x.compress(near, axis=1)
    beside -= beside.mean(axis=1, keepdims=True)
    beside -= np.outer(weights, weights @ beside)
    centred = gain[near] - gain[near].mean()
    z = beside @ centred / np.sqrt(beside**2 @ centred**2 + 1e-6)
    z[(np.abs(z) < _BAR_FOR_TILT) & (weights == 0)] = 0
    return [z / np.linalg.norm(z)] if np.abs(z).max() > 1 else []


def along(weights: Floats) -> Border:
    """Return a border across a direction, rounded so that no rounding error can move it."""
    weights = np.rint(_STEPS * weights / np.linalg.norm(weights)) / _STEPS
    used = np.flatnonzero(weights)
    return Border(tuple(used.tolist()), tuple(weights[used].tolist()))


def _best_cut(border: Border, x: Floats, gain: Floats) -> tuple[float, Border]:
    cuts, (totals,) = sums_above(border.position(x), gain)
    if not len(cuts):
        return -np.inf, border
    best = int(totals.astype(np.float32).argmax())
    worth = float(np.float32(totals[best])) - _PRICE_OF_INPUT * len(border.inputs)
    return worth, border._replace(cut=float(cuts[best]))
