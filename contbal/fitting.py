"""Take any estimand, of a dose or of arms, through the nuisances, the score and inference."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from contbal import inference, refining
from contbal._typing import Bools, Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.estimands import Estimand
from contbal.exceptions import first_sentence
from contbal.formula.sample import Sample
from contbal.inference import Estimate, Shift
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split, crossfit, select
from contbal.nuisance.descriptive import descriptive_split
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.isolated import Isolated, by_controls, by_predicted_dose
from contbal.nuisance.values import Nuisance, nuisance_of
from contbal.scores import Score
from contbal.second_stage.projector import Projector
from contbal.second_stage.remainder import Remainder

SUPPLIED = "supplied"
UNTESTABLE = (
    "The denominator is not clearly positive, so the standard error and interval are unreliable "
    "and no stars are given."
)
# The farthest row can spoil a first stage so much that the next ones show only without it.
_MOST_RESTARTS = 2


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

    @cached_property
    def scores(self) -> tuple[Score, ...]:
        """Each split's score."""
        scores = (self.estimand.score(self.sample, split) for split in self.nuisances)
        return tuple(replace(of, a=self.kept(of.a), b=self.kept(of.b)) for of in scores)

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


@dataclass(frozen=True, eq=False)
class Predictions:
    """An estimand's final predictions by split, and what was learned in making them.

    `first_stage` lacks any `isolated` rows.
    """

    nuisances: tuple[Nuisance, ...]
    diagnostic_fits: dict[str, Floats]
    second_stage: Shift | None = None
    confounding_left: Shift | None = None
    response_misfit: Shift | None = None
    first_stage: tuple[Nuisance, ...] = ()
    remainder: Remainder | None = None
    isolated: Isolated | None = None


def predict(
    plan: Plan,
    estimands: Sequence[Estimand],
    splits: Sequence[Split],
    *,
    check: bool = True,
    n_jobs: int | None,
    progress: bool | None,
) -> Iterator[Predictions]:
    """Fit each regression that estimands of one family share once, and then their second stages."""
    plan = plan.changed(staged=all(_is_default(plan, estimand) for estimand in estimands))

    def first_stage(isolated: Isolated | None) -> tuple[Plan, Sequence[Split], list[Nuisance]]:
        rest, folds = isolated.without(plan, splits) if isolated else (plan, splits)
        if refining.has_room(rest.sample) and (check or plan.staged):
            rest.controls.prepare(n_jobs)
        fitted = crossfit(estimands[0].fold_fit, rest, folds, n_jobs=n_jobs, progress=progress)
        return rest, folds, fitted

    isolated = by_controls(plan.sample, splits) if plan.staged else None
    rest, folds, shared = first_stage(isolated)
    for _ in range(_MOST_RESTARTS if plan.staged else 0):
        if not (more := by_predicted_dose(plan.sample, splits, isolated, shared)):
            break
        isolated, (rest, folds, shared) = more, first_stage(more)
    fits = _second_stage(rest, estimands, folds, shared, check, n_jobs)
    for estimand, predicted in zip(estimands, fits, strict=True):
        yield _restored(isolated, estimand, predicted, splits) if isolated else predicted


def _second_stage(
    plan: Plan,
    estimands: Sequence[Estimand],
    splits: Sequence[Split],
    shared: Sequence[Nuisance],
    check: bool,
    n_jobs: int | None,
) -> Iterator[Predictions]:
    """Correct the default learner's predictions, or `check` another's."""
    sample, seeds, stage = plan.sample, [split.seed for split in splits], None
    by_default = [_is_default(plan, estimand) for estimand in estimands]
    if refining.has_room(sample) and (check or any(by_default)):
        dictionary = refining.dictionary_of(sample, plan.controls, seeds[0], n_jobs)
        stage = Projector(sample, dictionary, n_jobs, plan)
    for estimand, is_default in zip(estimands, by_default, strict=True):
        first = tuple(select(split, estimand.columns(sample)) for split in shared)
        describing = [name for name in estimand.describing if name in plan.wanted]
        described = {name: np.mean([s[name] for s in shared], axis=0) for name in describing}
        if stage is None or not is_default:
            left = misfit = None
            if check:
                if stage is not None:
                    left = refining.shift_by_basis(stage, estimand, first[0], seeds[0])
                misfit = refining.response_misfit(plan, estimand, first[0], splits[0], n_jobs)
            yield Predictions(first, described, None, left, misfit)
            continue
        final, moved, remainder = refining.correct(stage, estimand, first, seeds)
        if "variance" in final[0] and "outcome_mean" in plan.wanted:
            # Means that were fitted by precision serve the noisy rows poorly.
            for name in ("treatment_mean", "outcome_mean"):
                gaps = [plain[name] - used[name] for plain, used in zip(shared, final, strict=True)]
                described[f"{name}_correction"] = np.mean(gaps, axis=0)
        yield Predictions(final, described, moved, first_stage=first, remainder=remainder)


def _restored(
    isolated: Isolated, estimand: Estimand, predicted: Predictions, splits: Sequence[Split]
) -> Predictions:
    """Put the isolated rows back, with predictions that leave each split's estimate as it is."""

    def whole(nuisance: Nuisance, split: Split) -> Nuisance:
        estimate = inference.solve_ratio(estimand.score(isolated.rest, nuisance), isolated.rest)[0]
        return isolated.restored(nuisance, split, slope=estimate[0])

    return replace(
        predicted,
        nuisances=tuple(map(whole, predicted.nuisances, splits)),
        diagnostic_fits={
            name: isolated.padded(values, 0.0 if name.endswith("_correction") else None)
            for name, values in predicted.diagnostic_fits.items()
        },
        isolated=isolated,
    )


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


def _is_default(plan: Plan, estimand: Estimand) -> bool:
    """Tell whether the default learner fits all of an estimand's nuisances."""
    return all(
        key not in plan.supplied and plan.methods[nuisance_of(name)].name == AUTO.name
        for name, key in estimand.columns(plan.sample).items()
    )


def _freeze(value: object) -> None:
    """Make read-only every array within tuples, dicts and dataclasses."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            _freeze(part)
    elif is_dataclass(value):
        _freeze(vars(value))
