"""Turn the options `folds` and `repeats` into splits that leave enough rows to learn from."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from contbal._arguments import is_whole
from contbal._typing import Ints
from contbal.exceptions import DataError, OptionError
from contbal.formula import Sample, Source
from contbal.formula.memory import check_count
from contbal.nuisance import folds as folding
from contbal.nuisance.crossfit import Split

_FEWEST_TRAINING_ROWS = 8
_FEWEST_OF_AN_ARM = 5
_MOST_REPEATS = 10_000


def read_splits(
    sample: Sample, source: Source, folds: Any, repeats: Any, seed: int, *, once: bool = False
) -> list[Split]:
    """Return the splits. `once` makes one the default, as suits the user's own predictions."""
    automatic = isinstance(repeats, str) and repeats == "auto"
    if not (automatic or is_whole(repeats, 1)):
        raise OptionError(f'repeats is {repeats!r}. Give a positive whole number, or "auto".')
    rng = np.random.default_rng(seed)
    if isinstance(folds, Sized) and not isinstance(folds, str):
        if not automatic and repeats != 1:
            raise OptionError(
                f"repeats={repeats} needs random splits, but `folds` fixes one. Leave `repeats` "
                "out, or give `folds` as a number."
            )
        return [Split(_own_folds(sample, source, folds), int(rng.integers(2**31)))]
    if not is_whole(folds, 2):
        raise OptionError(
            f"folds is {folds!r}. Give a whole number from 2 up, or one fold label per row."
        )
    _check_enough(sample, folds)
    if automatic:
        repeats = 1 if once else folding.default_repeats(sample.n)
    # A fold label and two predictions for each row, the latter held twice while they are gathered.
    check_count("repeats", repeats, most=_MOST_REPEATS, bytes_each=36 * sample.n)
    strata = folding.strata(sample)
    splits = []
    for _ in range(repeats):
        labels = sample.clusters.folds(folds, rng, strata)
        _check_training_rows(sample, labels)
        splits.append(Split(labels, int(rng.integers(2**31))))
    return splits


def check_arm_sizes(sample: Sample) -> None:
    """Refuse an arm that is too small for any folds."""
    counts = np.bincount(sample.arm_codes)
    if counts.min() <= _FEWEST_OF_AN_ARM:
        raise _too_small(sample, int(counts.argmin()), "Merge it with another arm, or drop it.")


def check_arms_in_folds(sample: Sample, splits: Sequence[Split]) -> None:
    """Refuse folds that leave too little of an arm to learn from."""
    arm, n_arms = sample.arm_codes, len(sample.arms)
    for split in splits:
        held_out = np.zeros((int(split.labels.max()) + 1, n_arms), dtype=int)
        np.add.at(held_out, (split.labels, arm), 1)
        left = held_out.sum(axis=0) - held_out.max(axis=0)
        if left.min() < _FEWEST_OF_AN_ARM:
            remedy = (
                f"One fold leaves {left.min()}. Use more folds, or folds that spread the arm more "
                "evenly; or else merge it with another arm, or drop it."
            )
            raise _too_small(sample, int(left.argmin()), remedy)


def _too_small(sample: Sample, j: int, remedy: str) -> DataError:
    inside = sample.treatment == j
    size = f"rows: {inside.sum():,}"
    if sample.clusters:
        size += f"; clusters: {sample.clusters.among(inside).count:,}"
    return DataError(
        f"the arm {sample.arms[j]!r} of {sample.treatment_name!r} is too small to cross-fit "
        f"({size}). Every fold must leave {_FEWEST_OF_AN_ARM} of its rows to learn from. " + remedy
    )


def _own_folds(sample: Sample, source: Source, folds: Any) -> Ints:
    if isinstance(folds, list | tuple) and any(
        np.iterable(f) and not isinstance(f, str) for f in folds[:1]
    ):
        raise OptionError(
            "`folds` takes one label per row, not pairs of training and test rows. Make an array "
            "that holds k at the rows of the k-th test set."
        )
    aligned = source.align(folds, "folds")
    if aligned.ndim != 1:
        raise OptionError("`folds` must have one label per row. Pass a single column.")
    labels, values = pd.factorize(aligned)
    if (labels < 0).any() or len(values) < 2:
        raise OptionError("`folds` must give every row a label, and use at least two labels.")
    if not sample.clusters.lie_within(labels):
        raise OptionError(
            "`folds` splits a cluster, whose rows would then help to predict each other. Give "
            "each cluster one label, or give `folds` as a number."
        )
    _check_training_rows(sample, labels)
    return labels.astype(np.int32)


def _check_enough(sample: Sample, folds: int) -> None:
    units, count = sample.clusters.noun, sample.clusters.count
    if count < folds:
        raise DataError(
            f"there are {count} {units}, too few for {folds} folds. Use fewer folds, or more "
            f"{units}."
        )


def _check_training_rows(sample: Sample, labels: Ints) -> None:
    fewest = sample.n - int(np.bincount(labels).max())
    if fewest < _FEWEST_TRAINING_ROWS:
        raise DataError(
            f"too few rows for the folds: of {sample.n} rows, one fold leaves {fewest} to learn "
            f"from, and it needs {_FEWEST_TRAINING_ROWS}. Use more rows, or more even folds."
        )
    for values, name in (
        (sample.treatment, sample.treatment_name),
        (sample.outcome, sample.outcome_name),
    ):
        # All rows outside one fold agree only if those that differ from one of them lie inside it.
        for row in (0, int(np.argmax(labels != labels[0]))):
            differing = labels[values != values[row]]
            if differing.size and differing.min() == differing.max() != labels[row]:
                raise DataError(
                    f"{name!r} differs from its usual value in only {differing.size} rows, all in "
                    "one fold, so the other folds can't learn about it. More rows or clusters "
                    "with other values are needed."
                )
