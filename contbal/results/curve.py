"""The result of `wade(...).dose_response()`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel_sample
from contbal._typing import Bools, Floats
from contbal.curves.doses import written
from contbal.curves.fit import Curve
from contbal.exceptions import OptionError, first_sentence
from contbal.inference import Estimate
from contbal.report.entries import About
from contbal.report.settings import about_curve
from contbal.results.along_dose import AlongDose

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoseResponse(AlongDose):
    """The mean outcome if everyone had the same dose, or the slope of that curve.

    `params` is indexed by dose, and is NaN where the data support no estimate. In `t_test` and in
    tables, the dose 50 of ``prize`` is named ``prize[50]``.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(1000)
    >>> curve = cb.wade("y ~ d | .", data).dose_response([0.25, 0.75], repeats=1)
    >>> bool(curve.t_test("d[0.75] - d[0.25]").pvalue < 0.05)
    True
    """

    _fit: Curve

    @property
    def doses(self) -> Floats:
        """The doses, in order."""
        return self._fit.doses.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read and what looks wrong. `support` says why a dose is blank."""
        return (*self._fit.sample.notes, *self._fit.notes)

    def marginal_effect(self) -> "DoseResponse":
        """Return the slope of the curve at the same doses.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> curve = cb.wade("y ~ d | .", data).dose_response([0.25, 0.75], repeats=1)
        >>> curve.marginal_effect().conf_int().shape
        (2, 2)
        """
        if self._fit.shows_slope:
            raise OptionError("this is the marginal effect already. Read its `params`.")
        return replace(self, _fit=replace(self._fit, shows_slope=True))

    def support(self) -> pd.DataFrame:
        """Return how much data stands behind each dose.

        Returns
        -------
        DataFrame
            By dose: the `bandwidth` in units of the dose; the `effective_rows` after weighting;
            the share of the population that is `extrapolated`, because people like them almost
            never have that dose; and a `note` on why the dose is blank or doubtful.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> list(cb.wade("y ~ d | .", data).dose_response(repeats=1).support())
        ['bandwidth', 'effective_rows', 'extrapolated', 'note']
        """
        shown = self._fit.shown
        columns = {
            name: getattr(shown, name) for name in ("bandwidth", "effective_rows", "extrapolated")
        }
        return pd.DataFrame({**columns, "note": shown.cautions}, self._index, copy=True)

    def plot_support(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the effective sample size at each dose.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> ax = cb.wade("y ~ d | .", data).dose_response(repeats=1).plot_support()
        """
        from contbal.report.plots.along_dose import plot_support

        rows = self.support()["effective_rows"]
        return plot_support(rows, self._testable, relabel_sample(self._fit.sample, labels), ax)

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return each dose's estimate, its interval, the uniform band and the effective rows.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> "Bandwidth" in cb.wade("y ~ d | .", data).dose_response(repeats=1).summary().as_text()
        True
        """
        from contbal.report.along_dose import summarize_curve

        tables = self._estimates(alpha), self.simultaneous_conf_int(alpha)
        rows = self.support()["effective_rows"].set_axis(written(self._fit.doses))
        return summarize_curve(self._about, *tables, rows, alpha=alpha, labels=labels)

    def plot(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the curve with its pointwise and uniform bands, over the dose's distribution.

        Parameters
        ----------
        alpha, labels
            As in `summary`.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> ax = cb.wade("y ~ d | .", data).dose_response(repeats=1).plot()
        """
        from contbal.report.plots.along_dose import plot_curve

        fit, sample = self._fit, relabel_sample(self._fit.sample, labels)
        return plot_curve(self._bands(alpha), fit.jumps, sample, alpha, ax, slope=fit.shows_slope)

    def __repr__(self) -> str:
        what = self._about.label.lower()
        return f"<DoseResponse: {what} at {len(self._names)} doses. See .summary()>"

    @property
    def _estimate(self) -> Estimate:
        return self._fit.shown.estimate

    @property
    def _names(self) -> list[str]:
        return [f"{self._fit.sample.treatment_name}[{dose}]" for dose in written(self._fit.doses)]

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.doses, name=self._fit.sample.treatment_name)

    @property
    def _testable(self) -> Bools:
        return np.isfinite(self._estimate.params)

    @property
    def _cautions(self) -> list[list[str]]:
        shared = [*self._fit.sample.cautions, *map(first_sentence, self._fit.notes)]
        return [[*shared, own] if own else shared for own in self._fit.shown.cautions]

    @property
    def _about(self) -> About:
        return about_curve(self._fit, self.cov_type)
