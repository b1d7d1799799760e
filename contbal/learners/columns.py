"""Prepare one predictor: free it of its units, bin it finely, and give it a spline basis."""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats, Ints

# Products, log links and distances amplify outliers, so their inputs stop at this many SDs.
CLIP_LIMIT = 4.0
# What a bin hides of a curve then shrinks faster than the standard error.
_BINS_PER_ROOT_ROW, _MOST_BINS = 10, 2048
# Each knot in a tail has this many times fewer rows beyond it than the last, down to so many.
_TAIL_RATIO, _FEWEST_BEYOND_A_KNOT = 4, 8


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
    levels, shares : ndarray of shape (n_bins,)
        Each bin's mean z-score, and its share of the rows.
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
    levels: Floats
    shares: Floats
    curves: Floats
    trend: Floats
    smoothness: Floats


def prepare(values: Floats) -> Column:
    """Prepare a predictor. Nothing here depends on a target, so all folds share the result."""
    centre, spread = _centre_and_spread(values)
    z = (values - centre) / spread
    bins = _bin(z)
    counts = np.bincount(bins)
    levels, shares = np.bincount(bins, z) / counts, counts / len(z)
    components = _spline_components(levels, shares, len(z))
    return Column(values, centre, spread, bins, levels, shares, *components)


def _centre_and_spread(values: Floats) -> tuple[float, float]:
    """Sign the spread so that the first value off the mean has a positive z-score."""
    centred = values - values.mean()
    spread = centred.std()
    first = centred[np.argmax(np.abs(centred) > 1e-3 * spread)]
    return float(values.mean()), float(np.copysign(spread, first)) or 1.0


def _bin(z: Floats) -> Ints:
    ordered = np.sort(z)
    starts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    half = int(min(_BINS_PER_ROOT_ROW * np.sqrt(len(z)), _MOST_BINS)) // 2
    if len(starts) > 2 * half:
        # Quantiles resolve the bulk and an even grid the tails. The odd offset keeps the grid
        # from landing on round values, where rounding would decide the bin.
        grid = ordered[0] + (ordered[-1] - ordered[0]) * (np.arange(half) + 1 / np.e) / half
        edges = np.append(ordered[np.arange(half) * len(z) // half], grid)
        starts = np.unique(np.searchsorted(ordered, edges))
    # Searching the edges is slow. Most rows lie in a cell of a fine grid that holds no edge.
    edges, scale = ordered[starts[1:]], len(z) / (ordered[-1] - ordered[0] or 1.0)
    cells, of_edges = (((of - ordered[0]) * scale).astype(np.intp) for of in (z, edges))
    inside = np.bincount(of_edges, minlength=cells.max() + 1).astype(np.uint16)
    bins, unsure = np.cumsum(inside, dtype=np.uint16)[cells], inside[cells] > 0
    bins[unsure] = np.searchsorted(edges, z[unsure], side="right")
    return bins


def _ladder(mass: Floats) -> Floats:
    """Follow half the rows and half the distinct values, so that a mass point can't take all."""
    return np.cumsum(mass + 1 / len(mass)) / 2


def _draw_in_tails(x: Floats, mass: Floats) -> Floats:
    """Return sorted `x` with any long tail on a log scale, where a curve can follow it."""
    low, middle, high = x[np.searchsorted(_ladder(mass), [0.2501, 0.5001, 0.7501])]
    if high == low or np.abs(x - middle).max() < 4.1 * (high - low):
        return x
    return np.arcsinh((x - middle) / (high - low))


def _spline_components(x: Floats, mass: Floats, n: int) -> tuple[Floats, Floats, Floats]:
    """Return the Demmler–Reinsch form of a cubic P-spline on quantile knots."""
    from scipy.interpolate import BSpline
    from scipy.linalg import eigh

    if len(x) < 3:
        return np.empty((0, len(x))), np.empty(0), np.empty(0)
    n_knots = int(np.clip(2 * n**0.2, 4, 20))
    inside = np.unique(np.searchsorted(_ladder(mass), (np.arange(1, n_knots) + 1e-3) / n_knots))
    if (t := _draw_in_tails(x, mass)) is not x:
        # A skewed predictor's first and last intervals span far more than the rest.
        tails = _TAIL_RATIO ** -np.arange(1.0, np.log(n)) / n_knots
        tails = tails[n * tails > _FEWEST_BEYOND_A_KNOT]
        shares = np.r_[tails, 1 - tails] + 1e-9
        inside = np.union1d(inside, np.searchsorted(np.cumsum(mass), shares))
    inside = inside[(inside > 0) & (inside < len(x) - 1)]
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
