"""What an omitted confounder of a given strength could do to a fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats
from contbal.diagnostics.bias import Bias, biases, strength_of
from contbal.fitting import CrossFit

BOUNDS = ["lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivity:
    """A scenario, each estimate's bias, and each benchmark's cf_y, cf_d, ρ and change as (k, 4)."""

    fit: CrossFit
    cf_y: float
    cf_d: float
    rho: float
    null: float
    alpha: float
    biases: tuple[Bias, ...]
    gains: Mapping[str, Floats]

    @property
    def critical(self) -> float:
        """The multiple of a standard error that the intervals reach."""
        return self.fit.estimate.critical(self.alpha)

    def bounds(self) -> list[list[float]]:
        """Return each estimate and its `BOUNDS` in the scenario."""
        return [[bias.estimate, *self._bounds(bias, self.cf_y, self.cf_d)] for bias in self.biases]

    def robustness(self) -> list[list[float]]:
        """Return the least cf_y = cf_d at which each bound, and each interval, reaches the null."""
        return [
            [
                bias.robustness(self.null, self.rho),
                bias.robustness(self.null, self.rho, self.critical)
                if self.fit.testable
                else np.nan,
            ]
            for bias in self.biases
        ]

    def benchmarks(self, times: float) -> list[list[float]]:
        """Return the gains and `BOUNDS` of a confounder `times` as strong as each benchmark."""
        rows = []
        for gains in self.gains.values():
            for bias, (*shares, rho, change) in zip(self.biases, gains, strict=True):
                cf_y, cf_d = (min(times * share, 1.0) for share in shares)
                rows.append([cf_y, cf_d, rho, change, *self._bounds(bias, cf_y, cf_d)])
        return rows

    def _bounds(self, bias: Bias, cf_y: float, cf_d: float) -> list[float]:
        strength = strength_of(cf_y, cf_d, self.rho)
        values, errors = bias.bound([-strength, strength])
        limits = (float(bias.limit(strength, side, self.critical)) for side in (-1, 1))
        return [*values, *errors, *limits]


def analyse(fit: CrossFit, gains: Mapping[str, Floats], **scenario: float) -> Sensitivity:
    """Bound a fit's bias under the `scenario`, which holds the fields of `Sensitivity`."""
    parts = [fit.estimand.bias_scores(fit.sample, split) for split in fit.true_to_size]
    found = biases(fit.sample, fit.estimate, fit.scores, parts)
    return Sensitivity(fit=fit, biases=tuple(found), gains=gains, **scenario)
