"""Local polynomials in the dose, and the choice of their bandwidth.

Takatsu and Westling (2025) correct a local line by an estimate of its bias. With one bandwidth for
both, that is the local polynomial of one degree more: a quadratic for a level, a cubic for a slope.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats, Ints
from contbal.clusters import Clusters

# Squared bias counts this many times as much as variance, since only variance is in the interval.
_COST_OF_BIAS = 6.0
# Bandwidths to try, as shares of the span from the 5th percentile to the 95th.
_BANDWIDTHS = np.geomspace(0.05, 0.6, 14)
_CELLS = 120
# A window with fewer effective rows than this is too narrow for a normal interval.
_ENOUGH_ROWS = 20
# The pilot curve is a cubic spline with one of these numbers of pieces, chosen by Mallows's rule.
_PIECES, _PRICE = (2, 3, 4, 6, 8, 11, 15, 20), 2.0


class Local(NamedTuple):
    """The rows in a window, each one's weight in the estimate, and the map to their own fit."""

    rows: Ints
    weights: Floats
    basis: Floats
    solver: Floats

    def residuals(self, values: Floats) -> Floats:
        """Return what the polynomial leaves of the values of the rows in the window."""
        return values - self.basis @ (self.solver @ values)


def local_polynomial(
    doses: Floats, weights: Floats, at: float, bandwidth: float, *, slope: bool
) -> Local | None:
    """Return the Epanechnikov fit at one dose, or None if too few distinct doses are in reach."""
    rows = np.flatnonzero((np.abs(doses - at) < bandwidth) & (weights > 0))
    distance = doses[rows] - at
    reach = np.abs(distance).max(initial=0) or 1.0
    basis = np.vander(distance / reach, 3 + slope, increasing=True)
    weighted = basis.T * (weights[rows] * (1 - (distance / bandwidth) ** 2))
    sizes = np.linalg.eigvalsh(gram := weighted @ basis)
    if not sizes[0] > 1e-9 * sizes[-1]:
        return None
    solver = np.linalg.solve(gram, weighted)
    return Local(rows, solver[1] / reach if slope else solver[0], basis, solver)


def choose_bandwidth(
    doses: Floats, values: Floats, weights: Floats, sizes: Floats, clusters: Clusters
) -> float:
    """Return the bandwidth whose variance and bias for a pilot curve cost least.

    A value's noise is in proportion to its `sizes`. The rows are grouped into narrow cells.
    """
    places = np.quantile(doses, np.linspace(0.05, 0.95, 19), method="nearest")
    low, high = np.quantile(doses, [0.05, 0.95])
    span = high - low
    # The widest window reaches no farther than this.
    kept = np.abs(doses - (low + high) / 2) < 1.1 * span
    doses, values, weights, sizes = (of[kept] for of in (doses, values, weights, sizes))
    cell = np.rint((doses - (low + high) / 2) / span * _CELLS / 2.2).astype(int)
    cell = np.unique(cell, return_inverse=True)[1]
    mass = np.bincount(cell, weights).astype(float)
    centres, means = (np.bincount(cell, weights * of) / mass for of in (doses, values))
    squares = np.bincount(cell, (weights * sizes) ** 2).astype(float)
    each = _variances(cell, weights * (values - means[cell]), squares, clusters.among(kept))
    noise = squares * each / mass**2
    pilot = _pilot(doses, centres, means, noise)
    costs = np.full((len(_BANDWIDTHS), len(places)), np.inf)
    for i, j in np.ndindex(costs.shape):
        at = float(places[j])
        if fit := local_polynomial(centres, mass, at, _BANDWIDTHS[i] * span, slope=False):
            bias = fit.weights @ pilot(centres[fit.rows]) - pilot(at)
            effective = 1 / (fit.weights**2 @ (squares / mass**2)[fit.rows])
            if effective >= _ENOUGH_ROWS or i == len(costs) - 1:
                costs[i, j] = fit.weights**2 @ noise[fit.rows] + _COST_OF_BIAS * bias**2
    # Relative costs, so that no noisy stretch decides for the whole curve.
    costs = np.log(costs / (np.var(values) or 1.0) + 1e-12)[:, np.isfinite(costs[-1])]
    return float(_BANDWIDTHS[np.argmin(costs.sum(axis=1).astype(np.float32))] * span)


def _variances(cell: Ints, deviations: Floats, squares: Floats, clusters: Clusters) -> Floats:
    """Return the noise's variance near each cell, given the summed `squares` of its rows' sizes."""
    counts, window = np.bincount(cell), np.bartlett(11)
    seen, expected = np.bincount(cell, deviations**2), squares * (1 - 1 / counts)
    overall = seen.sum() / (expected.sum() or 1.0)
    near, expected = (np.convolve(of, window)[5:-5] for of in (seen, expected))
    # One row's worth of the overall variance steadies a sparse stretch.
    each = (near + overall * squares / counts) / (expected + squares / counts)
    # Rows of a cluster that have like doses count as fewer.
    stretch = 8 * cell // len(counts)
    sums = np.unique(clusters.of_rows * 8 + stretch, return_inverse=True)[1]
    clustering = np.sum(np.bincount(sums, deviations) ** 2) / (np.sum(deviations**2) or 1.0)
    return each * max(clustering, 1)


def _pilot(doses: Floats, centres: Floats, means: Floats, noise: Floats) -> Callable[..., Floats]:
    from scipy.interpolate import BSpline

    precision, fits = 1 / np.maximum(noise, 1e-12 * np.var(means) + 1e-300), []
    ends = np.quantile(doses, [0.02, 0.98])
    # The few rows in the tails have poorly known noise, and would call for needless wiggles.
    judged = precision * (centres > ends[0]) * (centres < ends[1])
    for pieces in _PIECES:
        shares = np.arange(1, pieces) / pieces
        inner = (np.quantile(doses, shares) + ends @ [1 - shares, shares]) / 2
        knots = np.r_[[doses.min()] * 4, inner, [doses.max()] * 4]
        basis = BSpline(knots, np.eye(pieces + 3), 3)(centres)
        heights = np.linalg.lstsq(
            basis * precision[:, None] ** 0.5, (means - means.mean()) * precision**0.5, 1e-6
        )[0]
        misfit = judged @ (means - means.mean() - basis @ heights) ** 2
        fits.append((misfit + _PRICE * pieces, BSpline(knots, heights, 3)))
    return min(fits, key=lambda fit: fit[0])[1]
