"""The default learner: the smooth learner, shrunk toward a constant as held-out rows advise."""

from dataclasses import replace

import numpy as np

from contbal._typing import Floats
from contbal.clusters import Clusters
from contbal.learners.families import FAMILIES
from contbal.learners.smooth import fit_smooth
from contbal.learners.task import Fit, Task

# The shares of the smooth learner that are tried.
_SHARES = np.linspace(0, 1, 11)
# The gamma loss rewards a variance of zero without limit, so this many means over n are added.
_LEAST_SQUARE = 1e-3
# The highest fitted variance must be borne out by at least this many rows.
_FEWEST_AT_TOP = 20


def fit_stack(task: Task) -> Fit:
    """Fit the stack to a target freed of its units."""
    weights = task.weights
    if weights is not None:
        weights = weights / weights.mean()
    mean = float(np.average(task.target, weights=weights))
    spread = float(np.sqrt(np.average((task.target - mean) ** 2, weights=weights)))
    if task.features.whole.p == 0 or spread == 0:
        return fit_constant(task)
    if task.kind == "mean":
        shift, scale = mean, spread
    elif task.kind == "variance":
        shift, scale = -_LEAST_SQUARE * mean / len(task.target), mean
    else:
        shift, scale = 0.0, 1.0
    standard = replace(task, target=(task.target - shift) / scale, weights=weights)
    return _stack(standard).rescaled(shift * (task.kind == "mean"), scale)


def fit_constant(task: Task) -> Fit:
    """Predict the mean."""
    weights = np.ones(len(task.target)) if task.weights is None else task.weights
    total, mass = weights @ task.target, weights.sum()
    train = np.full(len(weights), total / mass)
    for part in task.rows.inner:
        if (rest := mass - weights[part].sum()) > 1e-9 * mass:
            train[part] = (total - weights[part] @ task.target[part]) / rest
    return Fit(np.full(len(task.rows.test), total / mass), lambda: train, {"constant": 1.0})


def _stack(task: Task) -> Fit:
    family, smooth, constant = FAMILIES[task.kind], fit_smooth(task), fit_constant(task)
    if task.kind == "variance":
        ceiling = family.link(_highest_level(task, smooth.train))
        smooth = smooth.map(lambda index: np.minimum(index, ceiling))
    flat = Fit(family.link(constant.test), lambda: family.link(constant.train))
    shape, clusters = smooth.plus(flat, -1), task.rows.clusters

    def loss(share: float) -> Floats:
        losses = family.loss(task.target, family.mean(flat.train + share * shape.train))
        return losses if task.weights is None else losses * task.weights

    share = float(min(_SHARES, key=lambda share: loss(share).sum()))
    if task.kind == "mean" and not task.undersmooth:
        # Corrections and slopes are often truly constant, and a wild value does great harm.
        share *= 1 - 1 / max(t_statistic(loss(0) - loss(share), clusters), 1) ** 2
    elif share > 0:
        # Elsewhere shrinking flattens a real pattern, which is a bias.
        share = 1 - (1 - share) / max(t_statistic(loss(0) - loss(1), clusters) / 2, 1) ** 2
    index = flat.plus(shape, share)
    members = {"constant": 1 - share, "smooth": share}
    return Fit(family.mean(index.test), lambda: family.mean(index.train), members)


def _highest_level(task: Task, index: Floats) -> Floats:
    """Return the largest mean of the target over the rows with the highest out-of-sample `index`.

    The deviance hardly minds a variance that is far too large. So where some variances are near
    zero, the steep terms that reach them can add up to absurd values in a few other rows.
    """
    order = np.argsort(-index.astype(np.float32), kind="stable")
    weights = np.ones(len(order)) if task.weights is None else task.weights[order]
    means = np.cumsum(weights * task.target[order]) / np.cumsum(weights)
    return means[min(_FEWEST_AT_TOP, len(means)) - 1 :].max()


def t_statistic(gain: Floats, clusters: Clusters) -> float:
    """Return how many standard errors the rows' gains lie above zero."""
    gain = clusters.sums(gain)
    return float(gain.sum() / (np.sqrt(len(gain)) * gain.std() + 1e-9))
