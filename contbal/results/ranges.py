"""The result of `wade(...).by_dose()`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel_rows, relabel_sample
from contbal._typing import Bools
from contbal.curves import ranges
from contbal.curves.ranges import Ranges
from contbal.diagnostics import population
from contbal.inference import Estimate
from contbal.report.entries import About
from contbal.report.settings import about_cross_fit
from contbal.results import frames
from contbal.results.along_dose import AlongDose
from contbal.results.frames import ColumnNames
from contbal.results.specification import Specification
from contbal.results.wade import WADEResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseRanges(AlongDose):
    """The average slope in each range of the dose, named like ``prize: (10, 50]``.

    A dose on a cut belongs to the lower range. The result reads and tests like a fit.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(600)
    >>> slopes = cb.wade("y ~ d | .", data).by_dose(2, repeats=1)
    >>> slopes.cov_params().shape, int(slopes.ranges["rows"].sum())
    ((2, 2), 600)
    """

    _fit: Ranges

    @property
    def estimand(self) -> str:
        """The estimand's name, as `fit` takes it."""
        return self._fit.fits[0].name

    @property
    def ranges(self) -> pd.DataFrame:
        """Each range's `lower` and `upper` edge, and its number of `rows`."""
        edges, rows = self._fit.edges, [fit.sample.n for fit in self._fit.fits]
        return pd.DataFrame({"lower": edges[:-1], "upper": edges[1:], "rows": rows}, self._names)

    @property
    def fits(self) -> dict[str, WADEResults]:
        """Each range's own result, with its dose weights and every other diagnostic."""
        sample, source = self._fit.sample, self._model._source
        parts = zip(
            self._names, self._fit.fits, ranges.rows_of(sample, self._fit.edges), strict=True
        )
        return {
            name: WADEResults(model=Specification(fit.sample, source.among(rows)), _fit=fit)
            for name, fit, rows in parts
        }

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read and what looks wrong, with the remedies that tables leave out."""
        pairs = zip(ranges.names(self._fit.edges), self._fit.fits, strict=True)
        own = (f"In the range {name}: {note}" for name, fit in pairs for note in fit.notes)
        return (*self._fit.sample.notes, *self._fit.notes, *own)

    def equality_test(self) -> "ContrastResults":
        """Test that the slope is the same in every range.

        The ranges hold different people, so it also rejects if their slopes differ at one dose.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            As from `wald_test`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> cb.wade("y ~ d | .", data).by_dose(3, repeats=1).equality_test().df_denom
        2
        """
        return self.wald_test(np.diff(np.eye(len(self._names)), axis=0))

    def target_population(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Describe the population of each range's slope, beside the whole sample.

        Parameters
        ----------
        columns, data
            As in `WADEResults.target_population`.

        Returns
        -------
        DataFrame
            Each variable's mean in the `sample` and under each range's weights, and then the three
            last rows of `WADEResults.target_population`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> cb.wade("y ~ d | .", data).by_dose(2, repeats=1).target_population("x1").shape
        (4, 3)
        """
        return self._populations(columns, data)[0]

    def plot_target_population(
        self,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot how far each mean in each range's population lies from the sample's.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> ax = cb.wade("y ~ d | .", data).by_dose(2, repeats=1).plot_target_population()
        """
        from contbal.report.plots.dots import plot_shifts

        shifts = self._populations(columns, data)[1].iloc[: -len(population.SUMMARY_ROWS)]
        return plot_shifts(relabel_rows(relabel_rows(shifts, labels).T, labels).T, ax)

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the slopes, the test that they are equal, and each range's population.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> "Equal slopes" in cb.wade("y ~ d | .", data).by_dose(2, repeats=1).summary().as_text()
        True
        """
        from contbal.report.along_dose import summarize_ranges
        from contbal.report.summary import if_available

        return summarize_ranges(
            self._about,
            self._estimates(alpha),
            self.simultaneous_conf_int(alpha),
            self._if_possible(self.equality_test),
            self.ranges["rows"],
            if_available([], self._populations),
            alpha=alpha,
            labels=labels,
        )

    def plot(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each slope across its range, with both intervals, over the dose's distribution.

        Parameters
        ----------
        alpha, labels
            As in `summary`.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> ax = cb.wade("y ~ d | .", data).by_dose(3, repeats=1).plot()
        """
        from contbal.report.plots.along_dose import plot_ranges

        sample = relabel_sample(self._fit.sample, labels)
        return plot_ranges(self._fit.edges, self._bands(alpha), sample, alpha, ax)

    def __repr__(self) -> str:
        return self._in_brief(self.estimand)

    def _populations(
        self, columns: ColumnNames = None, data: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        sample = self._fit.sample
        values, names = frames.read_columns(sample, self._model._source, columns, data)
        described = population.describe_parts(
            sample, self._fit.fits, ranges.rows_of(sample, self._fit.edges), values
        )
        index = [*names, *population.SUMMARY_ROWS]
        shifts = pd.DataFrame(population.shifts(sample, described, values), index, self._names)
        return pd.DataFrame(described, index, ["sample", *self._names]), shifts

    @property
    def _estimate(self) -> Estimate:
        return self._fit.estimate

    @property
    def _names(self) -> list[str]:
        return [f"{self._fit.sample.treatment_name}: {of}" for of in ranges.names(self._fit.edges)]

    @property
    def _testable(self) -> Bools:
        return np.array([fit.testable for fit in self._fit.fits])

    @property
    def _cautions(self) -> list[list[str]]:
        return [fit.footnotes for fit in self._fit.fits]

    @property
    def _about(self) -> About:
        first, sample = self._fit.fits[0], self._fit.sample
        return replace(
            about_cross_fit(first, self.cov_type),
            sample=replace(sample, jackknife=first.sample.jackknife),
            findings={},
            notes=[*sample.plain_notes, *self._fit.notes],
        )
