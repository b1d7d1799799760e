"""Find regimes: regions of the controls within which the targets jump, or have their own slope.

Kernels and cosines are smooth, and need very many functions for a rule that changes at a border.
Here regions are split as in a tree, but each split is judged on all the targets at once, by what
it adds to one least-squares fit. After each round the borders move, and needless terms go.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Bools, Floats
from contbal.learners.borders import (
    COARSE_TILTS,
    FINE_TILTS,
    Border,
    Region,
    Term,
    along,
    inside,
    sharpened,
    sums_above,
)

# These bound the search's time.
_MOST_ROUNDS, _REGIONS_PER_ROUND, _MOST_BORDERS, _MOST_TERMS = 8, 6, 4, 30
# The rows on each side of a cut; the passes of the last polish; and how many tilts from a border
# a row can lie and still cross it.
_FEWEST_ROWS, _POLISHES, _REACH = 15, 2, 5
# Regions are screened at these quantiles of each input, and only the best cut is then sharpened.
_QUANTILES = np.arange(1, 8) / 8
# The χ² that a term needs to enter, and to stay. The best of thousands of useless ones has 20.
_BAR_TO_ENTER, _BAR_TO_STAY = 24.0, 12.0


def find_terms(x: Floats, targets: Floats) -> list[Term]:
    """Return the terms that explain (m, n) targets beyond a linear fit in (p, n) inputs."""
    steps = [(j, cut) for j, row in enumerate(x) for cut in _cuts(row)]
    if not steps:
        return []
    features = np.vstack([x, *(x[j] > cut for j, cut in steps)]).astype(np.float32)
    squares = features[: len(x)] ** 2
    screen = cache(lambda region: _Screen.of(inside(region, x), features, squares))
    fit = _Fit(x, targets, [])
    middles = {j: min((cut for i, cut in steps if i == j), key=abs) for j, _ in steps}
    halves = [((Border((j,), (1.0,), float(cut)), True),) for j, cut in middles.items()]
    seeds: list[Region] = [()]
    for number in range(_MOST_ROUNDS):
        stop_if_abandoned()
        regions = list(dict.fromkeys([*seeds, *(of for t in fit.terms for of in _kin(t.region))]))
        scores = _scores([screen(region) for region in regions], features, fit.residuals)
        offers = []
        for k in np.argsort(-np.sum(scores**2, axis=1).max(axis=1), kind="stable")[
            :_REGIONS_PER_ROUND
        ]:
            region, rows = regions[k], screen(regions[k]).inside
            slopes, jumps = np.split(scores[k], [len(x)], axis=1)
            offers.append(Term(region, int(np.sum(slopes**2, axis=0).argmax())))
            stepping = steps[int(np.sum(jumps**2, axis=0).argmax())][0]
            for border in (Border((stepping,), (1.0,)), *_oblique(slopes)):
                for cut in _best_cut(border.position(x)[rows], fit.residuals[:, rows]):
                    offers.append(Term((*region, (border._replace(cut=cut), True))))
        if taken := fit.take(offers):
            fit.sharpen(COARSE_TILTS)
            fit.refit(fit.terms)
            fit.prune()
        if len(fit.terms) >= _MOST_TERMS or not (taken or halves):
            break
        if not taken or number >= _MOST_ROUNDS - 3:
            # A slope may change across a border at which nothing jumps. Such slopes are sought
            # last, since they would stand in for an oblique jump and hide it.
            seeds, halves = [*seeds, *halves], []
    return fit.terms


def polished(terms: list[Term], x: Floats, targets: Floats) -> list[Term]:
    """Place the terms' borders again, on more rows than they were found on."""
    fit = _Fit(x, targets, terms)
    for _ in range(_POLISHES):
        fit.sharpen(FINE_TILTS)
    return list(dict.fromkeys(fit.terms))


class _Screen(NamedTuple):
    """A region's rows, with each feature's mean there and its sum of squares about that."""

    inside: Bools
    means: Floats
    squares: Floats

    @classmethod
    def of(cls, inside: Bools, features: Floats, of_inputs: Floats) -> "_Screen":
        marks, count = inside.astype(np.float32), max(int(inside.sum()), 1)
        means = features @ marks / count
        # Past the inputs the features are steps, which are their own squares.
        squares = np.append(of_inputs @ marks, count * means[len(of_inputs) :]) - count * means**2
        return cls(inside, means, squares)


