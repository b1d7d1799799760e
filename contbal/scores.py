"""The orthogonal scores. Every estimate is a ratio, ΣA / ΣB."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.nuisance.values import Arms, Nuisance, own_arm


@dataclass(frozen=True, eq=False)
class Score:
    """Each row's numerator `a`, of shape (n,) or (n, k), and its denominator `b`.

    `widening` is a factor on the standard error that they give.
    """

    a: Floats
    b: Floats
    widening: float = 1.0


def homoskedastic(sample: Sample, nuisance: Nuisance) -> Score:
    """Score the partially linear coefficient, E[Cov(D, Y | X)] / E[Var(D | X)]."""
    v = sample.treatment - nuisance["treatment_mean"]
    u = sample.outcome - nuisance["outcome_mean"]
    return Score(a=v * u, b=v**2)


def adaptive(sample: Sample, nuisance: Nuisance) -> Score:
    """Score E[ω·Cov(D, Y | X)] / E[ω·Var(D | X)], with the fitted ω(X) taken as given."""
    plain, w = homoskedastic(sample, nuisance), 1 / nuisance["variance"]
    return Score(a=w * plain.a, b=w * plain.b)


def precision_weighted(sample: Sample, nuisance: Nuisance) -> Score:
    """Score E[ω·v·Y] / E[ω·v²] by Yu's Theorem 2, with the precision ω debiased."""
    v = sample.treatment - nuisance["treatment_mean"]
    r = sample.outcome - nuisance["response"]
    w, w_db = 1 / nuisance["variance"], debiased_precision(sample, nuisance)
    a = w_db * v * (nuisance["response"] - nuisance["outcome_mean"]) + w * v * r
    return Score(a=a, b=w_db * v**2)


def covariate_robust(sample: Sample, nuisance: Nuisance) -> Score:
    """Score E[ω(X)·Cov(D, Y | X)] / E[ω(X)·Var(D | X)], whatever the noise depends on."""
    v = sample.treatment - nuisance["treatment_mean"]
    u = sample.outcome - nuisance["outcome_mean"]
    w = 1 / nuisance["variance"]
    correction = (debiased_precision(sample, nuisance) - w) * nuisance["treatment_variance"]
    a = w * v * u + correction * nuisance["slope"]
    return Score(a=a, b=w * v**2 + correction)


def within(sample: Sample, nuisance: Nuisance) -> Score:
    """Score the mean within-stratum slope, E[Cov(D, Y | X) / Var(D | X)]."""
    v = sample.treatment - nuisance["treatment_mean"]
    u = sample.outcome - nuisance["outcome_mean"]
    slope = nuisance["slope"]
    a = slope + v * (u - slope * v) / nuisance["treatment_variance"]
    return Score(a=a, b=np.ones_like(a))


def debiased_precision(sample: Sample, nuisance: Nuisance) -> Floats:
    """Return ω_db = 2ω − ω²r², whose mean is insensitive to small errors in ω.

    On the floor ω is known, so nothing is corrected. Doing so would inflate the denominator by up
    to two, and shrink the standard error with it.
    """
    w = 1 / nuisance["variance"]
    debiased = 2 * w - (w * (sample.outcome - nuisance["response"])) ** 2
    return np.where(nuisance.floored.get("variance", False), w, debiased)


# A treatment with several arms, under overlap weights.


def balancing_weights(sample: Sample, arms: Arms) -> Floats:
    """Return h / e_D, which carries each arm to the target population."""
    return arms.tilt / own_arm(arms.propensities, sample.arm_codes)


def tilted_means(sample: Sample, arms: Arms) -> Score:
    """Score of each arm's mean in the target population, E[h·μ_j] / E[h]."""
    arm, w = sample.arm_codes, balancing_weights(sample, arms)
    r = sample.outcome - own_arm(arms.means, arm)
    b = w**2
    if arms.variances is not None:
        variance = own_arm(arms.variances, arm)
        b = b * np.where(arms.on_floor, variance, 2 * variance - r**2)
    a = b[:, None] * arms.means
    a[np.arange(sample.n), arm] += w * r
    return Score(a=a, b=b)


def arm_contrasts(sample: Sample, arms: Arms) -> Score:
    """Score of each later arm's tilted mean less each earlier one's."""
    means = tilted_means(sample, arms)
    return Score(a=means.a @ pairwise(len(sample.arms)).T, b=means.b)


def pairwise(n_arms: int) -> Floats:
    """Return the matrix that turns the arms' means into all their contrasts."""
    unit = np.eye(n_arms)
    return np.array([later - earlier for earlier, later in combinations(unit, 2)])
