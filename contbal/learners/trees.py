"""A few LightGBM trees, which propose thresholds to the smooth learner."""

from typing import Any

import numpy as np

from contbal._typing import Floats
from contbal.exceptions import LearnerError
from contbal.learners.features import FoldFeatures

# One thread, since folds run in parallel; the rest makes a fit repeatable and silent.
QUIET_AND_REPEATABLE = {
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}
# Three trees of eight leaves propose a few dozen boxes, of which least squares keeps some.
_TREES, _LEAVES, _FEWEST_IN_LEAF = 3, 8, 10
# Coarse bins are faster, and each threshold is sharpened afterwards.
_BINNING = {
    "max_bin": 48,
    "min_data_in_bin": 1,
    "bin_construct_sample_cnt": 1000,
    "feature_pre_filter": False,
    "use_missing": False,
}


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


def grow_trees(features: FoldFeatures, target: Floats, weights: Floats) -> list[dict[str, Any]]:
    """Return a few unshrunken least-squares trees, whose thresholds are the predictors' bins."""
    dataset = features.once("binned", lambda: _binned(features))
    centred = target - np.average(target, weights=weights)
    dataset.set_field("label", centred.astype(np.float32))
    dataset.set_field("weight", weights.astype(np.float32))
    parameters = {
        **QUIET_AND_REPEATABLE,
        **_BINNING,
        "objective": "regression",
        "learning_rate": 1.0,
        "num_leaves": _LEAVES,
        "min_data_in_leaf": _FEWEST_IN_LEAF,
        "boost_from_average": False,
    }
    booster = import_lightgbm().Booster(parameters, dataset)
    for _ in range(_TREES):
        booster.update()
    return [tree["tree_structure"] for tree in booster.dump_model()["tree_info"]]


def _binned(features: FoldFeatures) -> Any:
    matrix = features.bins[:, : features.n_train].T.astype(np.float32)
    parameters = {**QUIET_AND_REPEATABLE, **_BINNING}
    return import_lightgbm().Dataset(matrix, np.zeros(len(matrix)), params=parameters).construct()
