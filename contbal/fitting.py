"""Take any estimand from its predictions through its score, its checks and inference."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from contbal._typing import Bools, Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.estimands import Estimand
from contbal.exceptions import first_sentence
from contbal.formula.sample import Sample
from contbal.inference import Estimate, Shift
from contbal.nuisance.crossfit import Split
from contbal.nuisance.descriptive import descriptive_split
from contbal.nuisance.values import Nuisance, nuisance_of
from contbal.predicting import Predictions
from contbal.scores import Score

SUPPLIED = "supplied"
UNTESTABLE = (
    "The denominator is not clearly positive, so the standard error and interval are unreliable "
    "and no stars are given."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit was made.

    Attributes
    ----------
    learners : dict
        The name of each nuisance's learner, or "supplied".
    split_seeds : tuple of int
        The seed of each split's learners, with which a benchmark fits them again.
    """

    learners: dict[str, str]
    folds: int
    repeats: int
    seed: int
    split_seeds: tuple[int, ...]
    own_folds: bool = False
    variance_floor: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimated:
    """An estimate by any method. It is stored, so that a saved result keeps its numbers for ever.

    Attributes
    ----------
    name : str
        The estimand's name.
    notes, cautions : tuple of str
        What looked wrong, with the remedies; and the same in brief. Format 1 saved no cautions.
    testable : bool
        Whether p-values may be shown.
    diagnostic_fits : dict
        Regressions that only a diagnostic needs. They are fitted on first use, and saved.
    """

    sample: Sample
    name: str
    estimate: Estimate
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    testable: bool = True
    diagnostic_fits: dict[str, Floats] = field(default_factory=dict)

    @property
    def footnotes(self) -> list[str]:
        """The short sentences that go with the estimate into every table."""
        own = self.cautions or (() if self.testable else (UNTESTABLE,))
        return list(dict.fromkeys([*self.sample.cautions, *own]))

    @property
    def plain_notes(self) -> list[str]:
        """The notes that a summary prints in full, because no footnote stands for them."""
        return [*self.sample.plain_notes, *(() if self.cautions else self.notes)]

    @property
    def descriptive_split(self) -> Split:
        """The folds of `diagnostic_fits`."""
        return descriptive_split(self.sample, 0)

    def __getstate__(self) -> dict[str, Any]:
        # Cached values are left out: they are as large as the rest, and quick to compute again.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # NumPy's copies and pickles come back writable.
        _freeze(state)


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossFit(Estimated):
    """One estimand's cross-fitted estimate, with the predictions of each split.

    Attributes
    ----------
    second_stage : Shift, optional
        How far the default learner's second stage moved the estimate.
    confounding_left : Shift, optional
        How far a richer basis would move it, if that was checked.
    isolated : ndarray of bool, optional
        The rows that the default learner gave no weight.
    """

    estimand: Estimand
    nuisances: tuple[Nuisance, ...]
    settings: Settings
    second_stage: Shift | None = None
    confounding_left: Shift | None = None
    isolated: Bools | None = None

    @property
    def without_isolated(self) -> "CrossFit":
        """The same fit on the rows that have weight, whose predictions are really held out."""
        if self.isolated is None:
            return self
        kept = ~self.isolated
        return replace(
            self,
            sample=self.sample.among(kept),
            nuisances=tuple(split.among(kept) for split in self.nuisances),
            diagnostic_fits={name: of[kept] for name, of in self.diagnostic_fits.items()},
            isolated=None,
        )

    @property
    def kept_sample(self) -> Sample:
        """The sample with no weight in the isolated rows, whose far values would swamp any mean."""
        if self.isolated is None:
            return self.sample
        return replace(self.sample, weights=self.kept(self.sample.row_weights))

    @cached_property
    def scores(self) -> tuple[Score, ...]:
        """Each split's score."""
        scores = (self.estimand.score(self.sample, split) for split in self.nuisances)
        return tuple(replace(of, a=self.kept(of.a), b=self.kept(of.b)) for of in scores)

    @cached_property
    def true_to_size(self) -> tuple[Nuisance, ...]:
        """Each split's predictions, with residuals that are not enlarged for the scores' sake."""
        return tuple(split.true_to_size(self.sample) for split in self.nuisances)

    def kept(self, values: Floats) -> Floats:
        """Return (n,) or (n, k) values with zeros in the isolated rows."""
        return values if self.isolated is None else (values.T * ~self.isolated).T

    @property
    def descriptive_split(self) -> Split:
        """The folds of `diagnostic_fits`, which are the first split's."""
        split = descriptive_split(self.sample, self.settings.seed, self.nuisances[0].folds)
        return replace(split, isolated=self.isolated)

    def averaged(self, of_split: Callable[[Nuisance], Floats]) -> Floats:
        """Return the mean over the splits of a value for each row."""
        return sum(map(of_split, self.nuisances), np.zeros(self.sample.n)) / len(self.nuisances)


def solve(
    sample: Sample, name: str, estimand: Estimand, predicted: Predictions, settings: Settings
) -> tuple[CrossFit, list[Finding]]:
    """Return the fit, and what its checks found."""
    nuisances, isolated = predicted.nuisances, predicted.isolated
    supplied = {nuisance_of(key) for key, of in settings.learners.items() if of == SUPPLIED}
    evidence = Evidence(
        sample=isolated.rest if isolated else sample,
        name=name,
        nuisances=[of.among(~isolated.rows) for of in nuisances] if isolated else nuisances,
        score=estimand.score,
        noise=estimand.noise,
        combine=estimand.combine,
        balancing_weights=estimand.balancing_weights,
        overconfidence=estimand.overconfidence,
        is_debiased=estimand.is_debiased,
        variance_is_supplied="variance" in supplied,
        first_stage=predicted.first_stage,
        remainder=predicted.remainder,
        isolated=isolated,
        confounding_left=predicted.confounding_left,
        response_misfit=predicted.response_misfit,
    )
    found = [finding for check in estimand.checks for finding in check(evidence)]
    _freeze(predicted)
    fit = CrossFit(
        sample=sample,
        name=name,
        estimand=estimand,
        estimate=evidence.estimate,
        notes=tuple(finding.text for finding in found),
        cautions=tuple(first_sentence(finding.text) for finding in found),
        testable=not any(finding.withholds_pvalue for finding in found),
        diagnostic_fits=predicted.diagnostic_fits,
        nuisances=nuisances,
        settings=settings,
        second_stage=predicted.second_stage,
        confounding_left=predicted.confounding_left,
        isolated=isolated.rows if isolated else None,
    )
    return fit, found


def _freeze(value: object) -> None:
    """Make read-only every array within tuples, dicts and dataclasses."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            _freeze(part)
    elif is_dataclass(value):
        _freeze(vars(value))
