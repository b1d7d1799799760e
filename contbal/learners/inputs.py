"""The controls and targets that the second stage learns its functions from.

All are rounded, so that a change of units leaves every bit of what is learned as it is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from contbal._typing import Floats, Ints
from contbal.learners.columns import CLIP_LIMIT, Column
from contbal.learners.surfaces import Axis
from contbal.learners.variables import Input, look_up

# A search can't tell chance from signal with fewer rows to each control.
ROWS_PER_INPUT = 25
# No more inputs may act together in any way.
MOST_INPUTS = 40
# The rows that metrics and regimes are learned on.
ROWS_TO_LEARN = 7000
# A control that correlates less with its normal scores is skewed. A uniform one has 0.977.
_NEARLY_NORMAL = 0.965
# Inputs stop at this many SDs. An index needs its long tails, but not a wild outlier.
_FARTHEST = 12
# Two controls with this correlation move together. So many such pairs are looked at.
_CLOSE, _MOST_GAPS = 0.7, 40


class Targets(NamedTuple):
    """The doses and the outcome on some rows, standardised and uncorrelated.

    Attributes
    ----------
    values, trends : ndarray of shape (m, rows)
        The targets, and their linear fits.
    relevance : ndarray of shape (p,)
        The χ² of each control and its square with the targets, before any trend is removed.
    """

    rows: Ints
    values: Floats
    trends: Floats
    relevance: Floats

    def without(self, functions: Floats) -> "Targets":
        """Return the targets less their fit on some (k, rows) functions."""
        left = standardized(_residuals(self.values, functions.astype(float)))
        return self._replace(values=_coarse(_uncorrelated(left)))


class Subsample(NamedTuple):
    """Some rows, with their doses and outcome. `within` has removed any fixed effects."""

    rows: Ints
    doses: Floats
    outcome: Floats
    within: Callable[[Floats], Floats]
    detrend: bool

    def targets(self, z: Floats) -> Targets:
        """Return the targets, given the (p, rows) controls whose linear fit is the trend."""
        (p, n), (rows, doses, outcome, within, detrend) = z.shape, self
        raw = standardized(np.vstack([doses, _residuals(outcome[None], doses)]))
        tame = np.clip(z, -CLIP_LIMIT, CLIP_LIMIT)
        scores = np.hstack([standardized(x) @ raw.T for x in (tame, tame**2)])
        relevance = (np.sum(scores**2, axis=1) / n).astype(np.float32)
        linear = z if p < n / 4 else z[np.argsort(-relevance, kind="stable")[: n // ROWS_PER_INPUT]]
        left = _detrended(raw, within(linear), p)
        trends, left = raw - left, standardized(left) if detrend else raw
        left = np.clip(_uncorrelated(left), -CLIP_LIMIT, CLIP_LIMIT)
        left -= left.mean(axis=1, keepdims=True)
        return Targets(rows, _coarse(left), _coarse(trends), relevance)


def on_both_scales(columns: Sequence[Column]) -> tuple[list[Input], list[Input]]:
    """Return the controls as they are, and with no skew.

    An index of incomes may add up the dollars or their logs, and is curved on the other scale.
    An input that is not skewed is the same object in both lists.
    """
    plain = [_rounded(column.bins, column.levels, column.shares) for column in columns]
    return plain, [*map(_unskewed, plain)]


def with_gaps(
    plain: list[Input], scores: list[Input], rows: Ints
) -> tuple[list[Input], list[Input]]:
    """Add to the controls on both scales the gaps between those that move together on some rows."""
    skewed = [of for of, other in zip(plain, scores, strict=True) if of is not other]
    gaps = _gaps(scores, rows) + _gaps(skewed, rows)
    return plain + gaps, [*scores, *map(_unskewed, gaps)]


def squared(plain: Input) -> Input:
    """Return an input's square."""
    return _rounded(plain.bins, plain.values**2, plain.shares)


