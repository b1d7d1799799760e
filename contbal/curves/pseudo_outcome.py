"""Kennedy, Ma, McHugh and Small's (2017) pseudo-outcome, whose mean at a dose is the curve there.

It is ξ = w·(Y − μ(D, X)) + m(D), where m(d) is the mean of μ(d, X) over all rows, and w is the
dose's density over its density given X. It is right if either μ or w is.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from contbal import refining
from contbal._typing import Floats, Ints
from contbal.curves.doses import Support
from contbal.curves.propensity import cell_chances
from contbal.estimands import ESTIMANDS
from contbal.formula.sample import Sample
from contbal.nuisance.choice import Method
from contbal.nuisance.crossfit import Split, crossfit
from contbal.nuisance.curve import CURVE_NUISANCES, CurvePlan, CurveRegressions
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector
from contbal.second_stage.remainder import Remainder
from contbal.weighted import coefficient_of

# μ is predicted at up to this many doses, and at fewer on many rows. Between them it is a line,
# whose error the weighted residual corrects like any other.
_MOST_KNOTS, _FEWEST_KNOTS, _MOST_PREDICTIONS = 32, 12, 1_600_000
_CELLS = 32
# A weight is at most this times √n. For rarer rows the curve rests on μ.
_CAP = 0.5
# Rows without residuals hold the second stage's correction near zero where the others are rare.
_WEIGHT_OF_OTHER_ROWS = 0.1
_NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class Predicted:
    """Out-of-fold predictions, averaged over the splits.

    Attributes
    ----------
    knots, response : ndarray of shapes (k,) and (n, k)
        Some doses, and μ at each.
    mean, variance : ndarray of shape (n,)
        Those of the scaled dose, outside its mass points.
    mass_chances : ndarray of shape (n, masses)
    """

    knots: Floats
    response: Floats
    mean: Floats
    variance: Floats
    mass_chances: Floats

    def interpolation(self, doses: Floats) -> tuple[Ints, Floats]:
        """Return the knot below each dose, and the share that the next knot has in μ there."""
        below = np.clip(np.searchsorted(self.knots, doses) - 1, 0, len(self.knots) - 2)
        return below, np.clip((doses - self.knots[below]) / np.diff(self.knots)[below], 0, 1)

    def at_own(self, doses: Floats) -> Floats:
        """Return μ for each row at its own dose."""
        (below, share), rows = self.interpolation(doses), np.arange(len(doses))
        return (1 - share) * self.response[rows, below] + share * self.response[rows, below + 1]


class Stages(NamedTuple):
    """The learners' predictions, those after the second stage's search, and after a finer basis.

    Where a step finds nothing, its predictions are the same object as those before it.
    """

    first: Predicted
    coarse: Predicted
    final: Predicted
    remainder: Remainder | None = None


@dataclass(frozen=True, eq=False)
class PseudoOutcome:
    """Each row's ξ and weight w, and by cell of the dose the share of rows whose weight is cut."""

    values: Floats
    weights: Floats
    cells: Ints
    extrapolated: Floats


def predict(
    sample: Sample,
    support: Support,
    methods: dict[str, Method],
    splits: list[Split],
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> Stages:
    """Cross-fit the learners, and take their mean predictions through the second stage."""
    count = int(np.clip(_MOST_PREDICTIONS // sample.n, _FEWEST_KNOTS, _MOST_KNOTS))
    knots = support.knots(count)
    sample = replace(sample, treatment=np.clip(sample.treatment, knots[0], knots[-1]))
    scaled = support.scale(np.clip(sample.treatment, *support.smoothed[[0, -1]]))
    order = np.argsort(sample.treatment)
    plan = CurvePlan(
        sample,
        methods,
        (*CURVE_NUISANCES, *(["mass_chances"] if len(support.masses) else [])),
        scaled=scaled,
        mass=support.mass,
        donors=order[np.searchsorted(sample.treatment, knots, sorter=order)],
    )
    fitted = crossfit(CurveRegressions, plan, splits, n_jobs=n_jobs, progress=progress)
    means = {name: sum(split[name] for split in fitted) / len(fitted) for name in plan.wanted}
    first = Predicted(
        knots,
        np.asarray(means["response"]),
        np.asarray(means["treatment_mean"]),
        np.asarray(means["treatment_variance"]),
        np.asarray(means.get("mass_chances", np.zeros((sample.n, 0)))),
    )
    if not refining.has_room(sample):
        return Stages(first, first, first)
    of_scaled = replace(sample, treatment=scaled)
    dictionary = refining.dictionary_of(of_scaled, plan.controls, splits[0].seed, n_jobs)
    # The rows at a mass point have no residuals in this fit, but are corrected by it.
    counts = support.mass < 0
    residuals = counts * (sample.outcome - first.at_own(sample.treatment))
    weights = sample.row_weights * (counts + _WEIGHT_OF_OTHER_ROWS)
    problem = replace(
        sample,
        treatment=np.where(counts, scaled, first.mean),
        outcome=residuals,
        weights=weights / weights.mean(),
    )
    before = Nuisance(
        {"treatment_mean": first.mean, "outcome_mean": 0 * residuals}, splits[0].labels
    )
    stage = Projector(problem, dictionary, n_jobs)
    (coarse,), (final,), _, remainder = refining.correct(
        stage, plan.controls, ESTIMANDS["homoskedastic"], [before], [splits[0].seed]
    )

    def corrected(after: Nuisance) -> Predicted:
        mean, level = after["treatment_mean"], after["outcome_mean"]
        # Where both means erred, μ took some of the confounding for a slope.
        slope = coefficient_of(residuals - level, problem.treatment - mean, weights)
        change = level[:, None] + slope * (scaled[plan.donors] - mean[:, None])
        change *= ~np.isin(knots, support.masses)
        return replace(first, response=first.response + change, mean=mean)

    searched = first if coarse is before else corrected(coarse)
    return Stages(first, searched, searched if final is coarse else corrected(final), remainder)


def pseudo_outcome(sample: Sample, support: Support, predicted: Predicted) -> PseudoOutcome:
    """Weight each row's residual, and add the mean response at its dose."""
    dose, masses = sample.treatment, len(support.masses)
    shares = sample.row_weights / sample.row_weights.sum()
    cells, rest = np.full(sample.n, -1), support.mass < 0
    cells[rest] = support.cells(dose[rest], min(_CELLS, len(support.rest) // 15))
    chances = cell_chances(
        cells,
        support.scale(np.clip(dose, *predicted.knots[[0, -1]])),
        predicted.mean,
        predicted.variance,
        sample.row_weights,
    )
    if masses:
        of_masses = np.clip(predicted.mass_chances, _NEGLIGIBLE, 1)
        chances *= np.maximum(1 - of_masses.sum(axis=1, keepdims=True), _NEGLIGIBLE)
        chances = np.hstack([of_masses, chances])
    cells = np.where(cells < 0, support.mass, cells + masses)
    # Each row's chance of each cell, over the least that a weight within the cap can make up for.
    marginal, cap = shares @ chances, _CAP * np.sqrt(sample.n)
    chances *= cap / marginal
    weights = cap / np.maximum(chances[np.arange(sample.n), cells], 1)
    extrapolated = 1 - shares @ np.minimum(chances, 1, out=chances)
    mean_response = np.interp(dose, predicted.knots, shares @ predicted.response)
    values = weights * (sample.outcome - predicted.at_own(dose)) + mean_response
    return PseudoOutcome(values, weights, cells, extrapolated)
