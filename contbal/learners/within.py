"""Fit any learner by the within loss, which ignores whatever the fixed effects can absorb.

Demeaned controls would hide a curve in the raw ones. So the learner sees raw controls, and its
held-out predictions join them as columns of a least-squares fit on demeaned columns. That fit
restores the size of a pattern in a persistent control, of which demeaning leaves only a part.
"""

from dataclasses import replace

import numpy as np

from contbal._typing import Floats
from contbal.effects import Absorber
from contbal.learners.least_squares import LeastSquares
from contbal.learners.task import Fit, Learner, Task

_MOST_ROUNDS = 3
# A round must explain this many rows' worth of the residual variance for another to follow.
_LEAST_GAIN = 10


def fit_within(task: Task, absorb: Absorber, learner: Learner | None) -> Fit:
    """Fit least squares to a demeaned target, and then a `learner` to what that leaves, in turn."""
    n = task.features.n_train
    weights = np.ones(n) if task.weights is None else task.weights
    raw = task.features.z
    within = absorb(raw[:, :n])
    for fit_round in [] if learner is None else [learner] * _MOST_ROUNDS:
        residual = task.target - LeastSquares(within.copy(), weights).fitted(task.target)
        fit = fit_round(replace(task, target=residual))
        new = absorb(fit.train)
        raw, within = np.vstack([raw, np.append(fit.train, fit.test)]), np.vstack([within, new])
        if (weights * new) @ residual <= np.sqrt(
            _LEAST_GAIN * (weights @ new**2) * (weights @ residual**2) / n
        ):
            break

    def predict(left_out: slice, at: Floats) -> Floats:
        x, rest = np.delete(within, left_out, axis=1), np.delete(np.arange(n), left_out)
        return LeastSquares(x, weights[rest]).predict(task.target[rest], at)

    parts = task.rows.inner if len(task.rows.inner) > 1 else [slice(0)]
    return Fit(
        predict(slice(0), raw[:, n:]),
        lambda: np.concatenate(
            [
                predict(out, within[:, part])
                for out, part in zip(parts, task.rows.inner, strict=True)
            ]
        ),
    )
