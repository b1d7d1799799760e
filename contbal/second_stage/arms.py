"""The second stage for three or more arms: correct the propensities, and project the outcome.

The shares γ_j = σ_j²·h / e_j add up to one, and minimise E[γ_D² / σ_D²], as the residual D − e does
for two arms. So least squares can correct them. One projection for all arms then removes the
confounding that they share, at the cost of one degree of freedom for each function.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import helmert

from contbal import scores
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis, Constant, Sloped, combine
from contbal.learners.selection import Residuals, most_functions
from contbal.nuisance.values import Arms, Inflation, Nuisance, arm_column, own_arm
from contbal.second_stage.choosing import chosen_basis
from contbal.second_stage.own_terms import LinearModel
from contbal.second_stage.projector import Projector, Refined, gain_of, undone_share
from contbal.second_stage.restoring import factor_on_one

# A step in a share's logarithm rests on a linear approximation, so it must not be long.
_LONGEST_STEP = 2.0
# Balancing on a function takes a degree of freedom from the smallest arm too.
_ROWS_PER_FUNCTION = 5
# A row's weight is at most doubled.
_MOST_LEVERAGE = 0.5


def refine_arms(stage: Projector, nuisance: Nuisance, seed: int) -> Refined:
    """Correct the propensities, and then the part of the means that all arms share."""
    sample, first = stage.sample, Arms.read(stage.sample, nuisance)
    residuals, weights = arm_residuals(sample, first)
    levels, common = _levels_and_common_part(sample, first)
    (fitted,) = stage.nonlinear_part(common[None], seed)
    residuals = residuals._replace(fitted=np.vstack([fitted, 0 * residuals.second]))
    doses = (contrasts := _contrasts(sample))[:, sample.arm_codes]
    net = sample.outcome - levels[sample.arm_codes]
    model = LinearModel(doses, doses - contrasts @ first.propensities.T, net, residuals.first)
    lines = stage.lines(model.dose_residuals, weights, seed)
    if not (basis := chosen_basis(stage, residuals, model, lines, weights, seed, [])):
        return Refined(nuisance, basis)
    balanced = replace(first, propensities=_balanced(stage, stage.found or basis, first, weights))
    means, inflation = _projected_means(stage, basis, balanced, fitted, weights)
    new = {
        arm_column(name, arm): of
        for name, values in (("treatment_mean", balanced.propensities), ("response", means))
        for arm, of in zip(sample.arms, values.T, strict=True)
    }
    if first.variances is not None:
        before, after = (
            sample.outcome - own_arm(m, sample.arm_codes) for m in (first.means, means)
        )
        gain = gain_of(before, after, weights)
        names = (arm_column("variance", arm) for arm in sample.arms)
        new |= {name: stage.scaled(nuisance, name, gain) for name in names}
    return Refined(replace(nuisance.replacing(new), inflation=Inflation(response=inflation)), basis)


def arm_residuals(sample: Sample, arms: Arms) -> tuple[Residuals, Floats]:
    """Return the outcome's residual beside each arm's imbalance, and the rows' precision."""
    own, n_arms = sample.arm_codes, len(sample.arms)
    variance = own_arm(arms.variances_or_ones, own)
    centred = (own == np.arange(n_arms)[:, None]) - 1 / n_arms
    imbalance = variance * scores.balancing_weights(sample, arms) * centred
    r = sample.outcome - own_arm(arms.means, own)
    return Residuals(r, imbalance), sample.row_weights / variance


def _balanced(stage: Projector, basis: Basis, arms: Arms, weights: Floats) -> Floats:
    """Return the (n, J) propensities after a Gauss–Newton step in the shares' logarithms."""
    sample, own, n_arms = stage.sample, stage.sample.arm_codes, len(stage.sample.arms)
    # Each function now costs a degree of freedom for each contrast, so the finest may have to go.
    smallest = np.bincount(own).min()
    room = min(most_functions(sample.effects, 2) / (n_arms - 1), smallest / _ROWS_PER_FUNCTION)
    kept = min(room / sum(basis.values()), 1)
    coarse: Basis = {Constant(): 1}
    coarse |= {family: int(kept * count) for family, count in basis.items() if kept * count >= 1}
    shares = arms.variances_or_ones * arms.tilt[:, None] / arms.propensities

    def centred(steps: Floats) -> Floats:
        return steps - np.sum(shares * steps, axis=1, keepdims=True)

    share, logs, contrasts = own_arm(shares, own), centred(np.log(shares)), _contrasts(sample)
    gradients = share * (contrasts[:, own] - contrasts @ shares.T)
    design: Basis = {Sloped(family, of): k for of in gradients for family, k in coarse.items()}
    targets = np.array([share, -share * own_arm(logs, own)])
    left = stage.project(design, targets, weights, constant=False)
    undone = undone_share(left.residuals[0], left.residuals[1], weights)
    coefficients = (left.coefficients @ [1, undone]).reshape(n_arms - 1, -1)
    steps = centred(-undone * logs - combine(coarse, coefficients, sample.n).T @ contrasts)
    shares = shares * np.exp(np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP))
    shares /= shares.sum(axis=1, keepdims=True)
    odds = arms.variances_or_ones / _restored(sample, shares, left.leverage, weights)
    return odds / odds.sum(axis=1, keepdims=True)


