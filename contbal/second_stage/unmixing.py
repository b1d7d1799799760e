"""Keep a projection from mixing the effects of different subgroups.

A row's residuals take in those of the rows that the basis finds alike. The overall effect stays as
it is, but a difference between subgroups can be off by a share as large as the leverage.
"""

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.basis import Basis
from contbal.learners.columns import Column
from contbal.learners.terms import threshold
from contbal.second_stage.projector import Projector
from contbal.weighted import coefficient_of

# A control is passed over if mixing would move its effect on the slope by fewer standard errors.
_LEAST_MOVE = 0.15
# So many curves of each control are tested, and so many of at most so many controls are put right.
_CURVES_TESTED, _CURVES_TAKEN, _MOST_CONTROLS = 2, 6, 10
# More steps would blow up the slopes of the rows that the basis all but fits.
_STEPS = 2


def unmixed(
    stage: Projector, basis: Basis, v: Floats, r: Floats, stretch: float, weights: Floats, seed: int
) -> Floats:
    """Put right the slopes on v of a residual r that was projected and then stretched.

    It seeks the slopes that the same treatment would turn into those of r, and adds what they lose.
    """
    sample, information = stage.sample, weights * v**2
    if not (columns := _moderators(stage, weights * v * r, information, stretch, seed)):
        return r
    z = np.vstack([_shapes(of, _CURVES_TAKEN, np.arange(sample.n), information) for of in columns])
    sloped = sample.within(z * v, weights / sample.row_weights)
    root, varying, mixed = np.sqrt(weights), 0 * r, 0 * r
    for _ in range(_STEPS):
        unexplained = root * (r - mixed) / stretch
        varying = varying + np.linalg.lstsq((root * sloped).T, unexplained, rcond=1e-6)[0] @ sloped
        mixed = stretch * stage.project(basis, varying[None], weights).residuals[0]
    lost = varying - mixed
    return r + lost - coefficient_of(lost, v, weights) * v


def _moderators(
    stage: Projector, scores: Floats, information: Floats, stretch: float, seed: int
) -> list[Column]:
    """Return the controls that change the slope beyond chance, and enough for mixing to matter."""
    rows = stage.rows(seed)
    # The mixing is about as large as the stretch, and hardly any t statistic passes √rows.
    bar = _LEAST_MOVE / max(stretch - 1, 1e-12) * np.sqrt(len(rows) / stage.sample.n)
    if stage.plan is None or bar**2 > len(rows):
        return []
    columns, clusters = stage.plan.controls.columns, stage.sample.clusters.among(rows)
    scores, information = scores[rows], information[rows]

    def squared_t(column: Column) -> float:
        sums = clusters.sums((_shapes(column, _CURVES_TESTED, rows, information) * scores).T)
        squares = np.sum(sums**2, axis=0)
        return float(np.max(sums.sum(axis=0) ** 2 / np.where(squares > 0, squares, np.inf)))

    found = np.array([squared_t(column) for column in columns])
    least = max(bar**2, threshold(len(columns) * (1 + _CURVES_TESTED)))
    return [columns[j] for j in np.argsort(-found)[:_MOST_CONTROLS] if found[j] > least]


def _shapes(column: Column, curves: int, rows: Ints, information: Floats) -> Floats:
    """Return a control and its smoothest curves on some rows, centred by their information."""
    z = np.vstack([column.levels, column.curves[:curves]])[:, column.bins[rows]]
    return z - (z @ information / (information.sum() or 1.0))[:, None]
