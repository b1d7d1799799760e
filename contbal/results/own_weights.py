"""The result of `wade(...).evaluate_weights(alpha)`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_sample
from contbal._typing import Bools
from contbal.diagnostics.own_weights import Evaluation
from contbal.formula import Sample
from contbal.inference import Estimate
from contbal.report.entries import About
from contbal.results import frames
from contbal.results.coefficients import Coefficients
from contbal.results.comparison import Comparison
from contbal.results.frames import ColumnNames
from contbal.results.specification import Specification
from contbal.results.wade import WADEResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report.model import Summary

_WEAK = (
    "Given the controls, the weight is barely related to the dose, so the interval is unreliable."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightsCheck(Coefficients):
    """A balancing weight of your own: its checks, its estimate, and its precision.

    `params`, `bse`, `pvalues` and `conf_int()` describe the adjusted estimate; see `estimates`.

    Attributes
    ----------
    model
        Has `endog_names`, `exog_names`, `control_names` and `formula`.
    fits : Comparison
        The "homoskedastic" and "general" fits that the weight is set beside.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> model = cb.wade("y ~ d | .", data)
    >>> check = model.evaluate_weights(lambda d, x: 24 * (d - 0.5), repeats=1)
    >>> bool(check.checks().loc["balance", "rejected"])
    True
    """

    model: Specification
    _fit: Evaluation

    @cached_property
    def fits(self) -> Comparison:
        """The optimal weights' fits, on the same folds."""
        return Comparison(model=self.model, _fit=self._fit.compared)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    def checks(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Test the three conditions on a balancing weight. Passing is no proof that they hold.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of each test.

        Returns
        -------
        DataFrame
            For "balance", "normalization" and "non-negativity": how many `directions` were
            tried, the `strongest`, its z-`statistic`, the `pvalue` allowing for the number tried,
            and whether the condition is `rejected`.

        Examples
        --------
        See `WeightsCheck`.
        """
        table = frames.scans(self._fit.scans)
        return table.assign(rejected=table["pvalue"] < check_alpha(alpha))

    def plot_checks(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the strongest directions of each check, and where it rejects.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1).plot_checks()
        """
        from contbal.report.plots.dots import plot_scans

        label = "Evidence against the condition (z-statistic)"
        return plot_scans(self._fit.scans, check_alpha(alpha), label, ax, labels=labels)

    def estimates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the weight's estimate in two forms, which agree in the limit if it is valid.

        "plain" is mean(α·Y). "adjusted" first frees α, the dose and the outcome of the controls
        and rescales α, so it is more precise and survives imbalance and a wrong scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The `estimate`, its `std_error`, and the interval from `lower` to `upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> list(check.estimates().index)
        ['adjusted', 'plain']
        """
        forms = {"adjusted": self._fit.adjusted, "plain": self._fit.plain}
        return pd.concat(
            pd.DataFrame(of.interval(check_alpha(alpha)), [name]) for name, of in forms.items()
        )

    def plot_estimates(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot both forms of the estimate, with their intervals.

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
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1).plot_estimates()
        """
        from contbal.report.plots.dots import plot_estimates

        return plot_estimates(
            self.estimates(alpha=alpha), relabel_sample(self._sample, labels), alpha, ax
        )

    def efficiency(self) -> pd.DataFrame:
        """Set the weight's variance bound beside those of the optimal weights.

        Returns
        -------
        DataFrame
            The columns of `WADEResults.efficiency`, for "yours", "homoskedastic" and "general".
            `noise` is the bound, which in large samples no weight has lower than "general".

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> list(check.efficiency().index)
        ['yours', 'homoskedastic', 'general']
        """
        return frames.efficiency(self._fit.efficiency())

    def plot_efficiency(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each standard error beside the part of it that the outcome's noise alone causes.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> ax = check.plot_efficiency()
        """
        from contbal.report.plots.dots import plot_efficiency

        return plot_efficiency(self.efficiency().rename(index=str.capitalize), ax)

    def dose_weights(self, by: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Return the weight on the slope at each dose, as `WADEResults.dose_weights` does.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(lambda d, x: d, repeats=1)
        >>> table = check.dose_weights()
        """
        return frames.dose_weights(self._sample, self.model._source, self._fit.alpha, by, data)

    plot_dose_weights = WADEResults.plot_dose_weights

    def balance(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Return each control's association with the dose, as `WADEResults.balance` does.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(lambda d, x: d, repeats=1)
        >>> table = check.balance()
        """
        return frames.balance(self._sample, self.model._source, self._fit.alpha, columns, data)

    plot_balance = WADEResults.plot_balance

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the checks, the estimates and the variance bounds as one table.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests, and one minus that of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> "rejected" in check.summary().as_text()
        True
        """
        from contbal.report.own_weights import Check, summarize

        compared, scale = self._fit.compared, self._fit.scale
        check = Check(
            sample=self._sample,
            checks=self.checks(alpha=alpha),
            estimates=self.estimates(alpha=alpha),
            efficiency=self.efficiency(),
            scale=(scale.params[0], scale.se[0]),
            cautions={"yours": self._cautions[0]}
            | {name: fit.footnotes for name, fit in compared.fits.items()},
            notes=compared.plain_notes,
        )
        return summarize(check, alpha, labels)

    def __repr__(self) -> str:
        failed = ", ".join(self.checks().query("rejected").index) or "none"
        estimate = f"{self._fit.adjusted.params[0]:.4g} ({self._fit.adjusted.se[0]:.3g})"
        return f"<WeightsCheck: {estimate}; conditions rejected: {failed}. See .summary()>"

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    @property
    def _estimate(self) -> Estimate:
        return self._fit.adjusted

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _testable(self) -> Bools:
        return np.array([self._fit.testable])

    @property
    def _cautions(self) -> list[list[str]]:
        return [[*self._sample.cautions, *([] if self._fit.testable else [_WEAK])]]

    @property
    def _about(self) -> About:
        return replace(next(iter(self.fits.values()))._about, label="Your weight")
