"""Make a fitted variance safe to invert.

The debiased weight 2ω − ω²r² punishes a variance that is too small: one large residual can turn
the whole denominator negative. One that is too large fails quietly instead, since the estimate
then leans on μ and its standard error is too small. All three steps below use the training rows'
out-of-sample residuals, and fade as a consistent fit gets more rows.
"""

import numpy as np

from contbal._typing import Floats
from contbal.learners.task import Fit

# Constants that may be added to the variance, as shares of the mean squared residual.
_CUSHIONS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_CAUTION = 2.0
TUNE = {"cap": 0.5, "z": 2.0}


def calibrate(variance: Fit, squares: Floats, weights: Floats | None, leverage: Fit | None) -> Fit:
    """Return `variance`, cushioned, capped and scaled.

    `squares` are the squared residuals of the training rows. `leverage` is what multiplies the
    precision in the denominator, the squared residual of the dose; None counts rows equally.
    """
    n = len(squares)
    weights = np.ones(n) if weights is None else weights / weights.mean()
    size = np.ones(n) if leverage is None else leverage.train
    mean = np.mean(weights * squares)

    def candidate(cushion: float) -> tuple[Floats, float]:
        # No row may carry more than √n / 2 times the average weight, since μ is mere
        # extrapolation at so rare a dose.
        cushioned = variance.train + cushion * mean
        most = TUNE["cap"] * np.sqrt(n) * np.mean(weights * size / cushioned)
        return np.maximum(cushioned, size / most), most

    def assured_information(cushion: float) -> float:
        """Return a lower confidence bound on the log precision of the weighted estimate."""
        fitted = candidate(cushion)[0]
        signal = weights * size / fitted
        noise = signal * squares / fitted
        error = np.linalg.norm(2 * signal / signal.sum() - noise / noise.sum() - weights / n)
        return float(np.log(signal.sum() ** 2 / noise.sum()) - TUNE["z"] * error)

    cushion = max(_CUSHIONS, key=assured_information)
    train, most = candidate(cushion)
    test = np.maximum(
        variance.test + cushion * mean, (1 if leverage is None else leverage.test) / most
    )
    scale = _scale(weights * size / train, squares / train)
    return Fit(scale * test, lambda: scale * train, variance.members)


def _scale(weights: Floats, ratios: Floats) -> float:
    """Return the factor that makes ω_db average to ω; one below 1 needs clear evidence."""
    shares = weights / weights.sum()
    ratio = float(shares @ ratios)
    error = float(np.linalg.norm(shares * (ratios - ratio)))
    return ratio if ratio > 1 else min(1.0, ratio + _CAUTION * error)
