"""Fit an estimand's nuisances in two stages, and measure the confounding that they leave."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from contbal import inference
from contbal._parallel import run_tasks
from contbal._typing import Floats
from contbal.estimands import Estimand
from contbal.formula.sample import Sample
from contbal.inference import Shift
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.features import Features
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split, crossfit, select
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.second_stage import Refined, SecondStage
from contbal.nuisance.values import Nuisance

# With fewer rows than this there is no room for a basis.
_FEWEST_ROWS_TO_PROJECT = 60


@dataclass(frozen=True, eq=False)
class Fitted:
    """An estimand's predictions by split, what the second stage did, and what a check found.

    `described` holds further regressions, averaged over the splits, that describe the population.
    """

    nuisances: tuple[Nuisance, ...]
    second_stage: Shift | None
    leftover: Shift | None
    described: Mapping[str, Floats]
    misfit: Shift | None = None


def fit_nuisances(
    regressions: type[FoldFit],
    plan: Plan,
    estimands: Sequence[Estimand],
    splits: Sequence[Split],
    *,
    check: bool = True,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Fitted]:
    """Fit each shared regression once, and then take each estimand through the second stage."""
    sample = plan.sample
    staged = [_is_default(plan, estimand) and _has_room(sample) for estimand in estimands]
    make = partial(_dictionary, sample, plan.controls, splits[0].seed)
    needed = any(staged) or (check and _has_room(sample))
    predicted, dictionary = crossfit(
        regressions,
        plan,
        splits,
        alongside=make if needed else None,
        n_jobs=n_jobs,
        progress=progress,
    )
    fitted = []
    for estimand, is_staged in zip(estimands, staged, strict=True):
        first = [select(split, estimand.regressions_for(sample)) for split in predicted]
        described = {
            name: np.mean([split[name] for split in predicted], axis=0)
            for name in estimand.descriptions
            if name in plan.wanted
        }
        misfit = (
            _response_misfit(regressions, plan, estimand, first[0], splits[0], n_jobs)
            if check
            else None
        )
        if dictionary is None:
            fitted.append(Fitted(tuple(first), None, None, described, misfit))
            continue
        stage = SecondStage(sample, dictionary, plan.variance_floor, n_jobs)
        if not is_staged:
            leftover = (
                _shift(sample, estimand, first[:1], _refine(stage, estimand, first[:1], splits))
                if check
                else None
            )
            fitted.append(Fitted(tuple(first), None, leftover, described, misfit))
            continue
        refined = _refine(stage, estimand, first, splits, progress)
        nuisances = tuple(split.nuisance for split in refined)
        if "variance" in nuisances[0] and "outcome_mean" in plan.wanted:
            for name in ("treatment_mean", "outcome_mean"):
                gaps = [
                    plain[name] - used[name]
                    for plain, used in zip(predicted, nuisances, strict=True)
                ]
                described[f"{name}_correction"] = np.mean(gaps, axis=0)
        # A search that ended for lack of evidence has already done the check.
        crowded = check and 2 * sum(split.crowded for split in refined) > len(refined)
        leftover = (
            leftover_confounding(
                sample, estimand, nuisances[0], splits[0].seed, plan.controls, n_jobs
            )
            if crowded
            else None
        )
        fitted.append(
            Fitted(nuisances, _shift(sample, estimand, first, refined), leftover, described)
        )
    return fitted


def leftover_confounding(
    sample: Sample,
    estimand: Estimand,
    nuisance: Nuisance,
    seed: int,
    controls: Features | None = None,
    n_jobs: int | None = None,
) -> Shift:
    """Return how far a basis that is learned afresh, from one split's residuals, moves its estimate."""
    refined = [Refined(nuisance, 0, False)]
    if _has_room(sample):
        doses, outcome = estimand.residuals(sample, nuisance)
        make = partial(
            make_dictionary, controls or Features(sample.controls), doses, outcome, seed + 1
        )
        (dictionary,) = run_tasks(_call, None, [make], n_jobs=1, progress=False, label="")
        stage = SecondStage(sample, dictionary, None, n_jobs)
        refined = _refine(stage, estimand, [nuisance], [Split(nuisance.folds, seed + 1)])
    return _shift(sample, estimand, [nuisance], refined)


def _response_misfit(
    regressions: type[FoldFit],
    plan: Plan,
    estimand: Estimand,
    nuisance: Nuisance,
    split: Split,
    n_jobs: int | None,
) -> Shift | None:
    """Return how far the default learner's μ, in place of another's, moves a debiased estimate.

    Errors in μ pass for noise, and enter the score cubed.
    """
    sample, needs = plan.sample, estimand.regressions_for(plan.sample)
    responses = [name for name in needs if name.startswith("response")]
    variances = [name for name in needs if name.startswith("variance")]
    fitted = [name for name in responses if name not in plan.supplied]
    if not (fitted and variances) or plan.methods["response"].name == AUTO.name:
        return None
    key = "default response", split.seed
    default = replace(
        plan,
        methods=dict.fromkeys(plan.methods, AUTO),
        wanted=(*responses, *variances * estimand.by_arm),
        supplied={},
    )
    better = plan.controls.once(
        key, lambda: crossfit(regressions, default, [split], n_jobs=n_jobs, progress=False)[0][0]
    )
    swapped = replace(
        nuisance, predictions={**nuisance.predictions, **{name: better[name] for name in responses}}
    )
    return _shift(sample, estimand, [nuisance], [Refined(swapped, 0, False)])


def _call(_: None, function: Callable[[], Dictionary]) -> Dictionary:
    return function()


def _is_default(plan: Plan, estimand: Estimand) -> bool:
    """Tell whether the default learner fits all of an estimand's nuisances."""
    return all(
        key not in plan.supplied and plan.methods[name.partition("[")[0]].name == AUTO.name
        for name, key in estimand.regressions_for(plan.sample).items()
    )


def _has_room(sample: Sample) -> bool:
    return bool(sample.control_names) and sample.n >= _FEWEST_ROWS_TO_PROJECT


def _dictionary(sample: Sample, controls: Features, seed: int) -> Dictionary:
    doses = sample.treatment[None]
    if len(sample.arms) > 2:
        doses = 1.0 * (doses == np.arange(len(sample.arms))[:, None])
    return make_dictionary(controls, doses, sample.outcome, seed)


def _refine(
    stage: SecondStage,
    estimand: Estimand,
    nuisances: Sequence[Nuisance],
    splits: Sequence[Split],
    progress: bool | None = False,
) -> list[Refined]:
    tasks = [(nuisance, split.seed) for nuisance, split in zip(nuisances, splits, strict=False)]
    with _in_this_process():
        options = {"n_jobs": stage.n_jobs, "progress": progress and None, "label": "Second stage"}
        return list(run_tasks(_refine_split, (stage, estimand), tasks, **options))


def _refine_split(shared: tuple[SecondStage, Estimand], task: tuple[Nuisance, int]) -> Refined:
    stage, estimand = shared
    return estimand.refine(stage, *task)


@contextmanager
def _in_this_process() -> Iterator[None]:
    """Use threads, whatever the user's backend: this work is less than sending it would be."""
    from joblib import parallel_config

    with parallel_config(backend="threading"):
        yield


def _shift(
    sample: Sample, estimand: Estimand, before: Sequence[Nuisance], after: Sequence[Refined]
) -> Shift:
    scores = (
        [estimand.score(sample, split) for split in of]
        for of in (before, [r.nuisance for r in after])
    )
    return inference.shift(sample, *scores, functions=int(np.median([r.functions for r in after])))
