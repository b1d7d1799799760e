"""What each row contributes to a weighted average derivative effect."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal import inference
from contbal._arguments import is_whole
from contbal._labels import Labels, relabel_sample
from contbal._typing import Bools, Floats
from contbal.exceptions import OptionError
from contbal.nuisance.values import Nuisance
from contbal.results.wade.values import RowValues
from contbal.results.wade.weighting import normalized

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RowDiagnostics(RowValues):
    """What each row contributes. With repeats, each value is an average over the splits."""

    def row_weights(self) -> pd.DataFrame:
        """Return each row's weights, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `dose`; the `balancing` weight α, with mean 0 and mean(α·D) = 1; the smooth
            `stratum` weight g(x) and the `debiased` weight B of the score, each with mean 1; and
            the `sampling` weight, under which these means are taken.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> weights = cb.wade("y ~ d | .", data).fit(repeats=1).row_weights()
        >>> print((weights["balancing"] * data["d"]).mean().round(6))
        1.0
        """
        sample, g, b = self._sample, self._population_weights(), self._mean_score().b
        return self._by_row(
            dose=sample.treatment,
            balancing=normalized(sample, self._balancing_weight()),
            stratum=g / np.average(g, weights=sample.row_weights),
            debiased=b / np.average(b, weights=sample.row_weights),
            sampling=sample.row_weights,
        )

    def plot_row_weights(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot each row's balancing weight against its dose.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_row_weights()
        """
        from contbal.report.plots.doses import plot_rows

        alpha = normalized(self._sample, self._balancing_weight())
        return plot_rows(alpha, "Balancing weight", relabel_sample(self._sample, labels), ax)

    def influence(self) -> pd.DataFrame:
        """Return each row's pull on the estimate, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `dose`, the `outcome`, any `cluster`, and the `influence`: to first order, how
            far the estimate falls without the row. The values sum to zero. Without clusters and
            repeats, their squares sum to the estimate's variance.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> print(((fit.influence()["influence"] ** 2).sum() / fit.bse["d"] ** 2).round(6))
        1.0
        """
        sample = self._sample
        table = self._by_row(dose=sample.treatment, outcome=sample.outcome)
        if sample.clusters is not None:
            table["cluster"] = self._cluster_ids().copy()
        table["influence"] = inference.solve_ratio(self._mean_score(), sample)[1][:, 0]
        return table

    def plot_influence(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot each row's influence, in standard errors, against its dose.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_influence()
        """
        from contbal.report.plots.doses import plot_rows

        pull = self.influence()["influence"].to_numpy() / (self._estimate.se[0] or 1.0)
        return plot_rows(
            pull, "Influence, in standard errors", relabel_sample(self._sample, labels), ax
        )

    def most_influential(self, n: int = 10, *, clusters: bool = False) -> pd.DataFrame:
        """Return the rows, or the clusters, that pull hardest on the estimate.

        Parameters
        ----------
        n : int, default 10
            How many.
        clusters : bool, default False
            Rank whole clusters.

        Returns
        -------
        DataFrame
            The columns of `influence`, or for clusters their `rows` and `influence`; the
            `variance_share` that each accounts for; and the `estimate_without` it, at the same
            fitted nuisances.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> len(cb.wade("y ~ d | .", data).fit(repeats=1).most_influential(3))
        3
        """
        if not is_whole(n, 1):
            raise OptionError(f"n is {n!r}. Give a positive whole number.")
        sample, table = self._sample, self.influence()
        units = sample.clusters if clusters and sample.clusters is not None else np.arange(sample.n)
        pull = np.bincount(units, table["influence"])
        if clusters:
            ids = self._cluster_index()
            table = pd.DataFrame({"rows": np.bincount(units), "influence": pull}, ids)
        top = np.argsort(-np.abs(pull), kind="stable")[:n]
        b = np.bincount(units, sample.row_weights * self._mean_score().b)
        with np.errstate(divide="ignore", invalid="ignore"):
            return table.iloc[top].assign(
                variance_share=pull[top] ** 2 / (pull @ pull),
                estimate_without=self._estimate.params[0] - pull[top] / (1 - b[top] / b.sum()),
            )

    def plot_most_influential(
        self,
        n: int = 10,
        *,
        clusters: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the estimate without each of the most influential rows or clusters.

        Parameters
        ----------
        n, clusters
            As in `most_influential`.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_most_influential()
        """
        from contbal.report.plots.dots import plot_left_out

        without = self.most_influential(n, clusters=clusters)["estimate_without"]
        unit = "Cluster" if clusters else "Row"
        return plot_left_out(
            without, unit, self._estimate, relabel_sample(self._sample, labels), ax
        )

    def weight_shares(self) -> pd.DataFrame:
        """Return how many rows sit on a variance floor or have a negative debiased weight.

        Some negative debiased weights are normal: with Gaussian noise, a sixth of the rows lie
        more than √2 standard deviations from their mean. They put no negative weight on a slope.

        Returns
        -------
        DataFrame
            For each condition, the share of `rows` that meet it, and their share of the
            estimand's `weight`. An estimand that uses no variance has zeros.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit("general", repeats=1).weight_shares().index)
        ['on the variance floor', 'on the treatment variance floor', 'negative debiased weight']
        """
        marks = {
            "on the variance floor": [self._floored(s, "variance") for s in self._nuisances],
            "on the treatment variance floor": [
                self._floored(split, "treatment_variance") for split in self._nuisances
            ],
            "negative debiased weight": [score.b < 0 for score in self._scores],
        }
        sampling = self._sample.row_weights
        tilts = [sampling * self._split_tilt(split) for split in self._nuisances]
        weights = {"rows": np.broadcast_to(sampling, np.shape(tilts)), "weight": np.array(tilts)}
        columns = {
            name: [np.average(marked, weights=weight) for marked in marks.values()]
            for name, weight in weights.items()
        }
        return pd.DataFrame(columns, list(marks))

    def plot_weight_shares(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the shares on a variance floor and with a negative debiased weight.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit("general", repeats=1).plot_weight_shares()
        """
        from contbal.report.plots.dots import plot_shares

        return plot_shares(self.weight_shares(), ax)

    def fitted_variance(self) -> pd.DataFrame:
        """Return the outcome's fitted variance, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `dose`, the `variance` that the estimate used, and the out-of-fold
            `squared_residual`. For an estimand that uses none, the variance is fitted on the
            dose and the controls.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> table = cb.wade("y ~ d | .", data).fit("general", repeats=1).fitted_variance()
        >>> bool(table["variance"].corr(table["dose"]) > 0.5)
        True
        """
        held = self._holds("response")
        return self._by_row(
            dose=self._sample.treatment,
            variance=self._averaged(lambda s: s["variance"]) if held else self._outcome_variance(),
            squared_residual=self._squared_residuals(),
        )

    def plot_fitted_variance(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the fitted variance against the dose, with mean squared residuals to check it by.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit("general", repeats=1).plot_fitted_variance()
        """
        from contbal.report.plots.doses import plot_variance

        return plot_variance(self.fitted_variance(), relabel_sample(self._sample, labels), ax)

    def _floored(self, split: Nuisance, name: str) -> Bools:
        if name in split.floored:
            return split.floored[name]
        # A variance that the user supplied has no record of its floor.
        if name == "variance" and (floor := self._settings.variance_floor) is not None:
            return split[name] <= floor
        return np.zeros(self.nobs, dtype=bool)

    def _by_row(self, **columns: Floats) -> pd.DataFrame:
        return pd.DataFrame(columns, self._source.index, copy=True)
