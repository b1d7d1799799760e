"""What the nuisance stage hands on: out-of-fold predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.formula.sample import Sample
from contbal.weighted import coefficient_of

NUISANCE_NAMES = (
    "treatment_mean",
    "outcome_mean",
    "response",
    "variance",
    "treatment_variance",
    "slope",
)


@dataclass(frozen=True)
class Inflation:
    """The variances of three kinds of residual, over those that they stand for.

    The second stage enlarges the residuals so that the scores allow for its degrees of freedom.
    Each fitted variance is enlarged with its residuals.
    """

    treatment: float = 1.0
    outcome: float = 1.0
    response: float = 1.0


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
    widening : float
        A factor on the standard error, for errors of the default learner that no score shows.
    inflation : Inflation
        How far the residuals were enlarged.
    """

    predictions: Mapping[str, Floats]
    folds: Ints
    floored: Mapping[str, Bools] = field(default_factory=dict)
    members: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    widening: float = 1.0
    inflation: Inflation = Inflation()

    def __post_init__(self) -> None:
        arrays: list[np.ndarray] = [self.folds, *self.predictions.values(), *self.floored.values()]
        for array in arrays:
            array.flags.writeable = False

    def __getitem__(self, name: str) -> Floats:
        return self.predictions[name]

    def __contains__(self, name: str) -> bool:
        return name in self.predictions

    def replacing(self, predictions: Mapping[str, Floats]) -> "Nuisance":
        """Return a copy with other values for some of the predictions."""
        return replace(self, predictions={**self.predictions, **predictions})

    def among(self, kept: Bools) -> "Nuisance":
        """Return the predictions of some of the rows."""
        predictions = {name: values[kept] for name, values in self.predictions.items()}
        floored = {name: values[kept] for name, values in self.floored.items()}
        folds = np.unique(self.folds[kept], return_inverse=True)[1]
        return replace(self, predictions=predictions, folds=folds, floored=floored)

    def true_to_size(self, sample: Sample) -> "Nuisance":
        """Return the predictions with their `inflation` undone, to judge and not to score."""
        if (by := self.inflation) == Inflation():
            return self
        y, responses = sample.outcome, self.columns_of("response")
        new = {name: self[name] / by.response for name in self.columns_of("variance")}
        new |= {name: self[name] / by.treatment for name in self.columns_of("treatment_variance")}
        if responses:
            means = np.column_stack([self[name] for name in responses])
            r = y - (own_arm(means, sample.arm_codes) if len(responses) > 1 else means[:, 0])
            new |= {name: self[name] + r * (1 - by.response**-0.5) for name in responses}
        if "outcome_mean" in self:
            v, u = sample.treatment - self["treatment_mean"], y - self["outcome_mean"]
            weights = sample.row_weights / self.predictions.get("variance", 1.0)
            effect = self.predictions.get("slope", coefficient_of(u, v, weights)) * v
            new["treatment_mean"] = sample.treatment - v / by.treatment**0.5
            new["outcome_mean"] = y - effect / by.treatment**0.5 - (u - effect) / by.outcome**0.5
        return replace(self.replacing(new), inflation=Inflation())

    def columns_of(self, nuisance: str) -> list[str]:
        """Return the names of a nuisance's predictions: its own, or one for each arm."""
        return [name for name in self.predictions if nuisance_of(name) == nuisance]

    def updated(self, other: "Nuisance") -> "Nuisance":
        """Return these predictions, with another fit's in place of those that it has."""
        return replace(
            self.replacing(other.predictions),
            floored={**self.floored, **other.floored},
            members={**self.members, **other.members},
        )


@dataclass(frozen=True, eq=False)
class Noise:
    """Each row's residual Y − μ, its fitted variance, and whether that sits on the floor."""

    residuals: Floats
    variance: Floats
    on_floor: Bools


@dataclass(frozen=True, eq=False)
class Arms:
    """Each arm's propensity, mean and variance, as (n, J). Homoskedasticity has no variances."""

    propensities: Floats
    means: Floats
    variances: Floats | None = None
    # The rows whose own arm's variance sits on its floor.
    on_floor: Bools | bool = False

    @property
    def variances_or_ones(self) -> Floats:
        """The variances, which under homoskedasticity are ones."""
        return np.ones_like(self.propensities) if self.variances is None else self.variances

    @property
    def tilt(self) -> Floats:
        """The weight h of each row's stratum."""
        return tilt(self.propensities, self.variances)

    @classmethod
    def read(cls, sample: Sample, nuisance: Nuisance) -> "Arms":
        """Gather one split's columns."""

        def matrix(name: str) -> Floats:
            return np.column_stack([nuisance[arm_column(name, arm)] for arm in sample.arms])

        general = arm_column("variance", sample.arms[0]) in nuisance
        variances = matrix("variance") if general else None
        return cls(
            matrix("treatment_mean"), matrix("response"), variances, _on_own_floor(sample, nuisance)
        )


def tilt(propensities: Floats, variances: Floats | None = None) -> Floats:
    """Return h = 1 / Σ(σ_j² / e_j), the weight of a stratum of the controls."""
    return 1 / np.sum((1 if variances is None else variances) / propensities, axis=1)


def nuisance_of(column: str) -> str:
    """Return the nuisance that a column of predictions holds, of any arm."""
    return column.partition("[")[0]


def arm_column(nuisance: str, arm: str) -> str:
    """Return the name of one arm's predictions of a nuisance."""
    return f"{nuisance}[{arm}]"


def arm_columns(sample: Sample, nuisances: Sequence[str]) -> dict[str, str]:
    """Return each arm's column of each nuisance, with that nuisance."""
    return {arm_column(name, arm): name for name in nuisances for arm in sample.arms}


def own_arm(values: Floats, arm: Ints) -> Floats:
    """Return each row's entry for its own arm, from an (n, J) array."""
    return values[np.arange(len(arm)), arm]


def _on_own_floor(sample: Sample, nuisance: Nuisance) -> Bools:
    """Return the rows whose own arm's variance sits on its floor."""
    floored = np.zeros(sample.n, dtype=bool)
    for j, arm in enumerate(sample.arms):
        on_floor = nuisance.floored.get(arm_column("variance", arm), False)
        floored |= (sample.treatment == j) & on_floor
    return floored
