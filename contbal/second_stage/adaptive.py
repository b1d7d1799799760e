"""The second stage of weights that are taken as fitted.

The first stage's variances add up curves and boxes on a log scale. They miss noise that varies
along an index, or in several controls at once. That costs precision, but is no bias.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from contbal._typing import Floats
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.nuisance.fold_fit import Plan
from contbal.second_stage.projector import Projector
from contbal.weighted import coefficient_of

_MOST_STEPS = 3
# No step raises a weight by more than this factor, since too much weight costs most.
_MOST_RISE = 2.5
# The z-statistic that a step's gain needs. Its functions were learned from these same rows.
_BAR = 3.0


def size_dictionary(stage: Projector, v: Floats, u: Floats, seed: int) -> Dictionary:
    """Learn the directions in which the size of u − τv varies."""
    sample, controls = stage.sample, cast(Plan, stage.plan).controls
    # The root tames long tails, which would hide any direction.
    size = np.sqrt(np.abs(u - coefficient_of(u, v, sample.row_weights) * v))
    return make_dictionary(
        controls, size[None], 0 * size, sample.effects, seed, detrend=False, n_jobs=stage.n_jobs
    )


def variance_factor(
    stage: Projector, v: Floats, u: Floats, variance: Floats, seed: int
) -> Floats | None:
    """Return a factor on the variances that makes the slope of u on v more precise, if any does.

    Each step fits |r|/σ on the other units' rows, and goes half of the way.
    """
    weights, sums, latest = stage.sample.row_weights, stage.sample.clusters.sums, variance
    r = u - coefficient_of(u, v, weights / variance) * v
    if not r.any():
        return None
    by_level = replace(Axis.of_values(np.log(variance)), pairs=False)

    def deviance(of: Floats) -> Floats:
        of = of * np.average(r**2 / of, weights=weights)
        return sums(weights * (r**2 / of + np.log(of)))

    def sandwich(of: Floats) -> float:
        alpha = weights * v / of
        return stage.spread(alpha * r) / float(alpha @ v)

    for _ in range(_MOST_STEPS):
        size = np.abs(r) / np.sqrt(latest)
        excess = size / np.average(size, weights=weights) - 1
        basis = stage.select(Residuals.alone(excess), weights, seed, [by_level], to_predict=True)
        if not basis:
            break
        change = excess - stage.project(basis, excess[None], weights).left_out[0]
        trial = latest * np.maximum(1 + change, 1 / _MOST_RISE)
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
