"""Whose effect a result is."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel_rows
from contbal._typing import Floats
from contbal.diagnostics import population
from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.exceptions import DataWarning, warn
from contbal.formula import caller_namespace
from contbal.nuisance import descriptive
from contbal.nuisance.crossfit import Split
from contbal.results.base import Results
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ColumnNames = str | Sequence[str] | None


class Population(Results):
    """Whose effect a result is."""

    def target_population(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Describe the population whose slopes are averaged, beside the sample.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data, as a list or as a formula such as
            ``"age + I(age > 60) + C(region)"``. By default, the controls.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            Each variable's mean in the `sample` and in the `target` population, which weights
            rows by the smooth stratum weight g(x), and the `shift` between them in sample
            standard deviations. Three rows follow: Kish's effective sample size, the share of
            the weight that the top decile holds, and the weighted mean of the outcome's fitted
            variance given the dose and controls.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(500)
        >>> table = cb.wade("y ~ d | .", data).fit("covariate", repeats=1).target_population()
        >>> list(table), bool(table.loc["x1", "shift"] < 0)
        (['sample', 'target', 'shift'], True)
        """
        values, names = read_columns(self.model, columns, data)
        return describe(self.model, {"target": self}, values, names, self._outcome_variance())

    def plot_target_population(
        self,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot how far each mean in the target population lies from the sample's.

        Parameters
        ----------
        columns, data
            As in `target_population`. Of more than 25 variables, those that shift most are drawn.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_target_population()
        """
        from contbal.report.plots.dots import plot_shifts

        shifts = self.target_population(columns, data=data)["shift"].iloc[: -len(SUMMARY_ROWS)]
        return plot_shifts(relabel_rows(shifts, labels).to_frame(self._label), ax)

    def _population_weights(self) -> Floats:
        """Return each row's smooth stratum weight g(x), on any scale, without sampling weights."""
        raise NotImplementedError

    def _variance_weights(self) -> Floats:
        """Return each row's weight in the weight-implied outcome variance, such as ω·v²."""
        return self._population_weights()

    def _outcome_variance(self) -> Floats:
        """Return σ²(D, X). Raw squares would leave its weighted mean to a few outlying doses."""
        return self._later("variance_by_dose")

    def _descriptive_split(self) -> Split:
        return descriptive.descriptive_split(self._sample, 0)

    def _later(self, name: str, fit: Callable[[], Floats] | None = None) -> Floats:
        """Return out-of-fold predictions that are fitted on first use."""
        if name not in self._fitted_later:
            values = self._describe(name) if fit is None else fit()
            values.flags.writeable = False
            self._fitted_later[name] = values
        return self._fitted_later[name]

    def _describe(self, name: str) -> Floats:
        return descriptive.regression(self._sample, name, self._descriptive_split())

    def _smooth_weight(self) -> Floats:
        split = self._descriptive_split()
        return descriptive.on_controls(self._sample, self._variance_weights(), split, square=True)

    def _fit_the_rest(self) -> None:
        super()._fit_the_rest()
        self._population_weights()
        self._variance_weights()
        self._outcome_variance()


def read_columns(
    model: Specification, columns: ColumnNames, data: Any
) -> tuple[Floats, tuple[str, ...]]:
    """Return the values and names of the variables to describe, with NaN where they are missing."""
    source = model._source.with_data(data)
    if columns is None:
        return model._sample.controls, model._sample.control_names
    read = source.columns(columns, caller_namespace(), all_levels=True)
    counts = zip(read.names, np.isnan(read.values).sum(axis=0), strict=True)
    if incomplete := [f"{name!r} ({count:,})" for name, count in counts if count]:
        warn(
            f"Some rows have no value of {', '.join(incomplete)}. Each variable is described by "
            "the rows that have it.",
            DataWarning,
        )
    return read.values, read.names


def describe(
    model: Specification,
    fits: dict[str, Population],
    values: Floats,
    names: Sequence[str],
    variance: Floats,
) -> pd.DataFrame:
    """Return a column for the sample and for each fit; one called "target" also gets its shift."""
    weights = model._sample.row_weights

    def column(tilt: Floats, of_variance: Floats) -> list[float]:
        return [
            *population.means(values, weights * tilt),
            population.effective_size(weights * tilt),
            population.top_share(tilt, weights),
            float(np.average(variance, weights=weights * of_variance)),
        ]

    ones = np.ones(len(weights))
    columns = {"sample": column(ones, ones)}
    for name, fit in fits.items():
        columns[name] = column(fit._population_weights(), fit._variance_weights())
    table = pd.DataFrame(columns, [*names, *SUMMARY_ROWS])
    if "target" in table:
        table["shift"] = shifts(table, values, weights)["target"].to_numpy()
    return table


def shifts(table: pd.DataFrame, values: Floats, weights: Floats) -> pd.DataFrame:
    """Return each mean's distance from the sample's, in standard deviations; NaN in other rows."""
    spreads = np.append(population.spreads(values, weights), [np.nan] * len(SUMMARY_ROWS))
    gaps = table.to_numpy() - table[["sample"]].to_numpy()
    return pd.DataFrame(gaps / spreads[:, None], table.index, table.columns).drop(columns="sample")
