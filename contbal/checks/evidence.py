"""What a check is shown, and what it answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from contbal import inference
from contbal._typing import Floats
from contbal.exceptions import ContbalWarning, warn
from contbal.formula.sample import Sample
from contbal.inference import Estimate, Shift
from contbal.nuisance.isolated import Isolated
from contbal.nuisance.values import Noise, Nuisance
from contbal.scores import Score
from contbal.second_stage.remainder import Remainder


@dataclass(frozen=True)
class Finding:
    """Sentences for the user, and the warning to give with them. The first is for tables too."""

    text: str
    warning: type[ContbalWarning] | None = None
    withholds_pvalue: bool = False


def give_warnings(findings: Sequence[Finding]) -> None:
    """Give each distinct warning once."""
    for finding in dict.fromkeys(findings):
        if finding.warning is not None:
            warn(finding.text, finding.warning)


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """One estimand's fit, with a member of each sequence for each split.

    Attributes
    ----------
    score, noise, balancing_weights, overconfidence : callable
        Each returns a split's own.
    first_stage : sequence of Nuisance
        The predictions before the second stage. Empty if there was none.
    remainder : Remainder, optional
        What the second stage's tests found in both means, after its search.
    isolated : Isolated, optional
        The rows that the default learner gave no weight. The other attributes lack them.
    confounding_left, response_misfit : Shift, optional
        How far a richer basis, or the default learner's response, would move the estimate.
    """

    sample: Sample
    name: str
    nuisances: Sequence[Nuisance]
    score: Callable[[Sample, Nuisance], Score]
    noise: Callable[[Sample, Nuisance], Noise]
    combine: Callable[[Sample, Sequence[Estimate]], Estimate]
    balancing_weights: Callable[[Sample, Nuisance], Floats]
    overconfidence: Callable[[Sample, Nuisance], Score | None]
    is_debiased: bool
    variance_is_supplied: bool
    first_stage: Sequence[Nuisance]
    remainder: Remainder | None
    isolated: Isolated | None
    confounding_left: Shift | None
    response_misfit: Shift | None

    @cached_property
    def scores(self) -> list[Score]:
        """Each split's score."""
        return [self.score(self.sample, split) for split in self.nuisances]

    @cached_property
    def noises(self) -> list[Noise]:
        """Each split's residuals and variances, or none if the score debiases no variance."""
        return [self.noise(self.sample, split) for split in self.nuisances if self.is_debiased]

    @cached_property
    def splits(self) -> list[Estimate]:
        """Each split's estimate."""
        return [inference.solve(score, self.sample) for score in self.scores]

    @cached_property
    def estimate(self) -> Estimate:
        """The splits' combined estimate."""
        return self.combine(self.sample, self.splits)

    @property
    def other_estimands(self) -> str:
        """The estimands that need no debiased variance, as a remedy names them."""
        if len(self.sample.arms) > 2:
            return 'the "homoskedastic" estimand'
        return 'the "adaptive" estimand, which also favours precise rows, or "homoskedastic"'


Check = Callable[[Evidence], list[Finding]]
