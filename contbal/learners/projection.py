"""Project residuals off a basis by weighted least squares, a block of rows at a time."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf, dtrtri

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import Absorber
from contbal.learners.basis import ROWS_AT_ONCE, Basis, evaluate, penalties

_BLOCKS_PER_TASK = 16
# A function counts as new if the others leave more than about this share of its square.
_JITTER = 1e-10
# Terms of the series for (1 − H)^(−1/2). Ending it bounds the factor of a row with H near 1.
_SERIES_TERMS = 8
_SKETCH, _ROWS_PER_FUNCTION_TO_SKETCH = 48, 30


@dataclass(frozen=True, eq=False)
class Projection:
    """What least squares leaves of each target, as (m, n). H is a unit's block of the hat matrix.

    Attributes
    ----------
    residuals : ndarray
        The plain residuals.
    rescaled : ndarray
        Those times (1 − H)^(−1/2), which restores their variance and each unit's weight.
    uncertainty : ndarray of shape (n,)
        The variance of a row's fitted value over that of a target, if that is the same in all rows.
    coefficients : ndarray of shape (k, m)
        Those of the basis's functions.
    """

    residuals: Floats
    rescaled: Floats
    uncertainty: Floats
    coefficients: Floats

    @property
    def left_out(self) -> Floats:
        """The residuals of a fit that leaves out each row's own unit, to first order in H."""
        return 2 * self.rescaled - self.residuals


@dataclass(frozen=True, eq=False)
class _Problem:
    basis: Basis
    root_weights: Floats
    targets: Floats
    clusters: Clusters
    absorb: Absorber | None = None
    # Each function's fixed effects, as (levels, functions).
    effects: Floats | None = None

    def block(self, part: Ints) -> tuple[Floats, Floats]:
        root = self.root_weights[part]
        x = evaluate(self.basis, part, root)
        if self.absorb is not None and self.effects is not None:
            x -= self.absorb.fitted(self.effects, part) * root
        return x, self.targets[:, part] * root


def project(
    basis: Basis,
    targets: Floats,
    weights: Floats,
    clusters: Clusters,
    *,
    absorb: Absorber | None = None,
    n_jobs: int | None = 1,
) -> Projection:
    """Regress each of the (m, n) targets on the basis. A unit is a cluster, or else a row.

    With `absorb`, the basis is demeaned. The targets must be so already.
    """
    problem = _Problem(basis, np.sqrt(weights / weights.mean()), targets, clusters)
    blocks = _blocks(clusters)
    tasks = [blocks[i : i + _BLOCKS_PER_TASK] for i in range(0, len(blocks), _BLOCKS_PER_TASK)]
    if absorb is not None:
        totals = np.zeros((absorb.n_levels, sum(basis.values())))
        for of_task in run_here(_level_sums, (basis, absorb), tasks, n_jobs=n_jobs):
            for levels, of_block in of_task:
                totals[levels] += of_block
        problem = replace(problem, absorb=absorb, effects=absorb.coefficients(totals))
        del totals
    sums = reduce(np.add, run_here(_cross_products, problem, tasks, n_jobs=n_jobs))
    gram, moments = np.split(sums, [len(sums)], axis=1)
    # What the effects leave of a function that they absorb is rounding, beside its size before.
    squares = gram.diagonal() + (0 if absorb is None else len(weights) / len(gram))
    factor = cholesky(gram + np.diag(penalties(basis)), squares)
    coefficients = cho_solve((factor, True), moments)
    solved = problem, _whitener(factor, len(weights)), coefficients
    result = np.empty((2 * len(targets) + 1, len(weights)))
    for task, values in zip(tasks, run_here(_residuals, solved, tasks, n_jobs=n_jobs), strict=True):
        result[:, np.concatenate(task)] = values
    result /= problem.root_weights
    residuals, rescaled = np.split(result[:-1], 2)
    return Projection(residuals, rescaled, result[-1] / problem.root_weights, coefficients)


