"""The estimands of a treatment with arms, whose estimates are all the pairwise contrasts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from contbal import inference, representers, scores
from contbal._typing import Floats
from contbal.checks import grouping, overlap, predictions, stability, variances
from contbal.checks.evidence import Check
from contbal.estimands.dose import ESTIMANDS, Dose, mean_precision, smoothed_weight
from contbal.estimands.record import DiagnosticFit, Estimand, HeldOut
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.learners.selection import Residuals
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.values import Arms, Noise, Nuisance, arm_column, arm_columns, own_arm
from contbal.representers import Moments
from contbal.scores import Score
from contbal.second_stage.arm_response import ArmResponse
from contbal.second_stage.arms import arm_residuals, refine_arms
from contbal.second_stage.projector import Projector, Refined


@dataclass(frozen=True, kw_only=True)
class TwoArms(Dose):
    """Two arms, fitted with the nuisances of a dose of 0 or 1. Their scores are the same."""

    family = "two arms"

    influence = Estimand.influence

    def balancing_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return h / e_D, which is ω·|D − e|. It is signed, in case e strays past 0 or 1."""
        return (2 * sample.treatment - 1) * super().balancing_weights(sample, nuisance)


@dataclass(frozen=True, kw_only=True)
class ByArm(Estimand):
    """Any number of arms, each with a propensity, a mean and perhaps a variance of its own."""

    family = "by arm"
    fold_fit = ArmRegressions
    response_fit = ArmResponse
    nuisance_names = ARM_NUISANCES

    @property
    def sensitivity_notes(self) -> list[str]:
        """What a sensitivity analysis holds fixed."""
        return ["The target population is held fixed.", *super().sensitivity_notes]

    def columns(self, sample: Sample) -> Mapping[str, str]:
        """Return a column for each nuisance and arm."""
        return {name: name for name in arm_columns(sample, list(self.regressions))}

    def combine(self, sample: Sample, splits: Sequence[Estimate]) -> Estimate:
        """Combine the splits so that the contrasts add up."""
        return inference.combine_contrasts(splits, len(sample.arms))

    def balancing_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return h / e_D."""
        return scores.balancing_weights(sample, Arms.read(sample, nuisance))

    def raw_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return (h / e_D)²·σ_D²."""
        variance = self.noise(sample, nuisance).variance if self.is_debiased else 1.0
        return self.balancing_weights(sample, nuisance) ** 2 * variance

    def overconfidence(self, sample: Sample, nuisance: Nuisance) -> Score:
        """Divide by h / e_D over the number of arms."""
        of_an_arm = self.balancing_weights(sample, nuisance) / len(sample.arms)
        return Score(a=self.raw_weights(sample, nuisance), b=of_an_arm)

    def noise(self, sample: Sample, nuisance: Nuisance) -> Noise:
        """Return the residual and the variance in each row's own arm."""
        arms = Arms.read(sample, nuisance)
        variance = own_arm(arms.variances_or_ones, sample.arm_codes)
        return Noise(self.residuals(sample, nuisance)[1], variance, np.asarray(arms.on_floor))

    def residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """Return each arm's indicator less its propensity, and Y less its own arm's mean."""
        arms, own = Arms.read(sample, nuisance), sample.arm_codes
        inside = own == np.arange(len(sample.arms))[:, None]
        return inside - arms.propensities.T, sample.outcome - own_arm(arms.means, own)

    def paired_residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Residuals, Floats]:
        """Return the outcome's residual beside each arm's imbalance."""
        return arm_residuals(sample, Arms.read(sample, nuisance))

    def refine(self, stage: Projector, nuisance: Nuisance, seed: int) -> Refined:
        """Correct the propensities and the means."""
        return refine_arms(stage, nuisance, seed)

    def held_out(self, sample: Sample, nuisance: Nuisance, *, by_precision: bool) -> HeldOut:
        """Judge an arm's mean and variance on its own rows."""
        judged = {}
        for name in self.regressions:
            for j, arm in enumerate(sample.arms):
                inside = sample.treatment == j
                target, weights = sample.outcome, sample.row_weights * inside
                if name == "treatment_mean":
                    target, weights = inside.astype(float), sample.row_weights
                elif name == "variance":
                    target = (target - nuisance[arm_column("response", arm)]) ** 2
                judged[arm_column(name, arm)] = target, nuisance[arm_column(name, arm)], weights
        return judged

    def benchmark(self, sample: Sample, nuisance: Nuisance) -> tuple[Estimand, Sample]:
        """Fit the same again."""
        return self, sample

    def benchmark_moments(self, sample: Sample, nuisance: Nuisance, short: Nuisance) -> Moments:
        """Keep the tilt of `short`, which does not depend on the controls left out."""
        return representers.arm_moments(sample, nuisance, short)


