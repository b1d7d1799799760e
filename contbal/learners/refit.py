"""Out-of-sample predictions for learners that have none of their own."""

from collections.abc import Callable

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats, Ints
from contbal.learners.task import Fit, Task

# Fits to some positions among the training rows, and predicts some rows of the sample.
_FitPredict = Callable[[Ints, Ints], Floats]


def by_refitting(task: Task, fit_predict: _FitPredict) -> Fit:
    """Predict the test rows now, and each inner fold from the others when that is asked for."""
    rows = task.rows
    positions = np.arange(len(rows.train))

    def out_of_sample() -> Floats:
        parts = []
        for part in rows.inner:
            stop_if_abandoned()
            others = np.delete(positions, part) if len(rows.inner) > 1 else positions
            parts.append(fit_predict(others, rows.train[part]))
        return np.concatenate(parts)

    return Fit(fit_predict(positions, rows.test), out_of_sample)


def in_data_order(task: Task, positions: Ints) -> tuple[Ints, Floats, Floats | None]:
    """Return rows, target and weights in the data's order, on which some learners depend."""
    positions = positions[np.argsort(task.rows.train[positions])]
    weights = None if task.weights is None else task.weights[positions]
    if weights is not None:
        weights = weights / weights.mean()
    return task.rows.train[positions], task.target[positions], weights