def cholesky(gram: Floats, squares: Floats) -> Floats:
    """Return the lower factor, in which a function that repeats earlier ones has no effect."""
    jitter = _JITTER * (squares + (squares.mean() or 1.0))
    while True:
        factor, failed = dpotrf(gram + np.diag(jitter), lower=1, clean=1)
        if not failed:
            return factor
        if not np.isfinite(jitter := 100 * jitter).all() or not jitter.any():
            raise FloatingPointError("the second stage's basis is not finite")


def _blocks(clusters: Clusters) -> list[Ints]:
    """Cut the rows into blocks that hold whole clusters, each in one run."""
    units = clusters.of_rows
    order = np.argsort(units, kind="stable")
    cuts = np.unique(np.searchsorted(units[order], units[order[ROWS_AT_ONCE::ROWS_AT_ONCE]]))
    return np.split(order, cuts[cuts > 0])


def _level_sums(shared: tuple[Basis, Absorber], blocks: list[Ints]) -> list[tuple[Ints, Floats]]:
    basis, absorb = shared
    return [absorb.sums(evaluate(basis, part, np.ones(len(part))), part) for part in blocks]


def _cross_products(problem: _Problem, blocks: list[Ints]) -> Floats:
    pairs = map(problem.block, blocks)
    return reduce(np.add, (np.hstack([x @ x.T, x @ targets.T]) for x, targets in pairs))


def _residuals(solved: tuple[_Problem, Floats, Floats], blocks: list[Ints]) -> Floats:
    problem, whitener, coefficients = solved
    parts = []
    for part in blocks:
        x, targets = problem.block(part)
        residuals = targets - coefficients.T @ x
        hat = _OwnHat(whitener @ x, problem.clusters.among(part))
        term: Floats = residuals
        rescaled = residuals.copy()
        for order in range(1, _SERIES_TERMS + 1):
            term = hat(term) * (1 - 0.5 / order)
            rescaled += term
            if (np.sum(term**2, axis=1) <= 1e-8 * np.sum(residuals**2, axis=1)).all():
                break
        parts.append(np.vstack([residuals, rescaled, hat.leverage]))
    return np.hstack(parts)


def _whitener(factor: Floats, n: int) -> Floats:
    """Return a matrix W for which (Wx)'(Wx) is the hat matrix, or near enough.

    With many rows to a function the hat matrix's own parts are tiny, and a random sketch of W
    finds them at a fraction of the cost.
    """
    inverse, k = dtrtri(factor, lower=1)[0], len(factor)
    if k <= _SKETCH or n < _ROWS_PER_FUNCTION_TO_SKETCH * k:
        return inverse
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SKETCH, k))
    return signs @ inverse / np.sqrt(_SKETCH)


class _OwnHat:
    """Multiplies by the blocks of the hat matrix that lie within units."""

    def __init__(self, orthonormal: Floats, clusters: Clusters) -> None:
        self._q = orthonormal
        self._starts = np.unique(clusters.of_rows, return_index=True)[1] if clusters else None
        self.leverage = np.einsum("ij,ij->j", orthonormal, orthonormal)

    def __call__(self, values: Floats) -> Floats:
        if self._starts is None:
            return self.leverage * values
        sizes = np.diff(self._starts, append=values.shape[1])
        sums = (np.add.reduceat(self._q * row, self._starts, axis=1) for row in values)
        return np.array([np.einsum("ij,ij->j", self._q, s.repeat(sizes, axis=1)) for s in sums])


def share_undone(product: Floats, square: Floats) -> Floats:
    """Return the share of a first-stage fit to give back, by least squares on what is left of it.

    `product` is that remainder's product with the residual, and `square` its own square. Where the
    basis fits better, the first stage's approximations are only errors.
    """
    return np.clip(-product / np.where(square > 0, square, np.inf), 0, 1)
