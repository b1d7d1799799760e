"""The estimands of a numeric treatment."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from contbal import inference, representers, scores
from contbal._typing import Floats
from contbal.checks import grouping, noise, overlap, predictions, stability, variances
from contbal.checks.evidence import Check
from contbal.estimands.record import DiagnosticFit, Estimand, HeldOut
from contbal.formula.sample import Sample
from contbal.learners.selection import Residuals
from contbal.nuisance.binary import has_two_values
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import NUISANCE_NAMES, Noise, Nuisance
from contbal.representers import Moments
from contbal.scores import Score
from contbal.second_stage.dose import dose_residuals, refine_dose
from contbal.second_stage.projector import Projector, Refined
from contbal.second_stage.response import DoseResponse
from contbal.weighted import coefficient_of

Family = TypeVar("Family", bound="Dose")


@dataclass(frozen=True, kw_only=True)
class Dose(Estimand):
    """A weighted average derivative, whose balancing weight is ω·(D − e).

    Attributes
    ----------
    divisor : str, optional
        The nuisance whose inverse is ω. Without one, ω is 1.
    slope_by_stratum : bool
        Whether every stratum counts equally, through a slope λ of its own.
    weighted_means : bool
        Whether e and ρ are fitted under ω, whatever the learner.
    noise_by_dose : bool
        Whether the variance depends on the dose, so that e and ρ are not plain means.
    """

    family = "dose"
    fold_fit = Regressions
    response_fit = DoseResponse
    nuisance_names = NUISANCE_NAMES

    divisor: str | None = None
    slope_by_stratum: bool = False
    weighted_means: bool = False
    noise_by_dose: bool = False

    @classmethod
    def like(cls: type[Family], dose: "Dose", **changes: Any) -> Family:
        """Return a dose's record for this family of treatments, with some changes."""
        return cls(**{field.name: getattr(dose, field.name) for field in fields(dose)} | changes)

    def precision(self, nuisance: Nuisance) -> Floats | float:
        """Return ω."""
        return 1.0 if self.divisor is None else 1 / nuisance[self.divisor]

    def influence(self, sample: Sample, scores: Sequence[Score]) -> Floats:
        """Average the scores, not their ratios, which explode where a denominator is near zero."""
        parts = zip(*(vars(score).values() for score in scores), strict=True)
        return inference.solve_ratio(Score(*(np.mean(of, axis=0) for of in parts)), sample)[1]

    def balancing_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return ω·v."""
        return self.precision(nuisance) * (sample.treatment - nuisance["treatment_mean"])

    def raw_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return ω·v², or ones if every stratum counts equally."""
        if self.slope_by_stratum:
            return np.ones(sample.n)
        return self.precision(nuisance) * (sample.treatment - nuisance["treatment_mean"]) ** 2

    def overconfidence(self, sample: Sample, nuisance: Nuisance) -> Score | None:
        """Divide by ω·v·D for a dose with two values, taken about their midpoint."""
        if sample.effects or not has_two_values(d := sample.treatment):
            return None
        of_an_arm = self.precision(nuisance) * (d - nuisance["treatment_mean"])
        of_an_arm *= d - (d.min() + d.max()) / 2
        return Score(a=self.raw_weights(sample, nuisance), b=of_an_arm)

    def noise(self, sample: Sample, nuisance: Nuisance) -> Noise:
        """Return Y − μ and σ²."""
        on_floor = nuisance.floored.get("variance", np.zeros(sample.n, dtype=bool))
        return Noise(sample.outcome - nuisance["response"], nuisance["variance"], on_floor)

    def residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """Return v as (1, n), and u."""
        v = sample.treatment - nuisance["treatment_mean"]
        return v[None], sample.outcome - nuisance["outcome_mean"]

    def paired_residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Residuals, Floats]:
        """Return v and u − λv, under ω."""
        weights = sample.row_weights * self.precision(nuisance)
        return dose_residuals(sample, nuisance, weights, self._slope(nuisance))[0], weights

    def refine(self, stage: Projector, nuisance: Nuisance, seed: int) -> Refined:
        """Project the residuals under ω."""
        return refine_dose(stage, nuisance, seed, self.precision(nuisance), self._slope(nuisance))

    def _slope(self, nuisance: Nuisance) -> Floats | None:
        return nuisance["slope"] if self.slope_by_stratum else None

    def held_out(self, sample: Sample, nuisance: Nuisance, *, by_precision: bool) -> HeldOut:
        """Judge the slope by the share of the partially linear residual that it explains."""
        ((v,), u), weights = self.residuals(sample, nuisance), sample.row_weights
        of_means = weights / nuisance["variance"] if by_precision else weights
        dose, outcome = sample.within(sample.treatment), sample.within(sample.outcome)
        judged = {
            "treatment_mean": (dose, dose - v, of_means),
            "outcome_mean": (outcome, outcome - u, of_means),
        }
        if "response" in nuisance:
            judged["response"] = sample.outcome, nuisance["response"], weights
            squares = (sample.outcome - nuisance["response"]) ** 2
            judged["variance"] = squares, nuisance["variance"], weights
        elif "variance" in nuisance:
            slope = coefficient_of(u, v, of_means)
            judged["variance"] = (u - slope * v) ** 2, nuisance["variance"], weights * v**2
        if "slope" in nuisance:
            judged["treatment_variance"] = v**2, nuisance["treatment_variance"], weights
            overall = coefficient_of(u, v, weights)
            judged["slope"] = u - overall * v, (nuisance["slope"] - overall) * v, weights
        return judged

    def benchmark(self, sample: Sample, nuisance: Nuisance) -> tuple[Estimand, Sample]:
        """Turn fitted precisions into sampling weights. Refitted, they would absorb a control."""
        if "variance" not in self.regressions:
            return self, sample
        weights = sample.row_weights / nuisance["variance"]
        return _PARTIALLY_LINEAR, replace(sample, weights=weights / weights.mean())

    def benchmark_moments(self, sample: Sample, nuisance: Nuisance, short: Nuisance) -> Moments:
        """Return the moments of one line, or of a line in each stratum."""
        return representers.line_moments(sample, nuisance)


