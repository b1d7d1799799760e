"""Fit the noise's variance within one fold, for a dose or for arms."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from contbal._typing import Floats
from contbal.learners.features import FoldFeatures
from contbal.learners.task import Fit
from contbal.nuisance.binary import Binary
from contbal.nuisance.fold_fit import FoldFit
from contbal.weighted import kurtosis

Mean = TypeVar("Mean")

_MOST_ROUNDS = 3
# Weights have settled once a round changes their logarithms by less than this, on average.
_SETTLED = 0.5
# An SD that weights a regression is at least this share of a typical residual.
_LEAST_SCALE = 1e-3
# The kurtosis above which a few squared residuals decide a fit. A log-normal's is about 100.
WILD_KURTOSIS = 50


def from_power(fold: FoldFit, nuisance: str, residuals: Floats, power: int, **options: Any) -> Fit:
    """Regress a `power` of the residuals' size, and return it as a positive variance.

    Long tails disturb the first power less. But it is in proportion to σ only if the noise has
    one shape: where an outcome is mostly zero, it takes the quiet rows for far too quiet.
    """
    sizes = np.abs(residuals) ** power
    fit = fold.regress(nuisance, sizes, kind="variance", **options)
    least = _LEAST_SCALE**power * (fold.mean(sizes) or 1.0)
    return fit.map(lambda values: np.maximum(values, least) ** (2 / power))


def from_residuals(fold: FoldFit, nuisance: str, residuals: Floats, **options: Any) -> Fit:
    """Regress the squares. If a few of them decide that fit, average it with the sizes' fit."""
    fit = from_power(fold, nuisance, residuals, 2, **options)
    weights = np.ones(len(residuals)) if fold.weights is None else fold.weights
    if kurtosis(residuals / np.sqrt(fit.train), weights) < WILD_KURTOSIS:
        return fit
    by_size = from_power(fold, nuisance, residuals, 1, **options)
    level = fold.mean(residuals**2 / by_size.train)
    return fit.blended(by_size.rescaled(0.0, level), 0.5)


def from_chance(
    fold: FoldFit, binary: Binary, features: FoldFeatures, test_treatment: Floats, **hints: Any
) -> tuple[Fit, Fit]:
    """Fit a binary outcome's μ, and the σ² that follows from it.

    A fit of its residuals would take any stretch of rows with one value for free of noise.
    """
    lower = binary.lower(fold.treatment)
    is_high = np.rint((fold.outcome - lower) / binary.gap)
    chance = fold.regress("response", is_high, kind="probability", features=features, **hints)
    mean = chance.rescaled(0.0, binary.gap).plus(Fit(binary.lower(test_treatment), lambda: lower))
    return mean, chance.map(lambda p: binary.gap**2 * p * (1 - p))


def reweighted(
    fit_mean: Callable[[Floats], tuple[Mean, Floats]],
    fit_variance: Callable[[Floats], Fit],
    start: Fit,
) -> tuple[Mean, Fit]:
    """Fit a mean by its precision and the variance from its residuals, until they agree.

    An unweighted fit spreads the noisy rows' errors over the quiet ones, where they would pass for
    noise. `fit_mean(weights)` returns the fit and its out-of-sample residuals.
    """
    variance = start
    for _ in range(_MOST_ROUNDS):
        weights = 1 / variance.train
        mean, residuals = fit_mean(weights / weights.mean())
        variance = fit_variance(residuals)
        change = np.log(weights * variance.train)
        if np.mean(np.abs(change - change.mean())) < _SETTLED:
            break
    return mean, variance
