"""The second stage of μ, σ² and λ, for the scores that debias a variance.

A held-out squared residual is σ² plus μ's squared error, which takes weight from the quiet rows.
Least squares on the whole sample has a known error, and rescaling its residuals removes that.

The rows that hold most of the weight are too few for any test to show what the fits miss there.
So each correction also has a random field about those rows, which a prior keeps small.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Axis, Basis, Field, Sloped, Surface, Terms
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.features import Features
from contbal.learners.selection import Residuals
from contbal.learners.terms import Curve, Linear, slope_problem
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector, Refined, coefficient_of, gain_of, undone_share

_COSINES_PER_FOURTH_ROOT = 2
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
    stage: Projector, features: Features, first: Nuisance, means: Refined, seed: int
) -> Refined:
    """Refit μ and correct σ², given the `first` predictions and the second stage of their means."""
    sample, nuisance = stage.sample, means.nuisance
    new: dict[str, Any] = {}
    v = sample.treatment - nuisance["treatment_mean"]
    r: Floats = sample.outcome - nuisance["response"]
    variance = nuisance["variance"]
    weights = sample.row_weights / variance
    height = _FIELD_HEIGHT * np.sqrt(min(sample.n / _ROWS_FOR_FULL_HEIGHT, 1))
    field = Field.about(stage.dictionary.kernels[0].points, weights, height, seed)
    pure = _pure_noise(stage, features, first, means.basis, field, seed)
    if pure is not None:
        r, variance = pure, gain_of(r, pure, weights) * variance
        new["response"] = sample.outcome - pure
        if "slope" in nuisance:
            left = sample.outcome - nuisance["outcome_mean"] - nuisance["slope"] * v
            error = _from_others(stage, {field: field.size}, *slope_problem(left, v, weights))
            new["slope"] = nuisance["slope"] + error
    # With a constant slope, no error in the variances can bias the estimate.
    variance = variance * _reshaping(stage, r, variance, None if pure is None else field, seed)
    # Chance in the variances' common level moves ΣB and the standard error, but hardly the
    # estimate. No target depends on that level, so the whole sample may set it.
    shares = sample.row_weights * ~first.floored.get("variance", np.False_) * v**2 / variance
    level = shares @ (r**2 / variance) / (shares.sum() or np.inf) or 1.0
    variance = variance * np.clip(level, 1 / _MOST_RELEVELLING, _MOST_RELEVELLING)
    new["variance"] = stage.scaled(nuisance, "variance", variance / nuisance["variance"])
    return Refined.of(nuisance, new, means.basis)


def _pure_noise(
    stage: Projector, features: Features, first: Nuisance, basis: Basis, field: Field, seed: int
) -> Floats | None:
    """Return residuals that are as large as the noise, or None if the slope is constant."""
    sample = stage.sample
    weights = sample.row_weights / first["variance"]
    v, r = sample.treatment - first["treatment_mean"], sample.outcome - first["response"]
    dose = sample.treatment - np.average(sample.treatment, weights=weights)
    net = sample.outcome - coefficient_of(sample.outcome - first["outcome_mean"], v, weights) * dose
    net -= np.average(net, weights=weights)
    terms = Terms.chosen_for(features, net, weights, sample.clusters, stage.rows(seed), v)
    if not any(0 in term.columns and term != Linear(0) for term in terms.terms):
        return None
    basis = {terms: terms.size, **basis}
    if any(isinstance(term, Curve) and term.column == 0 for term in terms.terms):
        # A spline's knots follow the rows, but its errors cost most at the rare far doses.
        by_dose = Surface((Axis.of_values(sample.treatment),))
        basis[by_dose] = min(int(_COSINES_PER_FOURTH_ROOT * sample.n**0.25), by_dose.size)

    def refitted() -> list[Floats]:
        left = stage.project(basis, np.array([r, net - r]), weights)
        undone = undone_share(left.residuals[0], left.residuals[1], weights)
        return [of[0] + undone * of[1] for of in (left.residuals, left.rescaled)]

    # A slope that bends in two controls at once, or along an index, is no sum of those terms.
    slopes, of_slopes = slope_problem(refitted()[0], v, weights)
    finer = stage.select(_alone(slopes), of_slopes, seed, [])
    for family, count in (finer | {field: field.size}).items():
        basis |= {Sloped(family, dose / v.std()): count, family: max(count, basis.get(family, 0))}
    return refitted()[1]


def _reshaping(
    stage: Projector, r: Floats, variance: Floats, field: Field | None, seed: int
) -> Floats | float:
    """Return a factor on each variance, from a projection of r²/σ̂²."""
    # Errors matter most in the quiet rows, but weighting by precision would leave few rows.
    excess, weights = r**2 / variance - 1, stage.sample.row_weights / np.sqrt(variance)
    by_level = replace(Axis.of_values(np.log(variance)), pairs=False)
    basis = stage.select(_alone(excess), weights, seed, [by_level])
    if field is not None:
        basis[replace(field, height=field.height / (excess.std() or 1.0))] = field.size
    return np.exp(np.clip(_from_others(stage, basis, excess, weights), -1, 1)) if basis else 1.0


def _from_others(stage: Projector, basis: Basis, target: Floats, weights: Floats) -> Floats:
    """Return a projection of the target, less each unit's own part."""
    left = stage.project(basis, target[None], weights)
    return target - left.residuals[0] - left.own[0]


def _alone(residuals: Floats) -> Residuals:
    return Residuals(residuals, 0 * residuals[None], 0 * residuals)