class _Fit:
    """Least squares of the targets on a constant, the inputs and some terms."""

    def __init__(self, x: Floats, targets: Floats, terms: list[Term]) -> None:
        self._x, self._targets = x, targets
        self._linear = np.vstack([np.ones(x.shape[1], x.dtype), x])
        self._values = cache(lambda term: term.values(x))
        self.refit(terms)

    def refit(self, terms: list[Term]) -> None:
        """Fit on these terms. The residuals are in units of their own spread."""
        self.terms = list(dict.fromkeys(terms))
        self._matrix = np.vstack([self._linear, *map(self._values, self.terms)], dtype=float)
        self._inverse = np.linalg.inv(
            self._matrix @ self._matrix.T + 1e-3 * np.eye(len(self._matrix))
        )
        coefficients = self._targets @ self._matrix.T @ self._inverse
        residuals = self._targets - coefficients @ self._matrix
        spread = residuals.std(axis=1, keepdims=True) + 1e-3
        self.residuals, self._coefficients = residuals / spread, coefficients / spread

    def take(self, offers: list[Term]) -> bool:
        """Add, best first, those that pass the bar, each with the region that it splits."""
        new = np.array([self._values(term) for term in offers], dtype=float)
        new -= new @ self._matrix.T @ self._inverse @ self._matrix
        residuals, taken = self.residuals.copy(), []
        for _ in offers:
            squares = new**2
            # The larger of the plain and the robust variance, so that no noisy corner passes.
            variance = np.maximum(squares.sum(axis=1)[:, None] + 1, squares @ residuals.T**2)
            gains = np.sum((new @ residuals.T) ** 2 / variance, axis=1).astype(np.float32)
            if gains.max() < _BAR_TO_ENTER + 2 * (len(residuals) - 2):
                break
            term, direction = offers[gains.argmax()], new[gains.argmax()]
            parent = term.region if term.slope is not None else term.region[:-1]
            taken += [term, Term(parent)] if parent else [term]
            direction = direction / np.linalg.norm(direction)
            residuals -= np.outer(residuals @ direction, direction)
            new -= np.outer(new @ direction, direction)
        if taken:
            self.refit([*self.terms, *taken])
        return bool(taken)

    def sharpen(self, tilts: Sequence[float]) -> None:
        """Move each border in turn. The coefficients stay fixed, so they need a refit later."""
        heights = self._coefficients[:, len(self._linear) :].T
        for border in dict.fromkeys(border for term in self.terms for border, _ in term.region):
            distance = border.position(self._x) - border.cut
            # No tilt can carry the border past the rows that are farther off.
            near = np.flatnonzero(np.abs(distance) < _REACH * max(tilts))
            x, jump = self._x.take(near, axis=1), np.zeros((len(self.residuals), len(near)))
            for term, height in zip(self.terms, heights, strict=True):
                if border in (sides := dict(term.region)):
                    sign = 1 if sides.pop(border) else -1
                    jump += np.outer(
                        sign * height, Term(tuple(sides.items()), term.slope).values(x)
                    )
            if not len(matter := np.flatnonzero(jump.any(axis=0))):
                continue
            rows, x, jump = near[matter], x.take(matter, axis=1), jump.take(matter, axis=1)
            below = self.residuals.take(rows, axis=1) + jump * (distance[rows] > 0)
            moved = sharpened(border, x, np.sum(jump * (2 * below - jump), axis=0), tilts)
            if moved != border:
                self.residuals[:, rows] = below - jump * (moved.position(x) > moved.cut)
                self.terms = [term.with_border(border, moved) for term in self.terms]

    def prune(self) -> None:
        """Drop, weakest first, the terms that the others have made needless."""
        first, inverse, coefficients = (
            len(self._linear),
            self._inverse.copy(),
            self._coefficients.copy(),
        )
        kept = list(range(first, len(inverse)))
        while kept:
            worth = np.sum(coefficients[:, kept] ** 2, axis=0) / inverse.diagonal()[kept]
            if worth.min() >= _BAR_TO_STAY:
                break
            # Of terms that repeat each other, the latest goes.
            j = kept.pop(len(kept) - 1 - int(np.round(worth[::-1], 1).argmin()))
            coefficients -= np.outer(coefficients[:, j], inverse[j] / inverse[j, j])
            inverse -= np.outer(inverse[j], inverse[j] / inverse[j, j])
        if len(kept) < len(self.terms):
            self.refit([self.terms[j - first] for j in kept])


def _scores(screens: list[_Screen], features: Floats, residuals: Floats) -> Floats:
    """Return each feature's z-statistic within each region, as (regions, targets, features)."""
    marks, means, squares = (np.array(part)[:, None] for part in zip(*screens, strict=True))
    local = marks * residuals.astype(np.float32)
    products = (local.reshape(-1, local.shape[2]) @ features.T).reshape(*local.shape[:2], -1)
    scores = products - local.sum(axis=2, keepdims=True) * means
    return scores / np.sqrt(np.where(squares > _FEWEST_ROWS / 2, squares, np.inf))


def _oblique(slopes: Floats) -> Iterator[Border]:
    """Yield a border across a region's two or three steepest inputs, which one jump may explain."""
    evidence = np.sum(slopes**2, axis=0)
    ranked = np.argsort(-evidence, kind="stable")
    for count in range(2, min(3, int(np.sum(evidence > _BAR_TO_STAY))) + 1):
        chosen, weights = ranked[:count], np.zeros(len(evidence))
        direction = np.linalg.svd(slopes[:, chosen], full_matrices=False)[2][0]
        weights[chosen] = direction * np.sign(direction[0])
        yield along(weights)


def _best_cut(values: Floats, residuals: Floats) -> Iterator[float]:
    """Yield the best cut in an index, if any leaves enough rows on each side."""
    if (n := len(values)) < 2 * _FEWEST_ROWS:
        return
    centred = residuals - residuals.mean(axis=1, keepdims=True)
    cuts, (count, *sums) = sums_above(values, np.ones(n), *centred)
    gains = np.sum(np.square(sums), axis=0) / (count * (n - count))
    gains *= np.minimum(count, n - count) >= _FEWEST_ROWS
    if gains.any():
        yield float(cuts[gains.astype(np.float32).argmax()])


def _kin(region: Region) -> Iterator[Region]:
    """Yield a region and its neighbour, also without each border, which may be needless."""
    *earlier, (border, above) = region
    for of in (region, (*earlier, (border, not above))):
        if len(of) < _MOST_BORDERS:
            yield of
        yield from (of[:i] + of[i + 1 :] for i in range(len(of)))


def _cuts(values: Floats) -> Floats:
    cuts = np.unique(np.quantile(values, _QUANTILES, method="lower"))
    return cuts[cuts < values.max()] if cuts[0] < values.max() else np.unique(values)[-2:-1]
