"""Matérn functions in a learned metric, free or under the prior of a Gaussian process."""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.metric import matern

# A field's correlation fades over the weighted points' spread divided by this. Where the weight
# lies on one value, what is left of that spread is only the metric's error.
_FIELD_WAVES, _LEAST_FIELD_SPREAD, _FIELD_CENTRES = 3, 0.3, 60


@dataclass(frozen=True, eq=False)
class Kernel:
    """Matérn functions about centres in a learned metric.

    Attributes
    ----------
    points : ndarray of shape (d, n)
        Every row's place in that metric.
    centres : ndarray of shape (d, k)
        Each is the farthest from those before it, so that any first few cover the data.
    """

    points: Floats
    centres: Floats
    fitted: float
    fewest = 1

    @classmethod
    def covering(
        cls,
        points: Floats,
        count: int,
        fitted: float,
        rng: np.random.Generator,
        shares: Floats | None = None,
    ) -> "Kernel":
        """Pick up to `count` centres from a random pool, drawn by the rows' `shares` if given."""
        n = points.shape[1] if shares is None else np.count_nonzero(shares)
        drawn = rng.choice(points.shape[1], min(3 * count, n), replace=False, p=shares)
        pool = points[:, drawn].astype(float)
        lengths = np.sum(pool**2, axis=0)
        apart = lengths + lengths[:, None] - 2 * pool.T @ pool
        chosen = [int(lengths.argmin())]
        nearest = apart[chosen[0]].copy()
        while len(chosen) < count and nearest[farthest := int(nearest.argmax())] > 1e-8:
            chosen.append(farthest)
            np.minimum(nearest, apart[farthest], out=nearest)
        return cls(points, pool[:, chosen].astype(np.float32), fitted)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.centres.shape[1]

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return matern(self.centres[:, :count], self.points.take(rows, axis=1))[0]


@dataclass(frozen=True, eq=False)
class Field:
    """A Gaussian process, as functions whose coefficients have a standard normal prior.

    `height` is its standard deviation over that of the target's noise.
    """

    kernel: Kernel
    whitener: Floats
    height: float

    @classmethod
    def about(cls, points: Floats, weights: Floats, height: float, seed: int) -> "Field":
        """Make a field whose centres and scale follow the (d, n) points with the most weight."""
        shares = weights / weights.sum()
        spread = np.sqrt(np.sum((points - (points @ shares)[:, None]) ** 2 @ shares))
        points = points * np.float32(_FIELD_WAVES / max(round(spread, 2), _LEAST_FIELD_SPREAD))
        rng = np.random.default_rng([seed, 3])
        kernel = Kernel.covering(points, min(_FIELD_CENTRES, len(shares) // 4), 0, rng, shares)
        centres = kernel.centres.astype(float)
        covariance = matern(centres, centres)[0] + 1e-4 * np.eye(kernel.size)
        return cls(kernel, np.linalg.inv(np.linalg.cholesky(covariance)), height)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.kernel.size

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return self.height * self.whitener[:count, :count] @ self.kernel.values(count, rows)
