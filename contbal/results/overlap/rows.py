"""What each row contributes to the contrasts between arms."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal import inference
from contbal._arguments import is_whole
from contbal._labels import Labels, relabel_sample
from contbal._typing import Floats
from contbal.exceptions import OptionError
from contbal.results.overlap.values import ArmValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ArmRows(ArmValues):
    """What each row contributes. With repeats, each value is an average over the splits."""

    def row_weights(self) -> pd.DataFrame:
        """Return each row's weights, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `arm`; the `balancing` weight h / e, with mean 1 in each arm; the smooth `stratum`
            weight h and the `debiased` weight B of the score, each with mean 1; and the
            `sampling` weight, under which these means are taken.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> list(cb.overlap("y ~ arm | x1", data).fit(repeats=1).row_weights())
        ['arm', 'balancing', 'stratum', 'debiased', 'sampling']
        """
        arm, sampling = self._sample.arm_codes, self._sample.row_weights
        w, h = self._balancing_weights(), self._population_weights()
        b = np.mean([score.b for score in self._scores], axis=0)
        columns = {
            "arm": self._arm_labels(),
            "balancing": w / (np.bincount(arm, sampling * w) / np.bincount(arm, sampling))[arm],
            "stratum": h / np.average(h, weights=sampling),
            "debiased": b / np.average(b, weights=sampling),
            "sampling": sampling,
        }
        return pd.DataFrame(columns, self._source.index, copy=True)

    def plot_row_weights(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the spread of the balancing weights in each arm.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> ax = cb.overlap("y ~ arm | x1", data).fit(repeats=1).plot_row_weights()
        """
        from contbal.report.plots.arms import plot_by_arm

        weights = self.row_weights()["balancing"].to_numpy()
        label = "Balancing weight, with mean 1 in each arm"
        return plot_by_arm(weights, label, relabel_sample(self._sample, labels), ax)

    def influence(self) -> pd.DataFrame:
        """Return each row's pull on each contrast, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `arm`, the `outcome`, any `cluster`, and a column for each contrast: to first
            order, how far it falls without the row. Those columns sum to zero. Without clusters
            and repeats, their cross products are `cov_params()`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> list(cb.overlap("y ~ arm | x1", data).fit(repeats=1).influence())
        ['arm', 'outcome', 'b - a', 'c - a', 'c - b']
        """
        sample = self._sample
        columns = {"arm": self._arm_labels(), "outcome": sample.outcome}
        if sample.clusters is not None:
            columns["cluster"] = self._cluster_ids()
        columns |= dict(zip(self._names, self._pulls().T, strict=True))
        return pd.DataFrame(columns, self._source.index, copy=True)

    def plot_influence(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot each row's largest pull on any contrast, in its standard errors, by arm.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> ax = cb.overlap("y ~ arm | x1", data).fit(repeats=1).plot_influence()
        """
        from contbal.report.plots.arms import plot_by_arm

        se = self._estimate.se
        largest = np.max(np.abs(self._pulls()) / np.where(se > 0, se, 1), axis=1)
        label = "Largest influence on a contrast, in standard errors"
        return plot_by_arm(largest, label, relabel_sample(self._sample, labels), ax)

    def most_influential(self, n: int = 10, *, clusters: bool = False) -> pd.DataFrame:
        """Return the rows, or the clusters, that pull hardest on any contrast.

        Parameters
        ----------
        n : int, default 10
            How many.
        clusters : bool, default False
            Rank whole clusters.

        Returns
        -------
        DataFrame
            The columns of `influence`, or for clusters their `rows` and their pull on each
            contrast; and `variance_share`, the largest share of a contrast's variance that each
            accounts for.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> len(cb.overlap("y ~ arm | x1", data).fit(repeats=1).most_influential(3))
        3
        """
        if not is_whole(n, 1):
            raise OptionError(f"n is {n!r}. Give a positive whole number.")
        sample, table, pulls = self._sample, self.influence(), self._pulls()
        if clusters:
            ids = self._cluster_index()
            sums = inference.sum_by_cluster(
                np.column_stack([np.ones(sample.n), pulls]), sample.clusters
            )
            pulls = sums[:, 1:]
            table = pd.DataFrame(pulls, ids, self._names)
            table.insert(0, "rows", sums[:, 0].astype(int))
        totals = np.sum(pulls**2, axis=0)
        shares = np.max(pulls**2 / np.where(totals > 0, totals, 1), axis=1)
        top = np.argsort(-shares, kind="stable")[:n]
        return table.iloc[top].assign(variance_share=shares[top])

    def _pulls(self) -> Floats:
        pulls = (inference.solve_ratio(score, self._sample)[1] for score in self._scores)
        return sum(pulls, np.zeros((self.nobs, len(self._names)))) / len(self._scores)

    def _arm_labels(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self._sample.arm_codes, list(self._sample.arms))
