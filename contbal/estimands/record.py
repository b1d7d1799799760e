"""What every estimand supplies, whether it is of a dose or of arms."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.checks.evidence import Check
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.learners.selection import Residuals
from contbal.nuisance.fold_fit import FoldFit
from contbal.nuisance.values import Noise, Nuisance
from contbal.representers import BiasScores, Moments
from contbal.scores import Score
from contbal.second_stage.projector import Projector, Refined
from contbal.second_stage.response import Response

# Returns, by name, a regression that only diagnostics need, and fits it on first use.
DiagnosticFit = Callable[[str], Floats]
# For each nuisance: its target, its prediction, and the weights by which it is judged.
HeldOut = dict[str, tuple[Floats, Floats, Floats]]


@dataclass(frozen=True, kw_only=True)
class Estimand(ABC):
    """What an estimand is called, what it needs, and how it is scored, described and checked.

    Attributes
    ----------
    label, description : str
        Its name in a table, and whose effect it is in words.
    stratum_text : str
        The weight g(x) of a stratum of the controls, as a summary prints it.
    regressions : mapping
        For each nuisance that the score reads, the method of `fold_fit` that fits it.
    stratum_weight : callable
        Returns each row's smooth g(x), on any scale, from all the splits.
    checks : tuple of callable
        What is checked at each fit, in order.
    describing : tuple of str
        Further regressions that describe the population, and are fitted with the rest.
    refitted : tuple of str
        The nuisances that are fitted again once the second stage has corrected the others.
    bias_scores : callable
        Scores the moments that scale an omitted variable's bias.
    cf_d_is_share_of : str
        What the sensitivity analysis's cf_d is a share of.
    """

    family: ClassVar[str]
    fold_fit: ClassVar[type[FoldFit]]
    response_fit: ClassVar[type[Response]]
    nuisance_names: ClassVar[tuple[str, ...]]

    label: str
    description: str
    stratum_text: str
    regressions: Mapping[str, str]
    orthogonal_score: Callable[[Sample, Nuisance], Score]
    stratum_weight: Callable[[Sample, Sequence[Nuisance], DiagnosticFit], Floats]
    checks: tuple[Check, ...]
    bias_scores: Callable[[Sample, Nuisance], BiasScores]
    describing: tuple[str, ...] = ()
    refitted: tuple[str, ...] = ()
    cf_d_is_share_of: str = "the treatment's residual variance"

    @property
    def is_debiased(self) -> bool:
        """Whether the score corrects a fitted variance by the squared residuals."""
        return {"response", "variance"} <= self.regressions.keys()

    @property
    def sensitivity_notes(self) -> list[str]:
        """What a sensitivity analysis holds fixed."""
        if "variance" not in self.regressions:
            return []
        return ["Both variances are weighted by the fitted precision, which is held fixed."]

    def columns(self, sample: Sample) -> Mapping[str, str]:
        """Return the name of each column of predictions, with the regression behind it."""
        return self.regressions

    def score(self, sample: Sample, nuisance: Nuisance) -> Score:
        """Return a split's score, with any widening that its predictions call for."""
        return replace(self.orthogonal_score(sample, nuisance), widening=nuisance.widening)

    def combine(self, sample: Sample, splits: Sequence[Estimate]) -> Estimate:
        """Combine the estimates of repeated splits."""
        return inference.combine(splits)

    def influence(self, sample: Sample, scores: Sequence[Score]) -> Floats:
        """Return each row's pull on each estimate over all the splits, as (n, k)."""
        return np.mean([inference.solve_ratio(score, sample)[1] for score in scores], axis=0)

    @abstractmethod
    def balancing_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return each row's balancing weight, on any scale."""

    @abstractmethod
    def raw_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return each row's weight in the plug-in denominator, whose mean given X is g(x)."""

    @abstractmethod
    def overconfidence(self, sample: Sample, nuisance: Nuisance) -> Score | None:
        """Score the `raw_weights` over an arm's balancing weights, or return None without arms.

        True propensities give a ratio of one, and noise in fitted ones raises it. The estimate
        then leans on the other folds' fitted effect, whose error no row's score shows.
        """

    @abstractmethod
    def noise(self, sample: Sample, nuisance: Nuisance) -> Noise:
        """Return the residuals and variances of an estimand that `is_debiased`."""

    @abstractmethod
    def residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """Return the residuals of the dose or of each arm, as (m, n), and those of the outcome."""

    @abstractmethod
    def paired_residuals(self, sample: Sample, nuisance: Nuisance) -> tuple[Residuals, Floats]:
        """Return the residuals whose shared errors are this estimand's bias, and their weights."""

    @abstractmethod
    def refine(self, stage: Projector, nuisance: Nuisance, seed: int) -> Refined:
        """Take one split's predictions through the second stage."""

    @abstractmethod
    def held_out(self, sample: Sample, nuisance: Nuisance, *, by_precision: bool) -> HeldOut:
        """Return what each nuisance is judged on. With `by_precision` the means were so fitted."""

    @abstractmethod
    def benchmark(self, sample: Sample, nuisance: Nuisance) -> tuple["Estimand", Sample]:
        """Return the estimand and the sample to fit again when some controls are left out."""

    @abstractmethod
    def benchmark_moments(self, sample: Sample, nuisance: Nuisance, short: Nuisance) -> Moments:
        """Return the moments of one such fit, given the fit `short` that lacks those controls."""
