"""The two moments that scale an omitted variable's bias, for every estimand.

Each estimand is E[α·Y] for a representer α. Omitting a confounder changes α and the outcome's
regression g, and the bias is E[ω·Δg·Δ(α/ω)], with ω = 1 unless the estimand has precision weights.
By Cauchy–Schwarz it is at most a multiple of √(σ²ν²), for σ² = E[ω·(Y − g)²] and ν² = E[α²/ω].
These are moments of the true residuals, so the predictions must be `true_to_size`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.nuisance.values import Arms, Nuisance, own_arm
from contbal.scores import pairwise


@dataclass(frozen=True, eq=False)
class BiasScores:
    """One split's rows, with a column for each contrast where it matters.

    Attributes
    ----------
    residual : ndarray of shape (n,)
        Its mean is σ².
    representer : ndarray of shape (n,) or (n, k)
        Its mean is ν²·E[B]².
    denominator : ndarray of shape (n,)
        B, which scales the representer.
    plug_in : ndarray, optional
        A positive stand-in for `representer`, in case debiasing takes most of that away.
    """

    residual: Floats
    representer: Floats
    denominator: Floats
    plug_in: Floats | None = None


class Moments(NamedTuple):
    """The estimates, σ² and ν² of one set of controls, for a benchmark."""

    estimate: Floats
    sigma2: float
    nu2: Floats


def one_line(sample: Sample, nuisance: Nuisance) -> BiasScores:
    """Score the partially linear model under a fixed ω: g = ρ + τ·v and α = ω·v / E[ω·v²]."""
    v, u = _residuals(sample, nuisance)
    w = 1 / nuisance["variance"] if "variance" in nuisance else 1.0
    slope = _mean(sample, w * v * u) / _mean(sample, w * v**2)
    return BiasScores(w * (u - slope * v) ** 2, w * v**2, w * v**2)


def line_by_stratum(sample: Sample, nuisance: Nuisance) -> BiasScores:
    """Score a line in each stratum: g = ρ + λ·v and α = v / V, so that ν² = E[1 / V]."""
    v, u = _residuals(sample, nuisance)
    spread, squares = nuisance["treatment_variance"], (u - nuisance["slope"] * v) ** 2
    plain = (v / spread) ** 2
    return BiasScores(squares, 2 / spread - plain, np.ones(sample.n), plug_in=plain)


def of_arms(sample: Sample, nuisance: Nuisance) -> BiasScores:
    """Score each contrast under a fixed tilt h: g = μ and α = ±h / (e_D·E[h]) in its two arms."""
    arms, arm = Arms.read(sample, nuisance), sample.arm_codes
    pairs = np.abs(pairwise(len(sample.arms))).T
    variances = arms.variances_or_ones
    h = arms.tilt
    share = (h[:, None] * variances / arms.propensities) @ pairs
    residual = (sample.outcome - own_arm(arms.means, arm)) ** 2 / own_arm(variances, arm)
    b = (h / own_arm(arms.propensities, arm)) ** 2 * own_arm(variances, arm)
    return BiasScores(residual, b[:, None] * (2 * share - pairs[arm]), b, h[:, None] * share)


def line_moments(sample: Sample, nuisance: Nuisance) -> Moments:
    """Return the moments of one line, or of a line in each stratum if there are slopes."""
    v, u = _residuals(sample, nuisance)
    if "slope" in nuisance:
        slope, spread = nuisance["slope"], nuisance["treatment_variance"]
    else:
        spread = np.full(sample.n, _mean(sample, v**2))
        slope = _mean(sample, v * u) / spread
    rest = u - slope * v
    return Moments(
        _mean(sample, slope + v * rest / spread),
        float(_mean(sample, rest**2)),
        _mean(sample, 1 / spread),
    )


def arm_moments(sample: Sample, nuisance: Nuisance, weighting: Nuisance) -> Moments:
    """Return the contrasts' moments under the tilt and precisions of the fit `weighting`."""
    arms, fixed, arm = Arms.read(sample, nuisance), Arms.read(sample, weighting), sample.arm_codes
    contrasts, variances = pairwise(len(sample.arms)).T, fixed.variances_or_ones
    h = fixed.tilt[:, None]
    h = h / _mean(sample, h)
    r = sample.outcome - own_arm(arms.means, arm)
    correction = (r / own_arm(arms.propensities, arm))[:, None] * contrasts[arm]
    return Moments(
        _mean(sample, h * (arms.means @ contrasts + correction)),
        float(_mean(sample, r**2 / own_arm(variances, arm))),
        _mean(sample, h**2 * variances / arms.propensities) @ np.abs(contrasts),
    )


def _residuals(sample: Sample, nuisance: Nuisance) -> tuple[Floats, Floats]:
    return sample.treatment - nuisance["treatment_mean"], sample.outcome - nuisance["outcome_mean"]


def _mean(sample: Sample, values: Floats) -> Floats:
    return np.average(values, axis=0, weights=sample.weights)
