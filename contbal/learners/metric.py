"""Find the directions in which targets vary, by a recursive feature machine.

The method is Radhakrishnan, Beaglehole, Pandit and Belkin's: fit a kernel regression, measure
distances by the mean outer product of its gradients, and fit again.
"""

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats

_ROUNDS = 4
_CENTRES = 160
# The kernel regression's penalty, for targets and distances whose spread is one.
_PENALTY = 0.05
# With fewer rows to an input, the metric fits noise, and drops the inputs that hardly count.
_ROWS_PER_FREE_INPUT, _LEAST_IMPORTANCE = 200, 0.05
# An input whose χ² for bending is this has half the weight of a sure one in the first metric.
_HALF_SURE = 10


def first_metric(inputs: Floats, trends: Floats, bends: Floats) -> Floats:
    """Return a map that favours the inputs that the targets bend in, and their linear indexes."""
    (p, n), x = inputs.shape, inputs.astype(float)
    slopes = np.linalg.solve(x @ x.T + 0.01 * n * np.eye(p), x @ trends.T).T
    # A weak trend is mostly noise, so it is not scaled up in full.
    slopes /= (slopes @ x).std(axis=1, keepdims=True) + 0.2
    return np.vstack([np.diag(np.sqrt(bends / (bends + _HALF_SURE) + 1 / p)), slopes])


def learn_metric(
    inputs: Floats, targets: Floats, start: Floats, rng: np.random.Generator
) -> Floats:
    """Return the map from (p, n) standardised inputs to the space where distance matters.

    Its rows are orthogonal and ordered by importance, and the mapped inputs have a total variance
    of one. `targets` is (m, n), with means of zero. `start` is a first such map.
    """
    p, n = inputs.shape
    inputs, mapping = inputs.astype(np.float32), start.astype(np.float32)
    for round_ in range(_ROUNDS):
        stop_if_abandoned()
        points = mapping @ inputs
        points /= _spread(points)
        chosen = rng.choice(n, min(_CENTRES, n // 2), replace=False)
        centres = points[:, chosen]
        kernel, decay = matern(centres, points)
        penalty = _PENALTY * kernel[:, chosen] + 1e-7 * n * np.eye(len(chosen))
        kernel -= kernel.mean(axis=1, keepdims=True)
        moments = kernel @ targets.astype(np.float32).T
        outer = np.zeros((p, p))
        for weights in np.linalg.solve(kernel @ kernel.T + penalty, moments).astype(np.float32).T:
            gradients = mapping.T @ ((weights @ decay) * points - (centres * weights) @ decay)
            outer += gradients @ gradients.T
        if not outer.any():
            break
        if round_ and p > n / _ROWS_PER_FREE_INPUT:
            kept = outer.diagonal() >= _LEAST_IMPORTANCE * outer.diagonal().max()
            outer *= np.outer(kept, kept)
        sizes, directions = np.linalg.eigh(outer / np.trace(outer))
        mapping = (directions * np.sqrt(np.maximum(sizes, 0))).T[::-1].astype(np.float32)
    return mapping / _spread(mapping @ inputs)


def matern(centres: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the Matérn-3/2 kernel (1 + s)·exp(−s), and exp(−s), as (centres, points)."""
    distance = (-2 * centres.T) @ points
    distance += np.sum(points**2, axis=0)
    distance += np.sum(centres**2, axis=0)[:, None]
    np.sqrt(np.abs(distance, out=distance), out=distance)
    decay = np.negative(distance)
    np.exp(decay, out=decay)
    distance += 1
    distance *= decay
    return distance, decay


def _spread(points: Floats) -> float:
    return float(np.sqrt(points.var(axis=1).sum())) or 1.0
