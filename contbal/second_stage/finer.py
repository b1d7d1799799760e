"""The finer basis, for means that still share an error after the search."""

from typing import cast

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.basis import Basis, blocks_of
from contbal.learners.inputs import Targets
from contbal.learners.kernels import Kernel
from contbal.learners.selection import most_functions
from contbal.learners.switching import Switching
from contbal.learners.variables import look_up
from contbal.second_stage.edges import Edges
from contbal.second_stage.projector import Projector

# So many more functions add about an eighth to the standard error.
_ROWS_PER_FINER_FUNCTION = 5


def finer_basis(
    stage: Projector, where: Kernel | Edges, doses: Floats, weights: Floats, seed: int
) -> Basis:
    """Return a switching regression, and kernels in both metrics of the test and a fresh one.

    `where` is that kernel, learned from the residuals, or else edges, which get the only kernel.
    Uneven weights, or (m, n) residual `doses` that clusters share, leave room for fewer.
    """
    sample, rng = stage.sample, np.random.default_rng([seed, 6])
    free = stage.independent_rows(doses, weights)
    room = min(round(free) // _ROWS_PER_FINER_FUNCTION, most_functions(sample.effects, 2))
    leading, targets = stage.dictionary.leading, cast(Targets, stage.dictionary.targets)
    switching = Switching.fitted_to(leading, targets, free / sample.n, rng)
    # Only the whole of it describes the regimes.
    basis: Basis = {switching: switching.size} if 0 < switching.size <= room else {}
    room -= sum(basis.values())
    if isinstance(where, Edges):
        metrics, shares = [where.points], where.shares
    else:
        unlearned = np.hstack([unlearned_metric(stage, rows) for rows in blocks_of(sample.n)])
        metrics, shares = [unlearned, stage.dictionary.kernels[0].points, where.points], None
    if (count := room // len(metrics)) < 1:
        return basis
    kernels = [Kernel.covering(points, count, 0, rng, shares) for points in metrics]
    return basis | {kernel: kernel.size for kernel in kernels}


def unlearned_metric(stage: Projector, rows: Ints) -> Floats:
    """Return some rows' places in the metric that weighs the leading controls equally."""
    leading = stage.dictionary.leading
    return look_up(leading, rows) / np.float32(np.sqrt(len(leading)))
