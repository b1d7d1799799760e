"""Find the directions in which targets vary, by a recursive feature machine.

The method is Radhakrishnan, Beaglehole, Pandit and Belkin's: fit a kernel regression, measure
distances by the mean outer product of its gradients, and fit again. Those gradients lie in the
directions that it started from, so each round also turns them by a Gauss–Newton step.
"""

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Bools, Floats
from contbal.learners.inputs import MOST_INPUTS, standardized

# How often the kernel is fitted, and on how many centres. Only its gradients are used.
_ROUNDS = 4
_CENTRES = 160
# The kernel regression's penalty, for targets and distances whose spread is one.
_PENALTY = 0.05
# So many leading directions are turned. The others are too faint to say which way.
LEADING = 3
# The χ² that an input must add to the others to stay in the metric, if all of them stay.
_BAR_TO_STAY = 5
# An input whose χ² for bending is this has half the weight of a sure one in the first metric.
_HALF_SURE = 10
# Targets stop at this many SDs. That keeps their directions, and a few noisy rows can't set those.
_FARTHEST = 2
# A mix of standardised variables with less variance than this is rounding.
_FLAT = 1e-3


def find_metric(
    inputs: Floats, targets: Floats, trends: Floats, bends: Floats, rng: np.random.Generator
) -> Floats:
    """Learn a metric on (p, n) inputs, of which the first few were tested for `bends`.

    Many inputs hide a faint direction. So the search then starts again among those that it kept.
    """
    targets = standardized(np.clip(targets, -_FARTHEST, _FARTHEST))
    mapping = learn_metric(inputs, targets, first_metric(inputs, targets, trends, bends), rng)
    if (p := len(inputs)) <= max(MOST_INPUTS, len(bends)):
        return mapping
    kept = is_used(mapping) | (np.arange(p) < len(bends))
    start = first_metric(inputs[kept], targets, trends, bends)
    start = start / _spread(start, np.atleast_2d(np.cov(inputs[kept]))) @ np.eye(p)[kept]
    return learn_metric(inputs, targets, np.vstack([start, mapping]), rng)


def is_used(mapping: Floats) -> Bools:
    """Tell whether a metric weighs each input at all."""
    return np.sum(mapping**2, axis=0) > 1e-6


def first_metric(inputs: Floats, targets: Floats, trends: Floats, bends: Floats) -> Floats:
    """Return a map onto all that suggests a shape in (p, n) inputs.

    That is the first few inputs, by their χ² for `bends`; the indexes of the targets' linear
    `trends`; and the directions in which the targets curve.
    """
    (p, n), x = inputs.shape, inputs.astype(float)
    weights = bends / (bends + _HALF_SURE) + 1 / len(bends)
    # Every input of a wide index bends, and together they would drown the index itself.
    weights *= min(LEADING / weights.sum(), 1)
    slopes = np.linalg.solve(x @ x.T + 0.01 * n * np.eye(p), x @ trends.T).T
    # A weak trend is mostly noise, so it is not scaled up in full.
    slopes /= (slopes @ x).std(axis=1, keepdims=True) + 0.2
    return np.vstack(
        [np.sqrt(weights)[:, None] * np.eye(len(bends), p), slopes, curved(x, targets)]
    )


def curved(inputs: Floats, targets: Floats) -> Floats:
    """Return the principal Hessian directions (Li 1992) beyond chance, each scaled by its evidence.

    A hill along an index of many inputs has no trend, and is too faint in any one or two of them.
    """
    whitener = whitening(inputs)
    z = whitener @ (inputs - inputs.mean(axis=1, keepdims=True))
    p = int(whitener.any(axis=1).sum()) or 1
    # Far rows are drawn in, or each would make a direction of its own.
    z /= np.sqrt(np.maximum(np.sum(z**2, axis=0) / (2 * p), 1))
    hessians = np.hstack([(z * target) @ z.T for target in targets])
    sizes, directions = np.linalg.eigh(hessians @ hessians.T)
    # The largest size that noise gives, by Marchenko and Pastur's law.
    by_chance = np.mean(targets**2 @ np.sum(z**2, axis=0) ** 2) / p * (1 + len(targets) ** 0.5) ** 2
    clear = sizes > by_chance
    return (directions[:, clear] * np.sqrt(1 - by_chance / sizes[clear])).T @ whitener


def learn_metric(
    inputs: Floats, targets: Floats, start: Floats, rng: np.random.Generator
) -> Floats:
    """Return the map from (p, n) standardised inputs to the space where distance matters.

    Its rows are orthogonal and ordered by importance, and the mapped inputs have a total variance
    of one. `targets` is (m, n), with means of zero. `start` is a first such map.
    """
    inputs, targets, mapping = (of.astype(np.float32) for of in (inputs, targets, start))
    covariance = np.atleast_2d(np.cov(inputs))
    precision = np.linalg.inv(covariance + _FLAT * np.eye(len(inputs)))
    for round_ in range(_ROUNDS):
        stop_if_abandoned()
        mapping /= _spread(mapping, covariance)
        outer, scores = _gradients(mapping @ inputs, targets, rng)
        if not outer.any():
            break
        signal = _turned(mapping, outer, scores @ inputs.T, covariance, precision)
        if round_:
            signal = _pruned(signal, precision)
        _, sizes, directions = np.linalg.svd(signal, full_matrices=False)
        mapping = (sizes[:, None] * directions)[sizes > _FLAT * sizes[0]].astype(np.float32)
    return mapping / _spread(mapping, covariance)


