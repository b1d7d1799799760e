"""Choose the second stage's basis: add the families that explain the residuals, one at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import Absorber, Effects
from contbal.learners.basis import Basis, Constant, Family, Learned, Lines, weighted
from contbal.learners.link import shared_link
from contbal.learners.projection import cholesky, share_undone
from contbal.learners.screening import Screen
from contbal.learners.surfaces import Axis, Surface

# The z-statistic that a learned family needs: it is one of a few, and a surface is one of many.
_LEARNED_BAR = 2.5
# A family taken for a chance shift in the estimate brings just that error, so a shift needs more.
_SHIFT_HANDICAP = 0.5
# A function's price, in units of what a useless one explains. Families are ranked at the high
# price, so that the compact ones go first, and sized at the low one.
_RANKING_PRICE, _SIZING_PRICE = 2.0, 1.15
# A family is taken this much finer than the evidence asks, since what is left out is bias.
_MARGIN = 2.5
# Each function adds 1/2n to the standard error.
_MOST_FAMILIES, _ROWS_PER_FUNCTION = 12, 7
# A shape needs as many functions in a small sample, so up to this many may take more of its rows.
_OFTEN_NEEDED, FEWEST_ROWS_PER_FUNCTION = 160, 3
# The room grows, at most so many times, rather than let the margin fall below this.
_MOST_GROWTH, _LEAST_MARGIN = 2, 1.5
# The search holds no more of one family than this share of the room, or it would find no others.
_MOST_ROOM_TO_A_FAMILY = 1 / 3
# The projection's time is n·k² for k functions. The room is held to this, but not below 450.
_MOST_WORK, _ALWAYS_AFFORDED = 1.5e10, 450
# Under fixed effects, the projection holds each function's sum in each level.
_MOST_LEVEL_SUMS = 40_000_000
# The search sees this many times √n rows, or all of a small sample.
_ROWS_PER_ROOT_ROW, _FEWEST_SEARCHED = 40, 10_000
# Scores are summed within this many groups of units, whose spread gives their variance.
_GROUPS = 64
# A target that the controls fit cluster by cluster would leave nothing to divide by.
_MOST_TAKEN = 0.9


class Residuals(NamedTuple):
    """One residual and (m, n) others, whose products with it are biased by any shared error.

    `fitted` holds the (1 + m, n) fits that left them, if the projection may undo those.
    """

    first: Floats
    second: Floats
    fitted: Floats | None = None

    @classmethod
    def alone(cls, residuals: Floats) -> "Residuals":
        """Return one residual with no partner."""
        return cls(residuals, 0 * residuals[None])


def search_rows(effects: Effects, rng: np.random.Generator) -> Ints:
    """Return the rows to search on: enough to detect about half a standard error of bias."""
    n = effects.codes.shape[1]
    return effects.subsample(
        np.arange(n), max(_FEWEST_SEARCHED, int(_ROWS_PER_ROOT_ROW * np.sqrt(n))), rng
    )


def most_functions(effects: Effects, effort: int = 1) -> int:
    """Return the size of the largest basis that the rows support, in `effort`² times the time."""
    n, levels = effects.codes.shape[1], int(effects.sizes.sum())
    afforded = effort * max(int(np.sqrt(_MOST_WORK / n)), _ALWAYS_AFFORDED)
    free = max(n - levels, 0)
    supported = min(
        max(free // _ROWS_PER_FUNCTION, _OFTEN_NEEDED), free // FEWEST_ROWS_PER_FUNCTION
    )
    return min(supported, afforded, held_in_memory(effects))


def held_in_memory(effects: Effects) -> int:
    """Return how many functions a search may take, however much it needs them."""
    return _MOST_LEVEL_SUMS // max(int(effects.sizes.sum()), 1)


def select_basis(
    axes: Sequence[Axis],
    learned: Sequence[Learned],
    residuals: Residuals,
    weights: Floats,
    clusters: Clusters,
    effects: Effects,
    rows: Ints,
    *,
    lines: Lines | None = None,
    to_predict: bool = False,
    n_jobs: int | None = 1,
) -> Basis:
    """Search some `rows` for the functions that explain the residuals.

    A basis that is to remove a bias is finer than the evidence asks. One `to_predict` is not.
    The search looks past any `lines`, or it would take their noise for a shape.
    """
    n = len(weights)
    groups = clusters.among(rows).of_rows % _GROUPS
    order = np.argsort(groups, kind="stable")
    rows = rows[order]
    absorb = effects.among(rows).absorber(weights[rows]) if effects else None
    targets = np.vstack(residuals[:2])[:, rows]
    fitted = 0 * targets if residuals.fitted is None else residuals.fitted[:, rows]
    fit = _Fit(rows, targets, fitted, weights[rows], groups[order], absorb, clusters)
    screen = Screen(axes, rows, fit.root_weights, absorb)
    # All the rows will support finer functions than those that the search sees.
    margin, spare = (1, 0) if to_predict else (_MARGIN, 10)
    margin *= (n / len(rows)) ** (1 / 3)
    if lines is not None:
        fit.add(fit.trial(lines, lines.size), lines.size)
    first = fit.size
    supported = (len(rows) - first) // FEWEST_ROWS_PER_FUNCTION
    if (room := min(most_functions(effects), supported)) < 8:
        return {}
    most = room if to_predict else min(_MOST_GROWTH * room, supported, held_in_memory(effects))
    widest = int(min(2 * np.sqrt(len(rows)), _MOST_ROOM_TO_A_FAMILY * room))
    wanted: Basis = {}
    offers: list[_Trial | tuple[Family, int]] = [
        (family, min(max(widest, family.fewest), room)) for family in learned
    ]
    while True:
        for surface, size in screen.best(fit.residuals(), wanted):
            offers.append((surface, min(int(2 * _MARGIN * size) + 10, widest)))
        passed = {
            trial: found
            for trial, found in run_here(_judge, fit, offers, n_jobs=n_jobs)
            if found.z > (screen.bar if isinstance(trial.family, Surface) else _LEARNED_BAR)
        }
        if not passed:
            break
        best = max(passed, key=lambda trial: passed[trial].gain)
        wanted[best.family] = min(int(margin * passed.pop(best).needed) + spare, best.family.size)
        count = min(wanted[best.family], widest)
        if len(wanted) == _MOST_FAMILIES or fit.size - first + count >= most:
            break
        fit.add(best if len(best.values) >= count else fit.trial(best.family, count), count)
        if fit.is_spent:
            break
        offers = [*passed]
    if fit.size > first and residuals.fitted is not None:
        regressed = fit.regress(np.vstack([targets, fitted]))
        link = shared_link(fit.basis, *regressed, residuals.fitted, rows)
        if link and _judge(fit, (link, link.size))[1].z > _LEARNED_BAR:
            wanted[link.tabulated()] = link.size
    needed = int(_LEAST_MARGIN / margin * sum(wanted.values()))
    return shared_out(min(max(room, needed), most), wanted)


def shared_out(room: int, wanted: Basis) -> Basis:
    """Cut the families down to the room, each in proportion to the root of the size it wants."""
    basis, claims = dict(wanted), sum(np.sqrt(count) for count in wanted.values())
    for family, count in sorted(wanted.items(), key=lambda pair: pair[1]):
        basis[family] = min(count, max(round(room * np.sqrt(count) / claims), 1))
        room, claims = room - basis[family], claims - np.sqrt(count)
    return basis


@dataclass(eq=False)
class _Trial:
    """A family's weighted values, and their Gram matrix.

    `cross` holds their products with each block of the fit's functions that they have met.
    """

    family: Family
    values: Floats
    gram: Floats
    cross: list[Floats]


class _Evidence(NamedTuple):
    """The larger of a family's two z-statistics, and its size and worth."""

    z: float
    needed: int
    gain: float


