"""Decide when the controls themselves join the basis.

Both means can err alike in many small linear effects. Least squares removes those errors whole, if
the rows are enough.
"""

import numpy as np
from scipy.linalg import solve_triangular

from contbal._typing import Floats
from contbal.learners.basis import Basis, Lines
from contbal.learners.inputs import standardized
from contbal.learners.projection import cholesky
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.second_stage.pairs import z_of_pairs
from contbal.second_stage.projector import Projector

# The controls need a z of one, plus this times their share of the rows, which they cost.
_PRICE_OF_ROWS = 3


def search_past_lines(
    stage: Projector,
    lines: Lines | None,
    residuals: Residuals,
    weights: Floats,
    seed: int,
    further: list[Axis],
) -> Basis:
    """Return the shapes that a search finds, or else many `lines` if they confound alone."""
    if lines is None or not lines.are_many:
        return stage.select(residuals, weights, seed, further)
    if shapes := stage.select(residuals, weights, seed, further, lines=lines):
        return shapes
    z = shared_trends(stage, lines, residuals, weights, seed)
    return {lines: lines.size} if z > 1 + _PRICE_OF_ROWS * lines.size / stage.sample.n else {}


def shared_trends(
    stage: Projector, lines: Lines, residuals: Residuals, weights: Floats, seed: int
) -> float:
    """Return the largest |z| of the first residual's product with another's in similar rows.

    Likeness is a ridge regression's hat matrix, which exists for any number of controls.
    """
    sample, rows, p = stage.sample, stage.rows(seed), lines.size
    centred = stage.centring(weights, rows)
    x = centred(lines.values(p, rows))
    if p > len(rows):
        # Only the rows' products matter, and a square factor has the same.
        x = cholesky(gram := x.T @ x, gram.diagonal()).T
    factor = np.linalg.cholesky(x @ x.T + p * np.eye(len(x)))
    roots = solve_triangular(factor, x, lower=True, check_finite=False)
    paired = standardized(centred(np.vstack(residuals[:2])[:, rows]))
    of_others = paired @ roots.T @ roots - np.einsum("ij,ij->j", roots, roots) * paired
    return float(np.abs(z_of_pairs(paired, of_others, sample.clusters.among(rows))).max())
