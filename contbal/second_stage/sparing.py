"""Keep a basis from absorbing a dose that clusters share.

A function of a village's controls costs a village, not a row. Thirty such functions would fit any
dose of thirty villages exactly, and leave nothing to estimate from.
"""

import numpy as np
from scipy.linalg import solve_triangular

from contbal._typing import Floats
from contbal.learners.basis import Basis, Functions, Lines, evaluate, weighted
from contbal.learners.projection import cholesky
from contbal.learners.selection import shared_out
from contbal.second_stage.projector import Projector

# The share of the doses' variance that a basis may absorb by chance, beyond a row to a function.
_MOST_SHARE = 1 / 3


def sparing(stage: Projector, basis: Basis, doses: Floats, weights: Floats, seed: int) -> Basis:
    """Drop the finest functions that would absorb too much of (m, n) residual doses."""
    sample = stage.sample
    if not (basis and sample.clusters):
        return basis
    rows = stage.rows(seed)
    clusters, weights = sample.clusters.among(rows), weights[rows] / weights[rows].mean()
    within = sample.effects.among(rows).absorber(weights) if sample.effects else np.asarray

    def centred(values: Floats) -> Floats:
        values = within(values)
        return weighted(values - (values @ weights)[:, None] / len(rows), np.sqrt(weights))

    # All clusters get one size of dose, or the functions that confound most would seem dearest.
    v = centred(doses[:, rows])
    sizes = clusters.sums(np.sum(v**2, axis=0)) / clusters.sums(weights)
    v /= np.sqrt(np.where(sizes > 0, sizes, 1))[clusters.of_rows]

    def rows_taken(family: Functions) -> Floats:
        """Sum the products of distinct rows of one cluster, in the first functions' squared fit."""
        x = centred(evaluate({family: basis[family]}, rows))
        gram = x @ x.T
        q = solve_triangular(cholesky(gram, gram.diagonal() + 1), x, lower=True, check_finite=False)
        by_cluster = sum(np.sum(clusters.sums((q * dose).T) ** 2, axis=0) for dose in v)
        return np.cumsum(np.maximum(by_cluster - q**2 @ np.sum(v**2, axis=0), 0))

    taken: dict[Functions, Floats]
    taken = {family: rows_taken(family) for family in basis if not isinstance(family, Lines)}
    wanted = {family: int(of[-1]) + 1 for family, of in taken.items()}
    if sum(wanted.values()) <= (room := int(_MOST_SHARE * len(rows))):
        return basis
    kept = {
        of: int(taken[of].searchsorted(share)) for of, share in shared_out(room, wanted).items()
    }
    return {family: count for family, count in (basis | kept).items() if count}
