"""What every fitted model offers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel_rows
from contbal._typing import Bools
from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.fitting import Estimated
from contbal.formula import Sample, Source
from contbal.inference import Estimate
from contbal.report.entries import Estimates
from contbal.results import frames
from contbal.results.coefficients import Coefficients
from contbal.results.frames import ColumnNames
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Coefficients):
    """Base of the results of `wade`, `gps` and `overlap`. A result never changes.

    Attributes
    ----------
    model
        Has `endog_names`, `exog_names`, `control_names` and `formula`.
    estimand : str
        The estimand's name.
    """

    model: Specification
    _fit: Estimated
    _title: ClassVar[str]

    @property
    def estimand(self) -> str:
        """The estimand's name, as `fit` takes it."""
        return self._fit.name

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.n

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "robust", "cluster" or "bootstrap"."""
        return "cluster" if self._sample.clusters else "robust"

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read and what looks wrong, with the remedies that tables leave out."""
        return (*self._sample.notes, *self._fit.notes)

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the summary: text in a terminal, HTML in a notebook, or ``.as_latex()``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> summary = cb.wade("y ~ d | .", data).fit(repeats=1).summary()
        >>> "toprule" in summary.as_latex()
        True
        """
        return self._summary(self._estimates(alpha), alpha, labels)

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
        variables = frames.read_columns(self._sample, self._source, columns, data)
        table, shifts = frames.populations({"target": self._fit}, *variables)
        return table.assign(shift=shifts["target"].to_numpy())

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
        labels : dict, optional
            The text to show for each variable's name.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_target_population()
        """
        from contbal.report.plots.dots import plot_shifts

        shifts = self.target_population(columns, data=data)["shift"].iloc[: -len(SUMMARY_ROWS)]
        return plot_shifts(relabel_rows(shifts, labels).to_frame(self._about.label), ax)

    def __repr__(self) -> str:
        return self._in_brief(self.estimand)

    def _summary(self, estimates: Estimates, alpha: float, labels: Labels) -> "Summary":
        from contbal.report.summary import if_available, summarize

        population = if_available([self._about], self.target_population)
        return summarize(
            self._title,
            self._about,
            estimates,
            self._held_out,
            population,
            alpha=alpha,
            labels=labels,
        )

    @property
    def _held_out(self) -> pd.DataFrame | None:
        return None

    @property
    def _sample(self) -> Sample:
        return self._fit.sample

    @property
    def _source(self) -> Source:
        return self.model._source

    @property
    def _estimate(self) -> Estimate:
        return self._fit.estimate

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _testable(self) -> Bools:
        return np.full(len(self._names), self._fit.testable)

    @property
    def _cautions(self) -> list[list[str]]:
        return [self._fit.footnotes] * len(self._names)
