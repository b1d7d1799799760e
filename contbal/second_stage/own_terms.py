"""Decide when the means' own terms join the basis.

The first stage shrinks its curves, and does so alike in both means. Held-out residuals hide that
shared error from any search. Least squares on the same kind of terms has none.
"""

from collections.abc import Sequence

import numpy as np

from contbal._parallel import run_here
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis, Terms
from contbal.learners.selection import held_in_memory
from contbal.learners.terms import Linear, Term
from contbal.second_stage.lines import with_lines
from contbal.second_stage.pairs import residual_maker
from contbal.second_stage.projector import Projector
from contbal.weighted import effective_size

# The terms may fill the basis up to this share of the independent rows.
_MOST_SHARE = 0.5
# More effective clusters need no refit. Fewer to each control that is constant in them allow none.
_FEW_CLUSTERS, _CLUSTERS_PER_CONTROL = 200, 5
# Nor does a panel with more rows need one.
_SMALL_PANEL = 10_000


def with_own_terms(
    stage: Projector,
    basis: Basis,
    targets: Sequence[Floats],
    doses: Floats,
    weights: Floats,
    seed: int,
) -> Basis:
    """Add the terms that the smooth learner chooses for the `targets`, if each of those curves.

    Uneven weights, or (m, n) residual `doses` that clusters share, leave room for fewer.
    """
    sample, rows = stage.sample, stage.rows(seed)
    if (plan := stage.plan) is None:
        return basis
    absorb = sample.effects.among(rows).absorber(weights[rows]) if sample.effects else None
    lines, few_units = stage.lines(doses, weights, seed), _has_few_units(sample, doses, weights)

    def choose(_: None, target: Floats) -> Sequence[Term]:
        # A box's borders follow the noise. Where it has the units, the search places jumps better.
        return Terms.chosen_for(
            plan.controls, target, weights, sample.clusters, rows, absorb=absorb, boxes=few_units
        ).terms

    chosen, room = list(run_here(choose, None, targets, n_jobs=stage.n_jobs)), sample.n
    if not few_units:
        # Lines that were picked for their size would add noise that no standard error sees.
        chosen = [[term for term in of if not isinstance(term, Linear)] for of in chosen]
        if not all(chosen):
            return basis
        if not lines:
            bent = sorted({j for of in chosen for term in of for j in term.columns})
            are_few = stage.dictionary.lines is None
            chosen.append([*map(Linear, range(plan.controls.p) if are_few else bent)])
        held = sum(basis.values()) + (lines.size if lines and lines not in basis else 0)
        room = int(_MOST_SHARE * stage.independent_rows(doses, weights)) - held
    own = Terms(plan.controls, list(dict.fromkeys(term for of in chosen for term in of)))
    count = min(own.size, room, held_in_memory(sample.effects))
    return with_lines({own: count} | basis, lines) if count > 0 else basis


def effects_past(
    stage: Projector, basis: Basis, doses: Floats, r: Floats, weights: Floats, seed: int
) -> Floats:
    """Return about the effects that (m, n) residual doses have on a residual `r`, past a basis.

    The outcome's terms must be chosen net of those too. Otherwise they would follow the dose's
    noise, and projecting them out would be a bias.
    """
    if not basis:
        return np.zeros(len(doses))
    rows = stage.rows(seed)
    root = np.sqrt(weights[rows] / weights[rows].mean())
    # The coarser half holds nearly all of a shape, and takes a quarter of the time.
    coarse = {family: (count + 1) // 2 for family, count in basis.items()}
    left = residual_maker(stage, coarse, rows, root)(np.vstack([doses, r])[:, rows] * root)
    return np.linalg.lstsq(left[:-1].T, left[-1], rcond=None)[0]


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
