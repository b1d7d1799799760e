"""The families of functions that the second stage draws on, each ordered from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import Absorber
from contbal.learners.borders import Term
from contbal.learners.features import Features, FoldFeatures, Rows
from contbal.learners.metric import matern
from contbal.learners.smooth import choose_terms
from contbal.learners.task import Task
from contbal.learners.terms import Term as SmoothTerm
from contbal.learners.terms import width

# A basis is evaluated on so many rows at a time. With fewer, threads spend their time waiting.
ROWS_AT_ONCE = 6000
# A continuous variable is cut into steps of its standard deviation over this.
_STEPS = 128
# No basis has room for finer cosines than this in many axes at once.
_FINEST_OF_MANY = 24
# More neighbours, or more dimensions to seek them in, would be too far off to share an error.
_NEIGHBOURS, _DIMENSIONS_FOR_NEIGHBOURS, _ROWS_FOR_NEIGHBOURS = 6, 6, 20_000
# A field's correlation fades over the weighted points' spread divided by this. Where the weight
# lies on one value, what is left of that spread is only the metric's error.
_FIELD_WAVES, _LEAST_FIELD_SPREAD, _FIELD_CENTRES = 3, 0.3, 60


@dataclass(frozen=True, eq=False)
class Axis:
    """A variable as each row's bin, of which there are so many `levels`.

    `fitted` counts the numbers that were fitted to the targets to make it. `pairs` says whether it
    may join another axis in a surface.
    """

    bins: Ints
    levels: int
    fitted: float = 0.0
    pairs: bool = True

    @classmethod
    def of_codes(cls, codes: Ints, fitted: float = 0.0) -> "Axis":
        """Rank whole numbers from 0 up."""
        held = np.bincount(codes) > 0
        return cls((np.cumsum(held) - 1).astype(np.uint16)[codes], int(held.sum()), fitted)

    @classmethod
    def of_values(cls, values: Floats, fitted: float = 0.0) -> "Axis":
        """Rank a variable, in steps wide enough that rounding errors break no tie."""
        z = (values - values.mean()) / (values.std() or 1.0)
        steps = np.rint(np.clip(z, -8, 8) * _STEPS).astype(np.intp)
        return cls.of_codes(steps - steps.min(), fitted)

    def cosines(self, count: int, bins: Ints | slice = slice(None)) -> Floats:
        """Return the first cosines of some bins' ranks, from the constant up."""
        angles = (np.pi / self.levels * (np.arange(self.levels)[bins] + 0.5)).astype(np.float32)
        return np.cos(np.arange(count, dtype=np.float32)[:, None] * angles)


@dataclass(frozen=True, eq=False)
class Surface:
    """Products of cosines in the ranks of one or two variables."""

    axes: tuple[Axis, ...]

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return int(np.prod([axis.levels for axis in self.axes])) - 1

    @property
    def fitted(self) -> float:
        """How many numbers were fitted to the targets to make the axes."""
        return sum(axis.fitted for axis in self.axes)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        levels = [axis.levels for axis in self.axes]
        # Enough along each axis to make up the count, however few values the other has.
        enough = int(2 * (count + 1) ** (1 / len(levels)) + (count + 1) / min(levels)) + 1
        orders = frequencies(tuple(min(of, enough) for of in levels))[:, :count]
        first, *others = (
            axis.cosines(int(order.max()) + 1, axis.bins[rows])[order]
            for axis, order in zip(self.axes, orders, strict=True)
        )
        for other in others:
            first *= other
        return first


@dataclass(frozen=True, eq=False)
class Modulated(Surface):
    """Cosines in one variable, however fine, times the slowest cosine in another."""

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.axes[0].levels - 1

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        fine, slow = self.axes
        return fine.cosines(count + 1, fine.bins[rows])[1:] * slow.cosines(2, slow.bins[rows])[1]


