"""Run every fold of every split, and gather the out-of-fold predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal._parallel import run_tasks
from contbal._typing import Bools, Floats, Ints
from contbal.nuisance.fold_fit import FoldFit, Plan, Predicted
from contbal.nuisance.folds import Fold
from contbal.nuisance.values import Nuisance

# With fewer rows times controls, the default learner is faster on one thread than on several.
_FEWEST_CELLS_FOR_THREADS = 45_000


@dataclass(frozen=True, eq=False)
class Split:
    """One division of the rows into folds, and the seed of its learners.

    A diagnostic's split also names the rows that its fit `isolated`.
    """

    labels: Ints
    seed: int
    isolated: Bools | None = None


def crossfit(
    regressions: type[FoldFit],
    plan: Plan,
    splits: Sequence[Split],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[Nuisance]:
    """Return each split's predictions, by the name of the regression."""
    folds = [
        [Fold(split.labels, k, split.seed + k) for k in range(int(split.labels.max()) + 1)]
        for split in splits
    ]
    tasks = [fold for of_split in folds for fold in of_split]
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "label": "Fitting folds"}
    options["light"] = plan.is_default and plan.sample.controls.size < _FEWEST_CELLS_FOR_THREADS
    fitted = iter(list(run_tasks(_fit_fold, (regressions, plan), tasks, **options)))
    return [
        regressions.completed(plan, _gather(split.labels, [next(fitted) for _ in of_split]))
        for split, of_split in zip(splits, folds, strict=True)
    ]


def select(nuisance: Nuisance, regressions: Mapping[str, str]) -> Nuisance:
    """Return one estimand's view of the predictions, by nuisance name."""

    def renamed(values: Mapping) -> dict:
        return {name: values[key] for name, key in regressions.items() if key in values}

    return Nuisance(
        renamed(nuisance.predictions),
        nuisance.folds,
        renamed(nuisance.floored),
        renamed(nuisance.members),
    )


def _fit_fold(shared: tuple[type[FoldFit], Plan], fold: Fold) -> dict[str, Predicted]:
    regressions, plan = shared
    return regressions(plan, fold).predict()


def _gather(labels: Ints, folds: list[dict[str, Predicted]]) -> Nuisance:
    order = np.argsort(labels, kind="stable")

    def in_row_order(parts: list) -> Floats:
        joined = np.concatenate(parts)
        values = np.empty_like(joined)
        values[order] = joined
        return values

    predictions, floored, members = {}, {}, {}
    for name, first in folds[0].items():
        parts = [fold[name] for fold in folds]
        predictions[name] = in_row_order([part.values for part in parts])
        if first.floored is not None:
            floored[name] = in_row_order([part.floored for part in parts]).astype(bool)
        if shares := mean_shares([part.members for part in parts]):
            members[name] = shares
    return Nuisance(predictions, labels, floored, members)


def mean_shares(stacks: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """Average several stacks' member weights; a member that a stack left out has weight zero."""
    names = sorted({name for stack in stacks for name in stack})
    return {name: float(np.mean([stack.get(name, 0.0) for stack in stacks])) for name in names}
