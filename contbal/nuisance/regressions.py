"""The nuisance regressions for a numeric treatment, and which follows which."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from contbal._parallel import cached_property
from contbal._typing import Floats
from contbal.learners.features import FoldFeatures
from contbal.learners.task import Fit
from contbal.learners.terms import slope_problem
from contbal.nuisance import adaptive, noise
from contbal.nuisance.calibration import calibrated
from contbal.nuisance.choice import Method
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.pilot import pilot_effect
from contbal.nuisance.values import Nuisance

# No fitted variance of the dose falls below this share of its mean squared residual.
TREATMENT_FLOOR_SHARE = 0.05
# Weights that span less than this factor are not worth fitting a mean again for.
_EVEN_WEIGHTS = 2.0
# The t statistic that μ needs to depart from one straight line. Its errors enter the score cubed.
_BAR_FOR_VARYING_SLOPES = 2.0


@dataclass(frozen=True, eq=False)
class Net:
    """A pilot effect τ̃, and the fitted mean of Y − τ̃·D given X."""

    effect: float
    mean: Fit


class Regressions(FoldFit):
    """One fold's regressions. Residuals on the training rows are always out of sample.

    In-sample residuals are too small where the fit is tightest, which inflates those rows' weights.
    """

    @classmethod
    def completed(cls, plan: Plan, nuisance: Nuisance) -> Nuisance:
        """Let the folds outvote the default learner's adaptive weights in any one of them."""
        name = "adaptive_variance"
        if name not in nuisance or name in plan.supplied or not plan.methods["variance"].corrects:
            return nuisance
        variance = adaptive.outvoted(nuisance[name], nuisance.folds)
        floored = nuisance.floored[name] & (variance <= nuisance[name])
        return nuisance.updated(Nuisance({name: variance}, nuisance.folds, {name: floored}))

    def treatment_mean(self) -> Fit:
        """Fit e: D on X."""
        # A binary dose's variance follows from this fit, with no second stage.
        boxes = self._needs_boxes or self.is_binary(self.treatment)
        return self.regress_variable(
            "treatment_mean", self.treatment, undersmooth=True, boxes=boxes
        )

    def outcome_mean(self) -> Fit:
        """Fit ρ: Y on X."""
        if not self._method("outcome_mean").pilot:
            return self.regress_variable("outcome_mean", self.outcome)
        # Fitted to Y itself, a learner's bias would grow with the size of the effect.
        net = self.outcome - self._pilot * self.treatment
        fit = self.regress("outcome_mean", net, undersmooth=True, boxes=self._needs_boxes)
        return fit.plus(self["treatment_mean"], self._pilot)

    def response(self) -> Fit:
        """Fit μ: Y on D and X."""
        method, features = self._method("response"), self.dose_and_controls
        if method.corrects:
            return self._precise[0][0]
        if not method.pilot:
            return self.regress_variable("response", self.outcome, features=features)
        net = self.outcome - self._pilot * self.treatment
        return self.regress("response", net, features=features).plus(self._dose, self._pilot)

    def variance(self) -> Fit:
        """Fit σ²(X): (Y − μ)² on X."""
        if self._noise_follows_chance:
            fit = self._mean_variance_of_chance(None)
        else:
            fit = self._regress_noise(self.controls)
        return self.floored("variance", fit, self.variance_floor(self._noise))

    def variance_by_dose(self) -> Fit:
        """Fit σ²(D, X): (Y − μ)² on D and X."""
        fit = (
            self._precise[1]
            if self._fits_own_noise
            else self._regress_noise(self.dose_and_controls)
        )
        return self.floored("variance_by_dose", fit, self.variance_floor(self._noise))

    def adaptive_variance(self) -> Fit:
        """Fit 1/ω = E[v²(u − τv)² | X] / E[v² | X], shrunk by the held-out sandwich variance."""
        method, v, by_size = self._method("variance"), self._dose_residual, None
        fit_by_size = partial(noise.from_power, self, "variance", power=1)
        net = self._net(self._pilot)
        r = self._noise_about(net, None)
        if method.corrects and self._is_default("outcome_mean") and not self._noise_follows_chance:

            def fit_mean(weights: Floats) -> tuple[Fit, Floats]:
                nonlocal net, r
                net = self._refined(self._weighted_net("outcome_mean", weights), weights)
                r = self._noise_about(net, weights)
                return net.mean, r

            start = self._pilot_variance("variance", 1)
            by_size = noise.reweighted(fit_mean, fit_by_size, start)[1]
        weights = v**2 + 1e-4 * self.mean_square(v, self.plan.sample.treatment_name)
        floor = self.variance_floor(r)
        fit = direct = self._regress_squares(
            "variance", r, self.controls, weights if method.takes_weights else None
        )
        if self._noise_follows_chance:
            fit = self._mean_variance_of_chance(weights)
        elif method.corrects:
            fit = adaptive.hedged(by_size or fit_by_size(r), direct, r, self)
        fit, direct = (of.map(partial(np.maximum, floor / 2)) for of in (fit, direct))
        fit = adaptive.most_precise(fit, direct, v, self._residual(net), self)
        return self.floored("adaptive_variance", fit, floor)

    def precise_outcome_mean(self) -> Fit:
        """Fit ρ again, the better where σ²(X) is small. Only the default learner does so."""
        if not self._is_default("outcome_mean"):
            return self["outcome_mean"]
        net = self._corrected_net(1 / self["variance"].train)
        return net.mean.plus(self["treatment_mean"], net.effect)

    def weighted_treatment_mean(self) -> Fit:
        """Fit e_ω: D on X, weighted by 1/σ²(D, X)."""
        return self._weighted_treatment_mean(1 / self["variance_by_dose"].train)

    def weighted_outcome_mean(self) -> Fit:
        """Fit ρ_ω: Y on X, weighted by 1/σ²(D, X)."""
        weights = 1 / self["variance_by_dose"].train
        if self._is_default("outcome_mean"):
            net = self._corrected_net(weights)
            return net.mean.plus(self["weighted_treatment_mean"], net.effect)
        return self._weighted_outcome_mean(weights, lambda: self["weighted_treatment_mean"])

    def adaptive_treatment_mean(self) -> Fit:
        """Fit e under the adaptive weights. They matter only to a learner that misfits."""
        method = self._method("treatment_mean")
        if method.corrects or not method.takes_weights:
            return self["treatment_mean"]
        return self._weighted_treatment_mean(1 / self["adaptive_variance"].train)

    def adaptive_outcome_mean(self) -> Fit:
        """Fit ρ under the adaptive weights, if its learner takes weights."""
        if not self._method("outcome_mean").takes_weights:
            return self["outcome_mean"]
        weights = 1 / self["adaptive_variance"].train
        return self._weighted_outcome_mean(weights, lambda: self["adaptive_treatment_mean"])

    def precise_slope(self) -> Fit:
        """Fit λ again, the better where σ²(X) is small. Only the default learner does so."""
        if not self._is_default("slope"):
            return self["slope"]
        precision = 1 / self["variance"].train
        effect = self._pilot_under(precision)
        u = self.outcome - self["precise_outcome_mean"].train
        return self._slope("slope", u - effect * self._dose_residual, precision).rescaled(
            effect, 1.0
        )

    def treatment_variance(self) -> Fit:
        """Fit V: (D − e)² on X."""
        v, method = self._dose_residual, self._method("treatment_variance")
        floor = TREATMENT_FLOOR_SHARE * self.mean_square(v, self.plan.sample.treatment_name)
        if method.corrects and self.is_binary(self.treatment):
            low, high = self.treatment.min(), self.treatment.max()
            fit = self["treatment_mean"].map(lambda e: (e - low) * (high - e))
        else:
            fit = self._regress_squares("treatment_variance", v, self.controls)
        return self.floored("treatment_variance", fit, floor)

    def slope(self) -> Fit:
        """Fit λ = Cov(D, Y | X) / V."""
        method = self._method("slope")
        if method.corrects:
            net, precision = self._net(self._pilot), 1 / self._pilot_variance("slope", 1).train
            return self._slope("slope", self._residual(net), precision).rescaled(net.effect, 1.0)
        v, u = self._dose_residual, self.outcome - self["outcome_mean"].train
        overall = self.mean(v * u) / (self.mean(v**2) or 1.0)
        spread = self["treatment_variance"].train
        weights = spread if method.takes_weights else None
        fit = self.regress("slope", v * (u - overall * v) / spread, weights=weights)
        return fit.rescaled(overall, 1.0)

    def stratum_weight(self) -> Fit:
        """Fit g = E[ω·(D − e_ω)² | X], which describes the population of "general"."""
        v = self.treatment - self["weighted_treatment_mean"].train
        return self.regress("description", v**2 / self["variance_by_dose"].train, kind="variance")

    def _slope(self, nuisance: str, residuals: Floats, precision: Floats) -> Fit:
        """Fit the slope that is left in `residuals`, by the R-learner's loss Σω(r − λv)²."""
        target, weights = slope_problem(residuals, self._dose_residual, precision)
        return self.regress(nuisance, target, weights=weights)

    @cached_property
    def _precise(self) -> tuple[tuple[Fit, Net], Fit]:
        """μ and the net mean that it builds on, both fitted by precision; and σ²(D, X).

        μ starts as ρ + τ·v and so shares ρ's errors, which then cancel in the score. As far as
        held-out rows ask, it moves toward a free fit on D and X.
        """
        features = self.dose_and_controls
        if binary := self.binary_outcome:
            chance, variance = noise.from_chance(
                self, binary, features, self._dose.test, dose_residual=self._dose_residual
            )
            precision = 1 / variance.train
            net = self._refined(self._weighted_net("response", precision), precision)
            return (chance, net), variance

        def fit_mean(weights: Floats) -> tuple[tuple[Fit, Net], Floats]:
            net = self._refined(self._weighted_net("response", weights), weights)
            target, v = self.outcome - net.effect * self.treatment, self._dose_residual
            free = self.regress(
                "response", target, features=features, weights=weights, dose_residual=v
            )
            fit = self.improved(net.mean, free, target, weights, bar=_BAR_FOR_VARYING_SLOPES)
            fit = fit.plus(self._dose, net.effect)
            return (fit, net), self.outcome - fit.train

        fit_variance = partial(noise.from_residuals, self, "response", features=features)
        return noise.reweighted(fit_mean, fit_variance, self._pilot_variance("response", 2))

    def _weighted_treatment_mean(self, weights: Floats) -> Fit:
        if not self._method("treatment_mean").corrects or self.is_binary(self.treatment):
            return self.regress_variable("treatment_mean", self.treatment, weights=weights)
        correction = self.regress("treatment_mean", self._dose_residual, weights=weights)
        return self["treatment_mean"].corrected_by(correction)

    def _weighted_outcome_mean(self, weights: Floats, treatment_mean: Callable[[], Fit]) -> Fit:
        if not self._method("outcome_mean").pilot:
            return self.regress_variable("outcome_mean", self.outcome, weights=weights)
        net = self._weighted_net("outcome_mean", weights)
        return net.mean.plus(treatment_mean(), net.effect)

    def _weighted_net(self, nuisance: str, weights: Floats) -> Net:
        if self._is_default("outcome_mean") and weights.max() < _EVEN_WEIGHTS * weights.min():
            return self._net(self._pilot)
        effect = self._pilot_under(weights)
        net = self.outcome - effect * self.treatment
        return Net(effect, self.regress(nuisance, net, weights=weights, undersmooth=True))

    def _refined(self, net: Net, weights: Floats) -> Net:
        """Replace the pilot effect by the slope of the out-of-sample residuals."""
        v = self._dose_residual
        change = self.mean(weights * v * self._residual(net)) / (self.mean(weights * v**2) or 1.0)
        return Net(net.effect + change, net.mean.plus(self["treatment_mean"], -change))

    def _corrected_net(self, weights: Floats) -> Net:
        """Return the net mean under `weights`, as a correction to the one that μ builds on."""
        if not self._is_default("response"):
            return self._weighted_net("outcome_mean", weights)
        net = self._precise[0][1]
        correction = self.regress("outcome_mean", self._residual(net), weights=weights)
        return Net(net.effect, net.mean.corrected_by(correction))

    def _regress_noise(self, features: FoldFeatures) -> Fit:
        if self._method("variance").corrects:
            return noise.from_residuals(self, "variance", self._noise, features=features)
        return self._regress_squares("variance", self._noise, features)

    def _regress_squares(
        self,
        nuisance: str,
        residuals: Floats,
        features: FoldFeatures,
        weights: Floats | None = None,
    ) -> Fit:
        squares = residuals**2
        fit = self.regress(nuisance, squares, kind="variance", features=features, weights=weights)
        if self._method(nuisance).calibrated:
            return calibrated(fit, squares, self.with_sampling(weights))
        return fit

    def _mean_variance_of_chance(self, weights: Floats | None) -> Fit:
        """Regress a binary outcome's σ²(D, X) on the controls."""
        return self.regress("variance", self._precise[1].train, kind="variance", weights=weights)

    def _pilot_variance(self, nuisance: str, power: int) -> Fit:
        """Return the partially linear residual's variance, by a default learner's `nuisance`."""
        if (name := f"pilot variance by power {power}") not in self._fits:
            r = self._residual(self._net(self._pilot))
            self._fits[name] = noise.from_power(self, nuisance, r, power)
        return self._fits[name]

    @property
    def _fits_own_noise(self) -> bool:
        return self._is_default("response") and self._is_default("variance")

    @property
    def _noise_follows_chance(self) -> bool:
        return self._fits_own_noise and self.binary_outcome is not None

    @property
    def _needs_boxes(self) -> bool:
        """Whether the plain means must find jumps. A second stage places them better."""
        return not self.plan.staged

    def _method(self, nuisance: str) -> Method:
        return self.plan.methods[nuisance]

    def _is_default(self, nuisance: str) -> bool:
        return self._method(nuisance).corrects and nuisance not in self.plan.supplied

    def _net(self, effect: float) -> Net:
        return Net(effect, self["outcome_mean"].plus(self["treatment_mean"], -effect))

    def _residual(self, net: Net) -> Floats:
        return self.outcome - net.effect * self.treatment - net.mean.train

    def _noise_about(self, net: Net, weights: Floats | None) -> Floats:
        """Return residuals that are as large as the noise, given a mean that had these weights."""
        return self._residual(net)

    def _pilot_under(self, weights: Floats | None) -> float:
        variables = (
            self.controls.z[:, : len(self.outcome)],
            self.outcome,
            self.treatment,
            self._dose_residual,
        )
        z, y, d, v = (self.within(of, weights) for of in variables)
        return pilot_effect(z, y, d, v, self.with_sampling(weights))

    @cached_property
    def _pilot(self) -> float:
        return self._pilot_under(None)

    @cached_property
    def _noise(self) -> Floats:
        return self.outcome - self["response"].train

    @cached_property
    def _dose(self) -> Fit:
        dose = self.treatment
        return Fit(self.plan.sample.treatment[self.rows.test], lambda: dose)

    @cached_property
    def _dose_residual(self) -> Floats:
        return self.treatment - self["treatment_mean"].train