@dataclass(frozen=True, eq=False)
class Additive:
    """Many curves and surfaces, which grow finer together. What each lacks alone no test can see.

    Attributes
    ----------
    orders : ndarray of shape (4, size)
        Each function's first axis and its frequency, and its second axis and its frequency.
    """

    axes: Sequence[Axis]
    orders: Ints
    fitted: float = 0.0

    @classmethod
    def of(cls, axes: Sequence[Axis], pairs: Sequence[tuple[int, int]]) -> "Additive":
        """Make a surface in each pair of axes, and a curve in each axis that any pair holds."""
        used = sorted({j for pair in pairs for j in pair})
        waves = [range(1, min(axes[j].levels, _FINEST_OF_MANY)) for j in used]
        orders = [(i, a, i, 0) for i, of in enumerate(waves) for a in of]
        for i, j in (map(used.index, pair) for pair in pairs if pair[0] != pair[1]):
            orders += [(i, a, j, b) for a in waves[i] for b in waves[j]]
        orders.sort(key=lambda of: of[1] ** 2 + of[3] ** 2)
        return cls([axes[j] for j in used], np.array(orders).T)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.orders.shape[1]

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        i, a, j, b = self.orders[:, :count]
        finest = max(a.max(), b.max()) + 1
        cosines = np.array([axis.cosines(finest, axis.bins[rows]) for axis in self.axes])
        return cosines[i, a] * cosines[j, b]


@lru_cache
def frequencies(limits: Sequence[int]) -> Ints:
    """Return the frequencies below `limits` along each axis, slowest first, less the constant."""
    grid = np.indices(limits, dtype=np.int32).reshape(len(limits), -1)
    return grid[:, np.argsort(np.sum(grid**2, axis=0), kind="stable")[1:]]


@dataclass(frozen=True, eq=False)
class Kernel:
    """Matérn functions about centres in a learned metric.

    Attributes
    ----------
    points : ndarray of shape (d, n)
        Every row's place in that metric.
    centres : ndarray of shape (d, k)
        Each is the farthest from those before it, so that any first few cover the data.
    """

    points: Floats
    centres: Floats
    fitted: float

    @classmethod
    def covering(
        cls,
        points: Floats,
        count: int,
        fitted: float,
        rng: np.random.Generator,
        shares: Floats | None = None,
    ) -> "Kernel":
        """Pick up to `count` centres from a random pool, drawn by the rows' `shares` if given."""
        n = points.shape[1] if shares is None else np.count_nonzero(shares)
        drawn = rng.choice(points.shape[1], min(3 * count, n), replace=False, p=shares)
        pool = points[:, drawn].astype(float)
        lengths = np.sum(pool**2, axis=0)
        apart = lengths + lengths[:, None] - 2 * pool.T @ pool
        chosen = [int(lengths.argmin())]
        nearest = apart[chosen[0]].copy()
        while len(chosen) < count and nearest[farthest := int(nearest.argmax())] > 1e-8:
            chosen.append(farthest)
            np.minimum(nearest, apart[farthest], out=nearest)
        return cls(points, pool[:, chosen].astype(np.float32), fitted)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.centres.shape[1]

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return matern(self.centres[:, :count], self.points.take(rows, axis=1))[0]

    @cached_property
    def neighbours(self) -> tuple[Ints, Ints]:
        """Some rows, and for each the nearest among them, itself included."""
        from scipy.spatial import KDTree

        n = self.points.shape[1]
        rows = np.sort(np.random.default_rng(0).permutation(n)[:_ROWS_FOR_NEIGHBOURS])
        points = self.points[:_DIMENSIONS_FOR_NEIGHBOURS, rows].T
        return rows, rows[KDTree(points).query(points, _NEIGHBOURS + 1, eps=1.0)[1]]


