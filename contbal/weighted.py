"""Weighted statistics that several stages use."""

import numpy as np

from contbal._typing import Floats


def means(values: Floats, weights: Floats) -> Floats:
    """Return each column's weighted mean over the rows where it is not missing."""
    return np.array([_mean(column, weights) for column in values.T])


def spreads(values: Floats, weights: Floats) -> Floats:
    """Return each column's weighted standard deviation; NaN for a constant column."""
    result = np.full(values.shape[1], np.nan)
    for j, column in enumerate(values.T):
        if np.fmin.reduce(column) < np.fmax.reduce(column):
            result[j] = np.sqrt(_mean((column - _mean(column, weights)) ** 2, weights))
    return result


def quantiles(values: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return the least values at which the weighted distribution function reaches each share."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order]) / weights.sum()
    # The margin keeps rounding, and so the weights' scale, from deciding an exact tie.
    return values[order][np.searchsorted(cumulative, shares - 1e-10)]


def kurtosis(residuals: Floats, weights: Floats) -> float:
    """Return the mean fourth power over the squared mean square."""
    squares = residuals**2 / (np.average(residuals**2, weights=weights) or 1.0)
    return float(np.average(squares**2, weights=weights))


def effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights @ weights))


def rmse_and_r2(target: Floats, prediction: Floats, weights: Floats) -> tuple[float, float]:
    """Return the root mean squared error, and the share of the target's variance explained."""
    error = np.average((target - prediction) ** 2, weights=weights)
    total = np.average((target - np.average(target, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(error)), float(1 - error / total) if total > 0 else np.nan


def _mean(column: Floats, weights: Floats) -> float:
    seen = ~np.isnan(column)
    if not seen.all():
        column, weights = column[seen], weights[seen]
    return float(weights @ column / weights.sum()) if weights.sum() > 0 else np.nan


def coefficient_of(values: Floats, on: Floats, weights: Floats) -> float:
    """Return the slope of a regression through the origin."""
    return float((weights * on) @ values / ((weights * on) @ on or 1.0))
