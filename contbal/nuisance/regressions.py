"""The nuisance regressions for a numeric treatment, and which follows which."""

from functools import cached_property

import numpy as np

from contbal._typing import Floats
from contbal.learners.features import FoldFeatures
from contbal.learners.stack import least_squares_shares
from contbal.learners.task import Fit
from contbal.nuisance.calibration import calibrate, temper
from contbal.nuisance.choice import Method
from contbal.nuisance.fold_fit import FoldFit
from contbal.nuisance.pilot import pilot_effect

# The default floor of a calibrated variance, relative to that of any other.
_CALIBRATED_FLOOR = 0.02


class Regressions(FoldFit):
    """One fold's regressions. Residuals on the training rows are always out of sample.

    In-sample residuals are too small where the fit is tightest, which inflates those rows' weights.
    """

    _pilot_precision: Floats | None = None

    def treatment_mean(self) -> Fit:
        """Fit e: D on X."""
        return self._plainly("treatment_mean", self.treatment, undersmooth=True)

    def outcome_mean(self) -> Fit:
        """Fit ρ: Y on X."""
        if not self._method("outcome_mean").pilot:
            return self._plainly("outcome_mean", self.outcome)
        # Fitted to Y itself, a learner's bias would grow with the size of the effect.
        net = self.regress("outcome_mean", self._net_outcome, undersmooth=True)
        return net.plus(self["treatment_mean"], self._pilot)

    def response(self) -> Fit:
        """Fit μ: Y on D and X."""
        method, features = self._method("response"), self.dose_and_controls
        if not method.pilot:
            return self._plainly("response", self.outcome, features=features)
        if not method.corrects:
            net = self.regress("response", self._net_outcome, features=features)
            return net.plus(self._dose, self._pilot)
        # Both candidates start from ρ and so share its errors, which then cancel in the score.
        # A free correction suits a curved response, and ρ + λ·v a slope that varies gently.
        weights, linear = self._rough_precision("response"), self._net_outcome_mean
        free = self.regress(
            "response", self._net_residual, features=features, weights=weights, baseline=linear
        )
        v = self._dose.plus(self["treatment_mean"], -1)
        sloped = self._slope("response").rescaled(-self._pilot, 1.0).times(v)
        errors = np.array([free.train, sloped.train]) - self._net_residual
        shares = least_squares_shares(
            errors, weights * (1 if self.weights is None else self.weights)
        )
        net = linear.corrected_by(free.rescaled(0.0, shares[0]).plus(sloped, shares[1]))
        return net.plus(self._dose, self._pilot)

    def variance(self) -> Fit:
        """Fit σ²(X): (Y − μ)² on X."""
        return self._invertible("variance", self._variance_by_controls, by_leverage=False)

    def variance_free_of_dose(self) -> Fit:
        """Return σ²(X) for the score that takes it to be σ²(D, X) too."""
        return self._invertible("variance_free_of_dose", self._variance_by_controls)

    def variance_by_dose(self) -> Fit:
        """Fit σ²(D, X): (Y − μ)² on D and X."""
        fit = self._regress_squares("variance", self._squares, self.dose_and_controls)
        return self._invertible("variance_by_dose", fit)

    def weighted_treatment_mean(self) -> Fit:
        """Fit e_ω: D on X, weighted by precision."""
        if not self._method("treatment_mean").corrects or _is_binary(self.treatment):
            return self._plainly("treatment_mean", self.treatment, weights=self._precision)
        correction = self.regress("treatment_mean", self._dose_residual, weights=self._precision)
        return self["treatment_mean"].corrected_by(correction)

    def weighted_outcome_mean(self) -> Fit:
        """Fit ρ_ω: Y on X, weighted by precision."""
        method = self._method("outcome_mean")
        if not method.pilot:
            return self._plainly("outcome_mean", self.outcome, weights=self._precision)
        if method.corrects:
            net = self.regress("outcome_mean", self._net_residual, weights=self._precision)
            net = self._net_outcome_mean.corrected_by(net)
        else:
            net = self.regress("outcome_mean", self._net_outcome, weights=self._precision)
        return net.plus(self["weighted_treatment_mean"], self._pilot)

    def treatment_variance(self) -> Fit:
        """Fit V: (D − e)² on X."""
        squares = self._dose_residual**2
        floor = self.floor_for(squares, repr(self.plan.sample.treatment_name))
        low, high = self.treatment.min(), self.treatment.max()
        if self._method("treatment_variance").corrects and _is_binary(self.treatment):
            e = self["treatment_mean"]
            fit = Fit((e.test - low) * (high - e.test), lambda: (e.train - low) * (high - e.train))
        else:
            fit = self._regress_squares("treatment_variance", squares, self.controls)
        return self.floored("treatment_variance", fit, floor)

    def slope(self) -> Fit:
        """Fit λ = Cov(D, Y | X) / V."""
        return self._slope("slope")

    def _slope(self, nuisance: str) -> Fit:
        """Fit λ, as a departure from the overall slope, with the learner of `nuisance`."""
        method = self._method(nuisance)
        if method not in self._slopes:
            v, u = self._dose_residual, self.outcome - self["outcome_mean"].train
            overall = self.mean(v * u) / (self.mean(v**2) or 1.0)
            weights: Floats | None
            if method.corrects:
                # The R-learner's loss, Σω(u − λv)², with a guard against dividing by v = 0.
                squares = v**2 + (1e-4 * self.mean(v**2) or 1.0)
                weights = squares * self._rough_precision(nuisance)
            else:
                squares = self["treatment_variance"].train
                weights = squares if method.takes_weights else None
            target = v * (u - overall * v) / squares
            fit = self.regress(nuisance, target, weights=weights)
            self._slopes[method] = fit.rescaled(overall, 1.0)
        return self._slopes[method]

    def _rough_precision(self, nuisance: str) -> Floats:
        """Return a pilot ω(X), lest a few noisy rows set the fit for the precise ones."""
        if self._pilot_precision is None:
            squares = self._net_residual**2
            rough = self.regress(nuisance, squares, kind="variance", rough=True).train
            self._pilot_precision = 1 / (rough + (0.1 * np.median(rough) or 1.0))
        return self._pilot_precision

    @cached_property
    def _slopes(self) -> dict[Method, Fit]:
        return {}

    def _method(self, nuisance: str) -> Method:
        return self.plan.methods[nuisance]

    def _plainly(
        self,
        nuisance: str,
        target: Floats,
        *,
        features: FoldFeatures | None = None,
        weights: Floats | None = None,
        undersmooth: bool = False,
    ) -> Fit:
        """Regress a variable itself; one with two values is modelled as a probability."""
        shift, scale, binary = 0.0, 1.0, _is_binary(target)
        if binary:
            shift, scale = float(target.min()), float(np.ptp(target))
            target = (target > shift).astype(float)
        fit = self.regress(
            nuisance,
            target,
            kind="probability" if binary else "mean",
            features=features,
            weights=weights,
            undersmooth=undersmooth,
        )
        return fit.rescaled(shift, scale)

    def _regress_squares(self, nuisance: str, squares: Floats, features: FoldFeatures) -> Fit:
        method = self._method(nuisance)
        fit = self.regress(nuisance, squares, kind="variance", features=features)
        # The default learner has a constant among its own members.
        if method.calibrated and not method.corrects and squares.any():
            return temper(fit, squares, self.weights)
        return fit

    def _invertible(self, regression: str, fit: Fit, *, by_leverage: bool = True) -> Fit:
        """Calibrate a variance of the outcome, if its learner asks for that, and floor it."""
        floor = self.floor_for(self._squares, repr(self.plan.sample.outcome_name))
        if self._method("variance").calibrated:
            # Calibration already guards the weights, and a floor that binds biases the interval.
            floor *= _CALIBRATED_FLOOR
            v = self._dose.plus(self["treatment_mean"], -1)
            leverage = Fit(v.test**2, lambda: v.train**2) if by_leverage else None
            fit = calibrate(
                self.floored(regression, fit, floor), self._squares, self.weights, leverage
            )
        return self.floored(regression, fit, self.plan.variance_floor or floor)

    @cached_property
    def _squares(self) -> Floats:
        return (self.outcome - self["response"].train) ** 2

    @cached_property
    def _variance_by_controls(self) -> Fit:
        return self._regress_squares("variance", self._squares, self.controls)

    @cached_property
    def _dose(self) -> Fit:
        dose = self.treatment
        return Fit(self.plan.sample.treatment[self.rows.test], lambda: dose)

    @cached_property
    def _net_outcome(self) -> Floats:
        return self.outcome - self._pilot * self.treatment

    @cached_property
    def _precision(self) -> Floats:
        return 1 / self["variance_by_dose"].train

    @cached_property
    def _dose_residual(self) -> Floats:
        return self.treatment - self["treatment_mean"].train

    @cached_property
    def _pilot(self) -> float:
        return pilot_effect(
            self.controls, self.outcome, self.treatment, self._dose_residual, self.weights
        )

    @cached_property
    def _net_outcome_mean(self) -> Fit:
        """The mean of Y − τ̃·D given X."""
        return self["outcome_mean"].plus(self["treatment_mean"], -self._pilot)

    @cached_property
    def _net_residual(self) -> Floats:
        return self._net_outcome - self._net_outcome_mean.train


def _is_binary(values: Floats) -> bool:
    low, high = values.min(), values.max()
    return bool(low < high and ((values == low) | (values == high)).all())
