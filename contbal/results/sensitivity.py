"""The result of `sensitivity`."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from contbal._arguments import check_number
from contbal._labels import Labels, relabel
from contbal.diagnostics.bias import strength_of
from contbal.diagnostics.sensitivity import BOUNDS, Sensitivity
from contbal.exceptions import OptionError, check_choice
from contbal.results.base import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SensitivityResults:
    """What an omitted confounder of a given strength could do to a fit.

    Attributes
    ----------
    cf_y, cf_d, rho, null, alpha : float
        As given to `sensitivity`.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(500)
    >>> result = cb.wade("y ~ d | .", data).fit(repeats=1).sensitivity(benchmark="x1")
    >>> list(result.robustness_values), list(result.benchmarks().index)
    (['bound', 'interval'], [('x1', 'd')])
    """

    _whole: Results
    _fit: Sensitivity

    @property
    def cf_y(self) -> float:
        """The confounder's share of the outcome's residual variance."""
        return self._fit.cf_y

    @property
    def cf_d(self) -> float:
        """Its share of the treatment's residual variance, or of the balancing weight's."""
        return self._fit.cf_d

    @property
    def rho(self) -> float:
        """The correlation of its effects on the two."""
        return self._fit.rho

    @property
    def null(self) -> float:
        """The effect that the robustness values are measured to."""
        return self._fit.null

    @property
    def alpha(self) -> float:
        """One minus the level of the intervals."""
        return self._fit.alpha

    @property
    def bounds(self) -> pd.DataFrame:
        """The `estimate`, its `lower` and `upper` bounds, their SEs, and an interval about them."""
        return pd.DataFrame(self._fit.bounds(), self._names, ["estimate", *BOUNDS], dtype=float)

    @property
    def robustness_values(self) -> pd.DataFrame:
        """The least cf_y = cf_d at which the `bound`, or the `interval`, reaches `null`.

        The second is NaN if the fit's denominator is not clearly positive.
        """
        return pd.DataFrame(self._fit.robustness(), self._names, ["bound", "interval"])

    def benchmarks(self, *, times: float = 1) -> pd.DataFrame:
        """Return the bounds under a confounder as strong as each benchmark.

        Parameters
        ----------
        times : float, default 1
            How many times as strong the confounder is.

        Returns
        -------
        DataFrame
            By benchmark and name: `cf_y` and `cf_d`, at most 1; the controls' own `rho`; the
            `change` in the estimate when they are left out; and the columns of `bounds`, at those
            shares and the `rho` that was given to `sensitivity`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> result = cb.wade("y ~ d | .", data).fit(repeats=1).sensitivity(benchmark="x2")
        >>> bool(result.benchmarks(times=2)["cf_y"].item() > 0.1)
        True
        """
        times = check_number("times", times, lambda value: value > 0, "a positive number")
        if not self._fit.gains:
            raise OptionError("there are no benchmarks. Name some: sensitivity(benchmark=[...]).")
        index = pd.MultiIndex.from_product(
            [self._fit.gains, self._names], names=["benchmark", "name"]
        )
        columns = ["cf_y", "cf_d", "rho", "change", *BOUNDS]
        return pd.DataFrame(self._fit.benchmarks(times), index, columns, dtype=float)

    def summary(self, *, labels: Labels = None) -> "Summary":
        """Return the bounds, the robustness values and any benchmarks as a table.

        Parameters
        ----------
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> summary = cb.wade("y ~ d | .", data).fit(repeats=1).sensitivity().summary()
        >>> "Robustness values" in summary.as_text()
        True
        """
        from contbal.report.sensitivity import PLUGGED_IN, Analysis, summarize

        fit = self._fit.fit
        shares = (
            "cf_y is the confounder's share of the outcome's residual variance, and cf_d its "
            f"share of {fit.estimand.cf_d_is_share_of}."
        )
        analysis = Analysis(
            cf_y=self.cf_y,
            cf_d=self.cf_d,
            rho=self.rho,
            null=self.null,
            alpha=self.alpha,
            bounds=self.bounds,
            robustness_values=self.robustness_values,
            benchmarks=self.benchmarks() if self._fit.gains else None,
            errors=self._whole.bse,
            cautions=[
                [*fit.footnotes, PLUGGED_IN] if bias.plugged_in else fit.footnotes
                for bias in self._fit.biases
            ],
            notes=[shares, *fit.estimand.sensitivity_notes],
        )
        return summarize(self._whole._about, analysis, labels)

    def plot(
        self,
        name: str | None = None,
        *,
        interval: bool = False,
        limit: float | None = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot contours, over cf_d and cf_y, of the bound that moves toward `null`.

        Parameters
        ----------
        name : str, optional
            Which contrast, if there are several.
        interval : bool, default False
            Whether to draw the bound's confidence limit rather than the bound.
        limit : float, optional
            The largest share on both axes; by default, enough to show every marked point.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).sensitivity().plot()
        """
        from contbal.report.numbers import format_level
        from contbal.report.plots.contours import plot_contours

        names = self._names
        if name is None and len(names) > 1:
            raise OptionError(f"there are several contrasts. Name one, as in plot({names[0]!r}).")
        j = 0 if name is None else names.index(check_choice(name, names, "estimate"))
        bias, critical = self._fit.biases[j], self._fit.critical if interval else 0.0
        side = bias.side_of(self.null)
        if limit is not None:
            limit = check_number("limit", limit, lambda v: 0 < v < 1, "a share between 0 and 1")
        what = f"{format_level(self.alpha)} confidence limit" if interval else "bound"
        shown = relabel(names[j], labels)
        gains = {relabel(label, labels): of for label, of in self._fit.gains.items()}
        return plot_contours(
            lambda cf_y, cf_d: bias.limit(strength_of(cf_y, cf_d, self.rho), side, critical),
            title=f"{'Lower' if side < 0 else 'Upper'} {what} for {shown} (ρ = {self.rho:g})",
            treatment=self._fit.fit.estimand.cf_d_is_share_of,
            null=self.null,
            robustness=bias.robustness(self.null, self.rho, critical),
            scenario=(self.cf_d, self.cf_y),
            benchmarks={label: (of[j, 1], of[j, 0]) for label, of in gains.items()},
            limit=limit,
            ax=ax,
        )

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the analysis to a file that `contbal.load` reads. The file holds row-level data.

        Parameters
        ----------
        path : str or path-like

        Examples
        --------
        See `contbal.load`.
        """
        self._whole.model._save(path, self._fit)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _names(self) -> list[str]:
        return self._whole.model.exog_names
