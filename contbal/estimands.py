"""The table of estimands: a new one is a score function and an entry here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from contbal import scores
from contbal.formula.sample import Sample
from contbal.nuisance.values import Nuisance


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
        _plain("response") | {"variance": "variance_free_of_dose"},
    ),
    "covariate-robust": Estimand(
        "Covariate-robust",
        "average slope, weighted toward units with a varied treatment and a precise outcome",
        "Var(D|X)/σ²(X)",
        scores.covariate_robust,
        _plain("response", "variance", "treatment_variance", "slope"),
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
    ),
    "within": Estimand(
        "Within",
        "average slope, with every unit weighted equally",
        "1",
        scores.within,
        _plain("treatment_variance", "slope"),
    ),
}
