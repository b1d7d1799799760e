"""Bounds on the bias from an omitted confounder, and the confounding that overturns a result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from contbal import inference
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.representers import BiasScores, Moments
from contbal.scores import Score

# Debiasing ν² can only lower it. Below this share of the plug-in it is not to be trusted.
_LEAST_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Bias:
    """One estimate, and what each split says of its bias.

    Attributes
    ----------
    splits : ndarray of shape (repeats, 2)
        The split's estimate, and the scale √(σ²ν²) of its bias.
    covs : ndarray of shape (repeats, 2, 2)
        Their covariance.
    plugged_in : bool
        Whether any split's ν² is the plug-in one.
    """

    estimate: float
    se: float
    splits: Floats
    covs: Floats
    plugged_in: bool

    def bound(self, strength: ArrayLike) -> tuple[Floats, Floats]:
        """Return the estimate moved by `strength` times the scale, and its standard error."""
        strength = np.asarray(strength, dtype=float)
        finite = np.isfinite(strength)
        value, variance = self._medians(np.where(finite, strength, 0))
        # Contrasts are not plain medians. With no confounding, they too must be what was reported.
        centre, at_zero = self._medians(np.zeros(()))
        se = self.se * np.sqrt(variance / (at_zero or 1))
        return np.where(finite, value - centre + self.estimate, strength), np.where(
            finite, se, np.nan
        )

    def limit(self, strength: ArrayLike, side: float, critical: float) -> Floats:
        """Return the confidence limit of the lower (`side` −1) or upper (+1) bound."""
        value, se = self.bound(side * np.asarray(strength))
        return value + side * critical * np.nan_to_num(se)

    def side_of(self, null: float) -> float:
        """Return the side of the estimate on which `null` lies."""
        return 1.0 if null > self.estimate else -1.0

    def robustness(self, null: float, rho: float, critical: float = 0.0) -> float:
        """Return the least cf_y = cf_d at which a bound, or its limit, reaches `null`."""
        side = self.side_of(null)

        def gap(share: float) -> float:
            return float(side * (null - self.limit(strength_of(share, share, rho), side, critical)))

        if gap(0) <= 0:
            return 0.0
        most = 1 - 1e-12
        return 1.0 if gap(most) > 0 else float(brentq(gap, 0, most, xtol=1e-14))

    def _medians(self, strength: Floats) -> tuple[Floats, Floats]:
        mix = np.stack([np.ones_like(strength), strength], axis=-1)
        values = mix @ self.splits.T
        variances = np.einsum("...i,rij,...j->...r", mix, self.covs, mix)
        median = np.median(values, axis=-1)
        spread = np.maximum(variances, 0) + (values - median[..., None]) ** 2
        return median, np.median(spread, axis=-1)


def strength_of(cf_y: ArrayLike, cf_d: ArrayLike, rho: float) -> Floats:
    """Return |ρ|·√(cf_y·cf_d / (1 − cf_d)), the multiple of √(σ²ν²) that bounds the bias."""
    top, left = rho**2 * np.multiply(cf_y, cf_d), 1 - np.asarray(cf_d)
    with np.errstate(divide="ignore"):
        return np.sqrt(top / np.where(top > 0, left, 1))


def biases(
    sample: Sample, estimate: Estimate, scores: Sequence[Score], parts: Sequence[BiasScores]
) -> list[Bias]:
    """Return each contrast's bias, given each split's scores."""
    solved = [_solve(sample, score, part) for score, part in zip(scores, parts, strict=True)]
    splits, covs, plugged_in = (np.array(of) for of in zip(*solved, strict=True))
    return [
        Bias(value, se, splits[:, j], covs[:, j], any(plugged_in[:, j]))
        for j, (value, se) in enumerate(zip(estimate.params, estimate.se, strict=True))
    ]


def gains(pairs: Sequence[tuple[Moments, Moments]]) -> Floats:
    """Return cf_y, cf_d, ρ and the change in the estimate, as (k, 4) medians over the splits.

    Each pair is a split's moments without some controls and with them. The shares are those of a
    confounder that would explain as much again as these controls do.
    """
    rows = []
    for short, long in pairs:
        change = np.atleast_1d(short.estimate - long.estimate)
        outcome, dose = max(short.sigma2 - long.sigma2, 0), np.maximum(long.nu2 - short.nu2, 0)
        most = np.sqrt(outcome * dose)
        rho = np.clip(change / np.where(most > 0, most, np.nan), -1, 1)
        cf_y = outcome / (long.sigma2 or 1)
        rows.append(np.column_stack(np.broadcast_arrays(cf_y, dose / short.nu2, rho, change)))
    medians = np.ma.median(np.ma.masked_invalid(rows), axis=0).filled(np.nan)
    # Controls that explain nothing have no direction.
    medians[medians[:, 0] * medians[:, 1] == 0, 2] = np.nan
    return medians


def _solve(sample: Sample, score: Score, parts: BiasScores) -> tuple[np.ndarray, ...]:
    def mean(values: Floats) -> tuple[Floats, Floats]:
        return inference.solve_ratio(Score(a=values, b=np.ones(sample.n)), sample)

    params, of_params = inference.solve_ratio(score, sample)
    (sigma2, of_sigma2), (b, of_b) = mean(parts.residual), mean(parts.denominator)
    top, of_top = mean(parts.representer)
    plugged_in = np.zeros(len(params), dtype=bool)
    if parts.plug_in is not None:
        plain, of_plain = mean(parts.plug_in)
        plugged_in = top < _LEAST_SHARE * plain
        top, of_top = np.where(plugged_in, plain, top), np.where(plugged_in, of_plain, of_top)
    # A split whose denominator is negative is outvoted, as it is for the estimate.
    scale = np.sqrt(sigma2 * np.abs(top)) / np.abs(b)
    of_scale = scale * (of_sigma2 / (2 * (sigma2[0] or 1)) + of_top / (2 * top) - of_b / b)
    both = np.column_stack([params, scale])
    covs = [
        inference.from_influence(pair, np.column_stack(influence), sample).cov
        for pair, *influence in zip(both, of_params.T, of_scale.T, strict=True)
    ]
    return both, np.array(covs), plugged_in
