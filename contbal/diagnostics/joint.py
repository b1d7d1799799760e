"""Inference on several estimates at once: Wald statistics and simultaneous critical values."""

import numpy as np

from contbal._typing import Floats
from contbal.inference import Estimate

# A variance below this share of its parts' is rounding error.
_NEGLIGIBLE = 1e-11
_NUMBERS_PER_BLOCK = 1_000_000


def restriction_errors(estimate: Estimate, matrix: Floats) -> Floats:
    """Return the standard errors of `matrix @ params`, exactly zero where the rows cancel."""
    se = estimate.transform(matrix).se
    return np.where(se**2 > _NEGLIGIBLE * (np.abs(matrix) @ estimate.se) ** 2, se, 0.0)


def wald(estimate: Estimate, matrix: Floats, values: Floats) -> tuple[float, int]:
    """Return the χ² statistic of `matrix @ params = values`, and its degrees of freedom.

    Redundant restrictions count once. The statistic is NaN if the estimate departs from the
    hypothesis in a direction in which it has no variance.
    """
    restricted = estimate.transform(matrix)
    # Dividing by the size of the parts makes the rank free of the units of the estimates.
    scale = np.abs(matrix) @ estimate.se
    scale = np.where(scale > 0, scale, 1.0)
    variances, directions = np.linalg.eigh(restricted.cov / np.outer(scale, scale))
    gaps = directions.T @ ((restricted.params - values) / scale)
    varies = variances > _NEGLIGIBLE
    size = np.max((np.abs(matrix) @ np.abs(estimate.params) + np.abs(values)) / scale)
    if (np.abs(gaps[~varies]) > 1e-7 * size).any():
        return np.nan, int(varies.sum())
    return float(np.sum(gaps[varies] ** 2 / variances[varies])), int(varies.sum())


def critical_value(estimate: Estimate, alpha: float, draws: int, rng: np.random.Generator) -> float:
    """Return the 1 − alpha quantile of the largest |t|, by a Gaussian multiplier bootstrap.

    With a standard normal multiplier for each row or cluster, the multiplied scores sum to
    exactly a normal vector with the estimated covariance. Drawing that sum directly costs the
    same for any number of rows.
    """
    se = estimate.se
    varies = se > 0
    pointwise = estimate.critical(alpha)
    if (k := int(varies.sum())) < 2:
        return pointwise
    correlation = estimate.cov[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
    variances, directions = np.linalg.eigh(correlation)
    # The symmetric root is unique, so a seed gives the same draws with any linear algebra library.
    root = (directions * np.sqrt(np.maximum(variances, 0))) @ directions.T
    block = max(_NUMBERS_PER_BLOCK // k, 1)
    sizes = np.diff([*range(0, draws, block), draws])
    largest = np.concatenate(
        [np.abs(rng.standard_normal((n, k)) @ root).max(axis=1) for n in sizes]
    )
    if estimate.df is not None:
        largest /= np.sqrt(rng.chisquare(estimate.df, draws) / estimate.df)
    # The exact value lies between the pointwise one and Šidák's, whatever the correlations.
    sidak = estimate.distribution.isf(-np.expm1(np.log1p(-alpha) / k) / 2)
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, sidak))
