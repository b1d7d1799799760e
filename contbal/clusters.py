"""Which rows are independent of each other: the folds, sums and degrees of freedom that follow."""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Clusters:
    """The independent units of some rows. Without `codes` each row is one, and the object is false.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,), optional
        Each row's cluster, from 0 with none skipped.
    """

    n_rows: int
    codes: Ints | None = None

    def __bool__(self) -> bool:
        return self.codes is not None

    @property
    def count(self) -> int:
        """The number of units."""
        return self.n_rows if self.codes is None else int(self.codes.max(initial=-1)) + 1

    @property
    def noun(self) -> str:
        """What a message calls the units."""
        return "clusters" if self else "rows"

    @property
    def df(self) -> int | None:
        """The degrees of freedom of the t distribution; None stands for the normal."""
        return self.count - 1 if self else None

    @property
    def correction(self) -> float:
        """The factor on a variance that is summed over the units: G/(G − 1) for G clusters."""
        return self.count / (self.count - 1) if self else 1.0

    @property
    def of_rows(self) -> Ints:
        """Each row's unit."""
        return np.arange(self.n_rows) if self.codes is None else self.codes

    def sums(self, values: Floats) -> Floats:
        """Sum the rows of a vector or a matrix within each unit."""
        if self.codes is None:
            return values
        if values.ndim == 1:
            return np.bincount(self.codes, values).astype(float)
        return np.column_stack([np.bincount(self.codes, column) for column in values.T])

    def among(self, rows: Ints | Bools) -> "Clusters":
        """Return the units of some of the rows."""
        chosen = self.of_rows[rows]
        return Clusters(len(chosen), np.unique(chosen, return_inverse=True)[1] if self else None)

    def lie_within(self, labels: Ints) -> bool:
        """Tell whether all the rows of each unit share one label."""
        of_unit = np.empty(self.count, dtype=labels.dtype)
        of_unit[self.of_rows] = labels
        return bool((of_unit[self.of_rows] == labels).all())

    def folds(self, k: int, rng: np.random.Generator, strata: Ints | None = None) -> Ints:
        """Return a random fold from 0 to k − 1 for each row, with whole units and even strata."""
        if self and strata is not None:
            # A cluster counts under the rarest value in it, so that a few treated ones are spread.
            rank = np.argsort(np.argsort(np.bincount(strata), kind="stable"))
            rarest = np.full(self.count, len(rank))
            np.minimum.at(rarest, self.of_rows, rank[strata])
            strata = rarest
        order = rng.permutation(self.count)
        if strata is not None:
            order = order[np.argsort(strata[order], kind="stable")]
        labels = np.empty(self.count, dtype=np.int32)
        labels[order] = np.arange(self.count) % k
        return labels[self.of_rows]
