"""Test for errors that both means still share, and make the finer basis that they call for.

Rows that are alike have alike errors, and independent noise. So a shared error makes one residual
move with the other residual of similar rows, however many functions it would take to fit it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import cho_solve
from scipy.special import ndtri

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.learners.basis import Basis, Constant, blocks_of, evaluate
from contbal.learners.inputs import Targets, standardized
from contbal.learners.kernels import Kernel
from contbal.learners.metric import distances
from contbal.learners.polynomials import Polynomial
from contbal.learners.projection import cholesky
from contbal.learners.selection import Residuals, most_functions
from contbal.learners.switching import Switching
from contbal.learners.variables import look_up
from contbal.second_stage.projector import Projector
from contbal.weighted import effective_size

# Likeness fades by the factor e over this times n^(−¼), in a metric with a total variance of one.
_RANGE = 2.0
# So many random vectors find what a row adds to its own smoothed residual.
_PROBES = 16
# Rows are compared within cells, which are halved until they hold no more pairs than this.
_MOST_PAIRS = 8_000_000
# Above this z a large sample gets a closer look, which would take too long to give every fit.
_DOUBTFUL = 2.0
# So many more functions add about an eighth to the standard error.
_ROWS_PER_FINER_FUNCTION = 5
# A basis is full with this share of the room. An error is strong at this share of the noise.
_FULL, _STRONG = 0.9, 0.3


class Remainder(NamedTuple):
    """A shared error's z-statistic, and how many SEs the finer basis then moved the estimate."""

    z: float
    move: float


def shared_error(
    stage: Projector, basis: Basis, residuals: Residuals, weights: Floats, seed: int
) -> float:
    """Return the z-statistic of an error that a basis has left in both residuals, or else zero."""
    sample, rows, rng = stage.sample, stage.rows(seed), np.random.default_rng([seed, 5])
    test = partial(_test, stage, basis, residuals, weights, rng)
    z = test(rows, _MOST_PAIRS)
    if z.max() > _DOUBTFUL and len(rows) < sample.n:
        rows = sample.effects.subsample(np.arange(sample.n), 2 * len(rows), rng)
        z = test(rows, 4 * _MOST_PAIRS)
    # A small sample hides more, so it may raise more false alarms: one in √n.
    return float(z.max()) if z.max() > -ndtri(0.5 / np.sqrt(len(rows)) / len(z)) else 0.0


def is_cut_short(stage: Projector, basis: Basis, move: float) -> bool:
    """Tell whether a search ran out of room on a strong error, whose removal made this `move`.

    A few percent of such an error are a bias, and they lie in shapes too fine for the test.
    """
    is_full = sum(basis.values()) >= _FULL * most_functions(stage.sample.effects)
    return is_full and move > _STRONG * np.sqrt(stage.sample.n)


