"""Fixed effects: which levels each row has, and how to remove them by least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from contbal._typing import Bools, Floats, Ints
from contbal.exceptions import EstimationError

# With up to this many levels besides the largest effect's, the equations are solved directly.
_MOST_DIRECT_LEVELS = 2000
_TOLERANCE, _MOST_ITERATIONS = 1e-10, 5000
# A variable that keeps less than this share of its spread is only rounding error.
_ABSORBED = 1e-7
# A score test takes demeaning to leave at least this share of a variance, lest it divide by zero.
LEAST_SHARE_KEPT = 0.02
_CELLS_AT_ONCE = 2_000_000
# Transposing more at once is several times slower.
_CELLS_IN_CACHE = 100_000
# A subsample takes this many rows of a unit together, so that they still vary within it.
_ROWS_TOGETHER = 10


@dataclass(frozen=True, eq=False)
class Effects:
    """Each row's level of each effect, as (q, n), from 0 with none skipped.

    The first effect is the panel's unit. With no effects the object is false.
    """

    codes: Ints

    def __bool__(self) -> bool:
        return len(self.codes) > 0

    @property
    def sizes(self) -> Ints:
        """How many levels each effect has."""
        return self.codes.max(axis=1) + 1

    def among(self, rows: Ints | Bools) -> "Effects":
        """Return the effects of some of the rows."""
        codes = self.codes[:, rows]
        for of in codes:
            of[:] = (np.cumsum(np.bincount(of) > 0) - 1)[of]
        return Effects(codes)

    def absorber(self, weights: Floats | None) -> "Absorber":
        """Return what removes the effects under some weights."""
        return Absorber(self, weights)

    def determine(self, values: Floats | Ints) -> bool:
        """Tell whether the rows of each level of some effect all share one value."""
        return not all(varies_within(codes, values).any() for codes in self.codes)

    def subsample(self, rows: Ints, count: int, rng: np.random.Generator) -> Ints:
        """Return `count` of the `rows` at random, in runs from one level of the largest effect."""
        if count >= len(rows):
            return rows
        if not self:
            return np.sort(rng.choice(rows, count, replace=False))
        rows, codes = rng.permutation(rows), self.codes[self.sizes.argmax()]
        rows = rows[_stable_order(codes[rows])]
        sizes = np.bincount(codes[rows])
        rank = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        run = np.cumsum(rank % _ROWS_TOGETHER == 0) - 1
        return np.sort(rows[_stable_order(rng.permutation(run[-1] + 1)[run])[:count]])


def _stable_order(codes: Ints) -> Ints:
    """Return a stable argsort. A plain sort of distinct keys takes a fraction of its time."""
    return np.sort(codes.astype(np.int64) * len(codes) + np.arange(len(codes))) % len(codes)


def varies_within(codes: Ints, values: Floats | Ints) -> Bools:
    """Tell for each level whether its rows have more than one value."""
    one_of = np.empty(codes.max() + 1, dtype=values.dtype)
    one_of[codes] = values
    return np.bincount(codes, values != one_of[codes]) > 0


class Absorber:
    """Removes the effects from variables, by weighted least squares.

    It works from the variables' sums by level, so a basis that is too large to hold can be
    demeaned a block of rows at a time.
    """

    def __init__(self, effects: Effects, weights: Floats | None) -> None:
        order = np.argsort(-effects.sizes, kind="stable")
        sizes = effects.sizes[order]
        self.n_levels = int(sizes.sum())
        self._levels = (effects.codes[order].T + np.cumsum(sizes) - sizes).astype(np.int32, "C")
        self._weights = np.ones(len(self._levels)) if weights is None else weights / weights.mean()
        self._dummies = _dummies(self._levels, self.n_levels)
        gram = (self._dummies.T @ self._dummies.multiply(self._weights[:, None])).tocsr()
        self._mass = gram.diagonal()
        self._solve: Callable[[Floats, Floats], Floats] = (
            _Elimination(gram, int(sizes[0]))
            if self.n_levels - sizes[0] <= _MOST_DIRECT_LEVELS
            else _Iteration(gram, effects.codes[order], self._weights)
        )

    def __call__(self, values: Floats) -> Floats:
        """Return what the effects leave of one variable, or of several as (m, n)."""
        left = np.array(values, dtype=float, ndmin=2, order="C")
        step = max(1, _CELLS_AT_ONCE // left.shape[1])
        for part in np.split(left, range(step, len(left), step)):
            part -= part.mean(axis=1, keepdims=True)
            before = np.einsum("ij,ij->i", part, part)
            sums = self._dummies.T @ np.multiply(part.T, self._weights[:, None], order="C")
            part -= (self._dummies @ self._solve(sums, np.sqrt(before))).T
            part[np.einsum("ij,ij->i", part, part) < _ABSORBED**2 * before] = 0
        return left.reshape(values.shape)

    def sums(self, values: Floats, rows: Ints) -> tuple[Ints, Floats]:
        """Return the levels of some rows, and the weighted sums there of their (m, rows) values."""
        levels, places = np.unique(self._levels[rows], return_inverse=True)
        dummies = _dummies(places.reshape(len(rows), -1), len(levels))
        return levels, dummies.T @ np.multiply(values.T, self._weights[rows, None], order="C")

    def into_coefficients(self, sums: Floats) -> Floats:
        """Overwrite variables' `sums` over all the rows with each level's effect on them.

        A large panel's sums fill much of the memory, so only a few columns are copied at once.
        """
        step = max(1, _CELLS_AT_ONCE // len(sums))
        for part in np.split(sums, range(step, sums.shape[1], step), axis=1):
            part[:] = self._solve(np.ascontiguousarray(part), np.zeros(part.shape[1]))
        return sums

    def subtract(self, coefficients: Floats, values: Floats, rows: Ints) -> None:
        """Take the effects with these `coefficients` out of (m, rows) values, in place."""
        step = max(1, _CELLS_IN_CACHE // len(values))
        for start in range(0, len(rows), step):
            levels = self._levels[rows[start : start + step]]
            values[:, start : start + step] -= (_dummies(levels, self.n_levels) @ coefficients).T

    @property
    def freedom(self) -> Floats:
        """About the share of each row's own noise that its residual keeps."""
        return np.prod(1 - self._weights[:, None] / self._mass[self._levels], axis=1)

    def shares_kept(self, values: Floats) -> Floats:
        """Return the share of each (m, n) variable's variance that is left, over pure noise's."""
        centred = values - (values @ self._weights / len(self._weights))[:, None]
        left, whole = (of**2 @ self._weights for of in (self(values), centred))
        return np.minimum(left / (whole * self.freedom.mean() + 1e-300), 1)


