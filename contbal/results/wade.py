"""The result of `wade(...).fit()`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal._typing import Floats
from contbal.diagnostics import precision, rows
from contbal.diagnostics.precision import BiasBound
from contbal.exceptions import OptionError
from contbal.results import frames
from contbal.results.cross_fit import CrossFitResults
from contbal.results.frames import ColumnNames

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WADEResults(CrossFitResults):
    """A fitted weighted average derivative effect.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> fit = cb.wade("y ~ d | .", data).fit("general", repeats=1)
    >>> fit.nobs, list(fit.params.index)
    (500, ['d'])
    """

    _title = "Weighted average derivative effect"

    def dose_weights(self, by: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Return the weight that the estimate gives to the slope at each dose.

        Parameters
        ----------
        by : str, optional
            A column or expression of the controls, such as ``"male"`` or ``"age > 50"``. Each
            group then has a curve of its own, which integrates to one.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            By distinct dose, or by group and dose. `weight` is a step function that holds from
            each dose to the next and integrates to one; `cumulative` is its integral up to the
            dose; `sample_share` is the share of the sample at that dose.

        Examples
        --------
        >>> import numpy as np
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> table = cb.wade("y ~ d | .", data).fit(repeats=1).dose_weights()
        >>> print(round(table["weight"].iloc[:-1] @ np.diff(table.index), 6))
        1.0
        """
        return frames.dose_weights(
            self._fit.kept_sample, self._source, rows.balancing_weights(self._fit), by, data
        )

    def plot_dose_weights(
        self: Any,
        by: str | None = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the weight on each dose, over the dose's own distribution.

        Parameters
        ----------
        by, data
            As in `dose_weights`.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_dose_weights("x1 > 0.5")
        """
        from contbal.report.plots.doses import plot_dose_weights

        table = self.dose_weights(by, data=data)
        table.index.names = [relabel(name, labels) for name in table.index.names]
        return plot_dose_weights(table, relabel_sample(self._sample, labels), ax)

    def balance(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Return each control's association with the dose, before and after weighting.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data. By default, the controls.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            Each variable's correlation with the dose (`before`) and with the balancing weight
            (`after`), which is zero under balance. `std_error` is that of `after` for a fixed
            weight; a weight that was fitted to balance a control lies closer to zero than that.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("many").draw(300)
        >>> table = cb.wade("y ~ d | x1 + x2", data).fit(repeats=1).balance()
        >>> bool((table["after"].abs() < table["before"].abs()).all())
        True
        """
        return frames.balance(
            self._fit.kept_sample, self._source, rows.balancing_weights(self._fit), columns, data
        )

    def plot_balance(
        self: Any,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a love plot of the correlations before and after weighting.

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
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_balance()
        """
        from contbal.report.plots.dots import plot_balance

        table = relabel_rows(self.balance(columns, data=data), labels)
        return plot_balance(table, relabel_sample(self._sample, labels), ax)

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
        return self._by_row(dose=self._sample.treatment, **rows.weights(self._fit))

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

        alpha = rows.scaled_balancing_weights(self._fit)
        return plot_rows(alpha, "Balancing weight", relabel_sample(self._sample, labels), ax)

    def influence(self) -> pd.DataFrame:
        """Return each row's pull on the estimate, on the index of the rows used.

        Returns
        -------
        DataFrame
            The `dose`, the `outcome`, any `cluster`, and the `influence`: to first order, how
            far the estimate falls without the row. The values sum to zero. Without clusters and
            repeats, their squares sum to the estimate's variance. So a widened standard error
            enlarges them all.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> print(((fit.influence()["influence"] ** 2).sum() / fit.bse["d"] ** 2).round(6))
        1.0
        """
        return self._influence({"dose": self._sample.treatment}, ["influence"])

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

        pull = rows.influence_in_errors(self._fit)[:, 0]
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
        table, without = self._most_influential(self.influence(), n, clusters)
        return table.assign(estimate_without=without[:, 0])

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
        shares = rows.weight_shares(self._fit)
        return pd.DataFrame(list(shares.values()), list(shares), ["rows", "weight"])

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
        return self._by_row(dose=self._sample.treatment, **rows.variances(self._fit))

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

    def efficiency(self) -> pd.DataFrame:
        """Split the estimate's variance into the noise bound and the rest.

        Returns
        -------
        DataFrame
            The `variance` (the squared standard error); its `noise` part, mean(α²r²)/n, which
            the optimal weights minimise; and the `rest`, from varying slopes, estimated weights
            and the choice of folds, which can be slightly negative by chance. The
            "homoskedastic" estimate would need `equivalent_rows` to be as precise.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(500)
        >>> list(cb.wade("y ~ d | .", data).fit("covariate", repeats=1).efficiency())
        ['variance', 'noise', 'rest', 'equivalent_rows']
        """
        parts = {self.estimand: (self._estimate.cov[0, 0], precision.noise_variance(self._fit))}
        return frames.efficiency(
            precision.efficiency(parts, precision.homoskedastic_variance(self._fit), self.nobs)
        )

    def plot_efficiency(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the standard error beside the part of it that the outcome's noise alone causes.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_efficiency()
        """
        from contbal.report.plots.dots import plot_efficiency

        return plot_efficiency(self.efficiency().set_axis([self._about.label]), ax)

    def noise_test(self) -> pd.DataFrame:
        """Test whether the noise depends on the controls, and on the dose given the controls.

        The estimands answer different questions, so do not choose among them by these p-values.
        An error in the fitted response counts as noise, and can cause a rejection by itself.

        Returns
        -------
        DataFrame
            For "controls" and "dose": how many `directions` were tried, the `strongest`, its
            z-`statistic`, and the `pvalue` of no dependence, allowing for the number tried.
            A positive statistic means that the noise rises in that direction.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(1000)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).noise_test().loc["controls", "strongest"]
        'x1'
        """
        return frames.scans(precision.noise_tests(self._fit))

    def plot_noise_test(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the strongest directions of the noise tests, and where each test rejects.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_noise_test()
        """
        from contbal.report.plots.dots import plot_scans

        label = "Evidence that the noise rises (z-statistic)"
        return plot_scans(
            precision.noise_tests(self._fit), check_alpha(alpha), label, ax, labels=labels
        )

    def bias_bound(
        self, c: float | Iterable[float] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bound the bias if confounding sits where the noise is.

        Suppose that confounding moves E[Y | D, X] by at most c·σ². The bias is then at most
        ``c·E[|α|·σ²]``, which for the precision-weighted estimands is ``c·E|v| / E[ω·v²]``.

        Parameters
        ----------
        c : float or list of float, optional
            Further values to report, in units of one over the outcome.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Rows for no confounding, for the c at which the interval reaches zero, for the c at
            which the estimate does, and for each value given. `gap_in_sd` is c·σ: the gap that
            c allows at the mean noise, in its standard deviations. The effect lies from `lower`
            to `upper`, and with sampling error from `ci_lower` to `ci_upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(1000)
        >>> table = cb.wade("y ~ d | .", data).fit("general", repeats=1).bias_bound()
        >>> list(table.index)
        ['no confounding', 'interval reaches zero', 'estimate reaches zero']
        """
        given, bound = _read_c(c), BiasBound.of(self._fit, check_alpha(alpha))
        of_interval, of_estimate = bound.flips()
        # A denominator that is not clearly positive leaves no conclusion to flip.
        cases = [0.0, of_interval if self._fit.testable else np.nan, of_estimate, *given]
        names = ["no confounding", "interval reaches zero", "estimate reaches zero"]
        names += [f"c = {value:g}" for value in given]
        return pd.DataFrame(bound.at(np.array(cases)), names)

    def plot_bias_bound(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the bounds on the effect as c grows past the point at which its sign is lost.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_bias_bound()
        """
        from contbal.report.plots.bounds import plot_bias_bound

        bound = BiasBound.of(self._fit, check_alpha(alpha))
        reach = max(abs(bound.estimate), self._estimate.se[0]) / (bound.multiplier or 1.0)
        curve = pd.DataFrame(bound.at(np.linspace(0, 1.4 * reach, 30)))
        return plot_bias_bound(
            curve, self.bias_bound(alpha=alpha), relabel_sample(self._sample, labels), alpha, ax
        )


def _read_c(c: float | Iterable[float] | None) -> Floats:
    try:
        values = np.array([] if c is None else list(c) if np.iterable(c) else [c], dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if isinstance(c, str) or values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError(f"c is {c!r}. Give a number of zero or more, or a list of them.")
    return values
