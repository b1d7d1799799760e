"""The smooth learner: a linear model that grows splines and products where the data ask."""

from dataclasses import dataclass

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats
from contbal.learners import ridge
from contbal.learners.families import FAMILIES
from contbal.learners.features import Features
from contbal.learners.task import Task
from contbal.learners.terms import TAME, Curve, Linear, Term, search

_MOST_STEPS = 8
_MOST_ADDED_COLUMNS = 300
_MOST_ADDED_CELLS = 45_000_000
_TEST_ROWS_AT_ONCE = 32_768


@dataclass(frozen=True, eq=False)
class SmoothFit:
    """Indexes (predictions before the link's inverse) of the smooth learner.

    Attributes
    ----------
    test : ndarray of shape (n_test,)
        From all the training rows.
    inner : ndarray of shape (n_inner, n_train + n_test)
        For each inner fold, from the training rows outside it.
    """

    test: Floats
    inner: Floats


def fit_smooth(task: Task) -> SmoothFit:
    """Fit by Fisher scoring; after each step, look in the residuals for terms to add."""
    family, target = FAMILIES[task.kind], task.target
    given = np.ones(len(target)) if task.weights is None else task.weights
    design = _Design(task)
    index = np.full(len(target), family.link(given @ target / given.sum()))
    settled = False
    for step in range(_MOST_STEPS):
        stop_if_abandoned()
        residual, weights = _working(task, index, design)
        squares = weights * residual**2
        inflation = weights @ squares / (weights.mean() * squares.sum() + 1e-300) or 1.0
        response = index + residual
        moment = design.matrix @ (weights * response)
        gram = design.grams.sum(axis=0)
        coefficients = design.prior.learn(gram, moment, weights @ response**2, inflation)
        previous, index = index, coefficients @ design.matrix
        if task.kind != "mean":
            index = _damped(task, given, previous, index)
        converged = task.kind == "mean" or np.mean((index - previous) ** 2) < 0.01
        if step < _MOST_STEPS - 1 and not settled and (converged or step > 1):
            residual, scoring = family.working(target, index)
            residual *= given if scoring is None else given * scoring
            settled = not design.grow(residual, coefficients)
        if converged and settled:
            break
    return _predict(task, design, index)


def _working(task: Task, index: Floats, design: "_Design") -> tuple[Floats, Floats]:
    residual, scoring = FAMILIES[task.kind].working(task.target, index)
    if scoring is not None:
        design.reweight(scoring if task.weights is None else scoring * task.weights)
    return residual, design.weights


def _damped(task: Task, weights: Floats, previous: Floats, index: Floats) -> Floats:
    """Shorten a step that one huge residual has made too long."""
    family = FAMILIES[task.kind]
    step = index - previous
    lengths = (1.0, 0.5, 0.2) if np.abs(step).max() > 1.5 else (1.0,)
    trials = [previous + length * step for length in lengths]
    return min(trials, key=lambda trial: weights @ family.loss(task.target, family.mean(trial)))


def _predict(task: Task, design: "_Design", index: Floats) -> SmoothFit:
    """Take one more step on all the training rows, and one without each inner fold."""
    residual, weights = _working(task, index, design)
    response = weights * (index + residual)
    moments = np.array([design.matrix[:, part] @ response[part] for part in task.rows.inner])
    gram, moment = design.grams.sum(axis=0), moments.sum(axis=0)
    variances = design.prior.variances(loosened=task.undersmooth)
    coefficients = np.array(
        [
            ridge.solve(gram - left_gram, moment - left_moment, variances)
            for left_gram, left_moment in [(0, 0), *zip(design.grams, moments, strict=True)]
        ]
    )
    n_train, n_all = task.features.n_train, task.features.z.shape[1]
    blocks = [coefficients @ design.matrix] + [
        coefficients @ design.evaluate(slice(start, start + _TEST_ROWS_AT_ONCE))
        for start in range(n_train, n_all, _TEST_ROWS_AT_ONCE)
    ]
    indexes = np.concatenate(blocks, axis=1)
    return SmoothFit(test=indexes[0, n_train:], inner=indexes[1:])


