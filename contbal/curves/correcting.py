"""A curve's second stage. Each mass point, and the other doses together, are corrected apart.

A part's bias is the error of its μ times the error of the model of who has which dose. Each such
pair is posed as the two means of an average slope, whose second stage then serves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from contbal import refining
from contbal._typing import Bools, Floats
from contbal.curves.predicted import Predicted, Stages
from contbal.estimands import ESTIMANDS
from contbal.formula.sample import Sample
from contbal.learners.families import Probability
from contbal.nuisance.crossfit import Split
from contbal.nuisance.curve import CurvePlan
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector
from contbal.second_stage.remainder import Remainder
from contbal.weighted import coefficient_of

# Rows without residuals hold a correction near zero where the others are rare.
_WEIGHT_OF_OTHER_ROWS = 0.1
# The ridge of the logit that corrects a chance. It only matters where the controls decide the dose.
_PENALTY = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class _Problem:
    """A dose with its fitted `mean`, beside residuals of μ as the outcome of a `sample`.

    Attributes
    ----------
    learned_from : Sample
        What the second stage learns its functions from.
    knots, doses : ndarray of shape (k,)
        Which knots are corrected, and this dose's value at each.
    moved : callable
        Returns a curve's predictions after a step in that mean.
    """

    sample: Sample
    mean: Floats
    learned_from: Sample
    knots: Bools
    doses: Floats
    moved: Callable[[Predicted, Floats], Predicted]

    def corrected(self, predicted: Predicted, after: Nuisance) -> Predicted:
        """Carry the second stage's new means into a curve's predictions."""
        sample, mean, level = self.sample, after["treatment_mean"], after["outcome_mean"]
        # Where both means erred, μ took some of the confounding for a slope.
        slope = coefficient_of(sample.outcome - level, sample.treatment - mean, sample.row_weights)
        change = self.knots * (level[:, None] + slope * (self.doses - mean[:, None]))
        predicted = replace(predicted, response=predicted.response + change)
        return self.moved(predicted, mean - self.mean)


def correct(plan: CurvePlan, first: Predicted, split: Split, n_jobs: int | None) -> Stages:
    """Take the learners' predictions through the second stage, a part at a time."""
    stages = Stages(first, first, first)
    if not refining.has_room(plan.sample):
        return stages
    for mass in range(first.mass_chances.shape[1]):
        for pose in _shared_with_mass, _at_mass_alone:
            stages = _after(stages, pose(plan, stages, mass), plan, split, n_jobs)
    return _after(stages, _outside_masses(plan, first), plan, split, n_jobs)


def _after(
    stages: Stages, problem: _Problem, plan: CurvePlan, split: Split, n_jobs: int | None
) -> Stages:
    """Add what the second stage finds in one problem."""
    dictionary = refining.dictionary_of(problem.learned_from, plan.controls, split.seed, n_jobs)
    stage = Projector(problem.sample, dictionary, n_jobs)
    means = {"treatment_mean": problem.mean, "outcome_mean": np.zeros(plan.sample.n)}
    before = Nuisance(means, split.labels)
    (searched,), (finer,), _, left = refining.correct(
        stage, plan.controls, ESTIMANDS["homoskedastic"], [before], [split.seed]
    )
    coarse = final = (
        stages.coarse if searched is before else problem.corrected(stages.coarse, searched)
    )
    if finer is not searched or stages.final is not stages.coarse:
        final = stages.final if finer is before else problem.corrected(stages.final, finer)
    earlier = stages.remainder
    worst = Remainder(max(left.z, earlier.z), max(left.of_trends, earlier.of_trends), None)
    return Stages(stages.first, coarse, final, worst)


def _shared_with_mass(plan: CurvePlan, stages: Stages, mass: int) -> _Problem:
    """Pose the error that μ has at every dose, which all rows show, against who is at a mass."""
    at_mass = plan.mass == mass
    sample = replace(plan.sample, treatment=1.0 * at_mass)
    return _Problem(
        sample=replace(sample, outcome=_residuals(plan, stages.first)),
        mean=stages.first.mass_chances[:, mass],
        learned_from=sample,
        knots=at_mass[plan.donors],
        doses=sample.treatment[plan.donors],
        moved=partial(_with_moved_chance, sample, mass),
    )


def _at_mass_alone(plan: CurvePlan, stages: Stages, mass: int) -> _Problem:
    """Pose the error that is then left at the mass point, as where the effect of a dose varies.

    Residuals divided by the chance would show it too, but their fit on the same rows is biased.
    """
    at_mass, chance = plan.mass == mass, np.clip(stages.final.mass_chances[:, mass], 0, 1)
    residuals = at_mass * _residuals(plan, stages.final)
    sample = replace(plan.sample, treatment=1.0 * at_mass, outcome=residuals)
    of_others = _WEIGHT_OF_OTHER_ROWS * at_mass.mean() / (1 - at_mass.mean())
    return _Problem(
        sample=_reweighted(sample, np.where(at_mass, 1, of_others)),
        # The chance under those weights.
        mean=chance / (chance + of_others * (1 - chance)),
        learned_from=sample,
        knots=at_mass[plan.donors],
        doses=sample.treatment[plan.donors],
        moved=partial(_with_moved_chance, sample, mass),
    )


def _outside_masses(plan: CurvePlan, first: Predicted) -> _Problem:
    """Pose the error at the other doses. Rows at a mass point show none, but are corrected too."""
    counts = plan.mass < 0
    sample = replace(
        plan.sample,
        treatment=np.where(counts, plan.scaled, first.mean),
        outcome=counts * _residuals(plan, first),
    )
    return _Problem(
        sample=_reweighted(sample, counts + _WEIGHT_OF_OTHER_ROWS),
        mean=first.mean,
        learned_from=replace(plan.sample, treatment=plan.scaled),
        knots=counts[plan.donors],
        doses=plan.scaled[plan.donors],
        moved=lambda predicted, step: replace(predicted, mean=predicted.mean + step),
    )


def _with_moved_chance(sample: Sample, mass: int, predicted: Predicted, step: Floats) -> Predicted:
    """Add a step to a mass point's chance by a logit, since a sum could fall below zero."""
    from sklearn.linear_model import LogisticRegression

    chances = predicted.mass_chances.copy()
    # At even odds, a step in the chance is four times as large in the log odds.
    indexes = np.column_stack([Probability().link(np.clip(chances[:, mass], 0, 1)), 4 * step])
    logit = LogisticRegression(C=1 / _PENALTY, solver="newton-cholesky")
    logit.fit(indexes, sample.treatment, sample.row_weights)
    chances[:, mass] = logit.predict_proba(indexes)[:, 1]
    return replace(predicted, mass_chances=chances)


def _residuals(plan: CurvePlan, predicted: Predicted) -> Floats:
    return plan.sample.outcome - predicted.at_own(plan.sample.treatment)


def _reweighted(sample: Sample, factors: Floats) -> Sample:
    weights = sample.row_weights * factors
    return replace(sample, weights=weights / weights.mean())
