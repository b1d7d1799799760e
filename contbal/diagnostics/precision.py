"""Where an estimate's variance comes from, and how far a bias could move it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.scores import Score


def noise_variance(sample: Sample, noises: Iterable[Floats], scores: Sequence[Score]) -> float:
    """Return V_S / n = mean(α²r²) / n, given each split's α·r on the scale of its score."""
    weights, variances = sample.row_weights, []
    for noise, score in zip(noises, scores, strict=True):
        influence = weights * noise / (weights @ score.b)
        variances.append(inference.from_influence(np.zeros(1), influence[:, None], sample).cov)
    return float(np.median(variances))


def jointly(sample: Sample, *scores: Score) -> Estimate:
    """Return several ratios from the same rows, with their joint covariance."""
    params, influence = zip(*(inference.solve_ratio(s, sample) for s in scores), strict=True)
    return inference.from_influence(np.concatenate(params), np.hstack(influence), sample)


def difference_error(
    sample: Sample, first: Sequence[Score], second: Sequence[Score], difference: float
) -> float:
    """Return the standard error of a difference of two estimates that share their splits."""
    splits = []
    for one, other in zip(first, second, strict=True):
        (a, of_a), (b, of_b) = (inference.solve_ratio(score, sample) for score in (one, other))
        splits.append(inference.from_influence(a - b, of_a - of_b, sample))
    return _error_about(difference, splits)


@dataclass(frozen=True, eq=False)
class BiasBound:
    """An estimate τ whose bias is at most c·K. Each split holds (τ, K) and their covariance."""

    splits: Sequence[Estimate]
    critical: float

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
        return bound + side * self.critical * _error_about(bound, splits)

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


def _error_about(value: float, splits: Sequence[Estimate]) -> float:
    """Return √median(SE_r² + (τ_r − value)²), as for the estimates themselves."""
    return float(np.sqrt(np.median([s.se[0] ** 2 + (s.params[0] - value) ** 2 for s in splits])))
