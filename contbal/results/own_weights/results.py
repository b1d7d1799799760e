"""The result of `wade(...).evaluate_weights(alpha)`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from contbal import inference
from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_sample
from contbal._typing import Floats
from contbal.diagnostics import conditions
from contbal.diagnostics.findings import CLEARLY_POSITIVE
from contbal.diagnostics.precision import noise_variance
from contbal.diagnostics.scan import Scan
from contbal.exceptions import DataError, DenominatorWarning, OptionError, warn
from contbal.inference import Estimate
from contbal.nuisance import descriptive
from contbal.results.coefficients import Coefficients
from contbal.results.comparison.results import Comparison
from contbal.results.specification import Specification
from contbal.results.wade.precision import Precision, efficiency_table, scan_table
from contbal.results.wade.weighting import Weighting, normalized
from contbal.scores import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from contbal.report import Summary

_WEAK = (
    "Given the controls, the weight is barely related to the dose, so the interval is unreliable."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightsCheck(Coefficients, Weighting):
    """A balancing weight of your own: its checks, its estimate, and its precision.

    `params`, `bse`, `pvalues` and `conf_int()` describe the adjusted estimate; see `estimates`.

    Attributes
    ----------
    model
        Has `endog_names`, `exog_names`, `control_names` and `formula`.
    fits : Comparison
        The "homoskedastic" and "general" fits that the weight is set beside.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> model = cb.wade("y ~ d | .", data)
    >>> check = model.evaluate_weights(lambda d, x: 24 * (d - 0.5), repeats=1)
    >>> bool(check.checks().loc["balance", "rejected"])
    True
    """

    model: Specification
    fits: Comparison
    _alpha: Floats
    _scans: Mapping[str, Scan]
    _adjusted: Estimate
    _plain: Estimate
    _scale: Estimate
    # The variance and its noise part, by name.
    _variances: Mapping[str, tuple[float, float]]
    _denominator_is_clear: bool

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.model.nobs

    def checks(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Test the three conditions on a balancing weight. Passing is no proof that they hold.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of each test.

        Returns
        -------
        DataFrame
            For "balance", "normalization" and "non-negativity": how many `directions` were
            tried, the `strongest`, its z-`statistic`, the `pvalue` allowing for the number tried,
            and whether the condition is `rejected`.

        Examples
        --------
        See `WeightsCheck`.
        """
        table = scan_table(self._scans)
        return table.assign(rejected=table["pvalue"] < check_alpha(alpha))

    def plot_checks(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the strongest directions of each check, and where it rejects.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1).plot_checks()
        """
        from contbal.report.plots.dots import plot_scans

        label = "Evidence against the condition (z-statistic)"
        return plot_scans(self._scans, check_alpha(alpha), label, ax, labels=labels)

    def estimates(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the weight's estimate in two forms, which agree in the limit if it is valid.

        "plain" is mean(α·Y). "adjusted" first frees α, the dose and the outcome of the controls
        and rescales α, so it is more precise and survives imbalance and a wrong scale.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            The `estimate`, its `std_error`, and the interval from `lower` to `upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> list(check.estimates().index)
        ['adjusted', 'plain']
        """
        rows = [(e.params[0], e.se[0]) for e in (self._adjusted, self._plain)]
        table = pd.DataFrame(rows, ["adjusted", "plain"], ["estimate", "std_error"])
        margin = self._distribution.isf(check_alpha(alpha) / 2) * table["std_error"]
        return table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)

    def plot_estimates(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot both forms of the estimate, with their intervals.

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
        >>> ax = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1).plot_estimates()
        """
        from contbal.report.plots.dots import plot_estimates

        return plot_estimates(
            self.estimates(alpha=alpha), relabel_sample(self.model._sample, labels), alpha, ax
        )

    def efficiency(self) -> pd.DataFrame:
        """Set the weight's variance bound beside those of the optimal weights.

        Returns
        -------
        DataFrame
            The columns of `WADEResults.efficiency`, for "yours", "homoskedastic" and "general".
            `noise` is the bound, which in large samples no weight has lower than "general".

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> list(check.efficiency().index)
        ['yours', 'homoskedastic', 'general']
        """
        return efficiency_table(self._variances, self._variances["homoskedastic"][0], self.nobs)

    def plot_efficiency(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot each standard error beside the part of it that the outcome's noise alone causes.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> ax = check.plot_efficiency()
        """
        from contbal.report.plots.dots import plot_efficiency

        return plot_efficiency(self.efficiency().rename(index=str.capitalize), ax)

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the checks, the estimates and the variance bounds as one table.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the tests, and one minus that of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> check = cb.wade("y ~ d | .", data).evaluate_weights(data["d"], repeats=1)
        >>> "rejected" in check.summary().as_text()
        True
        """
        from contbal.results.own_weights.summary import summarize

        return summarize(self, alpha, labels)

    def __repr__(self) -> str:
        failed = ", ".join(self.checks().query("rejected").index) or "none"
        estimate = f"{self._adjusted.params[0]:.4g} ({self._adjusted.se[0]:.3g})"
        return f"<WeightsCheck: {estimate}; conditions rejected: {failed}. See .summary()>"

    def _balancing_weight(self) -> Floats:
        return self._alpha

    @property
    def _estimate(self) -> Estimate:
        return self._adjusted

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _testable(self) -> bool:
        return self._denominator_is_clear

    @property
    def _cautions(self) -> list[str]:
        return [*self.model._sample.cautions, *([] if self._testable else [_WEAK])]


def read_weight(model: Specification, alpha: Any) -> Floats:
    """Return a weight, given as values or as a function of (dose, controls), on the rows used."""
    sample, source = model._sample, model._source
    if callable(alpha):
        dose = pd.Series(sample.treatment, source.index, name=sample.treatment_name, copy=True)
        controls = pd.DataFrame(sample.controls, source.index, model.control_names, copy=True)
        try:
            alpha = alpha(dose, controls)
        except (LookupError, TypeError, pd.errors.InvalidIndexError) as error:
            raise OptionError(
                f"alpha(dose, controls) failed with {error!r}. It is given a Series and a "
                f"DataFrame, whose first columns are {model.control_names[:8]}."
            ) from error
    values = source.align(alpha, "alpha")
    if values.shape[1:] not in ((), (1,)):
        raise DataError(f"alpha has shape {values.shape}. Give one number for each row.")
    try:
        if values.dtype.kind not in "fiubO":
            raise TypeError
        values = values.astype(float).ravel()
    except (TypeError, ValueError):
        raise DataError("alpha holds values that are not real numbers. Convert them.") from None
    if count := int(np.sum(~np.isfinite(values))):
        raise DataError(
            f"alpha is missing or infinite in {count:,} of the rows used. Give each a finite "
            "weight, or drop those rows from the data."
        )
    normalized(sample, values)
    return values


def evaluate_weights(fits: Comparison, alpha: Floats) -> WeightsCheck:
    """Check a weight from `read_weight`, given the "homoskedastic" fit and any "general" one."""
    sample, base = fits.model._sample, cast(Precision, fits["homoskedastic"])
    split, e = base._descriptive_split(), base._plain_mean("treatment_mean")
    imbalance = descriptive.on_controls(sample, alpha, split)
    # With α itself freed of the controls, the score is orthogonal whether or not it is balanced.
    net = alpha - imbalance
    scores = [
        Score(a=net * (sample.outcome - each["outcome_mean"]), b=net * base._dose_residual(each))
        for each in base._nuisances
    ]
    adjusted = inference.combine([inference.solve(score, sample) for score in scores])
    strength = abs(np.median([inference.denominator_t(score, sample) for score in scores]))
    if strength < CLEARLY_POSITIVE:
        warn(
            f"Given the controls, alpha is barely related to {sample.treatment_name!r}, so its "
            "estimate is unreliable and has no p-value. A balancing weight rises with the dose.",
            DenominatorWarning,
        )
    best = cast(Precision, fits.get("general", base))
    noises = (net * best._residual(each) for each in best._nuisances)
    variances = {"yours": (float(adjusted.cov[0, 0]), noise_variance(sample, noises, scores))}
    for name, fit in fits.items():
        variances[name] = fit._estimate.cov[0, 0], cast(Precision, fit)._noise_variance(best)
    return WeightsCheck(
        model=fits.model,
        fits=fits,
        _alpha=alpha,
        _scans={
            "balance": conditions.balance(sample, alpha, e, imbalance),
            "normalization": conditions.normalization(sample, alpha),
            "non-negativity": conditions.non_negativity(sample, alpha, e, split),
        },
        _adjusted=adjusted,
        _plain=conditions.mean_of(sample, alpha * sample.outcome),
        _scale=conditions.scale(sample, alpha),
        _variances=variances,
        _denominator_is_clear=bool(strength >= CLEARLY_POSITIVE),
    )
