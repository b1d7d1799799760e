"""The second stage of weights that are taken as fitted.

The first stage's variances add up curves and boxes on a log scale. They miss noise that varies
along an index, or in several controls at once. That costs precision, but is no bias.

The correction is cross-fitted, down to the choice of its functions. Otherwise a row's own large
residual would lower its weight, and with it the standard error.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from contbal._parallel import run_here
from contbal._typing import Bools, Floats, Ints
from contbal.learners.dictionary import make_dictionary
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.nuisance.fold_fit import Plan
from contbal.second_stage.projector import FEWEST_ROWS, Projector
from contbal.weighted import coefficient_of

# Each fold learns directions of its own, so more folds than this are merged.
_MOST_FOLDS, _MOST_STEPS = 5, 3
# No step raises a weight by more than this factor, since too much weight costs most.
_MOST_RISE = 2.5
# The z-statistic that a step's held-out gain needs.
_BAR = 1.5
# A held-out row stays in the projection, to be predicted, with this share of its weight.
_NEXT_TO_NOTHING = 1e-12


def stages_by_fold(
    stage: Projector, v: Floats, u: Floats, folds: Ints, seed: int
) -> list[Projector]:
    """Learn without each fold the directions in which the size of u − τv varies."""
    sample, controls = stage.sample, cast(Plan, stage.plan).controls
    # The root tames long tails, which would hide any direction.
    size = np.sqrt(np.abs(u - coefficient_of(u, v, sample.row_weights) * v))

    def learn(_: None, training: Bools) -> Projector:
        rows = np.flatnonzero(training)
        learned = make_dictionary(
            controls, size[None], 0 * size, sample.effects, seed, detrend=False, training=rows
        )
        return replace(stage, dictionary=learned, n_jobs=1, training=training)

    trainings = [folds % _MOST_FOLDS != fold for fold in np.unique(folds % _MOST_FOLDS)]
    if min(map(np.count_nonzero, trainings)) < FEWEST_ROWS:
        return []
    return list(run_here(learn, None, trainings, n_jobs=stage.n_jobs))


def variance_factor(
    stage: Projector,
    by_fold: Sequence[Projector],
    v: Floats,
    u: Floats,
    variance: Floats,
    seed: int,
) -> Floats | None:
    """Return a factor on the variances that makes the slope of u on v more precise, if any does."""
    weights, sums = stage.sample.row_weights, stage.sample.clusters.sums
    r = u - coefficient_of(u, v, weights / variance) * v
    if not (by_fold and r.any()):
        return None
    shared = r, replace(Axis.of_values(np.log(variance)), pairs=False), seed

    def deviance(of: Floats) -> Floats:
        of = of * np.average(r**2 / of, weights=weights)
        return sums(weights * (r**2 / of + np.log(of)))

    def sandwich(of: Floats) -> float:
        alpha = weights * v / of
        return stage.spread(alpha * r) / float(alpha @ v)

    latest, fits = variance, [variance] * len(by_fold)
    for _ in range(_MOST_STEPS):
        fits = list(
            run_here(_step, shared, [*zip(by_fold, fits, strict=True)], n_jobs=stage.n_jobs)
        )
        trial = np.select([~cast(Bools, of.training) for of in by_fold], fits)
        # Where an outcome is mostly zero |r| misleads, so the squares judge. Only the sandwich
        # allows for noise that depends on the dose.
        gains = deviance(latest) - deviance(trial)
        is_clear = gains.sum() > _BAR * np.sqrt(len(gains)) * gains.std()
        if not is_clear or sandwich(trial) > sandwich(latest):
            break
        latest = trial
    if latest is variance:
        return None
    return latest / variance * (weights @ (1 / latest)) / (weights @ (1 / variance))


def _step(shared: tuple[Floats, Axis, int], task: tuple[Projector, Floats]) -> Floats:
    """Fit |r|/σ on a stage's training rows, and move the variances half of the way."""
    (r, by_level, seed), (stage, variance) = shared, task
    weights = stage.sample.row_weights * np.where(cast(Bools, stage.training), 1, _NEXT_TO_NOTHING)
    size = np.abs(r) / np.sqrt(variance)
    excess = size / np.average(size, weights=weights) - 1
    basis = stage.select(Residuals.alone(excess), weights, seed, [by_level], to_predict=True)
    if not basis:
        return variance
    change = excess - stage.project(basis, excess[None], weights).left_out[0]
    return variance * np.maximum(1 + change, 1 / _MOST_RISE)