def finer_basis(
    stage: Projector, of_residuals: Kernel, doses: Floats, weights: Floats, seed: int
) -> Basis:
    """Return a switching regression, and kernels in both metrics of the test and a fresh one.

    Uneven weights, or (m, n) residual `doses` that clusters share, leave room for fewer.
    """
    sample, rng = stage.sample, np.random.default_rng([seed, 6])
    design_effect = max((stage.spread(doses.T) / (np.linalg.norm(doses) or 1.0)) ** 2, 1)
    free = effective_size(weights) / design_effect * (1 - sample.effects.sizes.sum() / sample.n)
    room = min(round(free) // _ROWS_PER_FINER_FUNCTION, most_functions(sample.effects, 2))
    leading, targets = stage.dictionary.leading, cast(Targets, stage.dictionary.targets)
    switching = Switching.fitted_to(leading, targets, max(free, 1) / sample.n, rng)
    # Only the whole of it describes the regimes.
    basis: Basis = {switching: switching.size} if 0 < switching.size <= room else {}
    unlearned = np.hstack([_unlearned(stage, rows) for rows in blocks_of(sample.n)])
    metrics = [unlearned, stage.dictionary.kernels[0].points, of_residuals.points]
    if (count := (room - sum(basis.values())) // len(metrics)) < 1:
        return basis
    kernels = [Kernel.covering(points, count, 0, rng) for points in metrics]
    return basis | {kernel: kernel.size for kernel in kernels}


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
    root = np.sqrt(weights[rows] / weights[rows].mean())
    leave = _residual_maker(stage, basis, rows, root)
    paired, m = np.vstack(residuals[:2])[:, rows] * root, 1 + len(residuals.second)
    left = leave(np.vstack([paired, rng.choice([-1.0, 1.0], (_PROBES, len(rows)))]))
    left[:m] = standardized(left[:m])
    left[1:m] -= np.outer(left[1:m] @ left[0] / len(rows), left[0])
    metrics = [_unlearned(stage, rows), stage.dictionary.kernels[0].points[:, rows]]
    smoothed = np.vstack(
        [*run_here(partial(_smoothed, pairs), left * root, metrics, n_jobs=stage.n_jobs)]
    )
    clusters = stage.sample.clusters.among(rows)
    by_metric = np.split(leave(smoothed * root), len(metrics))
    return np.abs([_z(left, of, clusters) for of in by_metric]).ravel()


def _z(left: Floats, smoothed: Floats, clusters: Clusters) -> Floats:
    """Test the first residual's product with each other's in other rows. The probes come last."""
    (values, probes), (sums, of_probes) = (np.split(of, [-_PROBES]) for of in (left, smoothed))
    # A row's own product is no error, but its slope's departure from the mean slope.
    sums = sums - values * np.sum(probes * of_probes, axis=0) / (np.sum(probes**2, axis=0) + 1e-6)
    scores = clusters.sums((sums[0] * values[1:] + values[0] * sums[1:]).T)
    # Each pair counts in both of its rows. Where the basis fits every cell, only rounding is left.
    return scores.sum(axis=0) / np.sqrt(2 * np.sum(scores**2, axis=0) + 1e-2)


def _unlearned(stage: Projector, rows: Ints) -> Floats:
    leading = stage.dictionary.leading
    return look_up(leading, rows) / np.float32(np.sqrt(len(leading)))


def _residual_maker(
    stage: Projector, basis: Basis, rows: Ints, root: Floats
) -> Callable[[Floats], Floats]:
    """Return what takes any effects, the basis and the leading controls out of weighted values."""
    leading = stage.dictionary.leading
    linear = Polynomial.in_inputs(leading, np.eye(len(leading), dtype=np.intp))
    effects = stage.sample.effects
    absorb = effects.among(rows).absorber(root**2) if effects else None

    def within(values: Floats) -> Floats:
        return values if absorb is None else absorb(values / root) * root

    x = within(evaluate({Constant(): 1, linear: linear.size, **basis}, rows, root))
    halves = np.array_split(x, 2, axis=1)
    gram = np.add(*run_here(lambda _, half: half @ half.T, None, halves, n_jobs=stage.n_jobs))
    factor = cholesky(gram, gram.diagonal() + 1)

    def leave(values: Floats) -> Floats:
        return within(values) - cho_solve((factor, True), x @ values.T, check_finite=False).T @ x

    return leave


def _smoothed(pairs: int, values: Floats, points: Floats) -> Floats:
    """Sum (m, n) values over the rows in each row's cell, each times its likeness to that row."""
    n = points.shape[1]
    values, sums = values.astype(np.float32), np.empty(values.shape)
    points = points * (n**0.25 / _RANGE)
    for cell in _cells(points, np.arange(n), pairs // n):
        of_cell, places = values[:, cell], points[:, cell]
        # A few rows at a time, which stay in the processor's cache.
        for some in np.array_split(cell, len(cell) // 100 + 1):
            likeness = distances(points[:, some], places)
            np.exp(np.negative(likeness, out=likeness), out=likeness)
            sums[:, some] = of_cell @ likeness.T
    return sums


def _cells(points: Floats, rows: Ints, most: int) -> Iterator[Ints]:
    """Halve some rows along their widest axis, until no part has more than `most`."""
    if len(rows) <= most:
        yield rows
        return
    inside = points[:, rows]
    for half in np.array_split(np.argsort(inside[inside.var(axis=1).argmax()], kind="stable"), 2):
        yield from _cells(points, rows[half], most)
