"""Make fitted precision weights safe: too much weight costs far more precision than too little."""

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.task import Fit
from contbal.nuisance.fold_fit import FoldFit

# The powers of the fitted weights that are tried: 0 is a constant, and 1 leaves them as they are.
_POWERS = np.linspace(0, 1, 9)
# The shares of a direct fit of the squares that are tried. The first stands unless another wins.
_HEDGES = (0.3, 0.0, 0.01, 0.03, 0.1, 1.0)
# A fold's log weights may spread this many times as widely as the median fold's.
_MOST_DISSENT = 1.5


def hedged(by_size: Fit, direct: Fit, r: Floats, fold: FoldFit) -> Fit:
    """Mix the square of a fit of |r| with a `direct` fit of r², by their held-out deviance.

    The first is far surer under long tails. But where an outcome is mostly zero, the rows with the
    rarest values have the least |r|, though not the least variance.
    """
    variance = _nested(by_size, r, fold)
    sampling = np.ones(len(r)) if fold.weights is None else fold.weights

    def deviance(share: float) -> Floats:
        fitted = variance.blended(direct, share).train
        fitted = fitted * np.average(r**2 / fitted, weights=sampling)
        return fold.rows.clusters.sums(sampling * (r**2 / fitted + np.log(fitted)))

    return variance.blended(direct, _HEDGES[_clearly_least(np.array([*map(deviance, _HEDGES)]))])


def most_precise(variance: Fit, direct: Fit, v: Floats, r: Floats, fold: FoldFit) -> Fit:
    """Return the power of `variance`, or else `direct`, whose inverse has the least sandwich.

    `v` and `r` are the training rows' out-of-sample residuals of the dose and the outcome. The
    result is scaled so that every fold has about the same mean weight.
    """
    sampling = np.ones(len(v)) if fold.weights is None else fold.weights

    def raised(fit: Fit, power: float) -> Fit:
        unit = np.median(fit.train)
        return fit.map(lambda values: (values / unit) ** power)

    def influence(fit: Fit) -> Floats:
        dose, rest = fold.within(np.array([v, r]), 1 / fit.train)
        alpha = sampling * dose / fit.train
        scores = alpha * (rest - dose * (alpha @ rest) / (alpha @ dose)) / (alpha @ dose)
        return fold.rows.clusters.sums(scores)

    def better(*fits: Fit) -> Fit:
        return fits[_clearly_least(np.array([influence(fit) ** 2 for fit in fits]))]

    # Only the direct fit allows for noise that depends on the dose.
    best = better(better(*(raised(variance, power) for power in _POWERS)), raised(direct, 1))
    # A level that followed the squares would give most weight to the fold that holds an outlier.
    level = np.pi / 2 * np.average(np.abs(r), weights=sampling) ** 2
    return best.rescaled(0.0, level * np.average(1 / best.train, weights=sampling))


def outvoted(variance: Floats, folds: Ints) -> Floats:
    """Flatten the weights of any fold that are far more uneven than most folds', at the same mean.

    Such a fold has usually seen no large value among some rows, because it holds that value itself.
    """
    parts = [np.flatnonzero(folds == k) for k in np.unique(folds)]
    spreads = [np.log(variance[rows]).std() for rows in parts]
    limit, variance = _MOST_DISSENT * np.median(spreads), variance.copy()
    for rows, spread in zip(parts, spreads, strict=True):
        if spread > max(limit, 1e-9):
            flatter = variance[rows] ** (limit / spread)
            variance[rows] = flatter * np.mean(1 / flatter) / np.mean(1 / variance[rows])
    return variance


def _nested(variance: Fit, r: Floats, fold: FoldFit) -> Fit:
    """Predict each inner fold's |r| by a fit that also chose its terms without that fold.

    A fit that chose them on all rows has fenced off the stretches with no large residual, which
    then look quiet to the inner folds too.
    """
    if len(fold.rows.inner) < 3:
        return variance
    train = np.empty(len(r))
    for part in fold.rows.inner:
        others = np.ones(len(r), dtype=bool)
        others[part] = False
        train[part] = fold.regress_among(others, "variance", np.abs(r), kind="variance").train[part]
    return Fit(variance.test, lambda: np.maximum(train**2, variance.train.min()), variance.members)


def _clearly_least(losses: Floats) -> int:
    """Return which of k candidates gains most on the first, given (k, units) losses.

    Under long tails a few units set the sum, so a gain counts only beyond its own error.
    """
    gains = losses[0] - losses
    clear = gains.sum(axis=1) - np.sqrt(gains.shape[1]) * gains.std(axis=1)
    return int(np.argmax((clear / (np.abs(clear).max() or 1.0)).astype(np.float32)))
