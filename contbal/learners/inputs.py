"""The controls and targets that the second stage learns its functions from.

All are rounded, so that a change of units leaves every bit of what is learned as it is.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from contbal._typing import Floats, Ints
from contbal.learners.columns import CLIP_LIMIT, Column

# A search can't tell chance from signal with fewer rows to each control.
ROWS_PER_INPUT = 25
# A control that correlates less with its normal scores is skewed. A uniform one has 0.977.
_NEARLY_NORMAL = 0.965
# Inputs stop at this many SDs. An index needs its long tails, but not a wild outlier.
_FARTHEST = 12

# Each row's bin of a control, and each bin's value.
Input = tuple[Ints, Floats]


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
        left = _residuals(raw, within(linear))
        trends, left = raw - left, standardized(left) if detrend else raw
        left[-1] = standardized(_residuals(left[-1:], left[:-1]))
        left = np.clip(left, -CLIP_LIMIT, CLIP_LIMIT)
        left -= left.mean(axis=1, keepdims=True)
        return Targets(rows, np.rint(left * 64) / 64, np.rint(trends * 64) / 64, relevance)


def on_both_scales(columns: Sequence[Column]) -> tuple[list[Input], list[Input]]:
    """Return the controls with any skewed one as its normal scores, and then all as they are.

    An index of incomes may add up the dollars or their logs, and is curved on the other scale.
    Without a skewed control the first list is empty.
    """
    plain = [_rounded(column.bins, column.levels) for column in columns]
    skewed = {}
    for j, column in enumerate(columns):
        scores = _rounded(column.bins, ndtri(np.cumsum(column.shares) - column.shares / 2))
        if np.float32(column.shares @ (column.levels * scores[1])) < _NEARLY_NORMAL:
            skewed[j] = scores
    return [skewed.get(j, of) for j, of in enumerate(plain) if skewed], plain


def squared(plain: Input) -> Input:
    """Return an input's square."""
    return _rounded(plain[0], plain[1] ** 2)


def standardized(values: Floats) -> Floats:
    """Return each row's z-scores, or zeros if it does not vary."""
    centred = values - values.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    rounding = 1e3 * np.finfo(values.dtype).eps * np.abs(values).max(axis=1, keepdims=True)
    return centred / np.where(spread > rounding, spread, np.inf)


def _residuals(targets: Floats, predictors: Floats) -> Floats:
    x, targets = standardized(predictors), targets - targets.mean(axis=1, keepdims=True)
    gram = x @ x.T + 1e-6 * np.eye(len(x))
    residuals = targets - np.linalg.solve(gram, x @ targets.T).T @ x
    return residuals * (residuals.std(axis=1) > 1e-6 * targets.std(axis=1))[:, None]


def _rounded(bins: Ints, table: Floats) -> Input:
    shares = np.bincount(bins) / len(bins)
    table = table - shares @ table
    z = np.clip(table / (np.sqrt(shares @ table**2) or 1.0), -_FARTHEST, _FARTHEST)
    return bins, (np.rint(z * 1024) / 1024).astype(np.float32)
