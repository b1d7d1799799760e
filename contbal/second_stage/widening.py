"""Count in the standard error how each row moves the other rows' μ and σ².

A debiased score ignores small errors in them, so this pull vanishes as the rows grow. But the
weight can rest on a few dozen quiet rows, and then it is as large as a row's own score.

The rows' pulls on their own predictions stand for a bias. They measure a fit's noise, which the
rescaled residuals allow for. But its error of approximation is about as large, and stays in them.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis
from contbal.nuisance.values import Nuisance
from contbal.scores import Score
from contbal.second_stage.projector import Projector

# The step of a numerical derivative, as a share of σ or of σ².
_STEP = 0.01


class Refit(NamedTuple):
    """The least-squares fit that corrected a nuisance, and its rescaled residuals."""

    basis: Basis
    weights: Floats
    rescaled: Floats


def widening(
    stage: Projector,
    score: Callable[[Sample, Nuisance], Score],
    nuisance: Nuisance,
    refits: Mapping[str, Refit],
) -> float:
    """Return the factor on the standard error, given the fits of "response" and log "variance"."""
    if not refits:
        return 1.0
    sample, weights, plain = stage.sample, stage.sample.row_weights, score(stage.sample, nuisance)
    if not weights @ plain.b:
        return 1.0
    estimate = (weights @ plain.a) / (weights @ plain.b)

    def errors(name: str, change: Floats) -> Floats:
        moved = score(sample, nuisance.replacing({name: nuisance[name] + change}))
        return weights * (moved.a - estimate * moved.b)

    def slopes(name: str, unit: Floats) -> Floats:
        return (errors(name, _STEP * unit) - errors(name, -_STEP * unit)) / (2 * _STEP)

    variance, sd = nuisance["variance"], np.sqrt(nuisance["variance"])
    free = ~nuisance.floored.get("variance", np.False_)
    gradients = {
        "response": slopes("response", sd) / sd,
        "variance": slopes("variance", variance) * free,
    }
    pulls, biases = np.zeros(sample.n), []
    for name, (basis, of_fit, rescaled) in refits.items():
        left = stage.project(basis, (gradients[name] / of_fit)[None], of_fit)
        on_itself = left.uncertainty * of_fit / of_fit.mean() * gradients[name] * rescaled
        pulls += (gradients[name] - of_fit * left.residuals[0]) * rescaled - on_itself
        # A residual's square changes by twice the share that the residual does.
        biases.append(on_itself.sum() / 2)
    own = stage.spread(weights * (plain.a - estimate * plain.b))
    return float(np.linalg.norm(np.r_[own, biases, sample.clusters.sums(pulls)]) / own)
