"""The table of estimands: a new one is a score function and an entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from contbal import scores
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.nuisance.second_stage import Refined, SecondStage
from contbal.nuisance.values import Arms, Nuisance, arm_columns, own_arm


@dataclass(frozen=True)
class Estimand:
    """What an estimand is called, how it is scored and what it needs.

    Attributes
    ----------
    label : str
        Its name in a table's row or column.
    description : str
        Whose effect it is, in words.
    stratum_weight : str
        The weight g(x) of a stratum of the controls, as text.
    score : callable
    regressions : mapping
        For each nuisance that the score reads, the regression of `nuisance.regressions` behind it.
    """

    label: str
    description: str
    stratum_weight: str
    score: Callable[[Sample, Nuisance], scores.Score]
    regressions: Mapping[str, str]
    precision: Callable[[Nuisance], Floats | float] = lambda nuisance: 1.0
    varying_slope: bool = False
    by_arm: bool = False
    descriptions: tuple[str, ...] = ()

    def regressions_for(self, sample: Sample) -> Mapping[str, str]:
        """Return `regressions`, with a column for each arm if the nuisances are by arm."""
        if not self.by_arm:
            return self.regressions
        return {name: name for name in arm_columns(sample, list(self.regressions))}

    def refine(self, stage: SecondStage, nuisance: Nuisance, seed: int) -> Refined:
        """Take one split's predictions through the second stage."""
        if self.by_arm:
            arms = Arms.read(stage.sample, nuisance)
            return stage.of_arms(nuisance, seed, scores.tilt(arms.propensities, arms.variances))
        slope = nuisance["slope"] if self.varying_slope else None
        return stage.of_dose(nuisance, seed, self.precision(nuisance), slope)

    def residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """Return the residuals of the dose or of each arm, as (m, n), and those of the outcome."""
        if not self.by_arm:
            v = sample.treatment - nuisance["treatment_mean"]
            return v[None], sample.outcome - nuisance["outcome_mean"]
        arms, own = Arms.read(sample, nuisance), sample.arm_codes
        inside = own == np.arange(len(sample.arms))[:, None]
        return inside - arms.propensities.T, sample.outcome - own_arm(arms.means, own)


def _inverse(name: str, nuisance: Nuisance) -> Floats:
    return 1 / nuisance[name]


_PRECISION = partial(_inverse, "variance")


def _plain(*names: str) -> dict[str, str]:
    return {name: name for name in ("treatment_mean", "outcome_mean", *names)}


ESTIMANDS = {
    "homoskedastic": Estimand(
        "Homoskedastic",
        "average slope, weighted toward units whose treatment varies most",
        "Var(D|X)",
        scores.homoskedastic,
        _plain(),
    ),
    "covariate": Estimand(
        "Covariate",
        "average slope, weighted toward units with a varied treatment and a precise outcome; "
        "assumes that the noise does not depend on the treatment",
        "Var(D|X)/σ²(X)",
        scores.precision_weighted,
        _plain("response", "variance") | {"outcome_mean": "precise_outcome_mean"},
        _PRECISION,
    ),
    "covariate-robust": Estimand(
        "Covariate-robust",
        "average slope, weighted toward units with a varied treatment and a precise outcome",
        "Var(D|X)/σ²(X)",
        scores.covariate_robust,
        _plain("response", "variance", "treatment_variance", "slope")
        | {"outcome_mean": "precise_outcome_mean", "slope": "precise_slope"},
        _PRECISION,
    ),
    "general": Estimand(
        "General",
        "average slope, weighted toward the units and doses at which the outcome is most precise",
        "E[ω(D−e)²|X]",
        scores.precision_weighted,
        {
            "treatment_mean": "weighted_treatment_mean",
            "outcome_mean": "weighted_outcome_mean",
            "response": "response",
            "variance": "variance_by_dose",
        },
        _PRECISION,
        descriptions=("stratum_weight",),
    ),
    "within": Estimand(
        "Within",
        "average slope, with every unit weighted equally",
        "1",
        scores.within,
        _plain("treatment_variance", "slope"),
        partial(_inverse, "treatment_variance"),
        varying_slope=True,
    ),
    "adaptive": Estimand(
        "Adaptive",
        "average slope, under the most precise weights that the data support, taken as fitted",
        "ω(X)·Var(D|X)",
        scores.adaptive,
        {name: f"adaptive_{name}" for name in ("treatment_mean", "outcome_mean", "variance")},
        _PRECISION,
    ),
}


def _of_arms(sample: Sample, nuisance: Nuisance) -> scores.Score:
    return scores.arm_contrasts(sample, Arms.read(sample, nuisance))


ARM_ESTIMANDS = {
    name: Estimand(name.capitalize(), "", "", _of_arms, {key: key for key in needs}, by_arm=True)
    for name, needs in (
        ("homoskedastic", ("treatment_mean", "response")),
        ("general", ("treatment_mean", "response", "variance")),
    )
}
