"""The result of `overlap(...).fit()`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal.diagnostics import arm_balance
from contbal.results.coefficients import Coefficients
from contbal.results.contrasts import ReferenceContrasts
from contbal.results.overlap.rows import ArmRows
from contbal.results.population import ColumnNames, read_columns
from contbal.results.sensitivity.methods import Sensitivity
from contbal.results.subgroups.methods import Subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from contbal.report import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverlapResults(ArmRows, Subgroups, Sensitivity):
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
        from contbal.results.summary import summarize

        return summarize(self, self._against(reference), alpha=alpha, labels=labels)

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
        sample, critical = self._sample, self._distribution.isf(check_alpha(alpha) / 2)
        means, weights = self._tilted_means(), sample.row_weights * self._balancing_weights()
        columns = {
            "estimate": means.params,
            "std_error": means.se,
            "lower": means.params - critical * means.se,
            "upper": means.params + critical * means.se,
            "rows": np.bincount(sample.arm_codes),
            "effective_rows": arm_balance.effective_sizes(sample, weights),
        }
        return pd.DataFrame(columns, pd.Index(sample.arms, name="arm"))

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
        sample = self._sample
        values, names = read_columns(self.model, columns, data)
        spreads = arm_balance.spreads_within_arms(sample, values)[:, None]
        means = {
            when: arm_balance.means_by_arm(sample, values, sample.row_weights * weights)
            for when, weights in (("before", 1.0), ("after", self._balancing_weights()))
        }
        table = {f"mean_{when}": of.ravel() for when, of in means.items()}
        for when, of in means.items():
            table[when] = ((of - of.mean(axis=1, keepdims=True)) / spreads).ravel()
        index = pd.MultiIndex.from_product([names, sample.arms], names=["variable", "arm"])
        return pd.DataFrame(table, index)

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

    def _against(self, reference: object) -> Coefficients:
        return self if reference is None else ReferenceContrasts(self, str(reference))

    @property
    def _title(self) -> str:
        return "Contrasts under overlap weights"

    @property
    def _label(self) -> str:
        return self.estimand.capitalize()

    @property
    def _description(self) -> str:
        text = "average contrasts, weighted toward units that could be in any arm"
        return f"{text} and have a precise outcome" if self.estimand != "homoskedastic" else text

    @property
    def _stratum_weight(self) -> str:
        if self.estimand == "adaptive":
            return "ω(X)·e(1−e)"
        return "1/Σ(σ²/e)" if self.estimand == "general" else "1/Σ(1/e)"