def _restored(sample: Sample, shares: Floats, leverage: Floats, weights: Floats) -> Floats:
    """Give back the weight that the step took from the rows of high leverage: the quiet ones."""
    share = own_arm(shares, sample.arm_codes)
    factor = 1 / np.sqrt(1 - np.minimum(leverage, _MOST_LEVERAGE))
    factor /= np.average(factor, weights=weights * share**2)
    rest = np.clip((1 - factor * share) / np.maximum(1 - share, 1e-12), 0.5, 2)
    shares = shares * rest[:, None]
    shares[np.arange(sample.n), sample.arm_codes] = 1 - rest * (1 - share)
    return shares


def _projected_means(
    stage: Projector, basis: Basis, arms: Arms, fitted: Floats, weights: Floats
) -> tuple[Floats, float]:
    """Return the (n, J) means after one correction for all arms, and their residuals' inflation."""
    sample, own = stage.sample, stage.sample.arm_codes
    levels, common = _levels_and_common_part(sample, arms)
    varying = arms.means - levels - common[:, None]
    contrasts, balancing = _contrasts(sample)[:, own], scores.balancing_weights(sample, arms)
    scored = sample.row_weights * balancing * contrasts
    restoring: Floats | float = 1.0
    if np.ptp(sample.row_weights):
        restoring = factor_on_one(stage.project(basis, fitted[None], weights))
    alpha = restoring * scored
    fits = [sample.outcome - own_arm(arms.means, own), fitted, own_arm(varying, own)]
    left = stage.project(basis, np.vstack([*fits, contrasts, alpha / weights]), weights)
    r, of_fitted, of_varying = left.residuals[:3]
    of_contrasts, of_alpha = np.split(left.residuals[3:], 2)
    flattened = undone_share(r, of_varying, weights)
    undone = undone_share(r + flattened * of_varying, of_fitted, weights)
    jacobian = alpha @ of_contrasts.T
    mix = np.array([1, undone, flattened])
    change = np.linalg.lstsq(jacobian, alpha @ (mix @ left.residuals[:3]), rcond=None)[0]
    r, rescaled = (
        np.r_[mix, -change] @ of[: 3 + len(change)] for of in (left.residuals, left.rescaled)
    )
    # The projection changed the weight of each outcome, and took degrees of freedom. Stretching r
    # leaves the estimates as they are, and gives their standard errors both.
    effective = weights * of_alpha
    hidden = stage.spread((effective * rescaled).T) / stage.spread((effective * r).T)
    stretch = (
        stage.spread((effective * r).T)
        / stage.spread((alpha * r).T)
        * np.vdot(scored, contrasts)
        / np.trace(jacobian)
        * hidden ** (2 if sample.clusters else 1)
    )
    means = levels + change @ _contrasts(sample) + (1 - flattened) * varying
    r *= stretch * restoring
    means += (sample.outcome - own_arm(means, own) - r)[:, None]
    return means, gain_of(rescaled, r, weights)


def _levels_and_common_part(sample: Sample, arms: Arms) -> tuple[Floats, Floats]:
    """Return each arm's mean in the target population, and the shape that the arms share."""
    levels = np.average(arms.means, axis=0, weights=sample.row_weights * arms.tilt)
    common = np.sum((arms.means - levels) * arms.propensities, axis=1)
    return levels + common.mean(), common - common.mean()


def _contrasts(sample: Sample) -> Floats:
    """Return J − 1 orthonormal contrasts of the arms, as (J − 1, J).

    They take the arms in the order of their first rows, so that no sketch depends on the labels.
    """
    first_rows = [np.argmax(sample.arm_codes == arm) for arm in range(len(sample.arms))]
    return helmert(len(sample.arms))[:, np.argsort(first_rows).argsort()]
