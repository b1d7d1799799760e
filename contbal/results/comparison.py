"""The result of `wade(...).compare()`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_rows, relabel_sample
from contbal.diagnostics import comparison
from contbal.diagnostics.comparison import Compared
from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.exceptions import OptionError, did_you_mean
from contbal.fitting import CrossFit
from contbal.formula import Sample
from contbal.gps_model.fit import GPSFit
from contbal.report.entries import EQUAL_WEIGHTS, About
from contbal.results import frames
from contbal.results.base import Results
from contbal.results.coefficients import Coefficients
from contbal.results.frames import ColumnNames
from contbal.results.gps import GPSResults
from contbal.results.specification import Specification
from contbal.results.wade import WADEResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report.model import Summary


class _MissingEstimand(OptionError, KeyError):
    """Also a KeyError, as a mapping's callers expect."""

    __str__ = OptionError.__str__


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Mapping[str, Results]):
    """Several estimands fitted to one model, with shared folds. Index it by estimand name.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "general"], repeats=1)
    >>> list(fits.params.index), fits["general"].nobs
    (['homoskedastic', 'general'], 500)
    """

    model: Specification
    _fit: Compared

    def __getitem__(self, estimand: str) -> Results:
        if estimand in self._fits:
            return self._fits[estimand]
        raise _MissingEstimand(
            self._fit.failures.get(estimand)
            or f"this comparison has no {estimand!r}.{did_you_mean(estimand, self)} It holds "
            f"{', '.join(map(repr, self))}."
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self)}. See .summary()>"

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    @property
    def params(self) -> pd.Series:
        """The estimates, by estimand."""
        return self._collect("params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by estimand."""
        return self._collect("bse")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._collect("tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values, by estimand."""
        return self._collect("pvalues")

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of every fit, and why any estimand is absent."""
        notes = [note for fit in self.values() for note in fit.notes]
        return tuple(dict.fromkeys([*notes, *self._fit.failures.values()]))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals by estimand, in columns 0 and 1.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> model = cb.wade("y ~ d | .", data)
        >>> model.compare(["homoskedastic", "within"], learner="linear").conf_int().shape
        (2, 2)
        """
        return pd.concat([fit.conf_int(alpha) for fit in self.values()]).set_axis(list(self))

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the table of estimates and the table of target populations.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "within"], repeats=1)
        >>> "Within" in fits.summary().as_text()
        True
        """
        from contbal.report.comparison import summarize_comparison
        from contbal.report.summary import if_available

        fits = {name: (fit._about, fit._estimates(alpha)) for name, fit in self.items()}
        populations = if_available(self._abouts.values(), lambda: self._populations(None, None))
        return summarize_comparison(
            fits, populations, self._fit.plain_notes, alpha=alpha, labels=labels
        )

    def plot_estimates(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each estimand's estimate with its interval.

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
        >>> fits = cb.wade("y ~ d | .", data).compare(["homoskedastic", "within"], repeats=1)
        >>> ax = fits.plot_estimates(labels={"y": "Earnings", "d": "Prize"})
        """
        from contbal.report.plots.dots import plot_estimates

        table = self.conf_int(alpha).set_axis(["lower", "upper"], axis=1)
        table["estimate"] = self.params.where([fit.testable for fit in self._fit.fits.values()])
        table = relabel_rows(self._labelled(table), labels)
        return plot_estimates(table, relabel_sample(self._sample, labels), alpha, ax)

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
        table, shifts = self._populations(columns, data)
        return shifts.iloc[: -len(SUMMARY_ROWS)] if standardize else table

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
        tilted = [
            name for name in table if self._abouts[name].stratum_weight != EQUAL_WEIGHTS
        ] or list(table)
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
        return frames.efficiency(comparison.efficiency(self._fit))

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
        check_alpha(alpha)
        tables = [
            frames.estimates(gap, [name], testable, alpha)
            for name, gap, testable in comparison.differences(self._fit)
        ]
        table = pd.concat(tables).rename_axis(None).rename(columns={"estimate": "difference"})
        return table[["difference", "std_error", "pvalue", "lower", "upper"]]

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
        return plot_differences(table, relabel_sample(self._sample, labels), alpha, ax)

    save = Coefficients.save

    @cached_property
    def _fits(self) -> dict[str, Results]:
        results: dict[str, Results] = {}
        for name, fit in self._fit.fits.items():
            if isinstance(fit, GPSFit):
                results[name] = GPSResults(model=self.model, _fit=fit)
            elif isinstance(fit, CrossFit):
                results[name] = WADEResults(model=self.model, _fit=fit)
        return results

    @property
    def _abouts(self) -> dict[str, About]:
        return {name: fit._about for name, fit in self.items()}

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    def _populations(self, columns: ColumnNames, data: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
        variables = frames.read_columns(self._sample, self.model._source, columns, data)
        return frames.populations(self._fit.fits, *variables)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.rename(index={name: about.label for name, about in self._abouts.items()})

    def _collect(self, name: str) -> pd.Series:
        return pd.Series({estimand: getattr(fit, name).iloc[0] for estimand, fit in self.items()})
