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
from contbal.learners.basis import (
    FEWEST_TO_SHARE,
    ROWS_AT_ONCE,
    Basis,
    evaluate,
    penalties,
    weighted,
)

# A function counts as new if the others leave more than about this share of its square.
_JITTER = 1e-10
# Terms of the series for (1 − H)^(−1/2). Ending it bounds the factor of a row with H near 1.
_SERIES_TERMS = 8
# Random directions that find leverages: for the result, and for drawing rows. With fewer rows to a
# function than the last, leverages are large, and are computed exactly.
_SKETCH, _ROUGH_SKETCH, _ROWS_PER_FUNCTION_TO_SKETCH = 32, 8, 30
# So is any leverage that seems larger than this. Near one, a sketch's error would blow up the row.
_LARGE_LEVERAGE = 0.1
# A thinned Gram matrix has this many times n^¼ rows for each function. The fit then misses about
# √n/2 of the χ² that least squares explains, all of it noise. Thinning must spare most rows.
_THINNED_ROWS, _LEAST_THINNING = 2.0, 5


@dataclass(frozen=True, eq=False)
class Projection:
    """What least squares leaves of each target, as (m, n). H is a unit's block of the hat matrix.

    Attributes
    ----------
    residuals : ndarray
        The plain residuals.
    rescaled : ndarray
        Those times (1 − H)^(−1/2), which restores their variance and each unit's weight.
    leverage : ndarray of shape (n,)
        The diagonal of the hat matrix.
    coefficients : ndarray of shape (k, m)
        Those of the basis's functions.
    """

    residuals: Floats
    rescaled: Floats
    leverage: Floats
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

    def block(self, rows: Ints) -> tuple[Floats, Floats]:
        root = self.root_weights[rows]
        x = evaluate(self.basis, rows)
        if self.absorb is not None and self.effects is not None:
            self.absorb.subtract(self.effects, x, rows)
        return weighted(x, root), self.targets[:, rows] * root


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
    if absorb is not None:
        totals = np.zeros((absorb.n_levels, sum(basis.values())))
        for levels, sums in run_here(_level_sums, (basis, absorb), blocks, n_jobs=n_jobs):
            totals[levels] += sums
        problem = replace(problem, absorb=absorb, effects=absorb.into_coefficients(totals))
    factor, coefficients = _solve(problem, blocks, n_jobs)
    exact = len(factor) <= _SKETCH or len(weights) < _ROWS_PER_FUNCTION_TO_SKETCH * len(factor)
    inverse = dtrtri(factor, lower=1)[0]
    solved = problem, inverse, inverse if exact else _sketch(inverse, _SKETCH), coefficients
    result = np.empty((2 * len(targets) + 1, len(weights)))
    parts = run_here(_residuals, solved, blocks, n_jobs=n_jobs)
    for rows, values in zip(blocks, parts, strict=True):
        result[:, rows] = values
    result[:-1] /= problem.root_weights
    residuals, rescaled = np.split(result[:-1], 2)
    return Projection(residuals, rescaled, result[-1], coefficients)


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
    step = min((len(units) + 1) // (2 if len(units) >= FEWEST_TO_SHARE else 1), ROWS_AT_ONCE)
    cuts = np.unique(np.searchsorted(units[order], units[order[step::step]]))
    return np.split(order, cuts[cuts > 0])


def _level_sums(shared: tuple[Basis, Absorber], rows: Ints) -> tuple[Ints, Floats]:
    basis, absorb = shared
    return absorb.sums(evaluate(basis, rows), rows)


def _solve(problem: _Problem, blocks: list[Ints], n_jobs: int | None) -> tuple[Floats, Floats]:
    """Return the Gram matrix's lower factor, and the coefficients.

    That matrix takes most of the time. So a large sample starts from a fit on some rows, and takes
    one Newton step on all of them, with a matrix whose rows are drawn by their leverage.
    """
    n, prior = len(problem.root_weights), penalties(problem.basis)
    k, rng = len(prior), np.random.default_rng(0)

    def summed(parts: list[Ints]) -> Floats:
        return reduce(np.add, run_here(_cross_products, problem, parts, n_jobs=n_jobs))

    def step(sums: Floats, start: Floats) -> tuple[Floats, Floats]:
        gram, moments = np.split(sums, [k], axis=1)
        # What the effects leave of a function that they absorb is rounding, beside its size before.
        squares = gram.diagonal() + (0 if problem.absorb is None else n / k)
        factor = cholesky(gram + np.diag(prior), squares)
        return factor, start + cho_solve((factor, True), moments - prior[:, None] * start)

    zero, each = np.zeros((k, len(problem.targets))), _THINNED_ROWS * n**0.25
    if k <= 2 * _SKETCH or n < _LEAST_THINNING * each * k:
        return step(summed(blocks), zero)
    rows = np.sort(rng.choice(n, int(each * k), replace=False))
    pilot = summed(np.array_split(rows, 2 * (len(rows) // (2 * ROWS_AT_ONCE) + 1)))
    factor, start = step(n / len(rows) * pilot, zero)
    # The first fit understates the leverage of its own rows, so they all count, and are not drawn.
    draws = rng.uniform(size=n)
    draws[rows], pilot[:, k:] = 1, 0
    sketch = np.sqrt(each) * _sketch(dtrtri(factor, lower=1)[0], _ROUGH_SKETCH)
    others = run_here(_thinned_products, (problem, sketch, start, draws), blocks, n_jobs=n_jobs)
    return step(reduce(np.add, others, pilot), start)


def _cross_products(problem: _Problem, rows: Ints) -> Floats:
    x, targets = problem.block(rows)
    return np.hstack([x @ x.T, x @ targets.T])


def _thinned_products(shared: tuple[_Problem, Floats, Floats, Floats], rows: Ints) -> Floats:
    problem, sketch, start, draws = shared
    x, targets = problem.block(rows)
    fitted, whitened = np.split(np.vstack([start.T, sketch]) @ x, [len(targets)])
    chances = np.minimum(np.sum(whitened**2, axis=0), 1)
    drawn = np.flatnonzero(draws[rows] < chances)
    kept = x.take(drawn, axis=1) / np.sqrt(chances[drawn])
    return np.hstack([kept @ kept.T, ((targets - fitted) @ x.T).T])


def _residuals(solved: tuple[_Problem, Floats, Floats, Floats], rows: Ints) -> Floats:
    problem, inverse, whitener, coefficients = solved
    x, targets = problem.block(rows)
    fitted, whitened = np.split(np.vstack([coefficients.T, whitener]) @ x, [len(targets)])
    if len(whitener) < len(inverse):
        lengths = np.sqrt(np.einsum("ij,ij->j", whitened, whitened))
        large = np.flatnonzero(lengths**2 > _LARGE_LEVERAGE)
        whitened[:, large] *= np.linalg.norm(inverse @ x[:, large], axis=0) / lengths[large]
    residuals = targets - fitted
    hat = _OwnHat(whitened, problem.clusters.among(rows))
    term: Floats = residuals
    rescaled = residuals.copy()
    for order in range(1, _SERIES_TERMS + 1):
        term = hat(term) * (1 - 0.5 / order)
        rescaled += term
        if (np.sum(term**2, axis=1) <= 1e-8 * np.sum(residuals**2, axis=1)).all():
            break
    return np.vstack([residuals, rescaled, hat.leverage])


def _sketch(inverse: Floats, rows: int) -> Floats:
    """Return a random W with few `rows`, for which (Wx)'(Wx) has the hat matrix as its mean.

    With many rows to a function the hat matrix's own parts are tiny, and a sketch finds them at a
    fraction of the cost of the Gram factor's whole `inverse`.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (rows, len(inverse)))
    return signs @ inverse / np.sqrt(rows)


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
