"""What the outcome's noise costs an estimate, what it depends on, and what it could hide."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal import inference, scores
from contbal._arguments import check_alpha
from contbal._labels import Labels, relabel_sample
from contbal._typing import Floats
from contbal.diagnostics import noise
from contbal.diagnostics.precision import BiasBound, jointly, noise_variance
from contbal.diagnostics.scan import Scan
from contbal.exceptions import OptionError
from contbal.nuisance.values import Nuisance
from contbal.results.wade.values import RowValues
from contbal.scores import Score

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Precision(RowValues):
    """What the outcome's noise costs an estimate, what it depends on, and what it could hide."""

    def efficiency(self) -> pd.DataFrame:
        """Split the estimate's variance into the noise bound and the rest.

        Returns
        -------
        DataFrame
            The `variance` (the squared standard error); its `noise` part, mean(α²r²)/n, which
            the optimal weights minimise; and the `rest`, from varying slopes, estimated weights
            and the choice of folds, which can be slightly negative by chance. The
            "homoskedastic" estimate would need `equivalent_rows` to be as precise.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(500)
        >>> list(cb.wade("y ~ d | .", data).fit("covariate", repeats=1).efficiency())
        ['variance', 'noise', 'rest', 'equivalent_rows']
        """
        parts = {self.estimand: (self._estimate.cov[0, 0], self._noise_variance())}
        return efficiency_table(parts, self._homoskedastic_variance(), self.nobs)

    def plot_efficiency(self, *, ax: "Axes | None" = None) -> "Axes":
        """Plot the standard error beside the part of it that the outcome's noise alone causes.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_efficiency()
        """
        from contbal.report.plots.dots import plot_efficiency

        return plot_efficiency(self.efficiency().set_axis([self._label]), ax)

    def noise_test(self) -> pd.DataFrame:
        """Test whether the noise depends on the controls, and on the dose given the controls.

        The estimands answer different questions, so do not choose among them by these p-values.
        An error in the fitted response counts as noise, and can cause a rejection by itself.

        Returns
        -------
        DataFrame
            For "controls" and "dose": how many `directions` were tried, the `strongest`, its
            z-`statistic`, and the `pvalue` of no dependence, allowing for the number tried.
            A positive statistic means that the noise rises in that direction.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("covariate").draw(1000)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).noise_test().loc["controls", "strongest"]
        'x1'
        """
        return scan_table(self._noise_scans())

    def plot_noise_test(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the strongest directions of the noise tests, and where each test rejects.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_noise_test()
        """
        from contbal.report.plots.dots import plot_scans

        label = "Evidence that the noise rises (z-statistic)"
        return plot_scans(self._noise_scans(), check_alpha(alpha), label, ax, labels=labels)

    def bias_bound(
        self, c: float | Iterable[float] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Bound the bias if confounding sits where the noise is.

        Suppose that confounding moves E[Y | D, X] by at most c·σ². The bias is then at most
        ``c·E[|α|·σ²]``, which for the precision-weighted estimands is ``c·E|v| / E[ω·v²]``.

        Parameters
        ----------
        c : float or list of float, optional
            Further values to report, in units of one over the outcome.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Rows for no confounding, for the c at which the interval reaches zero, for the c at
            which the estimate does, and for each value given. `gap_in_sd` is c·σ: the gap that
            c allows at the mean noise, in its standard deviations. The effect lies from `lower`
            to `upper`, and with sampling error from `ci_lower` to `ci_upper`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(1000)
        >>> table = cb.wade("y ~ d | .", data).fit("general", repeats=1).bias_bound()
        >>> list(table.index)
        ['no confounding', 'interval reaches zero', 'estimate reaches zero']
        """
        given, bound = _read_c(c), self._bias_bound(alpha)
        of_interval, of_estimate = bound.flips()
        # A denominator that is not clearly positive leaves no conclusion to flip.
        cases = [0.0, of_interval if self._testable else np.nan, of_estimate, *given]
        names = ["no confounding", "interval reaches zero", "estimate reaches zero"]
        names += [f"c = {value:g}" for value in given]
        return self._bound_table(bound, np.array(cases)).set_axis(names)

    def plot_bias_bound(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the bounds on the effect as c grows past the point at which its sign is lost.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_bias_bound()
        """
        from contbal.report.plots.bounds import plot_bias_bound

        bound = self._bias_bound(alpha)
        reach = max(abs(bound.estimate), self._estimate.se[0]) / (bound.multiplier or 1.0)
        curve = self._bound_table(bound, np.linspace(0, 1.4 * reach, 30))
        return plot_bias_bound(
            curve, self.bias_bound(alpha=alpha), relabel_sample(self._sample, labels), alpha, ax
        )

    def _noise_variance(self, residuals_of: RowValues | None = None) -> float:
        """Return the noise part of the variance, from this fit's residuals or a sibling's."""
        other = residuals_of or self
        noises = (
            self._unscaled_weight(split) * other._residual(same)
            for split, same in zip(self._nuisances, other._nuisances, strict=True)
        )
        return noise_variance(self._sample, noises, self._scores)

    def _homoskedastic_variance(self) -> float:
        shifts = {name: self._unweighting(name) for name in ("treatment_mean", "outcome_mean")}
        sample, splits = self._sample, []
        for split in self._nuisances:
            plain = Nuisance({name: split[name] + by for name, by in shifts.items()}, split.folds)
            splits.append(inference.solve(scores.homoskedastic(sample, plain), sample))
        return float(inference.combine(splits).cov[0, 0])

    def _noise_scans(self) -> dict[str, Scan]:
        known = self._sample, self._squared_residuals(), self._variance_by_controls()
        e, rho = self._plain_mean("treatment_mean"), self._plain_mean("outcome_mean")
        return {
            "controls": noise.depends_on_controls(*known, e, rho),
            "dose": noise.depends_on_dose(*known, e),
        }

    def _bias_bound(self, alpha: float) -> BiasBound:
        critical = self._distribution.isf(check_alpha(alpha) / 2)
        splits = []
        for split, score in zip(self._nuisances, self._scores, strict=True):
            exposure = np.abs(self._unscaled_weight(split)) * self._residual(split) ** 2
            b = score.b if self.estimand == "within" else self._split_tilt(split)
            splits.append(jointly(self._sample, score, Score(a=exposure, b=b)))
        return BiasBound(splits, critical)

    def _bound_table(self, bound: BiasBound, c: Floats) -> pd.DataFrame:
        sd = np.sqrt(np.average(self._squared_residuals(), weights=self._sample.row_weights))
        c = np.where(np.isfinite(c), c, np.nan)
        bias = c * bound.multiplier
        columns = {"c": c, "gap_in_sd": c * sd, "bias": bias}
        columns |= {"lower": bound.estimate - bias, "upper": bound.estimate + bias}
        for name, side in (("ci_lower", -1), ("ci_upper", 1)):
            columns[name] = np.array([bound.limit(value, side) for value in c])
        for name in ("lower", "upper", "ci_lower", "ci_upper"):
            # A limit that was solved to be zero should print as zero.
            columns[name][np.abs(columns[name]) < 1e-9 * abs(bound.estimate)] = 0.0
        return pd.DataFrame(columns)


def efficiency_table(
    parts: Mapping[str, tuple[float, float]], reference: float, n: int
) -> pd.DataFrame:
    """Lay out (variance, noise) by name, beside the homoskedastic estimate's variance."""
    table = pd.DataFrame(list(parts.values()), list(parts), ["variance", "noise"])
    table["rest"] = table["variance"] - table["noise"]
    table["equivalent_rows"] = n * (reference / table["variance"])
    return table


def scan_table(scans: Mapping[str, Scan]) -> pd.DataFrame:
    """Lay out several tests by name."""
    rows = [(len(s.statistics), s.strongest, s.statistic, s.pvalue) for s in scans.values()]
    return pd.DataFrame(rows, list(scans), ["directions", "strongest", "statistic", "pvalue"])


def _read_c(c: float | Iterable[float] | None) -> Floats:
    try:
        values = np.array([] if c is None else list(c) if np.iterable(c) else [c], dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if isinstance(c, str) or values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise OptionError(f"c is {c!r}. Give a number of zero or more, or a list of them.")
    return values
