"""Diagnostics that set the estimands of a comparison side by side."""

from collections.abc import Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_rows, relabel_sample
from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.diagnostics.precision import difference_error
from contbal.exceptions import OptionError
from contbal.results.base import Results
from contbal.results.population import ColumnNames, Population, describe, read_columns, shifts
from contbal.results.specification import Specification
from contbal.results.wade.precision import Precision, efficiency_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ComparisonDiagnostics(Mapping[str, Results]):
    """Diagnostics that set the estimands of a comparison side by side."""

    model: Specification

    def target_population(
        self, columns: ColumnNames = None, *, data: Any = None, standardize: bool = False
    ) -> pd.DataFrame:
        """Describe each estimand's target population, beside the sample.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data. By default, the controls.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.
        standardize : bool, default False
            Return only each mean's shift from the sample's, in sample standard deviations.

        Returns
        -------
        DataFrame
            The means in the `sample` and under each estimand's weight, then the effective sample
            size, the top decile's share of the weight, and the weighted mean of the residual
            variance, in the row "outcome variance". All its columns weight one fitted variance.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["within", "covariate"], repeats=1)
        >>> list(fits.target_population())
        ['sample', 'within', 'covariate']
        """
        fits = {name: fit for name, fit in self.items() if isinstance(fit, Population)}
        values, names = read_columns(self.model, columns, data)
        table = describe(self.model, fits, values, names, _best_informed(fits)._outcome_variance())
        if not standardize:
            return table
        return shifts(table, values, self.model._sample.row_weights).iloc[: -len(SUMMARY_ROWS)]

    def plot_target_population(
        self,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot how far each target population's means lie from the sample's.

        Parameters
        ----------
        columns, data
            As in `target_population`. Of more than 25 variables, those that shift most are drawn.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "covariate"], repeats=1)
        >>> ax = fits.plot_target_population()
        """
        from contbal.report.plots.dots import plot_shifts

        table = self.target_population(columns, data=data, standardize=True)
        # The line at zero already stands for estimands whose target is the sample.
        tilted = [name for name in table if self[name]._stratum_weight != "1"] or list(table)
        by_estimand = relabel_rows(self._labelled(table[tilted].T), labels)
        return plot_shifts(relabel_rows(by_estimand.T, labels), ax)

    def efficiency(self) -> pd.DataFrame:
        """Split each estimate's variance into the noise bound and the rest.

        Returns
        -------
        DataFrame
            By estimand, the columns of `WADEResults.efficiency`. "gps" has no noise part.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "covariate"], repeats=1)
        >>> float(fits.efficiency().loc["homoskedastic", "equivalent_rows"])
        300.0
        """
        dml = self._dml_fits("efficiency()", at_least=1)
        # Every estimand but "general" holds the homoskedastic estimate's own nuisances.
        reference = dml[min(dml, key=lambda name: (name != "homoskedastic", name == "general"))]
        parts = {
            name: (fit._estimate.cov[0, 0], dml[name]._noise_variance() if name in dml else np.nan)
            for name, fit in self.items()
        }
        return efficiency_table(parts, reference._homoskedastic_variance(), self.model.nobs)

    def plot_efficiency(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot each standard error beside the part of it that the outcome's noise alone causes.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "covariate"], repeats=1)
        >>> ax = fits.plot_efficiency()
        """
        from contbal.report.plots.dots import plot_efficiency

        return plot_efficiency(relabel_rows(self._labelled(self.efficiency()), labels), ax)

    def differences(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the difference between each pair of estimands other than "gps".

        Estimands differ when slopes vary, so a difference is no sign that either is wrong.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            By pair, named "later - earlier": `difference`, `std_error` from the joint influence
            functions, `pvalue`, and the interval from `lower` to `upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "covariate"], repeats=1)
        >>> list(fits.differences().index)
        ['covariate - homoskedastic']
        """
        level, sample = check_alpha(alpha), self.model._sample
        fits = self._dml_fits("differences()", at_least=2)
        rows = {}
        for earlier, later in combinations(fits.values(), 2):
            gap = float(later._estimate.params[0] - earlier._estimate.params[0])
            se = difference_error(sample, later._scores, earlier._scores, gap)
            law = later._distribution
            # With no controls some estimands coincide, and then differ by rounding alone.
            tested = later._testable and earlier._testable and se > 1e-9 * later._estimate.se[0]
            pvalue = 2 * law.sf(abs(gap) / se) if tested else np.nan
            margin = law.isf(level / 2) * se
            name = f"{later.estimand} - {earlier.estimand}"
            rows[name] = gap, se, pvalue, gap - margin, gap + margin
        columns = ["difference", "std_error", "pvalue", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), list(rows), columns)

    def plot_differences(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the differences between estimands, with their intervals.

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
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "covariate"], repeats=1)
        >>> ax = fits.plot_differences()
        """
        from contbal.report.plots.dots import plot_differences

        table = relabel_rows(self.differences(alpha=alpha), labels)
        return plot_differences(table, relabel_sample(self.model._sample, labels), alpha, ax)

    def _dml_fits(self, what: str, *, at_least: int) -> dict[str, Precision]:
        fits = {name: fit for name, fit in self.items() if isinstance(fit, Precision)}
        if len(fits) < at_least:
            raise OptionError(
                f'{what} needs at least {at_least} of the estimands other than "gps", and this '
                f"comparison holds {len(fits)}. Pass more to compare()."
            )
        return fits

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index={name: fit._label for name, fit in self.items()})


def _best_informed(fits: Mapping[str, Population]) -> Population:
    """Return a fit that holds μ, or else one that holds residuals to start it from."""
    dml = [fit for fit in fits.values() if isinstance(fit, Precision)]
    return next(iter([fit for fit in dml if fit._holds("response")] or dml or fits.values()))
