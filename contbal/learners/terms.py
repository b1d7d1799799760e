"""The terms that the smooth learner may add to a linear fit, and the search for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from contbal._typing import Floats, Ints
from contbal.effects import LEAST_SHARE_KEPT
from contbal.learners.columns import CLIP_LIMIT
from contbal.learners.features import FoldFeatures
from contbal.learners.rules import Box
from contbal.learners.task import Task

# Products pair every predictor with at most this many of the most important ones.
_LEADERS = 24
_MOST_PRODUCTS_PER_STEP = 12
# E max(Z², 1) for a standard normal Z.
_MEAN_OF_RAISED_SQUARES = 1.48
# A term that isn't needed only adds noise to a fit that is undersmoothed on purpose. In the others
# it can do real harm, since the debiased precision cubes their errors. Their bar is so much higher.
_CAUTION = 4.0
# A variance needs far fewer rows than a score does.
_ROWS_FOR_VARIANCES = 10_000
# A normal predictor hardly ever reaches so many SDs.
_LONG_TAIL = 5.0

# Terms, each with the squared t statistic that it had to pass.
_Found = list[tuple["Term", float]]


@dataclass(frozen=True)
class Linear:
    """One predictor, where there are too many to hold them all."""

    column: int

    @property
    def columns(self) -> tuple[int, ...]:
        """The predictors that it reads."""
        return (self.column,)

    def values(self, features: FoldFeatures, rows: slice) -> Floats:
        """Return the term's columns, as (k, n_rows)."""
        return features.z[[self.column], rows]


@dataclass(frozen=True)
class Curve:
    """Some consecutive spline components of one predictor."""

    column: int
    start: int
    stop: int

    @property
    def columns(self) -> tuple[int, ...]:
        """The predictors that it reads."""
        return (self.column,)

    def values(self, features: FoldFeatures, rows: slice) -> Floats:
        """Return the term's columns, as (k, n_rows)."""
        column, part = features.whole.columns[self.column], slice(self.start, self.stop)
        values = column.curves[part].take(features.bins[self.column, rows], axis=1)
        # With its trend back a curve levels off as its ranks do, not along a far outlier's line.
        values += np.outer(column.trend[part], features.z[self.column, rows])
        return values


@dataclass(frozen=True)
class Product:
    """One predictor, or its square, times another. Each is clipped, unless it is `unclipped`."""

    left: int
    right: int
    squared: bool
    unclipped: bool = False

    @property
    def columns(self) -> tuple[int, ...]:
        """The predictors that it reads."""
        return self.left, self.right

    def values(self, features: FoldFeatures, rows: slice) -> Floats:
        """Return the term's columns, as (k, n_rows)."""
        left, right = (features.z[j, rows] for j in self.columns)
        # A slope in the dose goes on to the farthest dose, which is where errors cost most.
        if self.squared or not (self.unclipped or features.whole.is_leading(self.left)):
            left = np.clip(left, -CLIP_LIMIT, CLIP_LIMIT)
        if not (self.unclipped or features.whole.is_leading(self.right)):
            right = np.clip(right, -CLIP_LIMIT, CLIP_LIMIT)
        return ((left**2 - 1 if self.squared else left) * right)[None]


@dataclass(frozen=True)
class Slope:
    """The dose, which leads the predictors, times a term in the others."""

    term: "Term"

    @property
    def columns(self) -> tuple[int, ...]:
        """The predictors that it reads."""
        return 0, *self.term.columns

    def values(self, features: FoldFeatures, rows: slice) -> Floats:
        """Return the term's columns, as (k, n_rows)."""
        return features.z[0, rows] * self.term.values(features, rows)


Term = Linear | Curve | Product | Box | Slope


def unsloped(term: Term) -> Term:
    """Return what a `Slope` multiplies, and any other term as it is."""
    return term.term if isinstance(term, Slope) else term


def width(term: Term) -> int:
    """Return how many columns a term has."""
    inner = unsloped(term)
    return inner.stop - inner.start if isinstance(inner, Curve) else 1


