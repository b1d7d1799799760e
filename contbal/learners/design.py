"""The smooth learner's design matrix, which grows, with its priors and Gram matrices."""

from collections.abc import Mapping, Sequence

import numpy as np

from contbal._typing import Floats
from contbal.learners import ridge
from contbal.learners.columns import CLIP_LIMIT
from contbal.learners.features import Features
from contbal.learners.task import Task
from contbal.learners.terms import Curve, Term, unsloped, width

# These bound a fit's time and its memory.
_MOST_ADDED_COLUMNS = 300
_MOST_ADDED_CELLS = 40_000_000


class Design:
    """Columns × training rows: an intercept, the linear part, and then the added terms.

    When predictors are very many, the linear part holds their principal components.

    Attributes
    ----------
    terms : list of (term, slice)
        The added terms, and where their columns are.
    grams : ndarray of shape (n_inner, k, k)
        The weighted Gram matrix of each inner fold.
    """

    def __init__(self, task: Task) -> None:
        features = self._features = task.features
        self._inner, n = task.rows.inner, features.n_train
        self._tame = task.kind == "variance"
        self.terms: list[tuple[Term, slice]] = []
        if features.whole.wide:
            controls = features.whole.without_leading
            scores, shape = controls.once("components", lambda: _components(controls))
            self._base = features.take(scores)
        else:
            self._base, shape = features.z, np.ones(features.whole.p)
        self.prior = ridge.Prior(shape, n)
        if task.dose_residual is not None and not features.whole.wide:
            # If it were shrunk, so would be any term that makes the slope vary about it.
            self.prior.exempt(1)
        self._size = len(shape) + 1
        room = min(_MOST_ADDED_COLUMNS, _MOST_ADDED_CELLS // n, n // 4)
        self._store = np.empty((self._size + room, n))
        self._fill_base(self._store, slice(n))
        self._within = task.within
        self._store[1 : self._size] = task.within(self._store[1 : self._size])
        self.weights: Floats = np.ones(n)
        self._equal_weights = True
        if task.weights is None and task.absorb is None:
            self.grams = features.once(("grams", self._tame), lambda: self._cross(0))
        else:
            self.reweight(self.weights if task.weights is None else task.weights)

    @property
    def matrix(self) -> Floats:
        """The design on the training rows."""
        return self._store[: self._size]

    def evaluate(self, rows: slice) -> Floats:
        """Return the design on other rows."""
        base = np.empty((len(self._base) + 1, self._base[:, rows].shape[1]))
        self._fill_base(base, rows)
        return np.concatenate([base, *(t.values(self._features, rows) for t, _ in self.terms)])

    def solve(self, moments: Floats) -> Floats:
        """Solve the ridge system under the present priors."""
        return ridge.solve(self.grams.sum(axis=0), moments, self.prior.variances())

    def reweight(self, weights: Floats) -> None:
        """Use other weights, scaled to mean 1."""
        self.weights, self._equal_weights = weights / weights.mean(), False
        self.grams = self._cross(0)

    def add(self, terms: Sequence[Term]) -> bool:
        """Add the terms that there is room for, and say whether there were any."""
        old = self._size
        for term in terms:
            place = slice(self._size, self._size + width(term))
            if place.stop > len(self._store):
                continue
            self._store[place] = term.values(self._features, slice(self._features.n_train))
            self._size = place.stop
            self.terms.append((term, place))
            if isinstance(inner := unsloped(term), Curve):
                smoothness = self._features.whole.columns[inner.column].smoothness
                self.prior.add((type(term), inner.column), smoothness[inner.start : inner.stop])
            else:
                self.prior.add(place.start, np.ones(1))
        self._refresh_grams(old)
        return self._size > old

    def swap(self, others: Mapping[Term, Term]) -> None:
        """Put other terms of one column in the place of some."""
        start = self._size
        for position, (term, place) in enumerate(self.terms):
            if (other := others.get(term)) is not None:
                self.terms[position], start = (other, place), min(start, place.start)
                self._store[place] = other.values(self._features, slice(self._features.n_train))
        self._refresh_grams(start)

    def _refresh_grams(self, start: int) -> None:
        """Demean the columns from `start` on, and take them into the Gram matrices."""
        if start < self._size:
            self._store[start : self._size] = self._within(self.matrix[start:])
            new, grams = self._cross(start), np.empty((len(self._inner), self._size, self._size))
            grams[:, :start, :start], grams[:, start:] = self.grams[:, :start, :start], new
            grams[:, :start, start:] = new[:, :, :start].transpose(0, 2, 1)
            self.grams = grams

    def _fill_base(self, out: Floats, rows: slice) -> None:
        out[0] = 1
        limit = CLIP_LIMIT if self._tame else np.inf
        np.clip(self._base[:, rows], -limit, limit, out=out[1 : len(self._base) + 1])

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
