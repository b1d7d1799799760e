"""The result of `wade(...).compare()`."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from contbal._labels import Labels, relabel_rows, relabel_sample
from contbal.exceptions import OptionError, did_you_mean, first_sentence
from contbal.results.base import Results
from contbal.results.comparison.diagnostics import ComparisonDiagnostics
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report import Summary


class _MissingEstimand(OptionError, KeyError):
    """Also a KeyError, as a mapping's callers expect."""

    __str__ = OptionError.__str__


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(ComparisonDiagnostics):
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
    _fits: dict[str, Results]
    # Why an estimand that was asked for is absent.
    _failures: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, estimand: str) -> Results:
        if estimand in self._fits:
            return self._fits[estimand]
        raise _MissingEstimand(
            self._failures.get(estimand)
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
        return tuple(dict.fromkeys([*notes, *self._failures.values()]))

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
        from contbal.results.summary import summarize_comparison

        return summarize_comparison(self, alpha=alpha, labels=labels)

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
        table["estimate"] = self.params.where([fit._testable for fit in self.values()])
        table = relabel_rows(self._labelled(table), labels)
        return plot_estimates(table, relabel_sample(self.model._sample, labels), alpha, ax)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the comparison to a file that `contbal.load` reads. The file holds row-level data.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is whole.

        Examples
        --------
        See `contbal.load`.
        """
        from contbal.results.storage import save

        save(self, path)

    @property
    def _plain_notes(self) -> list[str]:
        notes = [note for fit in self.values() for note in fit._plain_notes]
        return [*notes, *map(first_sentence, self._failures.values())]

    def _collect(self, name: str) -> pd.Series:
        return pd.Series({estimand: getattr(fit, name).iloc[0] for estimand, fit in self.items()})
