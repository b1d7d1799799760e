"""What the nuisance stage hands on: out-of-fold predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from contbal._typing import Bools, Floats, Ints

NUISANCE_NAMES = (
    "treatment_mean",
    "outcome_mean",
    "response",
    "variance",
    "treatment_variance",
    "slope",
)


@dataclass(frozen=True, eq=False)
class Nuisance:
    """One split's out-of-fold predictions for one estimand, by nuisance name.

    Attributes
    ----------
    predictions : mapping of str to ndarray
        One row per row of the sample. Variances have their floor applied.
    folds : ndarray
        Each row's fold, from 0.
    floored : mapping of str to ndarray of bool
        For each variance, the rows that sit on its floor.
    members : mapping of str to mapping
        For each nuisance that a stack fitted, its members' weights, averaged over folds.
    """

    predictions: Mapping[str, Floats]
    folds: Ints
    floored: Mapping[str, Bools] = field(default_factory=dict)
    members: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        arrays: list[np.ndarray] = [self.folds, *self.predictions.values(), *self.floored.values()]
        for array in arrays:
            array.flags.writeable = False

    def __getitem__(self, name: str) -> Floats:
        return self.predictions[name]

    def __contains__(self, name: str) -> bool:
        return name in self.predictions
