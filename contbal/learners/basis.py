"""A basis of the second stage: some families of functions, each ordered from coarse to fine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import Absorber
from contbal.learners.borders import Term
from contbal.learners.features import Features, FoldFeatures, Rows
from contbal.learners.kernels import Field, Kernel
from contbal.learners.polynomials import Polynomial
from contbal.learners.smooth import choose_terms
from contbal.learners.surfaces import Additive, Surface
from contbal.learners.switching import Switching
from contbal.learners.task import Task
from contbal.learners.terms import Term as SmoothTerm
from contbal.learners.terms import fineness
from contbal.learners.variables import Input, look_up

# A basis is evaluated on so many rows at a time. With fewer, threads spend their time waiting.
ROWS_AT_ONCE = 6000
# A second thread pays its way from so many rows.
FEWEST_TO_SHARE = 1500


@dataclass(frozen=True, eq=False)
class Regimes:
    """Steps and slopes within regions of the inputs."""

    inputs: Sequence[Input]
    terms: Sequence[Term]
    fitted: float
    fewest = 1

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return len(self.terms)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        x = look_up(self.inputs, rows)
        return np.array([term.values(x) for term in self.terms[:count]], dtype=float)


@dataclass(frozen=True, eq=False)
class Lines:
    """The controls themselves.

    The first stage shrinks their small effects in both means. With p controls, that shared error
    can be a bias of p/4√n standard errors, and more if some are rare dummies.
    """

    controls: Features
    fitted = 0.0

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.controls.p

    @property
    def are_many(self) -> bool:
        """Whether that bias can pass a quarter of a standard error."""
        return self.size**2 > self.controls.n

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        return self.controls.z(rows)[:count]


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
        *,
        boxes: bool = True,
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
            boxes=boxes,
            dose_residual=None if dose_residual is None else dose_residual[rows],
            absorb=absorb,
        )
        return cls(features, choose_terms(task))

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return len(self._coarse_to_fine)

    @cached_property
    def _coarse_to_fine(self) -> Ints:
        return np.argsort([of for term in self.terms for of in fineness(term)], kind="stable")

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        seen = FoldFeatures(self.features, Rows.all_of(rows, Clusters(self.features.n)))
        values = np.vstack([term.values(seen, slice(None)) for term in self.terms])
        return values[self._coarse_to_fine[:count]]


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


@dataclass(frozen=True, eq=False)
class Link:
    """Cosines in a fitted shape: some functions times their `coefficients`, plus an `offset`.

    They bend that shape, as a link function does, or sharpen its jumps. The shape is in standard
    deviations. The cosines run between its `ends`, and its tails count on a log scale.
    """

    basis: "Basis"
    coefficients: Floats
    offset: Floats
    ends: Floats
    # Least squares leaves residuals that are independent of its fitted values (Tukey 1949).
    fitted = 0.0
    size = 12

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        shape = self.coefficients @ evaluate(self.basis, rows) + self.offset[rows]
        angles = np.interp(np.arcsinh(shape), np.arcsinh(self.ends), [0, np.pi])
        return np.cos(np.arange(1, count + 1)[:, None] * angles)

    def tabulated(self) -> "Link":
        """Return the same functions, with the shape worked out once for every row."""
        shape = combine(self.basis, self.coefficients, len(self.offset)) + self.offset
        return Link({}, np.zeros(0), shape, self.ends)


# A family that was learned from the targets, as against a surface on given axes. It says how many
# numbers were `fitted` to make it, and the `fewest` of its functions that are worth a trial.
Learned = Kernel | Polynomial | Regimes | Additive
Family = Surface | Lines | Link | Learned
Functions = Family | Switching | Terms | Field | Constant | Sloped
# Each family in use, with how many of its functions.
Basis = dict[Functions, int]


def evaluate(basis: Basis, rows: Ints) -> Floats:
    """Return the basis on some rows, as (functions, rows)."""
    matrix, start = np.empty((sum(basis.values()), len(rows))), 0
    for family, count in basis.items():
        matrix[start : start + count] = family.values(count, rows)
        start += count
    return matrix


def weighted(values: Floats, root_weights: Floats) -> Floats:
    """Scale new (k, n) values in place. Equal weights are common, and are spared the pass."""
    if (root_weights != 1).any():
        values *= root_weights
    return values


def penalties(basis: Basis) -> Floats:
    """Return the prior precision of each function's coefficient: one in a field, and else zero."""
    inner = (family.family if isinstance(family, Sloped) else family for family in basis)
    return np.repeat([float(isinstance(of, Field)) for of in inner], list(basis.values()))


def combine(basis: Basis, coefficients: Floats, n: int) -> Floats:
    """Return (m, k) combinations of the basis's functions on every row, as (m, n)."""
    return np.hstack([coefficients @ evaluate(basis, of) for of in blocks_of(n)])


def blocks_of(n: int) -> list[Ints]:
    """Cut so many rows into runs that are evaluated at once."""
    return np.array_split(np.arange(n), n // ROWS_AT_ONCE + 1)
