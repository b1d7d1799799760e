"""Make the final predictions: set apart any isolated rows, and run both stages on the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from contbal import inference, refining
from contbal._typing import Floats
from contbal.estimands import Estimand
from contbal.inference import Shift
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split, crossfit, select
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.isolated import Isolated, by_controls, by_predicted_dose
from contbal.nuisance.values import Nuisance, nuisance_of
from contbal.second_stage.projector import Projector
from contbal.second_stage.remainder import Remainder

# The farthest row can spoil a first stage so much that the next ones show only without it.
_MOST_RESTARTS = 2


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
        _, final, moved, remainder = refining.correct(stage, plan.controls, estimand, first, seeds)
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


def _is_default(plan: Plan, estimand: Estimand) -> bool:
    """Tell whether the default learner fits all of an estimand's nuisances."""
    return all(
        key not in plan.supplied and plan.methods[nuisance_of(name)].name == AUTO.name
        for name, key in estimand.columns(plan.sample).items()
    )