def mean_precision(nuisances: Sequence[Nuisance]) -> Floats | float:
    """Return 1/σ² averaged over the splits, or 1 if no variance was fitted."""
    if "variance" not in nuisances[0]:
        return 1.0
    return np.mean([1 / split["variance"] for split in nuisances], axis=0)


def smoothed_weight(sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit) -> Floats:
    """Return the regression of ω·v² on the controls."""
    return fitted("stratum_weight")


def _dose_variance(sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit) -> Floats:
    if "treatment_variance" in nuisances[0]:
        return np.mean([s["treatment_variance"] / s["variance"] for s in nuisances], axis=0)
    return fitted("treatment_variance") * mean_precision(nuisances)


def _equal(sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit) -> Floats:
    return np.ones(sample.n)


def _plain(*names: str) -> dict[str, str]:
    return {name: name for name in ("treatment_mean", "outcome_mean", *names)}


def _checks(
    *, first: Sequence[Check] = (), debiased: bool = False, last: Sequence[Check] = ()
) -> tuple[Check, ...]:
    of_variance = (
        variances.undersized,
        variances.oversized,
        variances.swamped,
        stability.long_tailed_noise,
    )
    return (
        stability.denominator,
        predictions.of_dose,
        overlap.noisy_propensities,
        *first,
        grouping.dummies,
        grouping.dominant_clusters,
        grouping.small_blocks,
        *(of_variance if debiased else ()),
        stability.extreme_doses,
        stability.isolated_rows,
        stability.far_control,
        predictions.confounding_left,
        predictions.remainder,
        predictions.response_misfit,
        variances.outcome_floor,
        *last,
        stability.split_spread,
    )


_PARTIALLY_LINEAR = Dose(
    label="Homoskedastic",
    description="average slope, weighted toward units whose treatment varies most",
    stratum_text="Var(D|X)",
    regressions=_plain(),
    orthogonal_score=scores.homoskedastic,
    stratum_weight=_dose_variance,
    bias_scores=representers.one_line,
    checks=_checks(),
)
_PRECISE = "average slope, weighted toward units with a varied treatment and a precise outcome"

ESTIMANDS: dict[str, Dose] = {
    "homoskedastic": _PARTIALLY_LINEAR,
    "covariate": Dose(
        label="Covariate",
        description=f"{_PRECISE}; assumes that the noise does not depend on the treatment",
        stratum_text="Var(D|X)/σ²(X)",
        regressions=_plain("response", "variance") | {"outcome_mean": "precise_outcome_mean"},
        orthogonal_score=scores.precision_weighted,
        divisor="variance",
        stratum_weight=_dose_variance,
        bias_scores=representers.one_line,
        checks=_checks(first=[noise.free_of_dose], debiased=True),
    ),
    "covariate-robust": Dose(
        label="Covariate-robust",
        description=_PRECISE,
        stratum_text="Var(D|X)/σ²(X)",
        regressions=_plain("response", "variance", "treatment_variance")
        | {"outcome_mean": "precise_outcome_mean", "slope": "precise_slope"},
        orthogonal_score=scores.covariate_robust,
        divisor="variance",
        stratum_weight=_dose_variance,
        bias_scores=representers.one_line,
        checks=_checks(debiased=True),
    ),
    "general": Dose(
        label="General",
        description=(
            "average slope, weighted toward the units and doses at which the outcome "
            "is most precise"
        ),
        stratum_text="E[ω(D−e)²|X]",
        regressions={
            "treatment_mean": "weighted_treatment_mean",
            "outcome_mean": "weighted_outcome_mean",
            "response": "response",
            "variance": "variance_by_dose",
        },
        orthogonal_score=scores.precision_weighted,
        divisor="variance",
        weighted_means=True,
        noise_by_dose=True,
        stratum_weight=smoothed_weight,
        describing=("stratum_weight",),
        bias_scores=representers.one_line,
        checks=_checks(debiased=True),
    ),
    "within": Dose(
        label="Within",
        description="average slope, with every unit weighted equally",
        stratum_text="1",
        regressions=_plain("treatment_variance", "slope"),
        orthogonal_score=scores.within,
        divisor="treatment_variance",
        slope_by_stratum=True,
        refitted=("slope",),
        stratum_weight=_equal,
        bias_scores=representers.line_by_stratum,
        cf_d_is_share_of="the balancing weight's variance",
        checks=_checks(last=[variances.treatment_floor]),
    ),
    "adaptive": Dose(
        label="Adaptive",
        description=(
            "average slope, under the most precise weights that the data support, taken as fitted"
        ),
        stratum_text="ω(X)·Var(D|X)",
        regressions={name: f"adaptive_{name}" for name in _plain("variance")},
        orthogonal_score=scores.adaptive,
        divisor="variance",
        weighted_means=True,
        stratum_weight=_dose_variance,
        bias_scores=representers.one_line,
        checks=_checks(),
    ),
}
