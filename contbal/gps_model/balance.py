"""Hirano and Imbens's check that the controls are balanced among rows with a similar score."""

import numpy as np

from contbal._typing import Bools, Floats, Ints


def quantiles(values: Floats, weights: Floats, shares: Floats) -> Floats:
    """Return the least values at which the weighted distribution function reaches each share."""
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order]) / weights.sum()
    # The margin keeps rounding, and so the weights' scale, from deciding an exact tie.
    return values[order][np.searchsorted(cumulative, shares - 1e-10)]


def score_blocks(score: Floats, inside: Bools, weights: Floats, blocks: int) -> Ints:
    """Return each row's block, cut at quantiles of the score among the rows inside the group."""
    cuts = quantiles(score[inside], weights[inside], np.arange(1, blocks) / blocks)
    # Rows with equal controls have scores that differ by rounding at most, and share a block.
    return np.searchsorted(cuts + 1e-10 * np.std(score[inside]), score)


def t_statistic(
    values: Floats, inside: Bools, block: Ints, weights: Floats, clusters: Ints | None
) -> float:
    """Test that the group's mean equals the others', within blocks weighted by their size.

    With one block and no weights or clusters this is Welch's statistic. Missing values are left
    out, as are blocks with fewer than two rows on either side. NaN if nothing can be compared.
    """
    cell, n_cells = 2 * block + inside, 2 * (int(block.max()) + 1)
    known = ~np.isnan(values)
    rows = np.bincount(cell[known], minlength=n_cells)
    used = known & (rows.reshape(-1, 2).min(axis=1) >= 2)[block]
    if not used.any() or np.ptp(values[used]) == 0:
        return np.nan
    x, cell, w = values[used], cell[used], weights[used]
    x = (x - x.mean()) / x.std()
    mass = np.bincount(cell, w, n_cells)
    share = mass.reshape(-1, 2).sum(axis=1) / mass.sum()
    contrast = np.where(inside[used], 1, -1) * share[cell // 2] * w / mass[cell]
    residual = x - np.bincount(cell, w * x, n_cells)[cell] / mass[cell]
    influence = contrast * residual * np.sqrt(rows[cell] / (rows[cell] - 1))
    if clusters is not None:
        g = int(clusters.max()) + 1
        influence = np.bincount(clusters[used], influence) * np.sqrt(g / (g - 1))
    difference, se = float(contrast @ x), float(np.linalg.norm(influence))
    if se > 1e-10:
        return difference / se
    return 0.0 if abs(difference) < 1e-10 else float(np.copysign(np.inf, difference))
