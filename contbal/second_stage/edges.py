"""Find a shared error along the edges of a map, where a smooth basis has blurred a jump.

Such an error lies in thin strips. Only a row's nearest neighbours share it, so a test that compares
farther rows sees nothing.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from contbal._typing import Floats
from contbal.learners.basis import Basis, Functions
from contbal.learners.inputs import Targets, standardized
from contbal.learners.kernels import Kernel
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Surface
from contbal.second_stage.pairs import PairTest, beyond_chance
from contbal.second_stage.projector import Projector

# Each row is compared with so many others. In more dimensions, even those lie across the edge.
_NEIGHBOURS, _MOST_DIMENSIONS = 8, 3
# The edges are this share of the rows, where the fit is steepest.
_ON_EDGES = 0.2
# A map is enlarged so much for a kernel, or its close functions would differ only by rounding.
_ZOOM = 8


class Edges(NamedTuple):
    """An error's z-statistic, the map that shows it, and equal shares for the rows on edges."""

    z: float
    points: Floats
    shares: Floats


def blurred_edges(
    stage: Projector, basis: Basis, residuals: Residuals, weights: Floats, seed: int
) -> Edges | None:
    """Test neighbours on the map of each family in the basis. Return the clearest error, if any."""
    if not (maps := [points for family in basis if (points := _map_of(family)) is not None]):
        return None
    targets = cast(Targets, stage.dictionary.targets)
    rows, rng = targets.rows, np.random.default_rng([seed, 8])
    test = PairTest(stage, basis, residuals, weights, rows, rng)
    fit, units = test.fit(targets.values), test.clusters.of_rows
    steepness, sums = [], []
    for points in maps:
        near = KDTree(places := points[:, rows].T).query(places, _NEIGHBOURS + 1)[1]
        steep = fit[:, near].var(axis=2).sum(axis=0)[near].mean(axis=1)
        steepness.append(steep)
        # The error grows with the steepness. A cap keeps a few far rows from deciding the test.
        size = np.sqrt(np.minimum(steep / (np.quantile(steep, 0.95) or 1.0), 1))
        likeness = size[:, None] * size[near] * (units[:, None] != units[near])
        pairs = sparse.csr_array(
            (likeness.ravel(), near.ravel(), np.arange(0, near.size + 1, near.shape[1])),
            shape=(len(rows), len(rows)),
        )
        sums.append(test.values @ (pairs + pairs.T))
    if not (z := beyond_chance(each := test.z(sums), len(rows))):
        return None
    steep = steepness[best := int(each.max(axis=1).argmax())]
    on_edges = rows[steep >= np.quantile(steep, 1 - _ON_EDGES)]
    shares = np.bincount(on_edges, minlength=stage.sample.n) / len(on_edges)
    return Edges(z, _ZOOM * maps[best], shares)


def _map_of(family: Functions) -> Floats | None:
    """Return the rows' places in a kernel's leading directions or a surface's two axes."""
    if isinstance(family, Kernel):
        return family.points[:_MOST_DIMENSIONS]
    if isinstance(family, Surface) and len(family.axes) == 2:
        return standardized(np.array([axis.bins for axis in family.axes], np.float32))
    return None
