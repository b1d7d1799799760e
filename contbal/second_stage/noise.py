"""The second stage of μ and σ², for the scores that debias a variance.

A held-out squared residual is σ² plus μ's squared error, which takes weight from the quiet rows.
Least squares on the whole sample has a known error, and rescaling its residuals removes that.
"""

from dataclasses import replace

import numpy as np

from contbal._typing import Floats
from contbal.learners.basis import Axis, Basis, Sloped, Surface, Terms
from contbal.learners.features import Features
from contbal.learners.selection import Residuals
from contbal.learners.terms import Curve, Linear, slope_problem
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector, Refined, coefficient_of, gain_of, undone_share

_COSINES_PER_FOURTH_ROOT = 2
# Beyond this factor, squared residuals differ from their variances by more than chance.
_MOST_RELEVELLING = 1.25


def refine_noise(
    stage: Projector, features: Features, first: Nuisance, means: Refined, seed: int
) -> Refined:
    """Refit μ and correct σ², given the `first` predictions and the second stage of their means."""
    sample, nuisance = stage.sample, means.nuisance
    r: Floats = sample.outcome - nuisance["response"]
    variance = nuisance["variance"]
    weights = sample.row_weights / variance
    if (pure := _pure_noise(stage, features, first, means.basis, seed)) is not None:
        r, variance = pure, gain_of(r, pure, weights) * variance
    variance = variance * _reshaping(stage, r, variance, seed)
    # Chance in the variances' common level moves ΣB and the standard error, but hardly the
    # estimate. No target depends on that level, so the whole sample may set it.
    v, free = (
        sample.treatment - nuisance["treatment_mean"],
        ~first.floored.get("variance", np.False_),
    )
    shares = sample.row_weights * free * v**2 / variance
    level = shares @ (r**2 / variance) / (shares.sum() or np.inf) or 1.0
    variance = variance * np.clip(level, 1 / _MOST_RELEVELLING, _MOST_RELEVELLING)
    new = {"variance": stage.scaled(nuisance, "variance", variance / nuisance["variance"])}
    if pure is not None:
        new["response"] = sample.outcome - pure
    return Refined.of(nuisance, new, means.basis)


def _pure_noise(
    stage: Projector, features: Features, first: Nuisance, basis: Basis, seed: int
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

    plain, rescaled = refitted()
    # A slope that bends in two controls at once, or along an index, is no sum of those terms.
    slopes, of_slopes = slope_problem(plain, v, weights)
    finer = stage.select(_alone(slopes), of_slopes, seed, [])
    for family, count in finer.items():
        basis |= {Sloped(family, dose / v.std()): count, family: max(count, basis.get(family, 0))}
    return refitted()[1] if finer else rescaled


def _reshaping(stage: Projector, r: Floats, variance: Floats, seed: int) -> Floats | float:
    """Return a factor on each variance, from a projection of r²/σ̂² less each unit's own part."""
    # Errors matter most in the quiet rows, but weighting by precision would leave few rows.
    excess, weights = _alone(r**2 / variance - 1), stage.sample.row_weights / np.sqrt(variance)
    by_level = replace(Axis.of_values(np.log(variance)), pairs=False)
    if not (basis := stage.select(excess, weights, seed, [by_level])):
        return 1.0
    left = stage.project(basis, excess.first[None], weights)
    return np.exp(np.clip(excess.first - left.residuals - left.own, -1, 1)[0])


def _alone(residuals: Floats) -> Residuals:
    return Residuals(residuals, 0 * residuals[None], 0 * residuals)
