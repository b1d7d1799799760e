"""Shrink fitted precision weights toward a constant, as far as makes the estimate more precise."""

import numpy as np

from contbal._typing import Floats
from contbal.learners.task import Fit
from contbal.nuisance.fold_fit import FoldFit

# The powers of the fitted weights that are tried: 0 is a constant, and 1 leaves them as they are.
_POWERS = np.linspace(0, 1, 9)


def shrunk_toward_constant(variance: Fit, v: Floats, r: Floats, fold: FoldFit) -> Fit:
    """Return the power of `variance` whose inverse gives the least sandwich variance.

    `v` and `r` are the training rows' out-of-sample residuals of the dose and the outcome. The
    result is scaled so that every fold has about the same mean weight.
    """
    sampling = np.ones(len(v)) if fold.weights is None else fold.weights
    relative = variance.rescaled(0.0, 1 / float(np.median(variance.train)))

    def influence(power: float) -> Floats:
        precision = relative.train**-power
        dose, rest = fold.within(np.array([v, r]), precision)
        alpha = sampling * precision * dose
        scores = alpha * (rest - dose * (alpha @ rest) / (alpha @ dose)) / (alpha @ dose)
        return fold.rows.clusters.sums(scores)

    squares = np.array([influence(power) ** 2 for power in _POWERS])
    gains = (squares[0] - squares) / (squares[0].sum() or 1.0)
    # Under long tails a few rows set the sandwich, so a gain counts only beyond its own error.
    errors = np.sqrt(squares.shape[1]) * gains.std(axis=1)
    power = _POWERS[np.argmax((gains.sum(axis=1) - errors).astype(np.float32))]
    shrunk = relative.map(lambda values: values**power)
    # A level that followed the squares would give most weight to the fold that holds an outlier.
    level = np.pi / 2 * np.average(np.abs(r), weights=sampling) ** 2
    return shrunk.rescaled(0.0, level * np.average(1 / shrunk.train, weights=sampling))