@dataclass(frozen=True, eq=False)
class Field:
    """A Gaussian process, as functions whose coefficients have a standard normal prior.

    `height` is its standard deviation over that of the target's noise.
    """

    kernel: Kernel
    whitener: Floats
    height: float

    @classmethod
    def about(cls, points: Floats, weights: Floats, height: float, seed: int) -> "Field":
        """Make a field whose centres and scale follow the (d, n) points with the most weight."""
        shares = weights / weights.sum()
        spread = np.sqrt(np.sum((points - (points @ shares)[:, None]) ** 2 @ shares))
        points = points * np.float32(_FIELD_WAVES / max(round(spread, 2), _LEAST_FIELD_SPREAD))
        rng = np.random.default_rng([seed, 3])
        kernel = Kernel.covering(points, min(_FIELD_CENTRES, len(shares) // 4), 0, rng, shares)
        centres = kernel.centres.astype(float)
        covariance = matern(centres, centres)[0] + 1e-4 * np.eye(kernel.size)
        return cls(kernel, np.linalg.inv(np.linalg.cholesky(covariance)), height)

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.kernel.size

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return self.height * self.whitener[:count, :count] @ self.kernel.values(count, rows)


@dataclass(frozen=True, eq=False)
class Regimes:
    """Steps and slopes within regions. Each input is the rows' bins, and its value by bin."""

    inputs: Sequence[tuple[Ints, Floats]]
    terms: Sequence[Term]
    fitted: float

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return len(self.terms)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        x = look_up(self.inputs, rows)
        return np.array([term.values(x) for term in self.terms[:count]], dtype=float)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms that the smooth learner chooses for a target, here without their penalties."""

    features: Features
    terms: Sequence[SmoothTerm]

    @classmethod
    def chosen_for(
        cls,
        features: Features,
        target: Floats,
        weights: Floats,
        clusters: Clusters,
        rows: Ints,
        dose_residual: Floats | None = None,
        absorb: Absorber | None = None,
    ) -> "Terms":
        """Search some `rows`, from which `absorb` removes any fixed effects."""
        weights = weights[rows] / weights[rows].mean()
        target = target[rows] if absorb is None else absorb(target[rows])
        centred = target - np.average(target, weights=weights)
        task = Task(
            name="response",
            features=FoldFeatures(features, Rows.all_of(rows, clusters)),
            target=centred / (np.sqrt(np.average(centred**2, weights=weights)) or 1.0),
            weights=weights,
            kind="mean",
            seed=0,
            undersmooth=True,
            dose_residual=None if dose_residual is None else dose_residual[rows],
            absorb=absorb,
        )
        return cls(features, choose_terms(task))

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return sum(map(width, self.terms))

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        seen = FoldFeatures(self.features, Rows.all_of(rows, Clusters(self.features.n)))
        return np.vstack([term.values(seen, slice(None)) for term in self.terms])[:count]


class Constant:
    """The function that is one everywhere."""

    def values(self, count: int, rows: Ints) -> Floats:
        """Return it on some rows, as (1, rows)."""
        return np.ones((1, len(rows)))


@dataclass(frozen=True, eq=False)
class Sloped:
    """Another family's functions times the dose, or any other variable."""

    family: "Functions"
    dose: Floats

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return self.family.values(count, rows) * self.dose[rows]


def look_up(inputs: Sequence[tuple[Ints, Floats]], rows: Ints | slice) -> Floats:
    """Return the inputs' values on some rows, as (p, rows)."""
    return np.array([table[bins[rows]] for bins, table in inputs])


# A family that was learned from the targets, as against a surface on given axes.
Learned = Kernel | Regimes | Additive
Family = Surface | Learned
Functions = Family | Terms | Field | Constant | Sloped
# Each family in use, with how many of its functions.
Basis = dict[Functions, int]


def evaluate(basis: Basis, rows: Ints, root_weights: Floats) -> Floats:
    """Return the basis on some rows, times the roots of their weights."""
    matrix, start = np.empty((sum(basis.values()), len(rows))), 0
    for family, count in basis.items():
        np.multiply(family.values(count, rows), root_weights, out=matrix[start : start + count])
        start += count
    return matrix


def penalties(basis: Basis) -> Floats:
    """Return the prior precision of each function's coefficient: one in a field, and else zero."""
    inner = (family.family if isinstance(family, Sloped) else family for family in basis)
    return np.repeat([float(isinstance(of, Field)) for of in inner], list(basis.values()))


def combine(basis: Basis, coefficients: Floats, n: int) -> Floats:
    """Return (m, k) combinations of the basis's functions on every row, as (m, n)."""
    return np.hstack([coefficients @ evaluate(basis, of, np.ones(len(of))) for of in blocks_of(n)])


def blocks_of(n: int) -> list[Ints]:
    """Cut so many rows into runs that are evaluated at once."""
    return np.array_split(np.arange(n), n // ROWS_AT_ONCE + 1)
