"""Kennedy, Ma, McHugh and Small's (2017) pseudo-outcome, whose mean at a dose is the curve there.

It is ξ = w·(Y − μ(D, X)) + m(D), where m(d) is the mean of μ(d, X) over all rows, and w is the
dose's density over its density given X. It is right if either μ or w is.
"""

from dataclasses import dataclass, replace

import numpy as np

from contbal._typing import Floats, Ints
from contbal.curves.correcting import correct
from contbal.curves.doses import Support
from contbal.curves.predicted import Predicted, Stages
from contbal.curves.propensity import cell_chances
from contbal.formula.sample import Sample
from contbal.nuisance.choice import Method
from contbal.nuisance.crossfit import Split, crossfit
from contbal.nuisance.curve import CURVE_NUISANCES, CurvePlan, CurveRegressions

# μ is predicted at up to this many doses, and at fewer on many rows. Between them it is a line,
# whose error the weighted residual corrects like any other.
_MOST_KNOTS, _FEWEST_KNOTS, _MOST_PREDICTIONS = 32, 12, 1_600_000
_CELLS = 32
# A weight is at most this times √n. For rarer rows the curve rests on μ.
_CAP = 0.5
_NEGLIGIBLE = 1e-8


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
    # A far dose may have been clipped to a mass point, whose donor must be one of its own rows.
    order = np.lexsort((support.mass < 0, sample.treatment))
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
    return correct(plan, first, splits[0], n_jobs)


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
