"""The result of `sensitivity`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_number
from contbal._labels import Labels, relabel
from contbal._typing import Floats
from contbal.diagnostics.confounding import Bias, strength_of
from contbal.exceptions import OptionError, check_choice
from contbal.results.dml import DMLResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report import Summary

_BOUNDS = ["lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper"]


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

    cf_y: float
    cf_d: float
    rho: float
    null: float
    alpha: float
    _fit: DMLResults
    _biases: tuple[Bias, ...]
    _gains: Mapping[str, Floats]

    @property
    def bounds(self) -> pd.DataFrame:
        """The `estimate`, its `lower` and `upper` bounds, their SEs, and an interval about them."""
        rows = [[b.estimate, *self._bounds(b, self.cf_y, self.cf_d)] for b in self._biases]
        return pd.DataFrame(rows, self._fit._names, ["estimate", *_BOUNDS], dtype=float)

    @property
    def robustness_values(self) -> pd.DataFrame:
        """The least cf_y = cf_d at which the `bound`, or the `interval`, reaches `null`.

        The second is NaN if the fit's denominator is not clearly positive.
        """
        rows = [
            [
                bias.robustness(self.null, self.rho),
                bias.robustness(self.null, self.rho, self._critical)
                if self._fit._testable
                else np.nan,
            ]
            for bias in self._biases
        ]
        return pd.DataFrame(rows, self._fit._names, ["bound", "interval"])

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
        if not self._gains:
            raise OptionError("there are no benchmarks. Name some: sensitivity(benchmark=[...]).")
        rows = []
        for gains in self._gains.values():
            for bias, (*shares, rho, change) in zip(self._biases, gains, strict=True):
                cf_y, cf_d = (min(times * share, 1.0) for share in shares)
                rows.append([cf_y, cf_d, rho, change, *self._bounds(bias, cf_y, cf_d)])
        index = pd.MultiIndex.from_product(
            [self._gains, self._fit._names], names=["benchmark", "name"]
        )
        return pd.DataFrame(rows, index, ["cf_y", "cf_d", "rho", "change", *_BOUNDS], dtype=float)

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
        from contbal.results.sensitivity.summary import summarize

        return summarize(self, labels)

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
        from contbal.report import format_level
        from contbal.report.plots.contours import plot_contours

        names = self._fit._names
        if name is None and len(names) > 1:
            raise OptionError(f"there are several contrasts. Name one, as in plot({names[0]!r}).")
        j = 0 if name is None else names.index(check_choice(name, names, "estimate"))
        bias, critical = self._biases[j], self._critical if interval else 0.0
        side = bias.side_of(self.null)
        if limit is not None:
            limit = check_number("limit", limit, lambda v: 0 < v < 1, "a share between 0 and 1")
        what = f"{format_level(self.alpha)} confidence limit" if interval else "bound"
        shown = relabel(names[j], labels)
        gains = {relabel(label, labels): of for label, of in self._gains.items()}
        return plot_contours(
            lambda cf_y, cf_d: bias.limit(strength_of(cf_y, cf_d, self.rho), side, critical),
            title=f"{'Lower' if side < 0 else 'Upper'} {what} for {shown} (ρ = {self.rho:g})",
            treatment=self._treatment_side,
            null=self.null,
            robustness=bias.robustness(self.null, self.rho, critical),
            scenario=(self.cf_d, self.cf_y),
            benchmarks={label: (of[j, 1], of[j, 0]) for label, of in gains.items()},
            limit=limit,
            ax=ax,
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _critical(self) -> float:
        return float(self._fit._distribution.isf(self.alpha / 2))

    @property
    def _treatment_side(self) -> str:
        """What cf_d is a share of."""
        if self._fit.estimand == "within" or self._fit._by_arm:
            return "the balancing weight's variance"
        return "the treatment's residual variance"

    def _bounds(self, bias: Bias, cf_y: float, cf_d: float) -> list[Any]:
        strength = strength_of(cf_y, cf_d, self.rho)
        values, errors = bias.bound([-strength, strength])
        return [*values, *errors, *(bias.limit(strength, side, self._critical) for side in (-1, 1))]
