"""Slopes by range of the dose: where to cut, each range's sample, and their joint covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from contbal import inference
from contbal._arguments import is_whole
from contbal._typing import Floats, Ints
from contbal.checks.evidence import Finding
from contbal.curves.doses import read_numbers, written
from contbal.exceptions import DataError, DataWarning, OptionError
from contbal.fitting import CrossFit
from contbal.formula import Sample
from contbal.formula.checks import check_not_determined
from contbal.formula.design import Design
from contbal.formula.groups import MIN_CLUSTERS
from contbal.inference import Estimate
from contbal.weighted import quantiles

_FEWEST_ROWS, _MOST_RANGES = 30, 50
# A range's slope rests on the rows that differ from its commonest dose.
_FEWEST_DIFFERING = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranges:
    """One estimand's fit in each range of the dose. A dose on an edge is in the lower range.

    Attributes
    ----------
    edges : ndarray
        The least dose, the cuts, and the greatest dose.
    """

    sample: Sample
    edges: Floats
    fits: tuple[CrossFit, ...]
    estimate: Estimate
    notes: tuple[str, ...]


def read_edges(sample: Sample, cuts: Any) -> tuple[Floats, list[Finding]]:
    """Return the edges of the ranges, given the inner ones or a number of quantile groups."""
    dose, found = sample.treatment, []
    if isinstance(cuts, Integral):
        if not (is_whole(cuts, 2) and int(cuts) <= _MOST_RANGES):
            raise OptionError(
                f"cuts is {cuts!r}. Give a number of groups from 2 to {_MOST_RANGES}, or the doses "
                f"to cut at as a list, such as [{cuts!r}]."
            )
        shares = np.arange(1, int(cuts)) / int(cuts)
        inner = quantiles(dose, sample.row_weights, shares)
        values = np.unique(dose)
        if np.diff([0, *np.searchsorted(values, inner, "right"), len(values)]).min() < 2:
            inner = quantiles(values, np.ones(len(values)), shares)
            text = (
                f"Many rows share one value of {sample.treatment_name!r}, so the ranges hold equal "
                "numbers of distinct values, not of rows. For others, give the cuts as a list."
            )
            found.append(Finding(text, DataWarning))
    else:
        inner = read_numbers(cuts, "cuts", most=_MOST_RANGES - 1)
    edges = np.r_[dose.min(), np.unique(inner), dose.max()]
    if outside := [cut for cut in inner if not edges[0] <= cut < edges[-1]]:
        raise OptionError(
            f"the cut {outside[0]:g} leaves a range with no rows, since {sample.treatment_name!r} "
            f"runs from {edges[0]:g} to {edges[-1]:g}. Give only the inner edges."
        )
    for name, rows in zip(names(edges), rows_of(sample, edges), strict=True):
        _check_range(f"the range {name} of {sample.treatment_name!r}", dose[rows])
    return edges, found


def names(edges: Floats) -> list[str]:
    """Write each range as an interval, with a square bracket at each edge that it holds."""
    ends = pairwise(written(edges))
    return [f"{'(' if j else '['}{low}, {high}]" for j, (low, high) in enumerate(ends)]


def rows_of(sample: Sample, edges: Floats) -> list[Ints]:
    """Return each range's rows."""
    position = np.searchsorted(edges[1:-1], sample.treatment)
    return [np.flatnonzero(position == j) for j in range(len(edges) - 1)]


def subsample(sample: Sample, rows: Ints) -> Sample:
    """Return the sample of one range."""
    part = sample.among(rows)
    fewest = min((way.count for way in part.clusters.ways if way), default=MIN_CLUSTERS)
    if fewest < 2:
        raise DataError("all of its rows lie in one cluster. Use wider ranges.")
    few = fewest < MIN_CLUSTERS <= min(way.count for way in sample.clusters.ways)
    said = (
        (f"This range has only {fewest} clusters, so its interval may be too short.",)
        if few
        else ()
    )
    controls = Design(part.controls, sample.control_names, sample.control_terms)
    check_not_determined(
        {f"the treatment {sample.treatment_name!r}": sample.treatment[rows]}, controls
    )
    return replace(
        part,
        dropped=(*sample.dropped, ("dose in another range", sample.n - len(rows))),
        notes=(*sample.notes, *said),
        cautions=(*sample.cautions, *said),
    )


def join(sample: Sample, edges: Floats, fits: Sequence[CrossFit]) -> Estimate:
    """Return the slopes together. Ranges share no rows, but they may share clusters."""
    params = np.concatenate([fit.estimate.params for fit in fits])
    se = np.concatenate([fit.estimate.se for fit in fits])
    if not sample.clusters:
        return Estimate(params, np.diag(se**2))
    influence = np.zeros((sample.n, len(fits)))
    for column, rows, fit in zip(influence.T, rows_of(sample, edges), fits, strict=True):
        column[rows] = fit.estimand.influence(fit.sample, fit.scores)[:, 0]
    pooled = inference.from_influence(params, influence, sample)
    scale = se / np.where(pooled.se > 0, pooled.se, np.inf)
    df = min(fit.estimate.df or 0 for fit in fits)
    return Estimate(params, pooled.cov * np.outer(scale, scale), df)


def _check_range(what: str, doses: Floats) -> None:
    counts = np.unique(doses, return_counts=True)[1]
    if len(counts) == 1:
        raise DataError(
            f"{what} holds only the value {doses[0]:g}, so it has no slope. A dose on a cut "
            "belongs to the lower range. Widen the range, or compare doses with cb.overlap."
        )
    if len(doses) < _FEWEST_ROWS:
        raise DataError(
            f"{what} has {len(doses)} rows, too few for a slope: it needs {_FEWEST_ROWS}. Use "
            "fewer or wider ranges."
        )
    if (differing := len(doses) - counts.max()) < _FEWEST_DIFFERING:
        raise DataError(
            f"{what} has only {differing} rows that differ from its commonest value, too few for a "
            f"slope: it needs {_FEWEST_DIFFERING}. Widen the range."
        )
