"""The nuisance regressions of a dose-response curve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.features import AtDoses, FoldFeatures
from contbal.learners.task import Fit
from contbal.nuisance.calibration import calibrated
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.pilot import pilot_effect
from contbal.nuisance.regressions import TREATMENT_FLOOR_SHARE

CURVE_NUISANCES = ("treatment_mean", "treatment_variance", "response")


@dataclass(frozen=True, eq=False, kw_only=True)
class CurvePlan(Plan):
    """A plan, with what a curve needs to know of the dose.

    Attributes
    ----------
    scaled : ndarray of shape (n,)
        The dose on a scale where it is not skewed.
    mass : ndarray of shape (n,)
        Each row's mass point, or -1.
    donors : ndarray
        Rows at whose doses the response is predicted for every row.
    """

    scaled: Floats
    mass: Ints
    donors: Ints


class CurveRegressions(FoldFit):
    """One fold's regressions. The dose's mean and variance are those outside its mass points."""

    plan: CurvePlan

    def treatment_mean(self) -> Fit:
        """Fit the mean of the scaled dose."""
        return self._outside_masses(
            "treatment_mean", self.plan.scaled[self.rows.train], undersmooth=True
        )

    def treatment_variance(self) -> Fit:
        """Fit the variance of the scaled dose."""
        squares = self._dose_residual() ** 2
        fit = self._outside_masses("treatment_variance", squares, kind="variance")
        rows = self.plan.mass[self.rows.train] < 0
        if self.plan.methods["treatment_variance"].calibrated:
            fit = calibrated(fit, squares, self.weights, rows)
        floor = TREATMENT_FLOOR_SHARE * squares[rows].mean() or 1.0
        return fit.map(lambda values: np.maximum(values, floor))

    def mass_chances(self) -> Fit:
        """Fit the chance of each mass point, as a column each."""
        mass = self.plan.mass[self.rows.train]
        fits = [
            self.regress("treatment_mean", 1.0 * (mass == j), kind="probability", undersmooth=True)
            for j in range(self.plan.mass.max() + 1)
        ]
        return _held_out_only(np.column_stack([fit.test for fit in fits]))

    def response(self) -> Fit:
        """Fit μ, and predict it at each donor's dose, as a column each."""
        plan, test, method = self.plan, self.rows.test, self.plan.methods["response"]
        copies = AtDoses(plan.dose_and_controls, plan.donors)
        features = FoldFeatures(copies, replace(self.rows, test=copies.of(test)))
        effect, hints = 0.0, {}
        if method.pilot:
            v = self._dose_residual()
            v = v * (v @ (self.treatment - self.treatment.mean())) / (v @ v or 1.0)
            hints = {"dose_residual": v, "undersmooth": True}
            if not self.is_binary(self.outcome):
                z = self.controls.z[:, : len(v)]
                effect = pilot_effect(z, self.outcome, self.treatment, v, self.weights)
        net = self.outcome - effect * self.treatment
        fit = self.regress_variable("response", net, features=features, **hints)
        return _held_out_only(
            fit.test.reshape(-1, len(test)).T + effect * plan.sample.treatment[plan.donors]
        )

    def _dose_residual(self) -> Floats:
        train = self.rows.train
        return (self.plan.scaled[train] - self["treatment_mean"].train) * (
            self.plan.mass[train] < 0
        )

    def _outside_masses(self, nuisance: str, target: Floats, **options: Any) -> Fit:
        return self.regress_among(self.plan.mass[self.rows.train] < 0, nuisance, target, **options)


def _held_out_only(test: Floats) -> Fit:
    return Fit(test, lambda: test[:0])
