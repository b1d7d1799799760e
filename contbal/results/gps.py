"""The result of `gps(...).fit()`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from contbal._arguments import is_whole
from contbal._labels import Labels, relabel_rows, relabel_sample
from contbal.exceptions import OptionError
from contbal.gps_model import curves
from contbal.gps_model.balance import balance
from contbal.gps_model.fit import GPSFit
from contbal.report.entries import About
from contbal.report.settings import about_gps
from contbal.results import frames
from contbal.results.base import Results
from contbal.results.frames import ColumnNames

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GPSResults(Results):
    """A fitted generalized propensity score. `params` is the average derivative.

    Attributes
    ----------
    density_reason : str
        Why `density` was taken; for a series, its degree and scale.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(500)
    >>> fit = cb.gps("y ~ d | .", data).fit(draws=200)
    >>> fit.density, fit.density_reason
    ('normal', 'chosen over lognormal by ... in log-likelihood')
    """

    _fit: GPSFit
    _title = "Generalized propensity score"

    @property
    def density(self) -> str:
        """The model of the dose: "lognormal", "normal" or "series"."""
        return self._fit.density.name

    @property
    def density_reason(self) -> str:
        """Why that model of the dose was taken."""
        return self._fit.density_reason

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: always "bootstrap"."""
        return "bootstrap"

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The average derivative in each bootstrap draw that could be fitted."""
        return pd.DataFrame({self._names[0]: curves.derivative_draws(self._fit)}).rename_axis(
            "draw"
        )

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> pd.DataFrame:
        """Return the confidence interval of the average derivative.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.
        method : {"normal", "percentile"}, default "normal"
            The estimate plus or minus a multiple of its bootstrap standard error, which agrees
            with `pvalues`; or quantiles of the draws. With clusters, both are widened to match
            the t distribution.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1 as in statsmodels.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.gps("y ~ d | .", data).fit(draws=200).conf_int(method="percentile").shape
        (1, 2)
        """
        draws = self.bootstrap_params.to_numpy()
        limits = curves.limits(
            self._fit, self._estimate.params, self._estimate.se, draws, alpha, method
        )
        return pd.DataFrame(limits.T, self._names)

    def dose_response(
        self, doses: Any = None, *, alpha: float = 0.05, method: str = "normal"
    ) -> pd.DataFrame:
        """Return the mean outcome if everyone had the same dose, with a pointwise band.

        Parameters
        ----------
        doses : float or array_like, optional
            By default, 100 even steps from the dose's 5th to its 95th percentile.
        alpha, method
            As in `conf_int`.

        Returns
        -------
        DataFrame
            By dose: the `estimate`, its bootstrap `std_error`, and the band's `lower` and `upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.gps("y ~ d | .", data).fit(draws=200).dose_response([0.25, 0.75]))
        ['estimate', 'std_error', 'lower', 'upper']
        """
        return self._curve(doses, alpha, method, slope=False)

    def marginal_effect(
        self, doses: Any = None, *, alpha: float = 0.05, method: str = "normal"
    ) -> pd.DataFrame:
        """Return the slope of the dose-response curve, with a pointwise band.

        Parameters
        ----------
        doses, alpha, method
            As in `dose_response`.

        Returns
        -------
        DataFrame
            By dose: the `estimate`, its bootstrap `std_error`, and the band's `lower` and `upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.gps("y ~ d | .", data).fit(draws=200).marginal_effect().shape
        (100, 4)
        """
        return self._curve(doses, alpha, method, slope=True)

    def plot_dose_response(
        self,
        doses: Any = None,
        *,
        alpha: float = 0.05,
        method: str = "normal",
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the dose-response curve and its band, over a rug of the observed doses.

        Parameters
        ----------
        doses, alpha, method
            As in `dose_response`.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> ax = cb.gps("y ~ d | .", data).fit(draws=200).plot_dose_response()
        """
        from contbal.report.plots.dose_response import plot_curve

        curve = self.dose_response(doses, alpha=alpha, method=method)
        return plot_curve(curve, relabel_sample(self._sample, labels), alpha, ax, slope=False)

    def plot_marginal_effect(
        self,
        doses: Any = None,
        *,
        alpha: float = 0.05,
        method: str = "normal",
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the slope of the dose-response curve and its band.

        Parameters
        ----------
        doses, alpha, method
            As in `dose_response`.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> ax = cb.gps("y ~ d | .", data).fit(draws=200).plot_marginal_effect()
        """
        from contbal.report.plots.dose_response import plot_curve

        curve = self.marginal_effect(doses, alpha=alpha, method=method)
        return plot_curve(curve, relabel_sample(self._sample, labels), alpha, ax, slope=True)

    def balance(
        self, columns: ColumnNames = None, *, groups: Any = 3, blocks: int = 5, data: Any = None
    ) -> pd.DataFrame:
        """Test whether each control differs by dose, before and after blocking on the score.

        Each group of doses is compared with all other rows. The adjusted comparison is made
        within blocks of rows that have a similar score at the group's median dose.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data. By default, the controls.
        groups : int or array_like, default 3
            The number of groups of about equal size, or the doses at which to cut. A dose on a
            cut belongs to the lower group.
        blocks : int, default 5
            The number of blocks, cut at quantiles of the score within the group.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            t statistics by variable, under `before` and `after`, with a column for each group.
            They use the sampling weights and clusters, and treat the score as known.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(2000)
        >>> largest = cb.gps("y ~ d | .", data).fit(draws=100).balance().abs().max()
        >>> bool(largest["after"].max() < largest["before"].max())
        True
        """
        if not (is_whole(blocks, 2) and blocks <= self.nobs):
            raise OptionError(f"blocks is {blocks!r}. Give a whole number from 2 up, such as 5.")
        values, names = frames.read_columns(self._sample, self._source, columns, data)
        if not names:
            raise OptionError("the model has no controls to balance. Name some with `columns`.")
        found = balance(self._fit, values, groups, blocks)
        stages = {when: pd.DataFrame(table, names) for when, table in found.items()}
        return pd.concat(stages, axis=1, names=[None, self._sample.treatment_name])

    def plot_balance(
        self,
        columns: ColumnNames = None,
        *,
        groups: Any = 3,
        blocks: int = 5,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each control's largest absolute t statistic, before and after blocking.

        Parameters
        ----------
        columns, groups, blocks, data
            As in `balance`. Of more than 25 variables, the least balanced are drawn.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> ax = cb.gps("y ~ d | .", data).fit(draws=100).plot_balance()
        """
        from contbal.report.plots.dose_response import plot_block_balance

        table = self.balance(columns, groups=groups, blocks=blocks, data=data)
        return plot_block_balance(relabel_rows(table, labels), ax)

    def _curve(self, doses: Any, alpha: float, method: str, *, slope: bool) -> pd.DataFrame:
        doses, columns = curves.curve(self._fit, doses, alpha, method, slope=slope)
        return pd.DataFrame(columns, pd.Index(doses, name=self._names[0]))

    @property
    def _about(self) -> About:
        return about_gps(self._fit, self.cov_type)
