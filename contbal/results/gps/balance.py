"""Hirano and Imbens's balance check of a fitted generalized propensity score."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import is_whole
from contbal._labels import Labels, relabel_rows
from contbal._typing import Bools, Floats
from contbal.exceptions import OptionError
from contbal.gps_model.balance import quantiles, score_blocks, t_statistic
from contbal.gps_model.density import Density
from contbal.results.population import ColumnNames, Population, read_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GPSBalance(Population):
    """Whether the score balances the controls."""

    _density: Density
    # Each row's c(x), as (k, n), from which its score at any dose follows.
    _loadings: Floats

    def balance(
        self, columns: ColumnNames = None, *, groups: Any = 3, blocks: int = 5, data: Any = None
    ) -> pd.DataFrame:
        """Test whether each control differs by dose, before and after blocking on the score.

        Each group of doses is compared with all other rows. The adjusted comparison is made
        within blocks of rows that have a similar score at the group's median dose.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data. By default, the controls.
        groups : int or array_like, default 3
            The number of groups of about equal size, or the doses at which to cut. A dose on a
            cut belongs to the lower group.
        blocks : int, default 5
            The number of blocks, cut at quantiles of the score within the group.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            t statistics by variable, under `before` and `after`, with a column for each group.
            They use the sampling weights and clusters, and treat the score as known.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(2000)
        >>> largest = cb.gps("y ~ d | .", data).fit(draws=100).balance().abs().max()
        >>> bool(largest["after"].max() < largest["before"].max())
        True
        """
        if not (is_whole(blocks, 2) and blocks <= self.nobs):
            raise OptionError(f"blocks is {blocks!r}. Give a whole number from 2 up, such as 5.")
        values, names = read_columns(self.model, columns, data)
        if not names:
            raise OptionError("the model has no controls to balance. Name some with `columns`.")
        dose, weights = self._sample.treatment, self._sample.row_weights
        before: dict[str, list[float]] = {}
        after: dict[str, list[float]] = {}
        for label, inside in self._dose_groups(groups).items():
            median = quantiles(dose[inside], weights[inside], np.array([0.5]))
            score = self._density.functions(median)[0][:, 0] @ self._loadings
            for table, block in (
                (before, np.zeros(self.nobs, int)),
                (after, score_blocks(score, inside, weights, blocks)),
            ):
                table[label] = [
                    t_statistic(x, inside, block, weights, self._sample.clusters) for x in values.T
                ]
        stages = {"before": pd.DataFrame(before, names), "after": pd.DataFrame(after, names)}
        return pd.concat(stages, axis=1, names=[None, self._sample.treatment_name])

    def plot_balance(
        self,
        columns: ColumnNames = None,
        *,
        groups: Any = 3,
        blocks: int = 5,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each control's largest absolute t statistic, before and after blocking.

        Parameters
        ----------
        columns, groups, blocks, data
            As in `balance`. Of more than 25 variables, the least balanced are drawn.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> ax = cb.gps("y ~ d | .", data).fit(draws=100).plot_balance()
        """
        from contbal.report.plots.dose_response import plot_block_balance

        table = self.balance(columns, groups=groups, blocks=blocks, data=data)
        return plot_block_balance(relabel_rows(table, labels), ax)

    def _dose_groups(self, groups: Any) -> dict[str, Bools]:
        """Return the rows of each group, by its interval."""
        dose = self._sample.treatment
        if is_whole(groups, 2) and groups <= self.nobs // 2:
            shares = np.arange(1, int(groups)) / int(groups)
            # A mass point can swallow several quantiles, and the top one must leave rows above it.
            highest = dose[dose < dose.max()].max()
            cuts = np.minimum(quantiles(dose, self._sample.row_weights, shares), highest)
        elif np.isscalar(groups) or groups is None:
            raise OptionError(
                f"groups is {groups!r}. Give a whole number from 2 up to half the rows, or a list "
                "of the doses at which to cut."
            )
        else:
            cuts = read_doses(groups, "groups")
        cuts = np.unique(cuts)
        group = np.searchsorted(cuts, dose)
        if np.bincount(group, minlength=len(cuts) + 1).min() < 2:
            raise OptionError(
                "`groups` leaves a group with fewer than two rows. Ask for fewer groups, or cut "
                f"well inside the range of the dose, {dose.min():g} to {dose.max():g}."
            )
        ends = pairwise(_distinct_texts([dose.min(), *cuts, dose.max()]))
        return {f"{'(' if j else '['}{a}, {b}]": group == j for j, (a, b) in enumerate(ends)}


def read_doses(doses: Any, what: str) -> Floats:
    """Return one dose or a list of them as a new array."""
    try:
        values = np.array(doses, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise OptionError(f"`{what}` must be a list of finite doses, such as [10, 50, 100].")
    return values


def _distinct_texts(values: list[float]) -> list[str]:
    """Write numbers with four digits, or as many more as tell them apart."""
    for digits in range(4, 18):
        texts = [f"{value:.{digits}g}" for value in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts
