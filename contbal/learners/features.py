"""Predictors in the forms that learners want, each made once and shared by all regressions."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from contbal._parallel import run_here
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.learners.columns import Column, prepare

Value = TypeVar("Value")

# Preparing a shorter column is mostly Python, so threads would only hold each other up.
_FEWEST_FOR_THREADS = 10_000


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one fold.

    Attributes
    ----------
    train, test : ndarray
        Positions in the sample. Training rows are ordered by inner fold.
    inner : tuple of slice
        The inner folds, as slices of `train`. A cluster lies in just one.
    clusters : Clusters
        The units of the training rows.
    """

    train: Ints
    test: Ints
    inner: tuple[slice, ...]
    clusters: Clusters

    @classmethod
    def all_of(cls, rows: Ints, clusters: Clusters) -> "Rows":
        """Train on these rows of a sample with those `clusters`, and hold none out."""
        return cls(
            rows,
            rows[:0],
            (slice(len(rows)),),
            clusters.among(rows) if clusters else Clusters(len(rows)),
        )


class _Cache:
    """Makes each value once, even when several threads ask at the same time."""

    def __init__(self) -> None:
        self._values: dict[object, Any] = {}
        self._locks: dict[object, threading.Lock] = {}

    def once(self, key: object, make: Callable[[], Value]) -> Value:
        """Return the value stored under `key`, making it if need be."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._values:
                self._values[key] = make()
        return self._values[key]


class Features(_Cache):
    """The predictors on all rows: a matrix, after an optional leading column.

    Parameters
    ----------
    matrix : ndarray of shape (n, p)
    """

    def __init__(
        self, matrix: Floats, leading: Floats | None = None, rest: "Features | None" = None
    ) -> None:
        super().__init__()
        self._matrix, self._leading, self._rest = matrix, leading, rest
        self.n = len(matrix)
        self.p = matrix.shape[1] + (leading is not None)
        # Too many predictors to give each a linear term without asking.
        self.wide = self.p > 0.4 * self.n

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Features, (self._matrix, self._leading, self._rest)

    def after(self, leading: Floats) -> "Features":
        """Return these predictors with another in front, sharing the work done on them."""
        return Features(self._matrix, leading, self)

    @property
    def without_leading(self) -> "Features":
        """The predictors that `after` was called on, or else these."""
        return self._rest or self

    def is_leading(self, column: int) -> bool:
        """Tell whether a column is the one that `after` put in front."""
        return column == 0 and self._leading is not None

    def raw(self, rows: Ints) -> Floats:
        """Return some rows as the user gave them."""
        if self._leading is None:
            return self._matrix[rows]
        return np.column_stack([self._leading[rows], self._matrix[rows]])

    @property
    def columns(self) -> list[Column]:
        """The prepared predictors."""
        return self.once("columns", self._prepare)

    def prepare(self, n_jobs: int | None) -> None:
        """Prepare the predictors now on several threads, rather than on one when first used."""
        self.once("columns", lambda: self._prepare(n_jobs if self.n > _FEWEST_FOR_THREADS else 1))

    def _prepare(self, n_jobs: int | None = 1) -> list[Column]:
        if self._leading is not None and self._rest is not None:
            return [prepare(self._leading), *self._rest.columns]
        return list(
            run_here(lambda x, j: prepare(x[:, j]), self._matrix, range(self.p), n_jobs=n_jobs)
        )

    def z(self, rows: Ints) -> Floats:
        """Return some rows of the standardised predictors, as (p, len(rows))."""
        z = np.empty((self.p, len(rows)))
        for column, out in zip(self.columns, z, strict=True):
            np.divide(column.values[rows] - column.centre, column.spread, out=out)
        return z

    def bins(self, rows: Ints) -> Ints:
        """Return some rows of the binned predictors, as (p, len(rows))."""
        return np.array([column.bins.take(rows) for column in self.columns]).reshape(-1, len(rows))


class AtDoses(Features):
    """Predictors that the dose leads, followed by a copy of every row at each donor's dose.

    No copy is made until its rows are asked for.
    """

    def __init__(self, features: Features, donors: Ints) -> None:
        super().__init__(features._matrix, features._leading, features._rest)
        self._features, self._donors = features, donors

    @property
    def columns(self) -> list[Column]:
        """The prepared predictors."""
        return self._features.columns

    def of(self, rows: Ints) -> Ints:
        """Return the positions of some rows' copies, donor by donor."""
        return (self.n * np.arange(1, len(self._donors) + 1)[:, None] + rows).ravel()

    def raw(self, rows: Ints) -> Floats:
        """Return some rows as the user gave them."""
        return self._copied(lambda of: self._features.raw(of).T, rows).T

    def z(self, rows: Ints) -> Floats:
        """Return some rows of the standardised predictors, as (p, len(rows))."""
        return self._copied(self._features.z, rows)

    def bins(self, rows: Ints) -> Ints:
        """Return some rows of the binned predictors, as (p, len(rows))."""
        return self._copied(self._features.bins, rows)

    def _copied(self, read: Callable[[Ints], np.ndarray], rows: Ints) -> np.ndarray:
        copy, row = np.divmod(rows, self.n)
        values = read(row)
        values[0, copy > 0] = read(self._donors)[0, copy[copy > 0] - 1]
        return values


class FoldFeatures(_Cache):
    """The predictors as one fold sees them."""

    def __init__(self, whole: Features, rows: Rows) -> None:
        super().__init__()
        self.whole, self.rows = whole, rows
        self.n_train = len(rows.train)
        self._both = np.concatenate([rows.train, rows.test])

    @property
    def z(self) -> Floats:
        """The standardised predictors on the training rows and then the test rows."""
        return self.once("z", lambda: self.whole.z(self._both))

    @property
    def bins(self) -> Ints:
        """The binned predictors, laid out as `z`."""
        return self.once("bins", lambda: self.whole.bins(self._both))

    def take(self, values: Floats) -> Floats:
        """Lay out a (k, n) array over all rows as `z`."""
        return values.take(self._both, axis=1, mode="wrap")
