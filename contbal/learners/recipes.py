"""The named learners other than the default: least squares, LightGBM and the paper's forest."""

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats, Ints
from contbal.learners.least_squares import LeastSquares
from contbal.learners.refit import by_refitting, in_data_order
from contbal.learners.task import Fit, Task
from contbal.learners.trees import QUIET_AND_REPEATABLE, import_lightgbm

_FOREST_TREES = 500
_MEAN_LEAF = 5
# Leaf sizes for noisy targets, each tried on a smaller forest.
_TRIAL_TREES = 100
_NOISY_LEAVES = (5, 10, 20, 40, 80, 160)


def fit_linear(task: Task) -> Fit:
    """Fit least squares. A variance gets a log link, since a line would go below zero."""
    whole = task.features.whole

    def fit_predict(positions: Ints, new: Ints) -> Floats:
        rows, target, weights = in_data_order(task, positions)
        model = LeastSquares(whole.z(rows), np.ones(len(rows)) if weights is None else weights)
        if task.kind != "variance" or target.max() == 0:
            return model.predict(target, whole.z(new))
        scale = target.mean()
        index = _log_linear(model, target / scale + 1e-3)
        return scale * np.exp(np.clip(model.predict(index, whole.z(new)), index.min(), index.max()))

    return by_refitting(task, fit_predict)


def _log_linear(model: LeastSquares, target: Floats) -> Floats:
    """Return a gamma regression's index by Fisher scoring, halving steps that raise the loss."""

    def loss(index: Floats) -> float:
        index = np.clip(index, -30, 30)
        return model.shares @ (target * np.exp(-index) + index)

    index = np.zeros(len(target))
    for _ in range(25):
        step = model.fitted(target * np.exp(-np.clip(index, -30, 30)) - 1)
        before = loss(index)
        while (after := loss(index + step)) > before and np.abs(step).max() > 1e-8:
            step /= 2
        index = index + step
        if before - after < 1e-6:
            break
    return index


def fit_lightgbm(task: Task) -> Fit:
    """Fit LightGBM with its default 100 trees; smaller trees for a variance, which is noisier."""
    lightgbm, whole = import_lightgbm(), task.features.whole
    parameters: dict[str, object] = {**QUIET_AND_REPEATABLE, "objective": "regression"}
    if task.kind == "variance":
        parameters |= {"objective": "gamma", "num_leaves": 4, "learning_rate": 0.03}
        parameters |= {"max_delta_step": 2.0}

    def fit_predict(positions: Ints, new: Ints) -> Floats:
        rows, target, weights = in_data_order(task, positions)
        if target.std() == 0:
            return np.full(len(new), target[0])
        # LightGBM keeps labels as float32, so they must be near 1 in size.
        if task.kind == "variance":
            shift, scale = -1e-3 * target.mean(), target.mean()
        else:
            shift, scale = target.mean(), target.std()
        data = lightgbm.Dataset(whole.z(rows).T, (target - shift) / scale, weight=weights)
        booster = lightgbm.train(parameters, data, callbacks=[lambda _: stop_if_abandoned()])
        return shift + scale * booster.predict(whole.z(new).T, num_threads=1)

    return by_refitting(task, fit_predict)


def fit_forest(task: Task) -> Fit:
    """Fit the paper's forest: 500 trees, with a variance's leaf size chosen by out-of-bag error."""
    whole, n = task.features.whole, len(task.target)
    shift, scale = task.target.mean(), task.target.std() or 1.0
    # Standardised, because scikit-learn's trees treat tiny differences as ties.
    x, target = whole.z(task.rows.train).T, (task.target - shift) / scale
    leaf = _MEAN_LEAF
    if task.kind == "variance" or task.name == "slope":

        def error(leaf: int) -> float:
            trial = _grow_forest(task, x, target, leaf, _TRIAL_TREES)
            return float(np.average((target - trial.train) ** 2, weights=task.weights))

        leaf = min((size for size in _NOISY_LEAVES if size <= max(n // 4, leaf)), key=error)
    return _grow_forest(task, x, target, leaf, _FOREST_TREES).rescaled(shift, scale)


def _grow_forest(task: Task, x: Floats, target: Floats, leaf: int, trees: int) -> Fit:
    """Bag trees by hand: scikit-learn's forest can't resample clusters, and is slower."""
    from sklearn import config_context
    from sklearn.tree import DecisionTreeRegressor

    rng, n = np.random.default_rng(task.seed), len(target)
    units, n_units = task.rows.clusters.of_rows, task.rows.clusters.count
    x = np.ascontiguousarray(x, dtype=np.float32)
    both = np.concatenate([x, task.features.whole.z(task.rows.test).T], dtype=np.float32)
    both = np.ascontiguousarray(both)
    weights = np.ones(n) if task.weights is None else task.weights / task.weights.mean()
    total, count = np.zeros(len(both)), np.zeros(len(both))
    tree = DecisionTreeRegressor(
        min_samples_leaf=leaf,
        max_features=max(1, int(np.ceil(x.shape[1] / 3))),
        random_state=np.random.RandomState(task.seed % 2**32),
    )
    with config_context(skip_parameter_validation=True):
        for _ in range(trees):
            stop_if_abandoned()
            draws = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[units]
            tree.fit(x, target, sample_weight=draws * weights, check_input=False)
            unseen = np.append(draws == 0, np.ones(len(both) - n, dtype=bool))
            total += unseen * tree.predict(both, check_input=False)
            count += unseen
    predictions = total / np.maximum(count, 1)
    return Fit(predictions[n:], lambda: predictions[:n])
