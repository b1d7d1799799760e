"""The second stage for a dose: project the dose's residual and the outcome's off one basis."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.nuisance.values import Inflation, Nuisance
from contbal.second_stage.choosing import chosen_basis
from contbal.second_stage.own_terms import LinearModel
from contbal.second_stage.projector import Projector, Refined, gain_of, undone_share
from contbal.second_stage.restoring import factor_on_both
from contbal.second_stage.unmixing import unmixed
from contbal.weighted import coefficient_of

# A correction to a dose's mean is damped where its variance exceeds this share of the dose's.
_MOST_UNCERTAINTY = 1.0


class _Projected(NamedTuple):
    """The new v, the change in λ, the new u − λv and Y − μ, and the stretch in those two."""

    v: Floats
    change: float
    r: Floats
    noise: Floats
    stretch: float
    inflation: Inflation


def refine_dose(
    stage: Projector, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
) -> Refined:
    """Project v and u − λv under the estimand's `precision`. λ is `slope`, or else constant."""
    sample, e = stage.sample, nuisance["treatment_mean"]
    weights = sample.row_weights * precision
    residuals, base = dose_residuals(sample, nuisance, weights, slope)
    # Net of a varying slope times e, the outcome's mean would depend on the dose's origin.
    v = residuals.first
    effect = base if slope is None else coefficient_of(base * v, v, weights)
    curves = stage.nonlinear_part(np.array([e, nuisance["outcome_mean"] - effect * e]), seed)
    residuals = residuals._replace(fitted=sample.within(curves, precision))
    lines = stage.lines(v[None], weights, seed)
    # Beside many lines, e would single out how its folds differ, and give away each row's dose.
    index = e - curves[0] if lines and lines.are_many else e
    # Under fixed effects e holds a row's own dose, so it is no function of the controls.
    by_mean = [] if sample.effects else [replace(Axis.of_values(index), pairs=False)]
    net = sample.outcome - effect * sample.treatment
    model = LinearModel(sample.treatment[None], v[None], net, residuals.second[0])
    if not (basis := chosen_basis(stage, residuals, model, lines, weights, seed, by_mean)):
        return Refined(nuisance, basis)
    v, change, r, noise, stretch, inflation = _projected(
        stage, nuisance, basis, residuals, weights, base
    )
    r = unmixed(stage, basis, v, r, stretch, weights, seed)
    new: dict[str, Any] = {
        "treatment_mean": sample.treatment - sample.within(v, precision),
        "outcome_mean": sample.outcome - sample.within((base + change) * v + r, precision),
    }
    if slope is not None:
        new["slope"] = base + change
    elif "slope" in nuisance:
        gap = base + change - nuisance["slope"]
        new["slope"] = nuisance["slope"] + coefficient_of(gap * v, v, weights)
    if "treatment_variance" in nuisance:
        gain = gain_of(residuals.first, v, weights)
        new["treatment_variance"] = gain * nuisance["treatment_variance"]
    if "response" in nuisance:
        gain = gain_of(sample.outcome - nuisance["response"], noise, weights)
        new["response"] = sample.outcome - noise
        new["variance"] = stage.scaled(nuisance, "variance", gain)
        inflation = replace(inflation, response=inflation.outcome)
    return Refined(replace(nuisance.replacing(new), inflation=inflation), basis)


def dose_residuals(
    sample: Sample, nuisance: Nuisance, weights: Floats, slope: Floats | None
) -> tuple[Residuals, Floats | float]:
    """Return v and u − λv, and that λ: `slope` or zero, plus the constant that fits best."""
    e = nuisance["treatment_mean"]
    v, u = sample.treatment - e, sample.outcome - nuisance["outcome_mean"]
    base = 0.0 if slope is None else slope
    base = base + coefficient_of(u - base * v, v, weights)
    return Residuals(v, (u - base * v)[None]), base


def _projected(
    stage: Projector,
    nuisance: Nuisance,
    basis: Basis,
    residuals: Residuals,
    weights: Floats,
    base: Floats | float,
) -> _Projected:
    sample, v = stage.sample, residuals.first
    coefficient = partial(coefficient_of, weights=weights)
    noise = [sample.outcome - nuisance["response"]] if "response" in nuisance else []
    fitted = cast(Floats, residuals.fitted)
    left = stage.project(basis, np.vstack([v, residuals.second, fitted, *noise]), weights)
    # The outcome's fit holds the dose's noise too, as far as the pilot effect erred. Undoing only
    # the dose's fit would leave that, and it would be a bias.
    for j in 0, 1:
        undone = undone_share(left.residuals[j], left.residuals[j + 2], weights)
        for of in left.residuals, left.rescaled:
            of[j] += undone * of[j + 2]
    # These two have the variances of the true residuals.
    of_dose, of_outcome = left.rescaled[:2]
    restoring = factor_on_both(left, weights, sample.clusters) if np.ptp(weights) else None
    if restoring is not None and not sample.clusters:
        left = replace(left, rescaled=restoring * left.residuals)
    # Rows of little weight hardly hold the fit in place. The noise that it would add to their
    # doses leaves the estimate alone, but would blur the slopes of subgroups made of them.
    uncertainty = left.leverage * weights.mean() / weights
    trust = np.minimum(_MOST_UNCERTAINTY / (uncertainty + 1e-12), 1)
    plain_v, new_v = (v + trust * (of[0] - v) for of in (left.residuals, left.rescaled))
    change = coefficient(left.rescaled[1], new_v)
    r, plain_r = left.rescaled[1] - change * new_v, left.residuals[1] - change * plain_v
    # Fitting k functions costs k degrees of freedom, which no residuals show in full.
    # Stretching r leaves the estimate as it is, and widens its standard error to match.
    stretch = stage.spread(weights * new_v * r) / stage.spread(weights * plain_v * plain_r)
    if sample.clusters:
        # Rescaling would give the largest clusters still more weight. Plain residuals with
        # the whole stretch stand for leaving each cluster out of the projection.
        factor = 1 if restoring is None else restoring
        left = replace(left, rescaled=factor * left.residuals)
        new_v = factor * plain_v
        change = coefficient(left.rescaled[1], new_v)
        r = left.rescaled[1] - change * new_v
        stretch **= 1 / sample.clusters.visible
    else:
        stretch **= 0.5
    explained = 0 * r
    if noise:
        # The first stage's μ may have used the dose as a proxy for the confounding that is now
        # gone. So it departs from ρ + λv only as far as that still predicts the outcome.
        gap = r - (left.rescaled[-1] - coefficient(left.rescaled[-1], new_v) * new_v)
        explained = np.clip(coefficient(r, gap), 0, 1) * gap
    r = stretch * r
    true_r = of_outcome - change * of_dose
    inflation = Inflation(gain_of(of_dose, new_v, weights), gain_of(true_r, r, weights))
    return _Projected(new_v, change, r, r - stretch * explained, stretch, inflation)
