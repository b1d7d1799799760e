"""Which rows are independent of each other: the folds, sums and degrees of freedom that follow."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.effects import varies_within

_LEAST_SHARE_OF_ONE_WAY = 0.25
# Pairs leave a half. Effects that overlap would each be charged for the same shock.
_LEAST_VISIBLE = 0.4


@dataclass(frozen=True, eq=False)
class Clusters:
    """The independent units of some rows. Without `codes` each row is one, and the object is false.

    Attributes
    ----------
    codes : ndarray of shape (n_rows,), optional
        Each row's cluster, from 0 with none skipped.
    crossed : ndarray of shape (n_rows,), optional
        A second way of clustering. Only `covariance` and `df` heed it.
    jackknife : bool
        Whether a unit's error is how far the estimate moves without it.
    effects_factor : float
        A factor on the covariance, for the freedom that fixed effects have used up.
    visible : float
        The share of a cluster's shock that those effects leave in its own scores, if its rows
        share their dose. Only the jackknife's `covariance` allows for the rest.
    """

    n_rows: int
    codes: Ints | None = None
    crossed: Ints | None = None
    jackknife: bool = False
    effects_factor: float = 1.0
    visible: float = 1.0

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
        return min(way.count for way in self.ways) - 1 if self else None

    @property
    def correction(self) -> float:
        """The factor on a variance that is summed over the units: G/(G − 1) for G clusters."""
        return self.count / (self.count - 1) if self else 1.0

    @cached_property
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

    def means(self, values: Floats) -> Floats:
        """Give each row its unit's mean of (m, n) values."""
        return (self.sums(values.T).T / np.bincount(self.of_rows))[:, self.of_rows]

    def share_within(self, values: Floats) -> float:
        """Return one less the intraclass correlation of (m, n) values, or one for single rows."""
        if self.count == self.n_rows or not (whole := values.var(axis=1).sum()):
            return 1.0
        return float(
            np.sum((values - self.means(values)) ** 2) / (self.n_rows - self.count) / whole
        )

    @property
    def ways(self) -> list["Clusters"]:
        """Each way of clustering on its own."""
        codes = [self.codes] if self.crossed is None else [self.codes, self.crossed]
        return [Clusters(self.n_rows, of) for of in codes]

    def covariance(self, squares: Callable[["Clusters"], Floats]) -> Floats:
        """Return a covariance, given the summed outer products of the units' errors in any one way.

        Two ways give the sum of their covariances less their intersection's (Cameron, Gelbach and
        Miller 2011). That can be near zero or below, so a share of each way's own is its floor.
        """
        own = [squares(way) * way.correction for way in self.ways]
        factor = self.effects_factor / (self.visible if self.jackknife else 1)
        if len(own) == 1:
            return factor * own[0]
        total = own[0] + own[1] - squares(self._cells) * self._cells.correction
        share = 1.0 if self.jackknife else _LEAST_SHARE_OF_ONE_WAY
        for one_way in own:
            total = total + _positive_part(share * one_way - total, own[0] + own[1])
        return factor * total

    @cached_property
    def _cells(self) -> "Clusters":
        first, second = self.ways
        pairs = first.of_rows.astype(np.int64) * second.count + second.of_rows
        return Clusters(self.n_rows, np.unique(pairs, return_inverse=True)[1])

    def among(self, rows: Ints | Bools) -> "Clusters":
        """Return the units of some of the rows."""
        chosen = self.of_rows[rows]
        codes = np.unique(chosen, return_inverse=True)[1] if self else None
        return Clusters(len(chosen), codes, visible=self.visible)

    def share_left_by(self, effects: Sequence[Ints], dose: Floats, weights: Floats) -> float:
        """Return one less the clusters' leverage in some effects, along a demeaned dose.

        A block of k equal clusters takes 1/k of each one's shock. A row's own leverage is not
        counted, since `effects_factor` has it.
        """
        whole = own = 0.0
        scores = weights * dose
        for codes in effects:
            cells = Clusters(self.n_rows, self.codes, codes)._cells
            scaled = scores / np.sqrt(np.bincount(codes, weights))[codes]
            whole += float(np.sum(cells.sums(scaled) ** 2))
            own += float(scaled @ scaled)
        left = scores @ dose - own
        return float(np.clip(1 - (whole - own) / left, _LEAST_VISIBLE, 1)) if left > 0 else 1.0

    def lie_within(self, labels: Ints | Floats) -> bool:
        """Tell whether all the rows of each unit share one label."""
        return not varies_within(self.of_rows, labels).any()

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


def _positive_part(matrix: Floats, metric: Floats) -> Floats:
    """Drop a matrix's negative eigenvalues, relative to a covariance so that units don't matter."""
    scale = np.sqrt(np.where(metric.diagonal() > 0, metric.diagonal(), 1))
    sizes, axes = np.linalg.eigh(metric / np.outer(scale, scale))
    kept = sizes > 1e-12 * sizes[-1]
    whiten = axes[:, kept] / np.sqrt(sizes[kept]) / scale[:, None]
    values, turn = np.linalg.eigh(whiten.T @ matrix @ whiten)
    back = metric @ whiten @ turn
    return (back * np.maximum(values, 0)) @ back.T
