"""Check the options of a cross-fitted model, and turn them into splits and predictions."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Floats, Ints, Seed
from contbal.exceptions import DataError, OptionError, check_choice, did_you_mean
from contbal.formula import Sample, Source
from contbal.nuisance import folds as folding
from contbal.nuisance.crossfit import Split

_FEWEST_TRAINING_ROWS = 8


def refuse_unknown(given: Mapping[str, Any], known: Iterable[str]) -> None:
    """Name a misspelt option, with the nearest real one."""
    known = list(known)
    for name in (name for name in given if name not in known):
        hint = did_you_mean(name, known)
        if name in ("weights", "cluster", "missing", "cov_type", "groups"):
            hint = " Give `weights`, `cluster` and `missing` to the model, not to its fit."
        elif name in ("seed", "random_state"):
            hint = " Did you mean 'rng'?"
        raise UnknownOption(f"there is no option {name!r}.{hint} Choose from {', '.join(known)}.")


class UnknownOption(OptionError, TypeError):
    """Also a TypeError, as Python's own would be."""


def read_seed(rng: Seed) -> int:
    """Return a seed that the summary can show and that gives the same fit again."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**31))
    if not is_whole(rng, 0):
        raise OptionError(
            f"rng is {rng!r}. Give a whole number from 0 up, or a numpy.random.Generator."
        )
    return int(rng)


def read_floor(variance_floor: Any) -> float | None:
    """Return the floor of the outcome's variance, or None for the default."""
    if variance_floor is None:
        return None
    if not (isinstance(variance_floor, Real) and 0 < float(variance_floor) < np.inf):
        raise OptionError(
            f"variance_floor is {variance_floor!r}. Give a positive number in squared units of "
            "the outcome, or None for the default."
        )
    return float(variance_floor)


def read_splits(
    sample: Sample, source: Source, folds: Any, repeats: Any, seed: int, *, once: bool = False
) -> list[Split]:
    """Return the splits. `once` makes one the default, as suits the user's own predictions."""
    automatic = isinstance(repeats, str) and repeats == "auto"
    if not (automatic or is_whole(repeats, 1)):
        raise OptionError(f'repeats is {repeats!r}. Give a positive whole number, or "auto".')
    rng = np.random.default_rng(seed)
    if np.ndim(folds) > 0:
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
    strata = folding.strata(sample)
    splits = []
    for _ in range(repeats):
        labels = folding.assign(sample.n, folds, rng, sample.clusters, strata)
        _check_training_rows(sample, labels)
        splits.append(Split(labels, int(rng.integers(2**31))))
    return splits


def read_predictions(source: Source, nuisance: Any, names: Iterable[str]) -> dict[str, Floats]:
    """Return the user's own predictions on the rows used, by nuisance name."""
    if nuisance is None:
        return {}
    if not isinstance(nuisance, pd.DataFrame | Mapping):
        raise OptionError(
            "`nuisance` must be a DataFrame with a column for each nuisance that you predict, "
            f"not {type(nuisance).__name__}."
        )
    predictions = {}
    for name in nuisance:
        if name == "fold":
            continue
        what = f"nuisance[{check_choice(name, names, 'nuisance')!r}]"
        aligned = source.align(nuisance[name], what)
        try:
            values = pd.Series(aligned).to_numpy(dtype=float, na_value=np.nan, copy=True)
        except (TypeError, ValueError) as error:
            raise DataError(f"{what} must be one column of numbers ({error}).") from None
        if bad := int(np.sum(~np.isfinite(values))):
            raise DataError(
                f"{what} is missing or infinite in {bad:,} of the rows used. Give a prediction "
                "for each, or leave the column out to have it fitted."
            )
        predictions[name] = values
    return predictions


def is_whole(value: Any, least: int) -> bool:
    """Say whether `value` is a whole number from `least` up."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def _own_folds(sample: Sample, source: Source, folds: Any) -> Ints:
    aligned = source.align(folds, "folds")
    if aligned.ndim != 1:
        raise OptionError("`folds` must have one label per row. Pass a single column.")
    labels, values = pd.factorize(aligned)
    if (labels < 0).any() or len(values) < 2:
        raise OptionError("`folds` must give every row a label, and use at least two labels.")
    if sample.clusters is not None and (
        len(np.unique(sample.clusters.astype(np.int64) * len(values) + labels)) != sample.n_clusters
    ):
        raise OptionError(
            "`folds` splits a cluster, whose rows would then help to predict each other. Give "
            "each cluster one label, or give `folds` as a number."
        )
    _check_training_rows(sample, labels)
    return labels.astype(np.int32)


def _check_enough(sample: Sample, folds: int) -> None:
    units, count = (
        ("rows", sample.n) if sample.n_clusters is None else ("clusters", sample.n_clusters)
    )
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
