"""Weighted least squares whose predictions hold up when the training rows lack a level."""

import numpy as np

from contbal._typing import Floats

# A direction with less than this share of the largest one's spread is rounding.
_COLLINEAR = 1e-10


class LeastSquares:
    """Regressions of any target on a constant and the (p, n) predictors `x`, which it overwrites.

    Where the rows leave the slopes open, it takes the smallest. The constant is no part of that
    choice, or a dummy that never varies here would take a share of the target's mean.
    """

    def __init__(self, x: Floats, weights: Floats) -> None:
        from scipy.linalg import qr

        self.shares = weights / weights.sum()
        self._root = np.sqrt(self.shares)
        self._centre = (x @ self.shares)[:, None]
        # By its range, every dummy has the same scale, so an unseen baseline level is predicted
        # by the plain mean of the others.
        spread = np.ptp(x, axis=1, keepdims=True)
        self._scale = 1 / np.where(spread > 0, spread, np.inf)
        x -= self._centre
        x *= self._scale
        x *= self._root
        self._q, r = qr(x.T, mode="economic", overwrite_a=True, check_finite=False)
        left, sizes, right = np.linalg.svd(r, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes[0]
        self._left, self._inverse = left[:, kept], right[kept].T / sizes[kept]

    def fitted(self, target: Floats) -> Floats:
        """Return the fitted values on the training rows."""
        mean, coordinates = self._project(target)
        return mean + self._q @ (self._left @ coordinates) / self._root

    def predict(self, target: Floats, x_new: Floats) -> Floats:
        """Return the predictions at other predictors, of shape (p, m)."""
        mean, coordinates = self._project(target)
        return mean + (self._inverse @ coordinates * self._scale[:, 0]) @ (x_new - self._centre)

    def _project(self, target: Floats) -> tuple[float, Floats]:
        mean = float(self.shares @ target)
        return mean, (self._root * (target - mean)) @ self._q @ self._left
