"""The default learner's model of the noise, which a dose and arms share.

Absolute residuals show the noise's shape far more surely than squares do, above all under long
tails. So they are fitted first, and the squares only correct that shape.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from contbal._typing import Floats
from contbal.learners.task import Fit

Mean = TypeVar("Mean")

_MOST_ROUNDS = 3
# Weights have settled once a round changes their logarithms by less than this, on average.
_SETTLED = 0.5


def variance_from(scale: Fit, residuals: Floats, regress: Callable[[Floats, Fit], Fit]) -> Fit:
    """Return scale² times a fit of r² / scale², by `regress(target, baseline)`."""
    correction = regress((residuals / scale.train) ** 2, scale.map(np.log))
    return scale.times(scale).times(correction)


def reweighted(
    fit_mean: Callable[[Floats], tuple[Mean, Floats]],
    fit_scale: Callable[[Floats], Fit],
    start: Fit,
) -> tuple[Mean, Fit]:
    """Fit a mean by its precision and the noise's scale from its residuals, until they agree.

    An unweighted fit spreads the noisy rows' errors over the quiet ones, where they would pass for
    noise. `fit_mean(weights)` returns the fit and its out-of-sample residuals.
    """
    scale = start
    for _ in range(_MOST_ROUNDS):
        weights = scale.train**-2
        mean, residuals = fit_mean(weights / weights.mean())
        scale = fit_scale(residuals)
        change = np.log(weights * scale.train**2)
        if np.mean(np.abs(change - change.mean())) < _SETTLED:
            break
    return mean, scale
