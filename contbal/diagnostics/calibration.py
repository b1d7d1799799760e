"""Check fitted variances against the squared residuals of the rows that they did not see.

The debiased weight of a row has mean ω·(2 − σ²/σ̂²). So where the true variance is more than twice
the fitted one, slopes count negatively, and the estimate is no average of slopes.
"""

from collections.abc import Sequence

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample

_MOST_LEVELS, _ROWS_PER_LEVEL = 10, 50
# Ratios are cut off here. That only lowers their mean, and makes its standard error usable.
_LARGEST_RATIO = 30.0
_CLEARLY = 2.0


def worst_ratio(sample: Sample, splits: Sequence[tuple[Floats, Floats]]) -> tuple[float, float]:
    """Return the mean of r²/σ̂² at the worst level of σ̂², and a lower confidence limit for it.

    Each split gives its residuals and variances, and the median split counts.
    """
    ratio, limit = np.median([_worst(sample, *split) for split in splits], axis=0)
    return float(ratio), float(limit)


def _worst(sample: Sample, residuals: Floats, variance: Floats) -> tuple[float, float]:
    count = int(np.clip(sample.n // _ROWS_PER_LEVEL, 1, _MOST_LEVELS))
    # Each level is also tested together with all below it, which carry more of the weight.
    cuts = np.quantile(variance, np.arange(1, count + 1) / count, method="lower") * (1 + 1e-9)
    level = np.searchsorted(cuts, variance)
    ratios = residuals**2 / variance
    found = []
    for rows in [test for k in np.unique(level) for test in (level == k, level <= k)]:
        shares = sample.row_weights[rows] / sample.row_weights[rows].sum()
        bounded = np.minimum(ratios[rows], _LARGEST_RATIO)
        errors = shares * (bounded - shares @ bounded)
        if sample.clusters is not None:
            errors = np.bincount(sample.clusters[rows], errors)
        if rows.sum() >= _ROWS_PER_LEVEL / 5:
            found.append(
                (shares @ ratios[rows], shares @ bounded - _CLEARLY * np.linalg.norm(errors))
            )
    return max(found, key=lambda pair: pair[1], default=(1.0, 0.0))