def standardized(values: Floats) -> Floats:
    """Return each row's z-scores, or zeros if it does not vary."""
    centred = values - values.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    rounding = 1e3 * np.finfo(values.dtype).eps * np.abs(values).max(axis=1, keepdims=True)
    return centred / np.where(spread > rounding, spread, np.inf)


def _unskewed(plain: Input) -> Input:
    """Return a skewed input's normal scores, and any other input itself."""
    scores = _rounded(plain.bins, ndtri(np.cumsum(plain.shares) - plain.shares / 2), plain.shares)
    return scores if plain.shares @ (plain.values * scores.values) < _NEARLY_NORMAL else plain


def _gaps(inputs: list[Input], rows: Ints) -> list[Input]:
    """Return the differences between inputs that move together on some rows.

    A change in earnings is so small beside their level that no function of the levels shows it.
    The pairs form a tree, so no gap is a sum of others.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    if len(varied := [of for of in inputs if len(of.values) > 2]) < 2:
        return []
    z = standardized(look_up(varied, rows).astype(float))
    correlations = (z @ z.T / len(rows)).astype(np.float32)
    close = np.triu(np.abs(correlations) > _CLOSE, 1)
    tree, found = minimum_spanning_tree(close * (2 - np.abs(correlations))).tocoo(), []
    for k in np.argsort(tree.data, kind="stable")[:_MOST_GAPS]:
        i, j = tree.row[k], tree.col[k]
        first, second = look_up([varied[i], varied[j]], slice(None))
        if np.ptp(gap := first - np.sign(correlations[i, j]) * second):
            counts = np.bincount(bins := Axis.of_values(gap).bins)
            found.append(_rounded(bins, np.bincount(bins, gap) / counts, counts / len(bins)))
    return found


def _residuals(targets: Floats, predictors: Floats) -> Floats:
    x, targets = standardized(predictors), targets - targets.mean(axis=1, keepdims=True)
    gram = x @ x.T + 1e-6 * np.eye(len(x))
    return _less(targets, np.linalg.solve(gram, x @ targets.T).T @ x)


def _detrended(targets: Floats, predictors: Floats, p: int) -> Floats:
    """Return standardised targets less a linear fit in some of p controls.

    Slopes that could be chance are shrunk together, as James and Stein do. Plain least squares
    would fit part of a shape by idle controls, and leave that as a trend for a metric to find.
    """
    x, (k, n) = standardized(predictors), predictors.shape
    gram, moments = x @ x.T + 1e-6 * np.eye(k), x @ targets.T
    inverse = np.linalg.inv(gram)
    slopes = inverse @ moments
    noise = np.sum((targets - slopes.T @ x) ** 2, axis=1) / (n - k)
    large = (slopes**2 > 2 * np.log(p) * np.outer(inverse.diagonal(), noise)).any(axis=1)
    small = slopes.copy()
    small[large] -= np.linalg.solve(gram[np.ix_(large, large)], moments[large])
    explained = np.sum(small * (gram @ small), axis=0)
    by_chance = np.minimum(np.sum(~large) * noise / (explained + 1e-12), 1)
    return _less(targets, (slopes - by_chance * small).T @ x)


def _less(targets: Floats, fit: Floats) -> Floats:
    """Return what a fit leaves, or zeros where that is only rounding."""
    residuals = targets - fit
    return residuals * (residuals.std(axis=1) > 1e-6 * targets.std(axis=1))[:, None]


def _uncorrelated(targets: Floats) -> Floats:
    """Take the standardised doses out of the outcome.

    A search would else chase the noise that they share, and taking that out is a bias.
    """
    return np.vstack([targets[:-1], standardized(_residuals(targets[-1:], targets[:-1]))])


def _coarse(targets: Floats) -> Floats:
    return np.rint(targets * 64) / 64


def _rounded(bins: Ints, table: Floats, shares: Floats) -> Input:
    table = table - shares @ table
    z = np.clip(table / (np.sqrt(shares @ table**2) or 1.0), -_FARTHEST, _FARTHEST)
    return Input(bins, (np.rint(z * 1024) / 1024).astype(np.float32), shares)
