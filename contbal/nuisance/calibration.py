"""Turn any learner's fit of squared residuals into a variance that held-out rows bear out.

A learner made for means overfits squares, and can predict a variance of zero or less. The debiased
weight of a row has mean 2ω − ω²σ², which is negative where the fit is below half the truth.
"""

import numpy as np

from contbal._typing import Bools, Floats
from contbal.learners.task import Fit

# A level of the variance rests on at least this many times √n rows.
_ROWS_PER_LEVEL = 2


def calibrated(
    fit: Fit, squares: Floats, weights: Floats | None, rows: slice | Bools = slice(None)
) -> Fit:
    """Keep the order of a fit's predictions, and take their sizes from the `squares` themselves.

    This is an isotonic regression of the squares on the out-of-sample predictions, among `rows`.
    """
    from sklearn.isotonic import isotonic_regression

    weights = np.ones(len(squares)) if weights is None else weights
    predicted, weights, squares = fit.train[rows], weights[rows], squares[rows]
    # Single precision joins predictions that only rounding has parted.
    unit = np.abs(predicted).max() or 1.0
    values, position = np.unique((predicted / unit).astype(np.float32), return_inverse=True)
    mass, sums = np.bincount(position, weights), np.bincount(position, weights * squares)
    steps = np.diff(isotonic_regression(sums / mass / (squares.mean() or 1), sample_weight=mass))
    counts, fewest = np.cumsum(np.bincount(position)), _ROWS_PER_LEVEL * np.sqrt(len(squares))
    ends: list[int] = []
    for end in np.flatnonzero(steps > 1e-9):
        below = counts[end] - (counts[ends[-1]] if ends else 0)
        if below >= fewest and counts[-1] - counts[end] >= fewest / 4:
            ends.append(int(end))
    starts = np.array([0, *(end + 1 for end in ends)])
    levels = np.add.reduceat(sums, starts) / np.add.reduceat(mass, starts)
    cuts = unit * (values[starts[1:] - 1].astype(float) + values[starts[1:]]) / 2
    return Fit(
        levels[np.searchsorted(cuts, fit.test)],
        lambda: levels[np.searchsorted(cuts, fit.train)],
        fit.members,
    )
