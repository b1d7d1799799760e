"""Where an estimate's variance comes from, and how far a bias could move it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from contbal import inference, scores
from contbal._typing import Floats
from contbal.checks import noise
from contbal.checks.scan import Scan
from contbal.diagnostics import regressions
from contbal.fitting import CrossFit
from contbal.inference import Estimate
from contbal.nuisance.values import Nuisance
from contbal.scores import Score

EFFICIENCY = ["variance", "noise", "rest", "equivalent_rows"]


def efficiency(
    parts: Mapping[str, tuple[float, float]], reference: float, n: int
) -> dict[str, list[float]]:
    """Return a row of `EFFICIENCY` for each (variance, noise), given the homoskedastic variance."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: [variance, of_noise, variance - of_noise, n * np.divide(reference, variance)]
            for name, (variance, of_noise) in parts.items()
        }


def noise_variance(fit: CrossFit, residuals_of: CrossFit | None = None) -> float:
    """Return the noise part of a fit's variance, from its own residuals or a sibling's."""
    alphas = (fit.estimand.balancing_weights(fit.sample, split) for split in fit.nuisances)
    return noise_part(residuals_of or fit, alphas, fit.scores)


def noise_part(fit: CrossFit, alphas: Iterable[Floats], of_splits: Sequence[Score]) -> float:
    """Return V_S / n = mean(α²r²) / n, given each split's α on the scale of its score."""
    weights, variances = fit.sample.row_weights, []
    for alpha, score, split in zip(alphas, of_splits, fit.nuisances, strict=True):
        influence = weights * (alpha * regressions.residual(fit, split)) / (weights @ score.b)
        variances.append(inference.from_influence(np.zeros(1), influence[:, None], fit.sample).cov)
    return float(np.median(variances))


def homoskedastic_variance(fit: CrossFit) -> float:
    """Return the variance that the partially linear estimate would have."""
    shifts = {
        name: regressions.unweighting(fit, name) for name in ("treatment_mean", "outcome_mean")
    }
    splits = []
    for split in fit.nuisances:
        plain = Nuisance({name: split[name] + by for name, by in shifts.items()}, split.folds)
        # A debiased score is widened mostly for its own variances, which this one lacks.
        widening = 1.0 if fit.estimand.is_debiased else split.widening
        score = scores.homoskedastic(fit.sample, plain)
        splits.append(inference.solve(score, fit.sample).widened(widening))
    return float(inference.combine(splits).cov[0, 0])


def weighting_rank(fit: CrossFit) -> tuple[bool, bool]:
    """Return a key that is least for the partially linear fit, and greatest for weighted means."""
    return len(fit.estimand.regressions) > 2, regressions.has_weighted_means(fit)


def noise_tests(fit: CrossFit) -> dict[str, Scan]:
    """Test whether the noise depends on the controls, and on the dose given the controls."""
    known = fit.sample, regressions.squared_residuals(fit), regressions.variance_by_controls(fit)
    e, rho = (regressions.plain_mean(fit, name) for name in ("treatment_mean", "outcome_mean"))
    return {
        "controls": noise.depends_on_controls(*known, e, rho),
        "dose": noise.depends_on_dose(*known, e),
    }


@dataclass(frozen=True, eq=False)
class BiasBound:
    """An estimate τ whose bias is at most c·K. Each split holds (τ, K) and their covariance."""

    splits: Sequence[Estimate]
    critical: float
    noise_sd: float

    @classmethod
    def of(cls, fit: CrossFit, alpha: float) -> "BiasBound":
        """Take K = E[|α|·r²], with α's weights as they were fitted."""
        sample, estimand, splits = fit.sample, fit.estimand, []
        for split, score in zip(fit.nuisances, fit.scores, strict=True):
            exposure = (
                np.abs(estimand.balancing_weights(sample, split))
                * regressions.residual(fit, split) ** 2
            )
            multiplier = Score(a=exposure, b=estimand.raw_weights(sample, split))
            splits.append(inference.solve_jointly([score, multiplier], sample))
        sd = np.sqrt(np.average(regressions.squared_residuals(fit), weights=sample.row_weights))
        return cls(splits, fit.estimate.critical(alpha), float(sd))

    @property
    def estimate(self) -> float:
        """The estimate τ."""
        return float(np.median([split.params[0] for split in self.splits]))

    @property
    def multiplier(self) -> float:
        """The bound K on the bias at c = 1."""
        return float(np.median([split.params[1] for split in self.splits]))

    def limit(self, c: float, side: float) -> float:
        """Return the confidence limit beyond τ + side·c·K, allowing for the error in K too."""
        bound = self.estimate + side * c * self.multiplier
        splits = [split.transform(np.array([[1.0, side * c]])) for split in self.splits]
        return bound + side * self.critical * error_about(bound, splits)

    def at(self, c: Floats) -> dict[str, Floats]:
        """Return the bias, the bounds and their confidence limits at each c."""
        c = np.where(np.isfinite(c), c, np.nan)
        bias = c * self.multiplier
        ends = {"lower": self.estimate - bias, "upper": self.estimate + bias}
        for name, side in (("ci_lower", -1), ("ci_upper", 1)):
            ends[name] = np.array([self.limit(value, side) for value in c])
        for values in ends.values():
            # A limit that was solved to be zero should print as zero.
            values[np.abs(values) < 1e-9 * abs(self.estimate)] = 0.0
        return {"c": c, "gap_in_sd": c * self.noise_sd, "bias": bias, **ends}

    def flips(self) -> tuple[float, float]:
        """Return the c at which the interval reaches zero, and the c at which the bound does."""
        from scipy.optimize import brentq

        if not self.multiplier > 0:
            return np.inf, np.inf
        last, side = abs(self.estimate) / self.multiplier, -np.sign(self.estimate)
        if side * self.limit(0.0, side) >= 0:
            return 0.0, last
        if side * self.limit(last, side) <= 0:
            return last, last
        return last * brentq(lambda share: self.limit(share * last, side), 0, 1), last


def error_about(value: float, splits: Sequence[Estimate]) -> float:
    """Return √median(SE_r² + (τ_r − value)²), as for the estimates themselves."""
    return float(np.sqrt(np.median([s.se[0] ** 2 + (s.params[0] - value) ** 2 for s in splits])))
