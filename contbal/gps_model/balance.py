"""Hirano and Imbens's check that the controls are balanced among rows with a similar score."""

from itertools import pairwise
from typing import Any

import numpy as np

from contbal._arguments import is_whole
from contbal._typing import Bools, Floats, Ints
from contbal.clusters import Clusters
from contbal.exceptions import OptionError
from contbal.formula.sample import Sample
from contbal.gps_model.fit import GPSFit
from contbal.weighted import quantiles


def balance(
    fit: GPSFit, values: Floats, groups: Any, blocks: int
) -> dict[str, dict[str, list[float]]]:
    """Return each column's t statistic in each group of doses, "before" and "after" blocking."""
    sample, weights = fit.sample, fit.sample.row_weights
    tables: dict[str, dict[str, list[float]]] = {"before": {}, "after": {}}
    for label, inside in _dose_groups(sample, groups).items():
        median = quantiles(sample.treatment[inside], weights[inside], np.array([0.5]))
        score = fit.density.functions(median)[0][:, 0] @ fit.loadings
        cuts = np.zeros(sample.n, int), score_blocks(score, inside, weights, blocks)
        for table, block in zip(tables.values(), cuts, strict=True):
            table[label] = [
                t_statistic(x, inside, block, weights, sample.clusters) for x in values.T
            ]
    return tables


def score_blocks(score: Floats, inside: Bools, weights: Floats, blocks: int) -> Ints:
    """Return each row's block, cut at quantiles of the score among the rows inside the group."""
    cuts = quantiles(score[inside], weights[inside], np.arange(1, blocks) / blocks)
    # Rows with equal controls have scores that differ by rounding at most, and share a block.
    return np.searchsorted(cuts + 1e-10 * np.std(score[inside]), score)


def t_statistic(
    values: Floats, inside: Bools, block: Ints, weights: Floats, clusters: Clusters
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
    influence = clusters.among(used).sums(influence) * np.sqrt(clusters.correction)
    difference, se = float(contrast @ x), float(np.linalg.norm(influence))
    if se > 1e-10:
        return difference / se
    return 0.0 if abs(difference) < 1e-10 else float(np.copysign(np.inf, difference))


def _dose_groups(sample: Sample, groups: Any) -> dict[str, Bools]:
    """Return the rows of each group, by its interval."""
    dose = sample.treatment
    if is_whole(groups, 2) and groups <= sample.n // 2:
        shares = np.arange(1, int(groups)) / int(groups)
        # A mass point can swallow several quantiles, and the top one must leave rows above it.
        highest = dose[dose < dose.max()].max()
        cuts = np.minimum(quantiles(dose, sample.row_weights, shares), highest)
    elif np.isscalar(groups) or groups is None:
        raise OptionError(
            f"groups is {groups!r}. Give a whole number from 2 up to half the rows, or a list "
            "of the doses at which to cut."
        )
    else:
        cuts = read_doses(groups, "groups")
    cuts = np.unique(cuts)
    group = np.searchsorted(cuts, dose)
    if np.bincount(group, minlength=len(cuts) + 1).min() < 2:
        raise OptionError(
            "`groups` leaves a group with fewer than two rows. Ask for fewer groups, or cut "
            f"well inside the range of the dose, {dose.min():g} to {dose.max():g}."
        )
    ends = pairwise(_distinct_texts([dose.min(), *cuts, dose.max()]))
    return {f"{'(' if j else '['}{a}, {b}]": group == j for j, (a, b) in enumerate(ends)}


def read_doses(doses: Any, what: str) -> Floats:
    """Return one dose or a list of them as a new array."""
    try:
        values = np.array(doses, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise OptionError(f"`{what}` must be a list of finite doses, such as [10, 50, 100].")
    return values


def _distinct_texts(values: list[float]) -> list[str]:
    """Write numbers with four digits, or as many more as tell them apart."""
    for digits in range(4, 18):
        texts = [f"{value:.{digits}g}" for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts
