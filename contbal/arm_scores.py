"""The orthogonal scores of overlap weights, for a treatment with several arms."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from contbal._typing import Floats, Ints
from contbal.formula.sample import Sample
from contbal.nuisance.values import Nuisance
from contbal.scores import Score


@dataclass(frozen=True, eq=False)
class Arms:
    """Each arm's propensity, mean and variance, as (n, J). Homoskedasticity has no variances."""

    propensities: Floats
    means: Floats
    variances: Floats | None = None

    @classmethod
    def read(cls, sample: Sample, nuisance: Nuisance) -> "Arms":
        """Gather one split's columns."""

        def matrix(name: str) -> Floats:
            return np.column_stack([nuisance[column(name, arm)] for arm in sample.arms])

        general = column("variance", sample.arms[0]) in nuisance
        variances = matrix("variance") if general else None
        return cls(matrix("treatment_mean"), matrix("response"), variances)


def column(nuisance: str, arm: str) -> str:
    """Return the name of one arm's predictions of a nuisance."""
    return f"{nuisance}[{arm}]"


def codes(sample: Sample) -> Ints:
    """Return each row's position among the arms."""
    return sample.treatment.astype(np.intp)


def own(values: Floats, arm: Ints) -> Floats:
    """Return each row's entry for its own arm, from an (n, J) array."""
    return values[np.arange(len(arm)), arm]


def tilt(propensities: Floats, variances: Floats | None = None) -> Floats:
    """Return h = 1 / Σ(σ_j² / e_j), the weight of a stratum of the controls."""
    return 1 / np.sum((1 if variances is None else variances) / propensities, axis=1)


def balancing_weights(sample: Sample, arms: Arms) -> Floats:
    """Return h / e_D, which carries each arm to the target population."""
    return tilt(arms.propensities, arms.variances) / own(arms.propensities, codes(sample))


def tilted_means(sample: Sample, arms: Arms) -> Score:
    """Score of each arm's mean in the target population, E[h·μ_j] / E[h]."""
    arm, w = codes(sample), balancing_weights(sample, arms)
    r = sample.outcome - own(arms.means, arm)
    b = w**2 if arms.variances is None else w**2 * (2 * own(arms.variances, arm) - r**2)
    a = b[:, None] * arms.means
    a[np.arange(sample.n), arm] += w * r
    return Score(a=a, b=b)


def contrasts(sample: Sample, arms: Arms) -> Score:
    """Score of each later arm's tilted mean less each earlier one's."""
    means = tilted_means(sample, arms)
    return Score(a=means.a @ pairwise(len(sample.arms)).T, b=means.b)


def pairwise(n_arms: int) -> Floats:
    """Return the matrix that turns the arms' means into all their contrasts."""
    unit = np.eye(n_arms)
    return np.array([later - earlier for earlier, later in combinations(unit, 2)])
