"""Prepare one predictor: free it of its units, bin it finely, and give it a spline basis."""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats, Ints

_MOST_BINS = 2048
_ROWS_FOR_EDGES = 50_000


@dataclass(frozen=True, eq=False)
class Column:
    """A predictor, and forms of it with no trace of its origin, scale or sign.

    Attributes
    ----------
    values : ndarray of shape (n,)
        The values as given, not copied.
    centre, spread : float
        What turns them into z-scores.
    bins : ndarray of shape (n,)
        Each row's bin. Bins are so narrow that a curve is as good as constant within one.
    curves : ndarray of shape (k, n_bins)
        Spline components from smooth to rough, orthonormal and orthogonal to the z-scores.
    trend : ndarray of shape (k,)
        The multiple of the z-scores that was taken out of each component.
    smoothness : ndarray of shape (k,)
        Each component's prior variance under a roughness penalty, relative to the first.
    """

    values: Floats
    centre: float
    spread: float
    bins: Ints
    curves: Floats
    trend: Floats
    smoothness: Floats


def standardize(values: Floats) -> Floats:
    """Return z-scores, signed so that the first value off the mean is positive."""
    centre, spread = _centre_and_spread(values)
    return (values - centre) / spread


def prepare(values: Floats) -> Column:
    """Prepare a predictor. Nothing here depends on a target, so all folds share the result."""
    centre, spread = _centre_and_spread(values)
    z = (values - centre) / spread
    bins = _bin(z)
    counts = np.bincount(bins)
    components = _spline_components(np.bincount(bins, z) / counts, counts / len(z), len(z))
    return Column(values, centre, spread, bins, *components)


def _centre_and_spread(values: Floats) -> tuple[float, float]:
    centred = values - values.mean()
    spread = centred.std()
    first = centred[np.argmax(np.abs(centred) > 1e-3 * spread)]
    return float(values.mean()), float(np.copysign(spread, first)) or 1.0


def _bin(z: Floats) -> Ints:
    seen = np.sort(z[:: max(1, len(z) // _ROWS_FOR_EDGES)])
    edges = np.unique(seen if len(seen) == len(z) else np.append(seen, np.unique(z)[[0, -1]]))
    if len(edges) > _MOST_BINS:
        # Quantiles resolve the bulk and an even grid the tails. The odd offset keeps the grid
        # from landing on round values, where rounding would decide the bin.
        half = _MOST_BINS // 2
        grid = edges[0] + (edges[-1] - edges[0]) * (np.arange(half) + 1 / np.e) / half
        edges = np.union1d(seen[np.arange(half) * len(seen) // half], grid)
    bins = np.searchsorted(edges, z, side="right")
    occupied = np.bincount(bins) > 0
    return (np.cumsum(occupied) - 1).astype(np.uint16)[bins]


def _draw_in_tails(x: Floats, ladder: Floats) -> Floats:
    """Return `x` with any long tail on a log scale, where a cubic can follow it to the end."""
    low, middle, high = x[np.searchsorted(ladder, [0.2501, 0.5001, 0.7501])]
    if high == low or np.abs(x - middle).max() < 4.1 * (high - low):
        return x
    return np.arcsinh((x - middle) / (high - low))


def _spline_components(x: Floats, mass: Floats, n: int) -> tuple[Floats, Floats, Floats]:
    """Return the Demmler–Reinsch form of a cubic P-spline on quantile knots."""
    from scipy.interpolate import BSpline
    from scipy.linalg import eigh

    if len(x) < 3:
        return np.empty((0, len(x))), np.empty(0), np.empty(0)
    # Half the knots follow the rows and half the distinct values, so a mass point can't take all.
    ladder = np.cumsum(mass + 1 / len(x)) / 2
    n_knots = int(np.clip(2 * n**0.2, 4, 20))
    inside = np.unique(np.searchsorted(ladder, (np.arange(1, n_knots) + 1e-3) / n_knots))
    inside = inside[(inside > 0) & (inside < len(x) - 1)]
    t = _draw_in_tails(x, ladder)
    knots = np.r_[[t[0]] * 4, t[inside], [t[-1]] * 4]
    k = len(knots) - 4
    basis = BSpline(knots, np.eye(k), 3)(t).T
    basis -= (basis @ mass)[:, None]
    trend = basis @ (mass * x) / (mass @ x**2)
    basis -= np.outer(trend, x)
    # Differences of coefficients measure roughness on the scale of ranks, which suits skew.
    first, second = np.diff(np.eye(k), 1, axis=0), np.diff(np.eye(k), 2, axis=0)
    penalty = second.T @ second + 0.1 * first.T @ first + 1 / k
    variances, vectors = eigh((basis * mass) @ basis.T, penalty)
    keep = np.flatnonzero(variances > max(1e-7 * variances[-1], 1e-12))[::-1]
    rotation = (vectors[:, keep] / np.sqrt(variances[keep])).T
    return rotation @ basis, rotation @ trend, variances[keep] / variances[-1]
