"""Give the heavy rows back the weight that a projection takes from them.

Least squares passes close to a heavy row, and leaves it little residual. The estimate would drift
toward the light rows' effects, and so describe another population.
"""

import numpy as np

from contbal._typing import Floats
from contbal.clusters import Clusters
from contbal.learners.projection import Projection

# A row with more leverage keeps too little of its own residual to be scaled up in full.
_MOST_LEVERAGE = 0.85


def factor_on_both(left: Projection, weights: Floats, clusters: Clusters) -> Floats:
    """Return the factor on two plain residuals that gives each row its own weight in their product.

    With a leverage h, a row keeps (1 − h)² of its weight in its own residuals, and h(1 − h) in
    those of the others. With equal leverages the factor is the usual (1 − h)^(−1/2).
    """
    h = left.leverage
    if clusters:
        # Rows that share their dose, the first target, lose it together.
        plain, rescaled = (
            clusters.sums(weights * of[0] ** 2) for of in (left.residuals, left.rescaled)
        )
        kept = np.divide(plain, rescaled, out=np.ones(len(plain)), where=rescaled > 0)
        h = np.maximum(h, 1 - kept[clusters.of_rows])
    h = np.minimum(h, _MOST_LEVERAGE)
    # The others are scaled too, and those with more leverage take more of a row's weight.
    of_others = 1 / (1 - h @ h / (h.sum() or 1.0))
    return np.sqrt(np.maximum((1 - of_others * h * (1 - h)) / (1 - h) ** 2, 1))


def factor_on_one(left: Projection) -> Floats:
    """Return the factor that does so if only one of the two was projected."""
    return 1 / (1 - np.minimum(left.leverage, _MOST_LEVERAGE))