def whitening(values: Floats) -> Floats:
    """Return a map that leaves (m, n) values uncorrelated, with variance one or else none."""
    sizes, turn = np.linalg.eigh(np.atleast_2d(np.cov(values)))
    return (turn * (sizes > _FLAT / 10) / np.sqrt(sizes + _FLAT)).T.astype(values.dtype)


def _gradients(points: Floats, targets: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Fit a kernel regression. Return its gradients' outer product, and each times the residual.

    Both are in units of uncorrelated noise. Else the metric would chase the noise that the targets
    share, and taking that out is a bias.
    """
    n = points.shape[1]
    chosen = rng.choice(n, min(_CENTRES, n // 2), replace=False)
    centres = points[:, chosen]
    kernel, decay = matern(centres, points)
    penalty = _PENALTY * kernel[:, chosen] + 1e-7 * n * np.eye(len(chosen))
    kernel -= kernel.mean(axis=1, keepdims=True)
    fits = np.linalg.solve(kernel @ kernel.T + penalty, kernel @ targets.T).astype(np.float32).T
    whitener = whitening(residuals := targets - fits @ kernel)
    outer, scores = np.zeros((len(points), len(points))), np.zeros_like(points)
    for weights, left in zip(whitener @ fits, whitener @ residuals, strict=True):
        gradients = (centres * weights) @ decay - (weights @ decay) * points
        outer += gradients @ gradients.T
        scores += gradients * left
    return outer, scores


def _turned(
    mapping: Floats, outer: Floats, scores: Floats, covariance: Floats, precision: Floats
) -> Floats:
    """Return the root of the outer product in the inputs, after a step on its leading rows.

    A row's error then has the covariance `precision`, like a regression's coefficients.
    """
    sizes, directions = np.linalg.eigh(outer)
    roots = np.sqrt(np.maximum(sizes, 1e-12))[:, None]
    signal, steps = roots * directions.T @ mapping, directions.T / roots @ scores @ precision
    order = np.linalg.eigh(signal @ covariance @ signal.T)[1].T[::-1]
    signal, steps = order @ signal, order[:LEADING] @ steps
    # Noise alone gives a step a χ² on p degrees. A step that followed it would pass for a shape.
    p = len(covariance)
    clear = np.sum(steps @ covariance * steps, axis=1, keepdims=True) > p + 3 * np.sqrt(2 * p)
    # Else the step is only in the inputs that stand out, whose χ² the many others would drown.
    alone = ~clear * steps @ covariance
    few = np.sum(alone**2, axis=0) > _bar(1, p) * covariance.diagonal()
    among = covariance[np.ix_(few, few)] + _FLAT * np.eye(few.sum())
    signal[:LEADING] += clear * steps
    signal[:LEADING, few] += np.linalg.solve(among, alone[:, few].T).T
    return signal


def _pruned(signal: Floats, precision: Floats) -> Floats:
    """Drop, weakest first, the inputs that add too little. The others take over their part."""
    p, variances = len(precision), precision.diagonal().copy()
    kept, factor = np.ones(p, bool), np.zeros((p, p))
    for dropped in range(p - 1):
        worth = np.divide(np.sum(signal**2, axis=0), variances, out=np.full(p, np.inf), where=kept)
        if worth[j := worth.argmin()] > _bar(p - dropped, p):
            break
        # Cholesky's steps give the one row of the remaining inputs' precision that is needed.
        row = precision[j] - factor[:dropped, j] @ factor[:dropped]
        signal = signal - np.outer(signal[:, j], row / row[j])
        factor[dropped], kept[j] = row / np.sqrt(row[j]), False
        variances -= factor[dropped] ** 2
    return signal * kept


def _bar(kept: int, p: int) -> float:
    """Return the χ² that each of so many inputs needs, when they are the best of p."""
    return _BAR_TO_STAY + 2 * np.log(p / kept)


def distances(centres: Floats, points: Floats) -> Floats:
    """Return the distances between two (d, ·) sets of points, as (centres, points)."""
    # One product gives all three terms of the square.
    left = np.vstack([-2 * centres, np.sum(centres**2, axis=0), np.ones_like(centres[0])])
    squares = left.T @ np.vstack([points, np.ones_like(points[0]), np.sum(points**2, axis=0)])
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def matern(centres: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Return the Matérn-3/2 kernel (1 + s)·exp(−s), and exp(−s), as (centres, points)."""
    distance = distances(centres, points)
    decay = np.negative(distance)
    np.exp(decay, out=decay)
    distance += 1
    distance *= decay
    return distance, decay


def _spread(mapping: Floats, covariance: Floats) -> float:
    return float(np.sqrt(np.sum(mapping @ covariance * mapping))) or 1.0