class _Fit:
    """Least squares on a growing basis, on rows that are sorted by group.

    Scores are products of orthonormal functions with targets, as (functions, targets, groups).
    """

    def __init__(
        self,
        rows: Ints,
        targets: Floats,
        fitted: Floats,
        weights: Floats,
        groups: Ints,
        absorb: Absorber | None,
        clusters: Clusters,
    ) -> None:
        self._within, self._clustered = absorb or np.asarray, bool(clusters)
        self._visible = clusters.visible
        self._rows, self.root_weights = rows, np.sqrt(weights / weights.mean())
        self._edges = np.append(np.unique(groups, return_index=True)[1], len(rows))
        self.basis: Basis = {Constant(): 1}
        self._blocks = [self.root_weights[None]]
        self._factor = np.sqrt([[float(len(rows))]])
        # The rows that the functions take from each target beyond one each, by clusters or weights.
        self._shared = np.zeros(len(targets))
        self._take_residuals(*(self._within(of) * self.root_weights for of in (targets, fitted)))

    @property
    def size(self) -> int:
        """How many functions the fit holds, besides the constant."""
        return len(self._factor) - 1

    @property
    def is_spent(self) -> bool:
        """Whether the functions have begun to fit single clusters or heavy rows."""
        return bool(self._shared.max() > len(self._rows) / FEWEST_ROWS_PER_FUNCTION)

    def trial(self, family: Family, count: int) -> _Trial:
        """Evaluate a family's first functions."""
        values = self._within(family.values(min(count, family.size), self._rows))
        values = weighted(values.astype(float, copy=False), self.root_weights)
        return _Trial(family, values, values @ values.T, [])

    def evidence(self, trial: _Trial) -> _Evidence:
        """Test whether a family's first few functions explain the residuals, or their product.

        The first statistic sums products of distinct groups' scores, so its mean is zero under
        any heteroskedasticity or clustering.
        """
        scores = self._scores_of(trial, *self._orthogonalized(trial))
        sizes = _sizes_tested(len(scores))
        tested = scores[:, :-1]
        m, g = tested.shape[1:]
        centred = (tested - tested.mean(axis=2, keepdims=True)).reshape(-1, g) / self._visible**0.5
        products, variance = np.zeros((g, g)), np.empty(len(sizes))
        for i, part in enumerate(np.split(centred, m * sizes[:-1])):
            products += part.T @ part
            variance[i] = 2 * (np.vdot(products, products) - np.sum(products.diagonal() ** 2))
        # The residuals are smaller than the noise, by the share of the rows that the basis took.
        taken = np.minimum((self.size + self._shared) / len(self._rows), _MOST_TAKEN)
        kept = self._visible * (1 - taken)
        by_chance = np.cumsum(np.sum(tested**2, axis=2) @ (1 / kept))[sizes - 1]
        excess = np.cumsum(np.sum(tested.sum(axis=2) ** 2, axis=1))[sizes - 1] - by_chance
        # Clusters and noisy rows enlarge each square, and so what learning fits by chance.
        noise = np.cumsum(np.sum(centred**2, axis=1))[m * sizes - 1]
        unit = np.maximum(noise / (m * sizes), 1)
        # The added variance allows for the skew of a sum of few squares.
        spread = np.sqrt(variance + 8 * m * unit**2)
        z = (excess - unit * trial.family.fitted) / spread
        gain = excess - (_SIZING_PRICE - 1) * noise
        needed = int(sizes[max(z.argmax(), gain.argmax())])
        worth = float(np.max(excess - (_RANKING_PRICE - 1) * by_chance))
        # Held-out residuals lack the noise that the first stage fitted. Among functions like its
        # own, that hides any excess, so only their shift can show a bias.
        shift, whole = (
            self._shift(scores[:count], trial.family.fitted) - _SHIFT_HANDICAP
            for count in (int(_MARGIN * needed) + 10, len(scores))
        )
        if whole > max(z.max(), shift + 1):
            return _Evidence(whole, len(scores), worth)
        return _Evidence(max(float(z.max()), shift), needed, worth)

    def _shift(self, scores: Floats, overfit: float) -> float:
        """Return the z-statistic of the change that new functions make to a pair's product."""
        first, second, fitted = 0, np.arange(1, len(self._targets) - 1), -1
        sums, own = scores.sum(axis=2), np.einsum("jag,jbg->jab", scores, scores) / self._visible
        before = self._totals
        after = before - sums.T @ sums
        undone = share_undone(after[first, fitted], after[fitted, fitted])
        shift = (after - before + own.sum(axis=0))[first, second] + undone * after[fitted, second]
        each = own[:, first, first, None] * own[:, second, second]
        # A family that was fitted to the targets has followed their chance products too.
        variance = each.sum(axis=0) + (4 + overfit) * np.maximum(each.mean(axis=0), 1)
        variance += undone**2 * after[fitted, fitted]
        return float(np.max(np.abs(shift) / np.sqrt(variance)))

    def add(self, trial: _Trial, count: int) -> None:
        """Take in a family's first functions."""
        cross, factor = self._orthogonalized(trial)
        count = min(count, len(factor))
        if self._clustered or np.ptp(self.root_weights):
            taken = np.sum(self._scores_of(trial, cross, factor)[:count, :-1] ** 2, axis=(0, 2))
            self._shared += np.maximum(taken / self._visible - count, 0)
        above = np.zeros((len(self._factor), count))
        self._factor = np.block([[self._factor, above], [cross[:count], factor[:count, :count]]])
        self.basis[trial.family] = count
        self._blocks.append(trial.values[:count])
        self._take_residuals(self.residuals(), self._fitted)

    def residuals(self) -> Floats:
        """Return what is left of the weighted residuals."""
        return self._targets[:-1]

    def regress(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the basis's coefficients for (m, rows) values, and their weighted residuals."""
        return self._least_squares(self._within(values) * self.root_weights)

    def _least_squares(self, values: Floats) -> tuple[Floats, Floats]:
        moments = np.vstack([block @ values.T for block in self._blocks])
        coefficients = cho_solve((self._factor, True), moments)
        parts = np.split(coefficients, np.cumsum([len(block) for block in self._blocks[:-1]]))
        fits = (part.T @ of for part, of in zip(parts, self._blocks, strict=True))
        return coefficients.T, values - sum(fits)

    def _orthogonalized(self, trial: _Trial) -> tuple[Floats, Floats]:
        """Return the rows that a trial would add to the Gram matrix's factor, in two blocks."""
        trial.cross += [block @ trial.values.T for block in self._blocks[len(trial.cross) :]]
        cross = _solve(self._factor, np.vstack(trial.cross)).T
        factor = cholesky(trial.gram - cross @ cross.T, trial.gram.diagonal())
        return cross, factor

    def _scores_of(self, trial: _Trial, cross: Floats, factor: Floats) -> Floats:
        scores = self._by_group(trial.values) - np.tensordot(cross, self._scores, axes=1)
        return _solve(factor, scores.reshape(len(factor), -1)).reshape(scores.shape)

    def _take_residuals(self, targets: Floats, fitted: Floats) -> None:
        """Keep what the basis leaves of the targets, lest what it explains pass for noise.

        Their fits are undone as the projection will undo them. Or the search would go on to spend
        its room on the errors of fits that the basis has replaced.
        """
        left, fitted = np.split(self._least_squares(np.vstack([targets, fitted]))[1], 2)
        # Without a basis there is no second stage, so nothing is undone.
        if self.size:
            undone = share_undone(np.sum(left * fitted, axis=1), np.sum(fitted**2, axis=1))[:, None]
            left, fitted = left + undone * fitted, (1 - undone) * fitted
        slopes = left[1:] @ left[0] / (left[0] @ left[0] or 1.0)
        for of in left, fitted:
            of[1:] -= np.outer(slopes, of[0])
        spread, before = (np.sqrt(np.mean(of**2, axis=1, keepdims=True)) for of in (left, targets))
        # What an exact fit leaves is rounding.
        spread = np.where(spread > 1e-8 * before, spread, np.inf)
        self._fitted = fitted / spread
        self._targets = np.vstack([left / spread, self._fitted[0]])
        self._totals = self._targets @ self._targets.T
        scores = np.concatenate([self._by_group(block) for block in self._blocks])
        self._scores = _solve(self._factor, scores.reshape(len(scores), -1)).reshape(scores.shape)

    def _by_group(self, values: Floats) -> Floats:
        parts = map(slice, self._edges[:-1], self._edges[1:])
        return np.stack([values[:, part] @ self._targets[:, part].T for part in parts], axis=2)


def _judge(fit: _Fit, task: _Trial | tuple[Family, int]) -> tuple[_Trial, _Evidence]:
    trial = task if isinstance(task, _Trial) else fit.trial(*task)
    return trial, fit.evidence(trial)


@cache
def _sizes_tested(most: int) -> Ints:
    return np.unique(np.geomspace(min(3, most), most, 10).round().astype(int))


def _solve(factor: Floats, right: Floats) -> Floats:
    return solve_triangular(factor, right, lower=True, check_finite=False)
