"""The second stage of μ, σ² and λ, for the scores that debias a variance.

A held-out squared residual is σ² plus μ's squared error, which takes weight from the quiet rows.
Least squares on the whole sample has a known error, and rescaling its residuals removes that.

The rows that hold most of the weight are too few for any test to show what the fits miss there.
So each correction also has a random field about those rows, which a prior keeps small.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.features import Features
from contbal.learners.kernels import Field
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.learners.terms import slope_problem
from contbal.nuisance.values import Nuisance
from contbal.scores import Score
from contbal.second_stage.projector import Projector, Refined, gain_of
from contbal.second_stage.response import refit_response
from contbal.second_stage.widening import Refit, widening

# A better σ² gives a better μ, and that a better σ². A third round adds more noise than it removes.
_MOST_ROUNDS = 2
# Weights have settled once a round changes their logarithms by less than this, in a weighted SD.
_SETTLED = 0.1
# Errors in σ² matter most in the quiet rows, but weighting by 1/σ² itself would leave few rows.
_POWER_OF_PRECISION = 0.75
# Beyond this factor, squared residuals differ from their variances by more than chance.
_MOST_RELEVELLING = 1.25
# The prior SD of an error in log σ², or in μ over a typical σ. With fewer rows it is less, since
# the noise that a field adds then outweighs the bias that it removes.
_FIELD_HEIGHT, _ROWS_FOR_FULL_HEIGHT = 0.4, 2000


def noise_dictionary(sample: Sample, controls: Features, first: Nuisance, seed: int) -> Dictionary:
    """Learn the directions in which the noise varies, and those in which μ misses the slope."""
    v, r = sample.treatment - first["treatment_mean"], sample.outcome - first["response"]
    slope, size = v * r / np.sqrt(first["variance"]), np.log(r**2 + first["variance"])
    return make_dictionary(controls, slope[None], size, sample.effects, seed, detrend=False)


def refine_noise(
    stage: Projector,
    score: Callable[[Sample, Nuisance], Score],
    first: Nuisance,
    means: Refined,
    seed: int,
) -> Refined:
    """Refit μ and correct σ², given the `first` predictions and the second stage of their means."""
    sample, nuisance = stage.sample, means.nuisance
    v = sample.treatment - nuisance["treatment_mean"]
    r: Floats = sample.outcome - nuisance["response"]
    before = r
    height = _FIELD_HEIGHT * np.sqrt(min(sample.n / _ROWS_FOR_FULL_HEIGHT, 1))
    # Not a later round's variances, whose order gives away each row's own residual.
    by_level = replace(Axis.of_values(np.log(first["variance"])), pairs=False)
    refits: dict[str, Refit] = {}
    shape: Floats = np.ones(sample.n)
    for _ in range(_MOST_ROUNDS):
        weights = sample.row_weights / (shape * first["variance"])
        field = Field.about(stage.dictionary.kernels[0].points, weights, height, seed)
        if response := refit_response(stage, first, weights, means.basis, field, seed):
            refits["response"], r = response, response.rescaled
        variance = gain_of(before, r, weights) * shape * nuisance["variance"]
        excess = r**2 / variance - 1
        by_precision = sample.row_weights / variance**_POWER_OF_PRECISION
        basis = stage.select(Residuals.alone(excess), by_precision, seed, [by_level])
        # With a constant slope, no error in the variances can bias the estimate.
        if varies := "response" in refits:
            basis[replace(field, height=height / (excess.std() or 1.0))] = field.size
        if not basis:
            break
        left = stage.project(basis, excess[None], by_precision)
        refits["variance"] = Refit(basis, by_precision, left.rescaled[0])
        # Noise in a fit from the other rows would cost weight, and a fit on all rows would gain as
        # much. The rescaled residuals lie halfway.
        variance = variance * np.exp(np.clip(excess - left.rescaled[0], -1, 1))
        change = np.clip(excess - left.left_out[0], -1, 1)
        change -= np.average(change, weights=weights)
        if not varies or np.average(change**2, weights=weights) < _SETTLED**2:
            break
        shape = shape * np.exp(change)
    # Chance in the variances' common level moves ΣB and the standard error, but hardly the
    # estimate. No target depends on that level, so the whole sample may set it.
    shares = sample.row_weights * ~first.floored.get("variance", np.False_) * v**2 / variance
    level = shares @ (r**2 / variance) / (shares.sum() or np.inf) or 1.0
    variance = variance * np.clip(level, 1 / _MOST_RELEVELLING, _MOST_RELEVELLING)
    new: dict[str, Any] = {
        "response": sample.outcome - r,
        "variance": stage.scaled(nuisance, "variance", variance / nuisance["variance"]),
    }
    if varies and "slope" in nuisance:
        unexplained = sample.outcome - nuisance["outcome_mean"] - nuisance["slope"] * v
        error, of_slopes = slope_problem(unexplained, v, weights)
        left = stage.project({field: field.size}, error[None], of_slopes)
        new["slope"] = nuisance["slope"] + error - left.left_out[0]
    final = Refined.of(nuisance, new, means.basis).nuisance
    return Refined(replace(final, widening=widening(stage, score, final, refits)), means.basis)