def _contrasts(sample: Sample, nuisance: Nuisance) -> Score:
    return scores.arm_contrasts(sample, Arms.read(sample, nuisance))


def _tilt(sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit) -> Floats:
    return np.mean([Arms.read(sample, split).tilt for split in nuisances], axis=0)


def _tilt_of_two(sample: Sample, nuisances: Sequence[Nuisance], fitted: DiagnosticFit) -> Floats:
    e = np.mean([split["treatment_mean"] for split in nuisances], axis=0)
    return np.maximum(e * (1 - e), 1e-12) * mean_precision(nuisances)


def _two_arms(dose: Dose, words: dict[str, str], stratum_weight: Callable) -> TwoArms:
    checks = (*dose.checks, overlap.thin_arms)
    return TwoArms.like(dose, stratum_weight=stratum_weight, checks=checks, **words)


def _by_arm(words: dict[str, str], nuisances: Sequence[str], of_variance: Sequence[Check]) -> ByArm:
    return ByArm(
        label=words["label"],
        description=words["description"],
        stratum_text=words["stratum_text"],
        regressions={name: name for name in nuisances},
        orthogonal_score=_contrasts,
        stratum_weight=_tilt,
        bias_scores=representers.of_arms,
        cf_d_is_share_of="the balancing weight's variance",
        checks=(
            stability.denominator,
            overlap.separated_arms,
            overlap.thin_arms,
            overlap.noisy_propensities,
            predictions.of_arms,
            grouping.dummies,
            grouping.dominant_clusters,
            *of_variance,
            stability.isolated_rows,
            stability.far_control,
            predictions.confounding_left,
            predictions.remainder,
            predictions.response_misfit,
            variances.outcome_floor,
            stability.split_spread,
        ),
    )


_ANY_ARM = "average contrasts, weighted toward units that could be in any arm"
_PRECISE = f"{_ANY_ARM} and have a precise outcome"
_HOMOSKEDASTIC = {"label": "Homoskedastic", "description": _ANY_ARM, "stratum_text": "1/Σ(1/e)"}
_GENERAL = {"label": "General", "description": _PRECISE, "stratum_text": "1/Σ(σ²/e)"}
_ADAPTIVE = {"label": "Adaptive", "description": _PRECISE, "stratum_text": "ω(X)·e(1−e)"}
_OF_VARIANCE = (variances.undersized, variances.swamped, stability.long_tailed_noise)

TWO_ARM_ESTIMANDS: dict[str, TwoArms] = {
    "homoskedastic": _two_arms(ESTIMANDS["homoskedastic"], _HOMOSKEDASTIC, _tilt_of_two),
    "general": _two_arms(ESTIMANDS["general"], _GENERAL, smoothed_weight),
    "adaptive": _two_arms(ESTIMANDS["adaptive"], _ADAPTIVE, _tilt_of_two),
}
ARM_ESTIMANDS: dict[str, ByArm] = {
    "homoskedastic": _by_arm(_HOMOSKEDASTIC, ARM_NUISANCES[:2], ()),
    "general": _by_arm(_GENERAL, ARM_NUISANCES, _OF_VARIANCE),
}
