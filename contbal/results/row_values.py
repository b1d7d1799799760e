"""The per-row quantities behind the diagnostics, from the fit where it has them."""

from collections.abc import Callable

import numpy as np

from contbal._typing import Floats
from contbal.nuisance.crossfit import Split
from contbal.nuisance.descriptive import descriptive_split
from contbal.nuisance.fold_fit import FLOOR_SHARE
from contbal.nuisance.values import Nuisance
from contbal.results.dml import DMLResults


class RowValues(DMLResults):
    """Per-row quantities of a weighted average derivative effect, averaged over its splits.

    What the fit lacks is fitted once, to its out-of-fold residuals, on its first split's folds.
    """

    def _holds(self, nuisance: str) -> bool:
        return nuisance in self._nuisances[0]

    def _averaged(self, of_split: Callable[[Nuisance], Floats]) -> Floats:
        return sum(map(of_split, self._nuisances), np.zeros(self.nobs)) / len(self._nuisances)

    def _descriptive_split(self) -> Split:
        return descriptive_split(self._sample, self._settings.seed, self._nuisances[0].folds)

    def _dose_residual(self, split: Nuisance) -> Floats:
        return self._sample.treatment - split["treatment_mean"]

    def _unscaled_weight(self, split: Nuisance) -> Floats:
        """Return the balancing weight α up to scale: v, ω·v, or v / V."""
        v = self._dose_residual(split)
        if self.estimand == "within":
            return v / split["treatment_variance"]
        return v / split["variance"] if "variance" in split else v

    def _population_weights(self) -> Floats:
        if self.estimand == "within":
            return np.ones(self.nobs)
        if self.estimand == "general":
            return self._later("stratum_weight", "square_by_controls", self._variance_weights)
        if self._holds("treatment_variance"):
            return self._averaged(lambda split: split["treatment_variance"] / split["variance"])
        spread = self._later(
            "treatment_variance",
            "square_by_controls",
            lambda: self._averaged(lambda split: self._dose_residual(split) ** 2),
        )
        if self._holds("variance"):
            return spread * self._averaged(lambda split: 1 / split["variance"])
        return spread

    def _variance_weights(self) -> Floats:
        if self.estimand == "within":
            return np.ones(self.nobs)
        return self._averaged(lambda s: self._unscaled_weight(s) * self._dose_residual(s))

    def _residual(self, split: Nuisance) -> Floats:
        """Return r = Y − μ."""
        if "response" in split:
            return self._sample.outcome - split["response"]
        net = self._net_residual(split)
        return net - self._later(
            "response_correction", "mean_by_dose", lambda: self._averaged(self._net_residual)
        )

    def _net_residual(self, split: Nuisance) -> Floats:
        """Return the partially linear model's residual."""
        v, u = self._dose_residual(split), self._sample.outcome - split["outcome_mean"]
        weighted = self._sample.row_weights * v
        return u - v * (weighted @ u) / (weighted @ v)

    def _squared_residuals(self) -> Floats:
        return self._averaged(lambda split: self._residual(split) ** 2)

    def _plain_mean(self, nuisance: str) -> Floats:
        """Return e or ρ as a mean without precision weights, which "general" does not hold."""
        held = self._averaged(lambda split: split[nuisance])
        if self.estimand != "general":
            return held
        sample = self._sample
        variable = sample.treatment if nuisance == "treatment_mean" else sample.outcome
        return held + self._later(
            f"{nuisance}_correction", "mean_by_controls", lambda: variable - held
        )

    def _variance(self, *, by_dose: bool) -> Floats:
        """Return σ²(D, X) or σ²(X)."""
        if self._holds("variance") and by_dose == (self.estimand == "general"):
            return self._averaged(lambda split: split["variance"])
        squares = self._squared_residuals()
        if by_dose:
            fitted = self._later("variance_by_dose", "square_by_dose", lambda: squares)
        else:
            fitted = self._later("variance", "square_by_controls", lambda: squares)
        floor = FLOOR_SHARE * np.average(squares, weights=self._sample.row_weights)
        return np.maximum(fitted, floor or 1.0)

    def _fit_the_rest(self) -> None:
        super()._fit_the_rest()
        for nuisance in ("treatment_mean", "outcome_mean"):
            self._plain_mean(nuisance)
        for by_dose in (False, True):
            self._variance(by_dose=by_dose)
