"""Refit μ on the whole sample by least squares, where the effect varies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis, Sloped, Terms
from contbal.learners.features import Features
from contbal.learners.kernels import Field
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis, Surface
from contbal.learners.terms import Curve, slope_problem
from contbal.nuisance.binary import has_two_values
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.noise import WILD_KURTOSIS
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector, gain_of, undone_share
from contbal.weighted import coefficient_of, kurtosis

# A curve in the dose gets this many cosines for each n^¼.
_COSINES_PER_FOURTH_ROOT = 2
# The χ² by which held-out μ must beat a constant effect. Errors in the noise bias the estimate in
# proportion to its root, and below this a refit adds more noise than it removes bias.
_LEAST_VARIATION = 25
# Above this kurtosis a few far doses hold the weight, and held-out rows can't show a curve there.
_LONG_TAIL = 10


class Refit(NamedTuple):
    """The least-squares fit that corrected a nuisance, and its rescaled residuals."""

    basis: Basis
    weights: Floats
    rescaled: Floats


class Dose(NamedTuple):
    """A centred treatment, and its residual given the controls."""

    values: Floats
    residual: Floats

    def with_slopes(self, basis: Basis, slopes: Basis) -> Basis:
        """Add some families times the dose, and alone, so that its origin does not matter."""
        scaled = self.values / self.residual.std()
        return _joined(basis, slopes) | {Sloped(of, scaled): count for of, count in slopes.items()}


class Fitted(NamedTuple):
    """Least squares on a basis, beside the first stage's fit less the share that is `undone`."""

    residuals: Floats
    rescaled: Floats
    coefficients: Floats
    undone: float


@dataclass(frozen=True, eq=False)
class Response(ABC):
    """Refits the `first` stage's μ, for one family of treatments.

    `stage` holds the functions that were learned for the means, and `of_noise` those for slopes.
    """

    stage: Projector
    of_noise: Projector
    first: Nuisance
    seed: int

    @staticmethod
    @abstractmethod
    def dose_residual(sample: Sample, nuisance: Nuisance) -> Floats:
        """Return the treatment's residual, in the contrast whose effect varies most."""

    @abstractmethod
    def refit(self, weights: Floats, basis: Basis, field: Field) -> tuple[Refit, dict[str, Floats]]:
        """Return the fit, and a μ whose residuals are as large as the noise."""

    def effect_may_vary(self, nuisance: Nuisance, r: Floats, weights: Floats) -> bool:
        """Tell whether some predictions, with the residuals `r`, clearly beat a constant effect."""
        gain = gain_of(r, self._about_constant_effect(nuisance, weights), weights)
        # Counted on the rows that are searched, since the fits' errors shrink with those alone.
        return (gain - 1) * len(self.stage.rows(self.seed)) > _LEAST_VARIATION

    @abstractmethod
    def _about_constant_effect(self, nuisance: Nuisance, weights: Floats) -> Floats:
        """Return what would be left of the outcome if these predictions' effect did not vary."""

    @property
    def _plan(self) -> Plan:
        return cast(Plan, self.stage.plan)

    def _terms(
        self, features: Features, target: Floats, weights: Floats, v: Floats | None = None
    ) -> Basis:
        clusters, rows = self.stage.sample.clusters, self.stage.rows(self.seed)
        terms = Terms.chosen_for(features, target, weights, clusters, rows, v)
        return {terms: terms.size} if terms.size else {}

    def _fit(self, basis: Basis, r: Floats, net: Floats, weights: Floats) -> Fitted:
        """Correct the first stage, which left `r` of the outcome `net` of a constant effect."""
        left = self.stage.project(basis, np.array([r, net - r]), weights)
        mix = np.array([1, undone_share(left.residuals[0], left.residuals[1], weights)])
        return Fitted(mix @ left.residuals, mix @ left.rescaled, left.coefficients @ mix, mix[1])

    def _finer(
        self, basis: Basis, left: Floats, doses: list[Dose], weights: Floats, field: Field
    ) -> Basis:
        """Add what explains the residuals `left` by a basis, in the level or in each dose's slope.

        A slope that bends in two controls at once, or along an index, is no sum of terms.
        """
        basis = _joined(basis, self.stage.select(Residuals.alone(left), weights, self.seed, []))
        for dose in doses:
            slopes, of_slopes = slope_problem(left, dose.residual, weights)
            found = self.of_noise.select(Residuals.alone(slopes), of_slopes, self.seed, [])
            basis = dose.with_slopes(basis, found | {field: field.size})
        return basis


def _joined(basis: Basis, more: Basis) -> Basis:
    return basis | {family: max(count, basis.get(family, 0)) for family, count in more.items()}


class DoseResponse(Response):
    """Refits the μ of a numeric treatment."""

    @staticmethod
    def dose_residual(sample: Sample, nuisance: Nuisance) -> Floats:
        """Return D − e."""
        return sample.treatment - nuisance["treatment_mean"]

    def effect_may_vary(self, nuisance: Nuisance, r: Floats, weights: Floats) -> bool:
        """Tell whether it clearly does, or the dose's tail is too long to tell.

        If the noise has such a tail too, a fit at the far doses would only follow its outliers.
        """
        sample, shares = self.stage.sample, self.stage.sample.row_weights
        is_long = (
            kurtosis(self.dose_residual(sample, nuisance), shares) > _LONG_TAIL
            and kurtosis(r * np.sqrt(weights / shares), shares) < WILD_KURTOSIS
            and not has_two_values(sample.treatment)
        )
        return is_long or super().effect_may_vary(nuisance, r, weights)

    def refit(self, weights: Floats, basis: Basis, field: Field) -> tuple[Refit, dict[str, Floats]]:
        """Fit on the first stage's kind of terms in the dose and the controls, and finer slopes."""
        sample, first = self.stage.sample, self.first
        v = self.dose_residual(sample, first)
        dose = sample.treatment - np.average(sample.treatment, weights=weights)
        effect = coefficient_of(sample.outcome - first["outcome_mean"], v, weights)
        r, net = sample.outcome - first["response"], sample.outcome - effect * dose
        net -= np.average(net, weights=weights)
        own = self._terms(self._plan.dose_and_controls, net, weights, v)
        basis = own | basis
        terms = (term for family in own for term in cast(Terms, family).terms)
        if any(isinstance(term, Curve) and term.column == 0 for term in terms):
            # A spline's knots follow the rows, but its errors cost most at the rare far doses.
            by_dose = Surface((Axis.of_values(sample.treatment),))
            basis[by_dose] = min(int(_COSINES_PER_FOURTH_ROOT * sample.n**0.25), by_dose.size)
        left = self._fit(basis, r, net, weights).residuals
        basis = self._finer(basis, left, [Dose(dose, v)], weights, field)
        rescaled = self._fit(basis, r, net, weights).rescaled
        return Refit(basis, weights, rescaled), {"response": sample.outcome - rescaled}

    def _about_constant_effect(self, nuisance: Nuisance, weights: Floats) -> Floats:
        sample = self.stage.sample
        v, u = self.dose_residual(sample, nuisance), sample.outcome - nuisance["outcome_mean"]
        return u - coefficient_of(u, v, weights) * v
