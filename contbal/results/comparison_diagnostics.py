"""Diagnostics that set the estimands of a comparison side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from contbal.results.base import Results
from contbal.results.population import (
    SUMMARY_ROWS,
    ColumnNames,
    Population,
    describe,
    read_columns,
    shifts,
)
from contbal.results.row_values import RowValues
from contbal.results.specification import Specification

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
            size, the top decile's share of the weight, and the weight-implied outcome variance.
            All columns of the last row weight the same residuals, so that they can be compared.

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
        squares = self._best_informed(fits)._squared_residuals()
        table = describe(self.model, fits, values, names, squares)
        if not standardize:
            return table
        return shifts(table, values, self.model._sample.row_weights).iloc[: -len(SUMMARY_ROWS)]

    def plot_target_population(
        self, columns: ColumnNames = None, *, data: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot how far each target population's means lie from the sample's.

        Parameters
        ----------
        columns, data
            As in `target_population`. Of more than 25 variables, those that shift most are drawn.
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
        return plot_shifts(self._labelled(table[tilted].T).T, ax)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index={name: fit._label for name, fit in self.items()})

    @staticmethod
    def _best_informed(fits: Mapping[str, Population]) -> Population:
        """Return a fit that holds μ, or else one that holds residuals to start it from."""
        dml = [fit for fit in fits.values() if isinstance(fit, RowValues)]
        return next(iter([fit for fit in dml if fit._holds("response")] or dml or fits.values()))
