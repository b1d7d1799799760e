"""Split rows into folds, whole clusters at a time, and each fold's training rows again."""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Ints
from contbal.formula.sample import Sample
from contbal.learners.features import Rows

# A treatment with at most this many values is spread evenly over the folds.
_FEW_VALUES = 10
# A fold's training rows are split again, to give each an out-of-sample prediction.
_INNER_FOLDS = 3
# The default learner trains on at most this many times √n rows, or so many for each control.
_ROWS_PER_ROOT_ROW, _ROWS_PER_CONTROL, _FEWEST_THINNED = 38, 100, 12_000


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of one split: the split's labels, the label held out, and a seed of its own."""

    labels: Ints
    held_out: int
    seed: int


def default_repeats(n: int) -> int:
    """Return the number of splits: ten up to 1,000 rows, falling to one above 5,000 or so."""
    return int(np.clip(10_000 // n, 1, 10))


def strata(sample: Sample) -> Ints | None:
    """Return codes for a treatment with few values, so that no fold misses one of them."""
    if not sample.arms and len(np.unique(sample.treatment[:1000])) > _FEW_VALUES:
        return None
    values, first, codes = np.unique(sample.treatment, return_index=True, return_inverse=True)
    if not sample.arms and len(values) > _FEW_VALUES:
        return None
    # Numbered by first appearance, so that recoding the treatment leaves the folds as they are.
    return np.argsort(np.argsort(first))[codes]


def split_rows(sample: Sample, fold: Fold, *, thin: bool) -> Rows:
    """Return a fold's test rows and its training rows, the latter divided for inner validation.

    With `thin`, a very large training set is sampled. The nuisances' errors enter the estimate as
    a product, which at that size is already far below the standard error.
    """
    rng = np.random.default_rng(fold.seed)
    held_out = fold.labels == fold.held_out
    train: Ints = np.flatnonzero(~held_out)
    keep = max(
        int(_ROWS_PER_ROOT_ROW * np.sqrt(sample.n)),
        _ROWS_PER_CONTROL * sample.controls.shape[1],
        _FEWEST_THINNED,
    )
    if thin:
        train = sample.effects.subsample(train, keep, rng)
    by_value = strata(sample)
    of_train = None if by_value is None else by_value[train]
    inner = sample.clusters.among(train).folds(_INNER_FOLDS, rng, of_train)
    order = np.argsort(inner, kind="stable")
    ends = np.cumsum(np.bincount(inner))
    return Rows(
        train=train[order],
        test=np.flatnonzero(held_out),
        inner=tuple(slice(int(a), int(b)) for a, b in zip([0, *ends], ends, strict=False)),
        clusters=sample.clusters.among(train[order]),
    )
