"""Test for errors that both means still share after the search."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.learners.basis import Basis, Lines
from contbal.learners.inputs import Targets
from contbal.learners.metric import distances
from contbal.learners.selection import Residuals, most_functions
from contbal.learners.switching import Switching
from contbal.second_stage.finer import unlearned_metric
from contbal.second_stage.pairs import PairTest, ResidualMaker, beyond_chance
from contbal.second_stage.projector import Projector

# Likeness fades by the factor e over this times n^(−¼), in a metric with a total variance of one.
_RANGE = 2.0
# Rows are compared within cells, which are halved until they hold no more pairs than this.
_MOST_PAIRS = 8_000_000
# The likenesses of so many rows stay in the processor's cache.
_ROWS_IN_CACHE = 100
# Above this z a large sample gets a closer look, which would take too long to give every fit.
_DOUBTFUL = 2.0
# The test gives up no more than one function for so many rows.
_ROWS_PER_PICKED = 10
# A basis is large with this share of the room, and an error strong at this share of the noise.
# Other fits skip the tests by switching and of edges, which each take half as long as all the rest.
_LARGE, _STRONG = 1 / 3, 0.06


class Remainder(NamedTuple):
    """What the tests found after the search.

    Attributes
    ----------
    z, of_trends : float
        The z-statistics of an error in some shape, and in many small linear effects.
    move : float, optional
        How many SEs a finer basis moved the estimate, if one was taken.
    """

    z: float
    of_trends: float
    move: float | None


def shared_error(
    stage: Projector, basis: Basis, residuals: Residuals, weights: Floats, seed: int
) -> float:
    """Return the z-statistic of an error that a basis has left in both residuals, or else zero."""
    sample, rows, rng = stage.sample, stage.rows(seed), np.random.default_rng([seed, 5])
    if not basis and (picked := stage.dictionary.picked):
        # With no shape to follow, the metric chose its inputs for their noise. The search allowed
        # for that, and this test can only look past it.
        kernel = stage.dictionary.kernels[0]
        basis = {kernel: min(picked, kernel.size, len(rows) // _ROWS_PER_PICKED)}
    test = partial(_test, stage, basis, residuals, weights, rng)
    z = test(rows, _MOST_PAIRS)
    if z.max() > _DOUBTFUL and len(rows) < sample.n:
        rows = sample.effects.subsample(np.arange(sample.n), 2 * len(rows), rng)
        z = test(rows, 4 * _MOST_PAIRS)
    return beyond_chance(z, len(rows))


def is_intricate(stage: Projector, basis: Basis, move: float) -> bool:
    """Tell whether a basis needed many functions for a strong error, and so made this `move`.

    A few percent of such an error are a bias, and can lie in folds too fine for `shared_error`.
    With three or more arms, a small basis and a small move can hide one too.
    """
    if len(stage.sample.arms) > 2:
        return bool(basis)
    return fills_room(stage, basis, move, _LARGE)


def fills_room(stage: Projector, basis: Basis, move: float, share: float = 1.0) -> bool:
    """Tell whether a strong error's shapes took a `share` of the usual room, by default all of it.

    Shapes that need so many functions are seldom removed whole. The means' own terms count too.
    """
    size = sum(count for family, count in basis.items() if not isinstance(family, Lines))
    is_strong = move > _STRONG * np.sqrt(stage.sample.n)
    return is_strong and size >= share * max(most_functions(stage.sample.effects), 1)


def switching_move(
    stage: Projector, basis: Basis, residuals: Residuals, weights: Floats, seed: int
) -> float:
    """Return about how many SEs a rough switching regression would move the estimate."""
    sample, rows, rng = stage.sample, stage.rows(seed), np.random.default_rng([seed, 7])
    worth = stage.independent_rows(residuals.first[None], weights) / sample.n
    leading, targets = stage.dictionary.leading, cast(Targets, stage.dictionary.targets)
    switching = Switching.fitted_to(leading, targets, worth, rng, rough=True)
    before, after = (
        ResidualMaker(stage, of, weights, rows).of(np.vstack(residuals[:2]))
        for of in (basis, basis | {switching: switching.size})
    )
    slopes = before[1:] @ before[0] / (before[0] @ before[0] or 1.0)
    products = after[0] * (after[1:] - np.outer(slopes, after[0]))
    scores = sample.clusters.among(rows).sums(products.T)
    spread = np.linalg.norm(scores - scores.mean(axis=0), axis=0) * np.sqrt(len(rows) / sample.n)
    return float(np.max(np.abs(scores.sum(axis=0)) / np.where(spread > 0, spread, np.inf)))


def _test(
    stage: Projector,
    basis: Basis,
    residuals: Residuals,
    weights: Floats,
    rng: np.random.Generator,
    rows: Ints,
    pairs: int,
) -> Floats:
    """Return each |z| on up to so many `pairs` of some rows, in two metrics.

    One is the learned metric. The other weighs the leading controls equally, so that it sees what
    learning passed over.
    """
    test = PairTest(stage, basis, residuals, weights, rows, rng)
    metrics = [unlearned_metric(stage, rows), stage.dictionary.kernels[0].points[:, rows]]
    return test.z([*run_here(partial(_smoothed, pairs), test.values, metrics, n_jobs=stage.n_jobs)])


def _smoothed(pairs: int, values: Floats, points: Floats) -> Floats:
    """Sum (m, n) values over the rows in each row's cell, each times its likeness to that row."""
    n = points.shape[1]
    values, sums = values.astype(np.float32), np.empty(values.shape)
    points = points * (n**0.25 / _RANGE)
    for cell in _cells(points, np.arange(n), pairs // n):
        of_cell, places = values[:, cell], points[:, cell]
        total = np.zeros(of_cell.shape)
        # Each pair is met once, and counts for both of its rows.
        for start in range(0, len(cell), _ROWS_IN_CACHE):
            stop = start + _ROWS_IN_CACHE
            likeness = distances(places[:, start:stop], places[:, start:])
            np.exp(np.negative(likeness, out=likeness), out=likeness)
            total[:, start:stop] += of_cell[:, start:] @ likeness.T
            total[:, stop:] += of_cell[:, start:stop] @ likeness[:, _ROWS_IN_CACHE:]
        sums[:, cell] = total
    return sums


def _cells(points: Floats, rows: Ints, most: int) -> Iterator[Ints]:
    """Halve some rows along their widest axis, until no part has more than `most`."""
    if len(rows) <= most:
        yield rows
        return
    inside = points[:, rows]
    for half in np.array_split(np.argsort(inside[inside.var(axis=1).argmax()], kind="stable"), 2):
        yield from _cells(points, rows[half], most)
