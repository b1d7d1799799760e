"""Ridge regression that learns a penalty for each group of columns from the marginal likelihood."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from contbal._typing import Floats, Ints
from contbal.learners.terms import threshold

_INTERCEPT, _POOL = 0, 1
# A prior variance that is as good as no penalty.
_FLAT = 1e6


class Prior:
    """Normal priors on coefficients, with variances relative to the noise.

    Column 0 is the intercept. The next `n_pooled` columns share one variance, which suits many
    small effects, until a clearly large effect takes one of its own, which suits a few large ones.
    Variances follow MacKay's (1992) fixed-point updates.
    """

    def __init__(self, pooled_shape: Floats, n: int) -> None:
        self._n, self._n_pooled = n, len(pooled_shape)
        self._shape = np.r_[1.0, pooled_shape]
        self._group: Ints = np.r_[_INTERCEPT, np.full(self._n_pooled, _POOL)]
        self._variance = np.array([_FLAT, 1 / max(self._n_pooled, 1)])
        self._names: dict[object, int] = {}

    def exempt(self, column: int) -> None:
        """Leave a column unpenalised, as the intercept is."""
        self._group[column] = _INTERCEPT

    def add(self, name: object, shape: Floats) -> None:
        """Add columns to the group `name`, with variances in proportion to `shape`."""
        if name not in self._names:
            self._names[name] = len(self._variance)
            self._variance = np.append(self._variance, 1.0)
        self._shape = np.append(self._shape, shape)
        self._group = np.append(self._group, np.full(len(shape), self._names[name]))

    def variances(self, *, loosened: bool = False) -> Floats:
        """Return each column's prior variance; `loosened` trades some noise for less bias."""
        variance = self._variance.copy()
        if loosened:
            # Shrinking few columns saves little noise, and its bias is shared by all regressions.
            variance[_POOL] = max(variance[_POOL], 1 / (np.sqrt(self._n) * max(self._n_pooled, 1)))
        return variance[self._group] * self._shape

    def learn(self, gram: Floats, moment: Floats, total: float, inflation: float) -> Floats:
        """Update the variances, and return the coefficients.

        `total` is the weighted sum of squares of the target, and `inflation` is what unequal
        weights add to the noise.
        """
        last = np.inf
        for step in range(12):
            prior = self.variances()
            factor = _cholesky(gram, prior)
            coefficients = dpotrs(factor, moment, lower=1)[0]
            inverse = dtrtri(factor, lower=1)[0]
            posterior = np.einsum("ij,ij->j", inverse, inverse)
            determined = np.maximum(1 - posterior / prior, 1e-10)
            dof = determined.sum()
            residual = total - coefficients @ (moment + coefficients / prior)
            noise = inflation * max(residual, 1e-12 * total + 1e-30) / max(self._n - dof, 1)
            signal = coefficients**2 / noise
            freed = self._free(signal / (posterior * determined), signal / determined)
            if step > 0 and not freed and abs(dof - last) < 0.1 + 0.01 * dof:
                break
            last, size = dof, len(self._variance)
            variance = np.bincount(self._group, signal / self._shape, size) / np.maximum(
                np.bincount(self._group, determined, size), 1e-10
            )
            self._variance = np.clip(variance, 1e-3 / self._n, _FLAT)
            self._variance[_INTERCEPT] = _FLAT
        return coefficients

    def _free(self, t_squared: Floats, variance: Floats) -> bool:
        """Give a group of its own to each pooled column that stands out."""
        bar = max(threshold(self._n_pooled) - 2, 4)
        chosen = np.flatnonzero((self._group == _POOL) & (t_squared > bar))
        if len(chosen):
            self._group[chosen] = len(self._variance) + np.arange(len(chosen))
            self._variance = np.append(self._variance, variance[chosen])
        return len(chosen) > 0


def solve(gram: Floats, moment: Floats, variances: Floats) -> Floats:
    """Return the ridge coefficients under the given prior variances."""
    return dpotrs(_cholesky(gram, variances), moment, lower=1)[0]


def _cholesky(gram: Floats, variances: Floats) -> Floats:
    matrix = gram.copy()
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    # The tiny share of the diagonal keeps exactly collinear columns solvable.
    diagonal += 1 / variances + 1e-10 * diagonal
    return dpotrf(matrix.T, lower=1, overwrite_a=1)[0]
