"""Keep a basis from absorbing a dose that clusters share, or that a few heavy rows carry.

A function of a village's controls costs a village, not a row. Thirty such functions would fit any
dose of thirty villages exactly, and leave nothing to estimate from. So it is with heavy rows.
"""

import numpy as np
from scipy.linalg import solve_triangular

from contbal._typing import Floats
from contbal.clusters import Clusters
from contbal.learners.basis import Basis, Functions, Lines, evaluate
from contbal.learners.projection import cholesky
from contbal.learners.selection import FEWEST_ROWS_PER_FUNCTION, shared_out
from contbal.second_stage.projector import Projector


def sparing(stage: Projector, basis: Basis, doses: Floats, weights: Floats, seed: int) -> Basis:
    """Drop the finest functions that would absorb too much of (m, n) residual doses."""
    sample = stage.sample
    if not (basis and (sample.clusters or np.ptp(weights))):
        return basis
    rows = stage.rows(seed)
    ways = [way.among(rows) for way in sample.clusters.ways]
    centred = stage.centring(weights, rows)
    weights = weights[rows] / weights[rows].mean()

    def costs(family: Functions) -> Floats:
        x = centred(evaluate({family: basis[family]}, rows))
        gram = x @ x.T
        q = solve_triangular(cholesky(gram, gram.diagonal() + 1), x, lower=True, check_finite=False)
        each = np.max([_rows_taken(q, v, weights, way) for way in ways], axis=0)
        return np.cumsum(each) / sample.clusters.visible

    v = centred(doses[:, rows])
    # The controls join only if the clusters are enough for them all.
    taken: dict[Functions, Floats] = {of: costs(of) for of in basis if not isinstance(of, Lines)}
    wanted = {family: int(of[-1]) + 1 for family, of in taken.items()}
    if sum(wanted.values()) <= (room := len(rows) // FEWEST_ROWS_PER_FUNCTION):
        return basis
    kept = {of: int(taken[of].searchsorted(most)) for of, most in shared_out(room, wanted).items()}
    return {family: count for family, count in (basis | kept).items() if count}


def _rows_taken(orthonormal: Floats, doses: Floats, weights: Floats, clusters: Clusters) -> Floats:
    """Return the rows' worth of the doses that each function fits by chance, less the usual one."""
    # All clusters get one size of dose, or the functions that confound most would seem dearest.
    sizes = clusters.sums(np.sum(doses**2, axis=0)) / clusters.sums(weights)
    doses = doses / np.sqrt(np.where(sizes > 0, sizes, 1))[clusters.of_rows]
    whole = sum(np.sum(clusters.sums((orthonormal * dose).T) ** 2, axis=0) for dose in doses)
    return np.maximum(whole - 1, 0)
