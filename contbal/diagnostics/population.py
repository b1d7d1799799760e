"""What a population looks like under a weight."""

import numpy as np

from contbal._typing import Floats

# The last rows of every table of target populations, after the means.
SUMMARY_ROWS = ("effective sample size", "top decile's share", "outcome variance")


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


def effective_size(weights: Floats) -> float:
    """Return Kish's effective sample size, (Σw)² / Σw²."""
    weights = weights / weights.max()
    return float(weights.sum() ** 2 / (weights @ weights))


def top_share(tilt: Floats, weights: Floats, fraction: float = 0.1) -> float:
    """Return the share of all weight held by the `fraction` of the population tilted up most."""
    order = np.argsort(-tilt)
    people, mass = (np.cumsum(np.append(0, w[order])) for w in (weights, weights * tilt))
    return float(np.interp(fraction * people[-1], people, mass) / mass[-1])


def _mean(column: Floats, weights: Floats) -> float:
    seen = ~np.isnan(column)
    if not seen.all():
        column, weights = column[seen], weights[seen]
    return float(weights @ column / weights.sum()) if weights.sum() > 0 else np.nan
