"""Fit a mean and the variance about it in turn, for a dose or for arms."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from contbal._typing import Floats
from contbal.learners.task import Fit

Mean = TypeVar("Mean")

_MOST_ROUNDS = 3
# Weights have settled once a round changes their logarithms by less than this, on average.
_SETTLED = 0.5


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
