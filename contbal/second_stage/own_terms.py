"""Decide when the means' own terms join the basis.

The first stage shrinks its curves, and does so alike in both means. Held-out residuals hide that
shared error from any search. Least squares on the same kind of terms has none.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from contbal._parallel import run_here
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis, Lines, Terms
from contbal.learners.selection import held_in_memory
from contbal.learners.terms import Linear, Term
from contbal.second_stage.pairs import ResidualMaker
from contbal.second_stage.projector import Projector
from contbal.weighted import effective_size

# The terms may fill the basis up to this share of the independent rows.
_MOST_SHARE = 0.5
# More effective clusters need no refit. Fewer to each control that is constant in them allow none.
_FEW_CLUSTERS, _CLUSTERS_PER_CONTROL = 200, 5
# Nor does a panel with more rows need one.
_SMALL_PANEL = 10_000


class LinearModel(NamedTuple):
    """The first stage as a partially linear model, in one dose or in the m contrasts of arms.

    Attributes
    ----------
    doses, dose_residuals : ndarray of shape (m, n)
        The doses, and what their means leave of them.
    net, net_residual : ndarray of shape (n,)
        The outcome less the doses' fitted effects, and what its mean leaves of that.
    """

    doses: Floats
    dose_residuals: Floats
    net: Floats
    net_residual: Floats


def own_terms(
    stage: Projector,
    found: Basis,
    model: LinearModel,
    lines: Lines | None,
    weights: Floats,
    seed: int,
) -> Basis:
    """Return the terms that the smooth learner chooses for the means, beside those `found`."""
    if (plan := stage.plan) is None:
        return {}
    sample, rows = stage.sample, stage.rows(seed)
    absorb = sample.effects.among(rows).absorber(weights[rows]) if sample.effects else None
    few_units = _has_few_units(sample, model.dose_residuals, weights)

    def choose(_: None, target: Floats) -> Sequence[Term]:
        # A box's borders follow the noise. Where it has the units, the search places jumps better.
        return Terms.chosen_for(
            plan.controls, target, weights, sample.clusters, rows, absorb=absorb, boxes=few_units
        ).terms

    net = model.net - effects_past(stage, found, model, weights, seed) @ model.doses
    # Each arm's own terms would cost more precision, and remove no more bias.
    targets = [*model.doses, net] if len(model.doses) == 1 else [net]
    chosen, room = list(run_here(choose, None, targets, n_jobs=stage.n_jobs)), sample.n
    if not few_units:
        chosen = _curved(chosen, stage, lines)
        held = sum((found | ({lines: lines.size} if lines else {})).values())
        room = int(_MOST_SHARE * stage.independent_rows(model.dose_residuals, weights)) - held
    own = Terms(plan.controls, list(dict.fromkeys(term for of in chosen for term in of)))
    count = min(own.size, room, held_in_memory(sample.effects))
    return {own: count} if count > 0 else {}


def effects_past(
    stage: Projector, basis: Basis, model: LinearModel, weights: Floats, seed: int
) -> Floats:
    """Return about how far a basis would move the model's effects.

    The outcome's terms must be chosen net of that too. Otherwise they would follow the dose's
    noise, and projecting them out would be a bias.
    """
    if not basis:
        return np.zeros(len(model.doses))
    # The coarser half holds nearly all of a shape, and takes a quarter of the time.
    coarse = {family: (count + 1) // 2 for family, count in basis.items()}
    residuals = np.vstack([model.dose_residuals, model.net_residual])
    left = ResidualMaker(stage, coarse, weights, stage.rows(seed)).of(residuals)
    return np.linalg.lstsq(left[:-1].T, left[-1], rcond=None)[0]


def _curved(
    chosen: list[Sequence[Term]], stage: Projector, lines: Lines | None
) -> list[Sequence[Term]]:
    """Keep each mean's curves if all have some, with the slopes that the `lines` will not bring.

    Slopes that were picked for their size would add noise that no standard error sees.
    """
    chosen = [[term for term in of if not isinstance(term, Linear)] for of in chosen]
    if not all(chosen):
        return []
    if lines:
        return chosen
    columns: Iterable[int] = range(stage.sample.controls.shape[1])
    if stage.dictionary.lines:
        columns = sorted({j for of in chosen for term in of for j in term.columns})
    return [*chosen, [*map(Linear, columns)]]


def _has_few_units(sample: Sample, doses: Floats, weights: Floats) -> bool:
    """Tell whether this is a small panel, or the dose varies mostly between a few clusters.

    Each fold then learns the others' shocks, an error that even straight terms have.
    """
    clusters, scores = sample.clusters, (weights * doses).T
    if sample.effects or not clusters:
        return bool(sample.effects) and sample.n <= _SMALL_PANEL
    return bool(
        np.sum(clusters.sums(scores) ** 2) > 2 * np.sum(scores**2)
        and effective_size(clusters.sums(weights)) <= _FEW_CLUSTERS
        and sum(map(clusters.lie_within, sample.controls.T)) * _CLUSTERS_PER_CONTROL
        <= clusters.count
    )
