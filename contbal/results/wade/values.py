"""The per-row quantities behind the diagnostics, from the fit where it has them."""

import numpy as np

from contbal._typing import Floats
from contbal.diagnostics.noise import bounded_residual
from contbal.nuisance.values import Nuisance
from contbal.results.dml import DMLResults
from contbal.scores import Score


class RowValues(DMLResults):
    """Per-row quantities of a weighted average derivative effect, averaged over its splits.

    What the fit lacks is fitted once, to its out-of-fold residuals, on its first split's folds.
    """

    def _dose_residual(self, split: Nuisance) -> Floats:
        return self._sample.treatment - split["treatment_mean"]

    def _unscaled_weight(self, split: Nuisance) -> Floats:
        """Return the balancing weight α up to scale: v, ω·v, or v / V."""
        v = self._dose_residual(split)
        if self.estimand == "within":
            return v / split["treatment_variance"]
        return v / split["variance"] if "variance" in split else v

    def _balancing_weight(self) -> Floats:
        return self._averaged(self._unscaled_weight)

    def _population_weights(self) -> Floats:
        if self.estimand == "within":
            return np.ones(self.nobs)
        if self.estimand == "general":
            return self._later("stratum_weight", self._smooth_weight)
        if self._holds("treatment_variance"):
            return self._averaged(lambda split: split["treatment_variance"] / split["variance"])
        spread = self._later("treatment_variance")
        if self._holds("variance"):
            return spread * self._averaged(lambda split: 1 / split["variance"])
        return spread

    def _variance_weights(self) -> Floats:
        return self._averaged(self._split_tilt)

    def _split_tilt(self, split: Nuisance) -> Floats:
        """Return each row's raw weight, whose mean given the controls is g(x)."""
        if self.estimand == "within":
            return np.ones(self.nobs)
        return self._unscaled_weight(split) * self._dose_residual(split)

    def _residual(self, split: Nuisance) -> Floats:
        """Return r = Y − μ."""
        outcome = self._sample.outcome
        if "response" in split:
            return bounded_residual(outcome, split["response"])
        correction = self._later(
            "response_correction",
            lambda: self._describe("response") - outcome + self._averaged(self._net_residual),
        )
        return bounded_residual(outcome, outcome - self._net_residual(split) + correction)

    def _net_residual(self, split: Nuisance) -> Floats:
        """Return the partially linear model's residual."""
        v, u = self._dose_residual(split), self._sample.outcome - split["outcome_mean"]
        weighted = self._sample.row_weights * v
        return u - v * (weighted @ u) / (weighted @ v)

    def _plain_mean(self, nuisance: str) -> Floats:
        """Return e or ρ, without precision weights."""
        return self._averaged(lambda split: split[nuisance]) + self._unweighting(nuisance)

    def _unweighting(self, nuisance: str) -> Floats:
        """Return what turns the fit's e or ρ into a plain mean: "general" holds weighted ones."""
        name = f"{nuisance}_correction"
        if self.estimand not in ("general", "adaptive") and name not in self._fitted_later:
            return np.zeros(self.nobs)
        return self._later(
            name, lambda: self._describe(nuisance) - self._averaged(lambda split: split[nuisance])
        )

    def _variance_by_controls(self) -> Floats:
        """Return σ²(X), floored so that it can be divided by."""
        if self._holds("response") and self.estimand != "general":
            return self._averaged(lambda split: split["variance"])
        squares = self._squared_residuals()
        fitted = self._later("variance")
        floor = 1e-4 * np.average(squares, weights=self._sample.row_weights)
        return np.maximum(fitted, floor or 1.0)

    def _mean_score(self) -> Score:
        """Average the scores, not their ratios, which explode where a denominator is near zero."""
        a, b = (np.mean([getattr(score, part) for score in self._scores], axis=0) for part in "ab")
        return Score(a=a, b=b)

    def _fit_the_rest(self) -> None:
        super()._fit_the_rest()
        self._plain_mean("treatment_mean")
        self._plain_mean("outcome_mean")
        self._variance_by_controls()