def fineness(term: Term) -> Ints:
    """Return how fine each of a term's columns is. A line is the coarsest."""
    inner = unsloped(term)
    if isinstance(inner, Curve):
        return np.arange(inner.start, inner.stop) + 1
    return np.array([0 if isinstance(inner, Linear) else 1])


def slope_problem(residuals: Floats, v: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the target and weights that make Σw(r − λv)² a regression for λ."""
    squares = v**2 + (1e-4 * np.average(v**2, weights=weights) or 1.0)
    return v * residuals / squares, weights * squares / np.mean(weights * squares)


def threshold(n_candidates: int) -> float:
    """Return the squared t statistic that the best of so many useless candidates rarely passes."""
    return 2 * np.log(max(n_candidates, 2)) + 2


def search(
    task: Task,
    residual: Floats,
    weights: Floats,
    held: Sequence[object],
    importance: Floats,
    *,
    linear: bool,
) -> list[Term]:
    """Return new terms, also `linear` ones, that explain `residual`, by robust score tests."""
    features, scores = task.features, weights * residual
    # Raw squares would trust any few rows whose residuals happen to be small and of one sign.
    noise = np.maximum(scores**2, weights * np.mean(scores**2)) / _MEAN_OF_RAISED_SQUARES
    if (absorb := task.absorb) is not None:
        # Demeaning leaves less of a persistent control. The test by cluster then sees exactly what.
        kept = features.once("kept", lambda: absorb.shares_kept(features.z[:, : features.n_train]))
        noise *= max(kept.sum() / max(np.count_nonzero(kept), 1), LEAST_SHARE_KEPT)
    caution = 0.0 if task.undersmooth else _CAUTION
    found = [
        *(_linear_terms(features, scores, noise, caution, weights) if linear else []),
        *_curves(features, scores, noise, caution, held),
        *_products(features, scores, noise, caution, importance),
    ]
    found = [(term, bar) for term, bar in found if term not in held]
    if task.rows.clusters:
        found = [(t, bar) for t, bar in found if _by_cluster(t, task, scores, weights) > bar]
    return [term for term, _ in found]


def into_the_tails(
    terms: Sequence[Term], features: FoldFeatures, residual: Floats, weights: Floats
) -> list[Term]:
    """Unclip each product that then fits better, and add a square to each long-tailed curve.

    A mean that is cut off in the tails errs there by many SDs, in the dose and the outcome alike.
    """

    def explained(term: Term) -> np.float32:
        x = term.values(features, slice(len(residual)))[0]
        x = x - np.average(x, weights=weights)
        return np.float32(_t_squared(weights * x @ residual, weights @ x**2))

    def better(term: Term) -> Term:
        if not isinstance(term, Product) or term.squared:
            return term
        return max(term, replace(term, unclipped=True), key=explained)

    whole = features.whole
    return [*map(better, terms)] + [
        Product(j, j, squared=False, unclipped=True)
        for j in (term.column for term in terms if isinstance(term, Curve))
        if np.abs(whole.columns[j].levels).max() > _LONG_TAIL and not whole.is_leading(j)
    ]


def _t_squared(score: Floats, variance: Floats) -> Floats:
    return score**2 / (variance + 1e-30)


def _best(t_squared: Floats, bar: float, most: int) -> Ints:
    """Return the flat positions of the strongest candidates above the bar."""
    flat = t_squared.ravel()
    # Weak candidates wait for the next step: many only echo a strong one.
    passed = np.flatnonzero(flat > max(bar, 0.1 * flat.max(initial=0)))
    return passed[np.argsort(-flat[passed].astype(np.float32), kind="stable")[:most]]


def _linear_terms(
    features: FoldFeatures, scores: Floats, noise: Floats, caution: float, weights: Floats
) -> _Found:
    z = features.z[:, : features.n_train]
    z = z - (z @ weights / weights.sum())[:, None]
    t_squared = _t_squared(z @ scores, np.einsum("ij,ij,j->i", z, z, noise))
    bar = threshold(len(z)) - 2 + caution
    return [(Linear(int(j)), bar) for j in _best(t_squared, bar, 1 + features.n_train // 40)]


def _curves(
    features: FoldFeatures, scores: Floats, noise: Floats, caution: float, held: Sequence[object]
) -> _Found:
    columns = features.whole.columns
    used = {term.column: term.stop for term in held if isinstance(term, Curve)}
    curved = [j for j, column in enumerate(columns) if len(column.curves)]
    if not curved:
        return []
    bar = threshold(len(curved)) + caution
    # Columns with fewer components left are padded with ones that explain nothing.
    sums, variances = np.zeros((2, len(curved), max(len(columns[j].curves) for j in curved)))
    for i, j in enumerate(curved):
        curves = columns[j].curves[used.get(j, 0) :]
        bins = features.bins[j, : features.n_train].astype(np.intp)
        sums[i, : len(curves)] = curves @ np.bincount(bins, scores, curves.shape[1])
        variances[i, : len(curves)] = curves**2 @ np.bincount(bins, noise, curves.shape[1])
    # Each component past the first must pay its way, as in Mallows's Cp.
    evidence = np.cumsum(_t_squared(sums, variances) - 3, axis=1) + 3
    found: _Found = []
    for i in np.argsort(-evidence.max(axis=1), kind="stable"):
        j, last = curved[i], int(evidence[i].argmax())
        if evidence[i, last] <= bar:
            break
        start = used.get(j, 0)
        found.append((Curve(j, start, min(start + last + 3, len(columns[j].curves))), bar))
    return found


def _products(
    features: FoldFeatures, scores: Floats, noise: Floats, caution: float, importance: Floats
) -> _Found:
    p, columns = features.whole.p, features.whole.columns
    if p < 2:
        return []
    leaders = np.sort(np.argsort(-importance, kind="stable")[:_LEADERS])
    curved = np.array([j for j in leaders if len(columns[j].curves)], dtype=int)
    tame = features.once("tame", lambda: _tame(features))
    partners = np.concatenate([leaders, p + curved])
    left = tame if len(partners) == len(tame) else tame[partners]
    score = left @ (tame[:p] * scores.astype(np.float32)).T
    step = max(1, features.n_train // _ROWS_FOR_VARIANCES)
    variance = left[:, ::step] ** 2 @ (tame[:p, ::step] ** 2 * noise[::step].astype(np.float32)).T
    t_squared = _t_squared(score, variance * noise.sum() / (noise[::step].sum() + 1e-100))
    owners = np.concatenate([leaders, curved])
    t_squared[np.arange(len(owners)), owners] = 0
    twice = np.tril_indices(len(leaders))
    t_squared[twice[0], leaders[twice[1]]] = 0
    bar = threshold(int(np.count_nonzero(t_squared))) + caution
    best = (divmod(int(k), p) for k in _best(t_squared, bar, _MOST_PRODUCTS_PER_STEP))
    return [(Product(int(owners[i]), j, squared=i >= len(leaders)), bar) for i, j in best]


def _tame(features: FoldFeatures) -> Floats:
    """Return the clipped predictors, and below them their centred squares."""
    z = np.clip(features.z[:, : features.n_train], -CLIP_LIMIT, CLIP_LIMIT).astype(np.float32)
    return np.concatenate([z, z**2 - 1])


def _by_cluster(term: Term, task: Task, scores: Floats, weights: Floats) -> float:
    """Return the term's evidence when only whole clusters are independent, by the jackknife.

    The raw scores' squares would hold the term itself. A few dozen clusters could then not show a
    product, however strong.
    """
    x, sums = task.within(term.values(task.features, slice(len(scores)))), task.rows.clusters.sums
    x = x.T - x @ weights / weights.sum()
    own, squares = sums(x * scores[:, None]), sums(x**2 * weights[:, None])
    total, shares = own.sum(axis=0), squares / (squares.sum(axis=0) + 1e-30)
    errors = own - shares * (total - own) / (1 - shares + 1e-6)
    # The clusters that hold the term may agree by chance, so each has at least the usual shock.
    shock = np.sum(sums(scores) ** 2) / np.sum(sums(weights) ** 2)
    variance = np.maximum(
        np.sum(errors**2, axis=0), shock * np.sum(sums(x * weights[:, None]) ** 2, axis=0)
    )
    variance /= task.rows.clusters.visible
    return float((np.cumsum(_t_squared(total, variance) - 3) + 3).max())
