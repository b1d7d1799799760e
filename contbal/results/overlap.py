"""The result of `overlap(...).fit()`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal.diagnostics import arms, rows
from contbal.exceptions import check_choice
from contbal.report.entries import Estimates
from contbal.results import frames
from contbal.results.cross_fit import CrossFitResults
from contbal.results.frames import ColumnNames

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverlapResults(CrossFitResults):
    """The fitted contrasts between a treatment's arms. "b - a" is b's mean less a's.

    All the contrasts are for one target population, so they add up, and with J arms their
    covariance matrix has rank J − 1.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(300)
    >>> data["arm"] = ["a", "b", "c"] * 100
    >>> list(cb.overlap("y ~ arm | x1", data).fit(repeats=1).params.index)
    ['b - a', 'c - a', 'c - b']
    """

    _title = "Contrasts under overlap weights"

    def summary(
        self, *, alpha: float = 0.05, labels: Labels = None, reference: object = None
    ) -> "Summary":
        """Return the summary: text in a terminal, HTML in a notebook, or ``.as_latex()``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable or an arm.
        reference : str, optional
            An arm. Only the contrasts of the other arms with it are shown, not every pair.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> text = str(cb.overlap("y ~ arm | x1", data).fit(repeats=1).summary(reference="b"))
        >>> "a - b" in text, "c - a" in text
        (True, False)
        """
        return self._summary(self._estimates(alpha, reference), alpha, labels)

    def equality_test(self) -> "ContrastResults":
        """Test that all the arms have the same mean in the target population.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            As from `wald_test`: χ² with J − 1 degrees of freedom or, with clusters, F.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> cb.overlap("y ~ arm | x1", data).fit(repeats=1).equality_test().df_denom
        2
        """
        # The contrasts with the first arm come first, and imply the others.
        return self.wald_test(np.eye(len(self._sample.arms) - 1, len(self._names)))

    def arm_means(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the target population's mean outcome under each arm.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            By arm: `estimate`, `std_error`, `lower` and `upper`; the arm's `rows`, and Kish's
            `effective_rows` after weighting. The estimates' differences are `params`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> cb.overlap("y ~ arm | x1", data).fit(repeats=1).arm_means()["rows"].tolist()
        [100, 100, 100]
        """
        columns = arms.tilted_means(self._fit).interval(check_alpha(alpha)) | arms.sizes(self._fit)
        return pd.DataFrame(columns, pd.Index(self._sample.arms, name="arm"))

    def plot_arm_means(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each arm's mean in the target population, with its interval.

        Two intervals may overlap although their contrast is clear: see `conf_int` for that.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> ax = cb.overlap("y ~ arm | x1", data).fit(repeats=1).plot_arm_means()
        """
        from contbal.report.plots.arms import plot_arm_means

        return plot_arm_means(
            self.arm_means(alpha=alpha), relabel_sample(self._sample, labels), alpha, ax
        )

    def balance(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Return each variable's mean in each arm, before and after weighting.

        Parameters
        ----------
        columns, data
            As in `target_population`. By default, the controls.

        Returns
        -------
        DataFrame
            By variable and arm: `mean_before` and `mean_after`; and `before` and `after`, their
            distances from the average of the arms' means. Both distances are in the same unit,
            the variable's standard deviation within arms before weighting, so the difference
            between two arms' distances is their standardised mean difference.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> cb.overlap("y ~ arm | x1 + x2", data).fit(repeats=1).balance().shape
        (6, 4)
        """
        values, names = frames.read_columns(self._sample, self._source, columns, data)
        index = pd.MultiIndex.from_product([names, self._sample.arms], names=["variable", "arm"])
        return pd.DataFrame(arms.balance(self._fit, values), index)

    def plot_balance(
        self,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each variable's widest standardised gap between two arms, before and after.

        Parameters
        ----------
        columns, data
            As in `balance`. Of more than 25 variables, the least balanced are drawn.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> ax = cb.overlap("y ~ arm | x1 + x2", data).fit(repeats=1).plot_balance()
        """
        from contbal.report.plots.arms import plot_arm_balance

        table = self.balance(columns, data=data)[["before", "after"]]
        by_variable = table.groupby(level="variable", sort=False)
        gaps = (by_variable.max() - by_variable.min()).set_axis(["Unweighted", "Weighted"], axis=1)
        treatment = relabel(self._sample.treatment_name, labels)
        return plot_arm_balance(relabel_rows(gaps, labels), treatment, ax)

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
        return self._by_row(arm=self._arm_labels(), **rows.weights(self._fit))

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
            and repeats, their cross products are `cov_params()`. So a widened standard error
            enlarges them all.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> list(cb.overlap("y ~ arm | x1", data).fit(repeats=1).influence())
        ['arm', 'outcome', 'b - a', 'c - a', 'c - b']
        """
        return self._influence({"arm": self._arm_labels()}, self._names)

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

        largest = np.abs(rows.influence_in_errors(self._fit)).max(axis=1)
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
        return self._most_influential(self.influence(), n, clusters)[0]

    def _estimates(self, alpha: float, reference: object = None) -> Estimates:
        """Return all the contrasts, or each other arm's with the `reference` arm."""
        if reference is None:
            return super()._estimates(alpha)
        every = self._sample.arms
        chosen = check_choice(str(reference), every, "arm")
        names = [f"{arm} - {chosen}" for arm in every if arm != chosen]
        contrasts = arms.against(self._estimate, len(every), every.index(chosen))
        table = frames.estimates(contrasts, names, self._fit.testable, alpha)
        return Estimates(table, self._cautions[: len(names)])

    def _arm_labels(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self._sample.arm_codes, list(self._sample.arms))