def _dummies(levels: Ints, n_levels: int) -> sparse.csr_array:
    n, q = levels.shape
    return sparse.csr_array((np.ones(n * q), levels.ravel(), np.arange(n + 1) * q), (n, n_levels))


class _Elimination:
    """Solves for the smaller effects first. The largest one's equations are then diagonal."""

    def __init__(self, gram: sparse.csr_array, largest: int) -> None:
        self._mass, scale = gram.diagonal()[:largest, None], gram.diagonal()[largest:] ** -0.5
        cross = gram[:largest, largest:]
        self._means = cross.multiply(1 / self._mass).tocsr()
        reduced = (gram[largest:, largest:] - cross.T @ self._means).toarray()
        reduced *= np.outer(scale, scale)
        self._free, self._factor = np.zeros(0, dtype=int), np.zeros((0, 0))
        if reduced.diagonal().max(initial=0) > _TOLERANCE:
            # Pivoting finds the levels that the others determine. Theirs stay at zero.
            factor, order, rank, _ = linalg.lapack.dpstrf(reduced, tol=_TOLERANCE, lower=1)
            self._free = order[:rank] - 1
            self._factor = np.tril(factor[:rank, :rank]) / scale[self._free, None]

    def __call__(self, sums: Floats, sizes: Floats) -> Floats:
        first, rest = np.split(sums, [len(self._mass)])
        others = np.zeros_like(rest)
        if len(self._free):
            right = (rest - self._means.T @ first)[self._free]
            others[self._free] = linalg.cho_solve((self._factor, True), right, check_finite=False)
        return np.vstack([first / self._mass - self._means @ others, others])


class _Iteration:
    """Solves by conjugate gradients, with `within`'s preconditioner for thinly linked levels."""

    def __init__(self, gram: sparse.csr_array, codes: Ints, weights: Floats) -> None:
        import within

        self._gram, design = gram, np.asfortranarray(codes.T, dtype=np.uint32)
        schwarz = within.PreconditionerConfig.Additive()
        solver = within.Solver(design, np.asarray(weights, np.float64), preconditioner=schwarz)
        self._preconditioner: Any = solver.preconditioner

    def __call__(self, sums: Floats, sizes: Floats) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        inverse = LinearOperator(self._gram.shape, self._preconditioner.apply, dtype=float)
        solved = np.empty_like(sums)
        for j, right in enumerate(sums.T):
            # The sums of a variable that is demeaned already are only rounding error.
            limits = {
                "rtol": _TOLERANCE,
                "atol": _TOLERANCE * sizes[j],
                "maxiter": _MOST_ITERATIONS,
            }
            solved[:, j], failed = cg(self._gram, right.copy(), M=inverse, **limits)
            if failed:
                raise EstimationError(
                    "removing the fixed effects did not converge: few rows link their levels, or "
                    "the weights span a huge range. Absorb fewer or coarser effects."
                )
        return solved
