"""A curve's second stage. Each mass point, and the other doses together, are corrected apart.

A part's bias is the error of its μ times the error of the model of who has which dose. Each such
pair is posed as the two means of an average slope, whose second stage then serves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from contbal import refining
from contbal._parallel import one_blas_thread
from contbal._typing import Bools, Floats
from contbal.curves.predicted import Predicted, Stages
from contbal.estimands import ESTIMANDS
from contbal.formula.sample import Sample
from contbal.learners.families import Probability
from contbal.learners.selection import Residuals, shared_out
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split
from contbal.nuisance.curve import CURVE_NUISANCES, CurvePlan
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector
from contbal.second_stage.remainder import Remainder
from contbal.weighted import coefficient_of

# Rows without residuals hold a correction near zero where the others are rare.
_WEIGHT_OF_OTHER_ROWS = 0.1
# A fit to fewer rows of a mass point would add more noise than it removes bias.
_FEWEST_AT_MASS, _ROWS_PER_FUNCTION = 200, 3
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
    staged = all(plan.methods[name] is AUTO for name in CURVE_NUISANCES)
    stages = Stages(first, first, first, staged)
    if not refining.has_room(plan.sample):
        return stages
    for mass in range(first.mass_chances.shape[1]):
        stages = _after(stages, _shared_with_mass(plan, first, mass), plan, split, n_jobs)
        if staged:
            # Such a fit removes only part of an error, so it widens the band as a finer basis does.
            stages = stages._replace(final=_fitted_at_mass(plan, stages.final, mass, split, n_jobs))
    return _after(stages, _outside_masses(plan, first), plan, split, n_jobs)


def _after(
    stages: Stages, problem: _Problem, plan: CurvePlan, split: Split, n_jobs: int | None
) -> Stages:
    """Add what the search finds in one problem, and any finer basis that its tests call for."""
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
    return stages._replace(coarse=coarse, final=final, remainder=worst)


def _shared_with_mass(plan: CurvePlan, first: Predicted, mass: int) -> _Problem:
    """Pose the error that μ has at every dose, which all rows show, against who is at a mass."""
    at_mass = plan.mass == mass
    sample = replace(plan.sample, treatment=1.0 * at_mass)
    return _Problem(
        sample=replace(sample, outcome=_residuals(plan, first)),
        mean=first.mass_chances[:, mass],
        learned_from=sample,
        knots=at_mass[plan.donors],
        doses=sample.treatment[plan.donors],
        moved=partial(_with_moved_chances, plan),
    )


def _fitted_at_mass(
    plan: CurvePlan, shared: Predicted, mass: int, split: Split, n_jobs: int | None
) -> Predicted:
    """Correct the error that μ has at a mass point alone, as where the effect of a dose varies."""
    at_mass, seed = plan.mass == mass, split.seed
    if (count := int(at_mass.sum())) < _FEWEST_AT_MASS:
        return shared
    r = at_mass * _residuals(plan, shared)
    sample = replace(plan.sample, treatment=1.0 * at_mass, outcome=r)
    of_others = _WEIGHT_OF_OTHER_ROWS * count / sample.n
    weights = sample.row_weights * np.where(at_mass, 1, of_others)
    # Under those weights, this is the residual of being at the mass point.
    chance = np.clip(shared.mass_chances[:, mass], 0, 1)
    v = at_mass - chance / (chance + of_others * (1 - chance))
    stage = Projector(sample, refining.dictionary_of(sample, plan.controls, seed, n_jobs), n_jobs)
    with one_blas_thread():
        if not (found := stage.select(Residuals(v, r[None]), weights, seed, [])):
            return shared
        basis = shared_out(count // _ROWS_PER_FUNCTION, found)
        # A fit that saw a row's own outcome would shrink its residual, and the standard error.
        change = r - stage.project(basis, r[None], weights).left_out[0]
    return replace(shared, response=shared.response + np.outer(change, at_mass[plan.donors]))


def _outside_masses(plan: CurvePlan, first: Predicted) -> _Problem:
    """Pose the error at the other doses. Rows at a mass point show none, but are corrected too."""
    counts = plan.mass < 0
    sample = replace(
        plan.sample,
        treatment=np.where(counts, plan.scaled, first.mean),
        outcome=counts * _residuals(plan, first),
    )
    weights = sample.row_weights * (counts + _WEIGHT_OF_OTHER_ROWS)
    return _Problem(
        sample=replace(sample, weights=weights / weights.mean()),
        mean=first.mean,
        learned_from=replace(plan.sample, treatment=plan.scaled),
        knots=counts[plan.donors],
        doses=plan.scaled[plan.donors],
        moved=lambda predicted, step: replace(predicted, mean=predicted.mean + step),
    )


def _with_moved_chances(plan: CurvePlan, predicted: Predicted, step: Floats) -> Predicted:
    """Take in a step in one mass point's chance, by a logit that keeps the chances' sum below 1."""
    from sklearn.linear_model import LogisticRegression

    odds = Probability().link(np.clip(predicted.mass_chances, 0, 1))
    # At even odds, a step in the chance is four times as large in the log odds.
    indexes = np.column_stack([odds, 4 * step])
    logit = LogisticRegression(C=1 / _PENALTY, solver="newton-cholesky")
    logit.fit(indexes, plan.mass, plan.sample.row_weights)
    return replace(predicted, mass_chances=logit.predict_proba(indexes)[:, 1:])


def _residuals(plan: CurvePlan, predicted: Predicted) -> Floats:
    return plan.sample.outcome - predicted.at_own(plan.sample.treatment)
