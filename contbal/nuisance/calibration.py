"""Make a fitted variance safe to invert.

The debiased weight 2ω − ω²r² punishes a variance that is too small: one large residual can turn
the whole denominator negative. One that is too large fails quietly instead, since the estimate
then leans on μ and its standard error is too small. Every guard here reads only the training rows'
out-of-sample residuals, and loosens as 1/√n, so that the weights converge to the true ones.
"""

import numpy as np

from contbal._typing import Floats
from contbal.learners.task import Fit

# The mean of a squared normal over its median.
_NORMAL_TAILS = 2.2
_LARGEST_CUSHION = 0.3
_SHARES_OF_CONSTANT = (0.001, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0)
# Below this many rows the guards tighten faster, since one row can then sink the denominator.
_FEW_ROWS = 400


def calibrate(variance: Fit, squares: Floats, weights: Floats | None, leverage: Fit | None) -> Fit:
    """Return `variance`, cushioned, capped and scaled.

    `squares` are the squared residuals of the training rows. `leverage` is what multiplies the
    precision in the denominator, the squared residual of the dose; None counts rows equally.
    """
    n = len(squares)
    weights = np.ones(n) if weights is None else weights / weights.mean()
    train, test = _cushioned(variance, squares, weights)
    if leverage is not None:
        # No row carries more than √n / 2 times the average weight: μ extrapolates at such a dose.
        most = np.sqrt(n) / 2 * np.mean(weights * leverage.train / train) or 1.0
        train, test = (
            np.maximum(train, leverage.train / most),
            np.maximum(test, leverage.test / most),
        )
    ratios = squares / train
    scale = np.average(ratios, weights=weights)
    in_denominator = weights / train * (1 if leverage is None else leverage.train)
    if in_denominator.any():
        # The scale at which ω_db averages to ω where it counts. Lowering it needs evidence.
        shares = in_denominator / in_denominator.sum()
        wanted = shares @ ratios
        scale = np.clip(scale, wanted, wanted + np.linalg.norm(shares * (ratios - wanted)))
    return Fit(scale * test, lambda: scale * train, variance.members)


def temper(variance: Fit, squares: Floats, weights: Floats | None) -> Fit:
    """Mix a variance with a constant, in the share that best predicts the squares out of sample.

    A learner made for means overfits squares, and can predict a variance of zero or less.
    """
    mean = float(np.average(squares, weights=weights))
    positive = Fit(np.maximum(variance.test, 0), lambda: np.maximum(variance.train, 0))

    def loss(share: float) -> float:
        mixed = share * mean + (1 - share) * positive.train
        return float(np.average(squares / mixed + np.log(mixed), weights=weights))

    share = min(_SHARES_OF_CONSTANT, key=loss)
    return positive.rescaled(share * mean, 1 - share)


def _cushioned(variance: Fit, squares: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Lift the very lowest variances, and add a constant that grows with the residuals' tails."""
    n, mean = len(squares), np.mean(weights * squares)
    slack = min(max(1, _FEW_ROWS / n) / np.sqrt(n), 0.5)
    ratios = squares / (variance.train + slack * mean)
    tails = ratios.mean() / (_NORMAL_TAILS * np.median(ratios) + 1e-12 * ratios.mean() + 1e-100)
    cushion = mean * min(slack * max(tails, 1) ** 2, _LARGEST_CUSHION)
    lowest = np.quantile(variance.train, slack)
    return np.maximum(variance.train, lowest) + cushion, np.maximum(variance.test, lowest) + cushion
