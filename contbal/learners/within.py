"""Fit any learner by the within loss, which ignores whatever the fixed effects can absorb.

Demeaned controls would hide a curve in the raw ones. So the learner sees raw controls, and is
fitted in rounds to its last fit plus the demeaned residual. Each round's held-out predictions join
the controls in a least-squares fit on demeaned columns, which gives them their right size.
"""

from dataclasses import replace

import numpy as np

from contbal._typing import Floats
from contbal.effects import Absorber
from contbal.learners.least_squares import LeastSquares
from contbal.learners.task import Fit, Learner, Task

_MOST_ROUNDS = 4
# A round must explain this many rows' worth of the residual variance for another to follow.
_LEAST_GAIN = 5


def fit_within(task: Task, absorb: Absorber, learner: Learner | None) -> Fit:
    """Fit least squares to a demeaned target, and then a `learner` to what that leaves, in turn."""
    n, p = task.features.n_train, task.features.whole.p
    weights = np.ones(n) if task.weights is None else task.weights
    raw = task.features.z
    within = absorb(raw[:, :n])
    learned: Floats = np.zeros(n)
    last = np.inf
    for fit_round in [] if learner is None else [learner] * _MOST_ROUNDS:
        model = LeastSquares(within.copy(), weights)
        residual = task.target - model.fitted(task.target)
        if n * (1 - (loss := float(weights @ residual**2)) / (last or np.inf)) < _LEAST_GAIN:
            break
        if len(raw) > p:
            curved = raw[:, :n] * (np.arange(len(raw)) >= p)[:, None]
            learned = model.predict(task.target, curved)
        fit, last = fit_round(replace(task, target=learned - learned.mean() + residual)), loss
        raw = np.vstack([raw, np.append(fit.train, fit.test)])
        within = np.vstack([within, absorb(fit.train)])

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