class _Design:
    """The growing design matrix (columns × training rows), its priors and its Gram matrices."""

    def __init__(self, task: Task) -> None:
        features = self._features = task.features
        self._inner, n = task.rows.inner, features.n_train
        self._tame = task.kind == "variance"
        self._wide = features.whole.p > 0.4 * features.whole.n
        self._terms: list[Term] = []
        if self._wide:
            scores, shape = features.whole.once("components", lambda: _components(features.whole))
            self._base = features.take(scores)
        else:
            self._base, shape = features.z, np.ones(features.whole.p)
        self.prior = ridge.Prior(shape, n)
        self._size = len(shape) + 1
        room = min(_MOST_ADDED_COLUMNS, _MOST_ADDED_CELLS // n, n // 4)
        self._store = np.empty((self._size + room, n))
        self._fill_base(self._store, slice(n))
        self.weights: Floats = np.ones(n)
        self._equal_weights = True
        if task.kind == "probability":
            return
        if task.weights is None:
            self.grams = features.once(("grams", self._tame), lambda: self._cross(0))
        else:
            self.reweight(task.weights)

    @property
    def matrix(self) -> Floats:
        return self._store[: self._size]

    def reweight(self, weights: Floats) -> None:
        """Use other weights, scaled to mean 1."""
        self.weights, self._equal_weights = weights / weights.mean(), False
        self.grams = self._cross(0)

    def evaluate(self, rows: slice) -> Floats:
        """Return the design matrix for other rows."""
        base = np.empty((len(self._base) + 1, self._base[:, rows].shape[1]))
        self._fill_base(base, rows)
        return np.concatenate([base, *(term.values(self._features, rows) for term in self._terms)])

    def grow(self, residual: Floats, coefficients: Floats) -> bool:
        """Add the terms that explain `residual`, and say whether there were any."""
        features, old = self._features, self._size
        if features.whole.p == 0:
            return False
        importance = self._importance(coefficients)
        for term in search(features, residual, self._terms, importance, wide=self._wide):
            width = term.stop - term.start if isinstance(term, Curve) else 1
            if self._size + width > len(self._store):
                continue
            self._store[self._size : self._size + width] = term.values(
                features, slice(features.n_train)
            )
            self._size += width
            self._terms.append(term)
            if isinstance(term, Curve):
                smoothness = features.whole.columns[term.column].smoothness
                self.prior.add(("curve", term.column), smoothness[term.start : term.stop])
            else:
                self.prior.add(term, np.ones(1))
        if self._size > old:
            new, grams = self._cross(old), np.empty((len(self._inner), self._size, self._size))
            grams[:, :old, :old], grams[:, old:] = self.grams, new
            grams[:, :old, old:] = new[:, :, :old].transpose(0, 2, 1)
            self.grams = grams
        return self._size > old

    def _fill_base(self, out: Floats, rows: slice) -> None:
        out[0] = 1
        limit = TAME if self._tame else np.inf
        np.clip(self._base[:, rows], -limit, limit, out=out[1 : len(self._base) + 1])

    def _importance(self, coefficients: Floats) -> Floats:
        """Rank predictors as partners in products: those with a term, then by linear effect."""
        p = self._features.whole.p
        importance = np.zeros(p) if self._wide else np.abs(coefficients[1 : p + 1])
        for term in self._terms:
            if isinstance(term, Curve | Linear):
                importance[term.column] += 1
        return importance

    def _cross(self, start: int) -> Floats:
        """Return, for each inner fold, the Gram matrix's rows from `start` on."""
        blocks = []
        for part in self._inner:
            right = self.matrix[:, part]
            left = right[start:] if self._equal_weights else right[start:] * self.weights[part]
            blocks.append(left @ right.T)
        return np.array(blocks)


def _components(features: Features) -> tuple[Floats, Floats]:
    """Return leading principal components and their variances: ridge, when columns are many."""
    z = features.z(np.arange(features.n))
    variances, vectors = np.linalg.eigh(z.T @ z)
    keep = np.argsort(-variances)[: min(features.n // 4, features.p, 200)]
    keep = keep[variances[keep] > 1e-9 * variances.max()]
    return vectors[:, keep].T * np.sqrt(features.n), variances[keep] / features.n
