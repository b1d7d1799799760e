"""LightGBM as a member of the stack: binned once, stopped early on the inner folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats, Ints
from contbal.exceptions import LearnerError
from contbal.learners.families import FAMILIES
from contbal.learners.features import Features, FoldFeatures
from contbal.learners.task import Task

# One thread, since folds run in parallel; the rest makes a fit repeatable and silent.
QUIET_AND_REPEATABLE = {
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
_PATIENCE = 5
_MOST_ROUNDS = 300
_TOLERANCE = 0.2
_PROPOSING_TREES, _PROPOSING_LEAVES = 4, 8


def import_lightgbm() -> Any:
    """Import LightGBM, or say what to install."""
    try:
        import lightgbm
    except OSError as error:
        raise LearnerError(
            f"LightGBM could not load its OpenMP library ({error}). Install it with "
            "`brew install libomp` on macOS, `apt-get install libgomp1` on Debian or Ubuntu, "
            "`dnf install libgomp` on Fedora, or the Microsoft Visual C++ Redistributable on "
            'Windows. learner="linear" and learner="forest" work without it.'
        ) from error
    return lightgbm


@dataclass(frozen=True, eq=False)
class Boosted:
    """Trees fitted without one inner fold, and what they add to the index on that fold."""

    booster: Any
    rounds: int
    held_out: Floats

    def on_test_rows(self, features: FoldFeatures) -> Floats:
        """Return what the trees add to the index on the test rows."""
        return _predict(self.booster, self.rounds, features.bins[:, features.n_train :])


def boost(task: Task, inner: int, start: Floats) -> Boosted:
    """Boost from the index `start` on all training rows but one inner fold, which stops it."""
    features, part = task.features, task.rows.inner[inner]
    fitted, checked = _labelled(task, inner, task.target, task.weights, start)
    booster = import_lightgbm().Booster(_parameters(task), fitted)
    booster.add_valid(checked, "inner")
    # A gain that is small beside the standard error, of order 1 / √n, is not worth more rounds.
    tolerance = _TOLERANCE / np.sqrt(features.whole.n)
    losses, last_gain = [np.inf], 0
    while len(losses) <= min(last_gain + _PATIENCE, _MOST_ROUNDS):
        stop_if_abandoned()
        if booster.update():
            break
        losses.append(booster.eval_valid()[0][2])
        if losses[-1] < losses[last_gain] - tolerance * min(abs(losses[-1]), 1):
            last_gain = len(losses) - 1
    rounds = int(np.argmin(losses))
    return Boosted(booster, rounds, _predict(booster, rounds, features.bins[:, part]))


def grow_trees(task: Task, target: Floats, weights: Floats) -> list[dict[str, Any]]:
    """Return a few unshrunken least-squares trees, whose thresholds are the predictors' bins."""
    start = np.full(len(target), np.average(target, weights=weights))
    fitted, _ = _labelled(task, 0, target, weights, start)
    options = {"objective": "regression", "learning_rate": 1.0, "max_delta_step": 0}
    parameters = _parameters(task) | options | {"num_leaves": _PROPOSING_LEAVES}
    booster = import_lightgbm().Booster(parameters, fitted)
    for _ in range(_PROPOSING_TREES):
        booster.update()
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]


def _labelled(
    task: Task, inner: int, target: Floats, weights: Floats | None, start: Floats
) -> list[Any]:
    """Return the binned rows outside and inside an inner fold, now labelled with `target`."""
    features = task.features
    subsets = features.once(("subsets", inner), lambda: _subsets(features, task.rows.inner[inner]))
    for dataset, rows in subsets:
        dataset.set_field("label", target[rows].astype(np.float32))
        dataset.set_field("init_score", np.ascontiguousarray(start[rows], dtype=np.float64))
        dataset.set_field("weight", None if weights is None else weights[rows].astype(np.float32))
    return [dataset for dataset, _ in subsets]


def _parameters(task: Task) -> dict[str, object]:
    n = len(task.target) * 2 / 3
    return {
        **QUIET_AND_REPEATABLE,
        **_binning(task.features.whole.n),
        "objective": FAMILIES[task.kind].objective,
        "learning_rate": 0.3,
        "num_leaves": int(np.clip(6 * (n / 1000) ** 0.2, 4, 31)),
        "min_data_in_leaf": 20 if task.kind == "variance" else 10,
        "min_sum_hessian_in_leaf": 10.0 if task.kind == "mean" else 1.0,
        "lambda_l2": 1.0,
        # A leaf of zeros would send a Newton step on the log or logit scale to minus infinity.
        "max_delta_step": 0 if task.kind == "mean" else 2.0,
        "boost_from_average": False,
    }


def _binning(n: int) -> dict[str, object]:
    # Coarse bins are faster, and sharp thresholds are the job of the smooth learner's boxes.
    bins = int(np.clip(1.5 * np.sqrt(n), 31, 255))
    return {
        "max_bin": bins,
        "min_data_in_bin": 1,
        "feature_pre_filter": False,
        "use_missing": False,
    }


def _bin(features: Features) -> Any:
    matrix = np.empty((features.n, features.p), dtype=np.float32, order="F")
    for j, column in enumerate(features.columns):
        matrix[:, j] = column.bins
    parameters = {
        **QUIET_AND_REPEATABLE,
        **_binning(features.n),
        "bin_construct_sample_cnt": 20_000,
    }
    return import_lightgbm().Dataset(matrix, np.zeros(features.n), params=parameters).construct()


def _subsets(features: FoldFeatures, part: slice) -> list[tuple[Any, Any]]:
    """Return the binned rows outside and inside an inner fold, with their training positions."""
    binned = features.whole.once("binned", lambda: _bin(features.whole))
    train, positions = features.rows.train, np.arange(features.n_train)
    subsets = []
    for rows in (np.delete(positions, part), positions[part]):
        # LightGBM sorts a subset's rows, so the labels must come in that order.
        rows = rows[np.argsort(train[rows], kind="stable")]
        subsets.append((binned.subset(train[rows].tolist()).construct(), rows))
    return subsets


def _predict(booster: Any, rounds: int, bins: Ints) -> Floats:
    if rounds == 0:
        return np.zeros(bins.shape[1])
    matrix = np.ascontiguousarray(bins.T, dtype=np.float32)
    return booster.predict(matrix, num_iteration=rounds, raw_score=True, num_threads=1)
