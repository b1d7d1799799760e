"""Count in the standard error how each row moves the other rows' μ and σ².

A debiased score ignores small errors in them, so this pull vanishes as the rows grow. But the
weight can rest on a few dozen quiet rows, and then it is as large as a row's own score.

The rows' pulls on their own predictions stand for a bias. They measure a fit's noise, which the
rescaled residuals allow for. But its error of approximation is about as large, and stays in them.
"""

from collections.abc import Callable, Mapping

import numpy as np

from contbal.nuisance.values import Noise
from contbal.scores import Score
from contbal.second_stage.projector import Projector
from contbal.second_stage.response import Refit


def widening(
    stage: Projector, score: Callable[[float], Score], noise: Noise, fits: Mapping[str, Refit]
) -> float:
    """Return the largest factor that any estimate's standard error needs.

    `score` takes a factor on the precision. `fits` are those of "response" and log "variance".
    """
    sample, weights = stage.sample, stage.sample.row_weights
    if not fits or not weights @ (plain := score(1.0)).b:
        return 1.0
    estimates = np.reshape(weights @ plain.a / (weights @ plain.b), (-1, 1))
    # A debiased score is a quadratic in the precision ω, whose square comes only as ω²r².
    scores = score(0.5), plain, score(1.5)
    low, own, high = (weights * (of.a.T - estimates * of.b) for of in scores)
    r = noise.residuals
    gradients = {
        "response": 4 * (2 * own - low - high) * r / (r**2 + 1e-12 * noise.variance),
        "variance": (low - high) * ~noise.on_floor,
    }
    pulls, biases = 0 * own, 0 * estimates.ravel()
    for name, (basis, of_fit, rescaled) in fits.items():
        left = stage.project(basis, gradients[name] / of_fit, of_fit)
        on_itself = left.leverage * gradients[name] * rescaled
        pulls += (gradients[name] - of_fit * left.residuals) * rescaled - on_itself
        # A residual's square changes by twice the share that the residual does.
        biases += (on_itself.sum(axis=1) / 2) ** 2
    added, given = (np.sum(sample.clusters.sums(of.T) ** 2, axis=0) for of in (pulls, own))
    return float(np.sqrt(1 + np.max((added + biases) / np.where(given > 0, given, np.inf))))
