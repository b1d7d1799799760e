"""The result of `gps(...).fit()`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_sample
from contbal._typing import Floats
from contbal.exceptions import DataWarning, OptionError, check_choice, first_sentence, warn
from contbal.gps_model.balance import quantiles
from contbal.gps_model.checks import CAUTION
from contbal.gps_model.outcome import Fits
from contbal.results.gps.balance import GPSBalance, read_doses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL, _SLOPE = 0, 1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GPSResults(GPSBalance):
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

    density_reason: str
    _fit: Fits
    # The draws that could be fitted, of `_draws` in all.
    _refits: Fits
    # The mean and standard deviation by which the fits were standardised.
    _outcome_units: tuple[float, float]
    _dose_units: tuple[float, float]
    _draws: int
    _seed: int

    @property
    def density(self) -> str:
        """The model of the dose: "lognormal", "normal" or "series"."""
        return self._density.name

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: always "bootstrap"."""
        return "bootstrap"

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The average derivative in each bootstrap draw that could be fitted."""
        values = self._refits.derivative * (self._outcome_units[1] / self._dose_units[1])
        return pd.DataFrame({self._names[0]: values}).rename_axis("draw")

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
        limits = self._limits(self._estimate.params, self._estimate.se, draws, alpha, method)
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
        return self._curve(_LEVEL, doses, alpha, method)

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
        return self._curve(_SLOPE, doses, alpha, method)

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

        curve = self._curve(_LEVEL, doses, alpha, method)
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

        curve = self._curve(_SLOPE, doses, alpha, method)
        return plot_curve(curve, relabel_sample(self._sample, labels), alpha, ax, slope=True)

    def _curve(self, which: int, doses: Any, alpha: float, method: str) -> pd.DataFrame:
        doses = self._grid() if doses is None else self._check_doses(read_doses(doses, "doses"))
        (y_centre, y_scale), (d_centre, d_scale) = self._outcome_units, self._dose_units
        a, a_slope = self._density.functions(doses)
        fits = Fits.join([self._fit, self._refits])
        values = y_scale * fits.curves((doses - d_centre) / d_scale, a, a_slope * d_scale)[which]
        values = values + y_centre if which == _LEVEL else values / d_scale
        estimate, draws = values[0], values[1:]
        se = draws.std(axis=0, ddof=1) * self._widening
        lower, upper = self._limits(estimate, se, draws, alpha, method)
        columns = {"estimate": estimate, "std_error": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(doses, name=self._names[0]))

    def _limits(
        self, estimate: Floats, se: Floats, draws: Floats, alpha: float, method: str
    ) -> Floats:
        critical = self._distribution.isf(check_alpha(alpha) / 2)
        if check_choice(method, ("normal", "percentile"), "method") == "normal":
            return np.array([estimate - critical * se, estimate + critical * se])
        # Without clusters this is alpha / 2. With them, normal draws give the t interval again.
        tail = stats.norm.sf(critical * self._widening)
        return np.quantile(draws, [tail, 1 - tail], axis=0)

    @property
    def _widening(self) -> float:
        g = self._sample.n_clusters
        return 1.0 if g is None else (g / (g - 1)) ** 0.5

    def _grid(self) -> Floats:
        dose = self._sample.treatment
        low, high = quantiles(dose, self._sample.row_weights, np.array([0.05, 0.95]))
        return (
            np.linspace(low, high, 100) if low < high else np.linspace(dose.min(), dose.max(), 100)
        )

    def _check_doses(self, doses: Floats) -> Floats:
        name, low, high = self._names[0], self._sample.treatment.min(), self._sample.treatment.max()
        observed = f"{name!r} runs from {low:g} to {high:g}"
        if self._density.logged and doses.min() <= 0:
            raise OptionError(
                f"the density is a model of the dose's logarithm, so it has no value at "
                f"{doses.min():g}. Give positive `doses`: {observed}."
            )
        if outside := int(np.sum((doses < low) | (doses > high))):
            text = f"The curve is extrapolated at {outside:,} of the doses: {observed}."
            warn(text, DataWarning)
        return doses

    def _population_weights(self) -> Floats:
        return np.ones(self.nobs)

    @property
    def _cautions(self) -> list[str]:
        of_fit = [first_sentence(remark) for remark in self._remarks if remark != CAUTION.text]
        return [*self._sample.cautions, *of_fit]

    @property
    def _plain_notes(self) -> list[str]:
        return [*self._sample.plain_notes, CAUTION.text]

    @property
    def _title(self) -> str:
        return "Generalized propensity score"

    @property
    def _label(self) -> str:
        return "Average derivative"

    @property
    def _description(self) -> str:
        return "the mean slope of the fitted response, at each row's own dose"

    @property
    def _method(self) -> str:
        return "GPS"

    @property
    def _stratum_weight(self) -> str:
        return "1"

    def _options(self) -> list[tuple[str, str]]:
        return [
            ("Density", f"{self.density} ({self.density_reason})"),
            ("Draws", f"{self._draws:,}"),
            ("Seed", str(self._seed)),
        ]
