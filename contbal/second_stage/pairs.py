"""Test whether one residual moves with another residual in similar rows.

Rows that are alike have alike errors, and independent noise. So an error that both means share
shows in such pairs of rows, however many functions it would take to fit it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.learners.basis import Basis, Constant, evaluate, weighted
from contbal.learners.inputs import standardized
from contbal.learners.polynomials import Polynomial
from contbal.learners.projection import cholesky
from contbal.learners.selection import Residuals
from contbal.second_stage.projector import Projector

# So many random vectors find what a row adds to its own smoothed residual.
_PROBES = 16
# No row counts for more mean weights. A heavy row's own slope would pass for its neighbours' error.
_HEAVIEST = 2.5


class ResidualMaker:
    """Takes any effects, a basis and the leading controls out of values on some rows.

    Attributes
    ----------
    root : ndarray of shape (rows,)
        The roots of the rows' weights, which the residuals carry as a factor.
    """

    def __init__(self, stage: Projector, basis: Basis, weights: Floats, rows: Ints) -> None:
        self._rows, self.root = rows, np.sqrt(weights[rows] / weights[rows].mean())
        leading, effects = stage.dictionary.leading, stage.sample.effects
        linear = Polynomial.in_inputs(leading, np.eye(len(leading), dtype=np.intp))
        self._within = effects.among(rows).absorber(self.root**2) if effects else np.asarray
        basis = {Constant(): 1, linear: linear.size, **basis}
        self._x = weighted(self._within(evaluate(basis, rows)), self.root)
        halves = np.array_split(self._x, 2, axis=1)
        gram = np.add(*run_here(lambda _, half: half @ half.T, None, halves, n_jobs=stage.n_jobs))
        self._factor = cholesky(gram, gram.diagonal() + 1)

    def of(self, values: Floats) -> Floats:
        """Return the residuals of (k, n) values, which are given for the whole sample."""
        return self.leave(values[:, self._rows] * self.root)

    def leave(self, values: Floats) -> Floats:
        """Return the residuals of (k, rows) values that carry their weights already."""
        coefficients = cho_solve((self._factor, True), self._x @ values.T, check_finite=False)
        return self._within(values / self.root) * self.root - coefficients.T @ self._x


class PairTest:
    """What a basis leaves of the residuals on some rows.

    Attributes
    ----------
    values : ndarray of shape (m + probes, rows)
        The weighted values to sum over each row's similar rows.
    """

    def __init__(
        self,
        stage: Projector,
        basis: Basis,
        residuals: Residuals,
        weights: Floats,
        rows: Ints,
        rng: np.random.Generator,
    ) -> None:
        self.clusters = stage.sample.clusters.among(rows)
        maker = ResidualMaker(stage, basis, np.minimum(weights, _HEAVIEST * weights.mean()), rows)
        self._root, self._leave = maker.root, maker.leave
        paired, m = np.vstack(residuals[:2])[:, rows] * self._root, 1 + len(residuals.second)
        left = self._leave(np.vstack([paired, rng.choice([-1.0, 1.0], (_PROBES, len(rows)))]))
        left[:m] = standardized(left[:m])
        left[1:m] -= np.outer(left[1:m] @ left[0] / len(rows), left[0])
        self._left, self.values = left, left * self._root

    def fit(self, values: Floats) -> Floats:
        """Return the basis's fit to other (k, rows) values."""
        return values - self._leave(values * self._root) / self._root

    def z(self, sums: Sequence[Floats]) -> Floats:
        """Return each |z| as (kinds of likeness, m − 1), given the `sums` of each kind."""
        (values, probes), found = np.split(self._left, [-_PROBES]), []
        for left in np.split(self._leave(np.vstack(sums) * self._root), len(sums)):
            # A row's own product is no error, but its slope's departure from the mean slope.
            own = np.sum(probes * left[-_PROBES:], axis=0) / (np.sum(probes**2, axis=0) + 1e-6)
            found.append(z_of_pairs(values, left[:-_PROBES] - own * values, self.clusters))
        return np.abs(found)


def z_of_pairs(values: Floats, of_others: Floats, clusters: Clusters) -> Floats:
    """Return a z for each residual but the first, from their sums over each row's similar rows."""
    scores = clusters.sums((of_others[0] * values[1:] + values[0] * of_others[1:]).T)
    # Each pair counts in both of its rows. Where the basis fits every cell, only rounding is left.
    return scores.sum(axis=0) / np.sqrt(2 * np.sum(scores**2, axis=0) / clusters.visible + 1e-2)


def beyond_chance(z: Floats, n: int) -> float:
    """Return the largest |z| on n rows, or zero if it could be chance.

    A small sample hides more, so it may raise more false alarms: one in √n.
    """
    return float(z.max()) if z.max() > -ndtri(0.5 / np.sqrt(n) / z.size) else 0.0
