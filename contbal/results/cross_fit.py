"""What the cross-fitted results of `wade` and `overlap` share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha, check_number, is_whole
from contbal._labels import Labels, relabel_rows
from contbal._typing import Floats
from contbal.clusters import Clusters
from contbal.diagnostics import learners, rows, subgroups
from contbal.diagnostics.benchmarks import Refits, read_benchmarks
from contbal.diagnostics.sensitivity import analyse
from contbal.exceptions import OptionError
from contbal.fitting import CrossFit
from contbal.formula import caller_namespace
from contbal.report.entries import About
from contbal.report.settings import about_cross_fit
from contbal.results.base import Results
from contbal.results.sensitivity import SensitivityResults
from contbal.results.subgroups import GroupEffects, Projection

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Controls = str | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossFitResults(Results):
    """Base of the results of debiased machine learning."""

    _fit: CrossFit

    def splits(self) -> pd.DataFrame:
        """Return each split's own estimate, to show how much the random folds matter.

        Returns
        -------
        DataFrame
            By repeat and name: `estimate`, `std_error`, and `denominator_t`, the number of
            standard errors by which the denominator lies above zero.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> len(cb.wade("y ~ d | .", data).fit(repeats=3).splits())
        3
        """
        tables = [pd.DataFrame(columns, self._names) for columns in learners.splits(self._fit)]
        return pd.concat(dict(enumerate(tables)), names=["repeat", "name"])

    def predictions(self, *, repeat: int = 0) -> pd.DataFrame:
        """Return one split's out-of-fold predictions, in the form that `nuisance=` takes.

        Parameters
        ----------
        repeat : int, default 0
            Which split.

        Returns
        -------
        DataFrame
            A column for each nuisance, and the row's `fold`, on the index of the rows used. They
            give the split's estimate again, but not any widening of its standard error.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).predictions())
        ['treatment_mean', 'outcome_mean', 'fold']
        """
        if not (is_whole(repeat, 0) and repeat < len(self._fit.nuisances)):
            raise OptionError(
                f"there is no repeat {repeat!r}. Choose from 0 to {len(self._fit.nuisances) - 1}."
            )
        nuisance = self._fit.nuisances[repeat]
        return self._by_row(**nuisance.predictions, fold=nuisance.folds)

    def nuisance_fit(self) -> pd.DataFrame:
        """Return how well each nuisance predicts rows that it did not see, averaged over splits.

        Returns
        -------
        DataFrame
            By nuisance: its `learner`, `rmse`, `r2`, and a column for the weight of each member
            of the default stack. For the slope, `r2` is the share of the partially linear
            residual that a varying slope explains. An arm's mean and variance are judged on that
            arm's rows. The default learner enlarges the residuals of `predictions` to allow for
            its degrees of freedom. Here they have the size of the true residuals, which flatters
            it a little beside another learner.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).nuisance_fit().index)
        ['treatment_mean', 'outcome_mean']
        """
        found = learners.held_out_fit(self._fit)
        return pd.DataFrame(list(found.values()), pd.Index(list(found), name="nuisance"))

    def confounding_check(self) -> pd.DataFrame:
        """Measure the confounding that the learners have left in the observed controls.

        The check looks for functions of the controls that still predict both residuals, removes
        them from the first split, and sees how far the estimate moves. It says nothing of a
        confounder that is not among the controls: see `sensitivity`.

        Returns
        -------
        DataFrame
            A row for each estimate. `shift` is the move and `std_error` its own error, both in
            standard errors of the estimate. `functions` counts those that were removed. A shift
            beyond 1, and beyond twice its error, means that the estimate is biased.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("product").draw(2000)
        >>> fit = cb.wade("y ~ d | .", data).fit(learner="linear", repeats=1)
        >>> bool(fit.confounding_check()["shift"].abs().item() > 2)
        True
        """
        shift = learners.in_errors(self._fit, learners.confounding_left(self._fit))
        columns = {
            "shift": shift.change,
            "std_error": shift.std_error,
            "functions": shift.functions,
        }
        return pd.DataFrame(columns, self._names)

    def plot_confounding_check(self, *, labels: Labels = None, ax: "Axes | None" = None) -> "Axes":
        """Plot each shift of `confounding_check`, with two of its errors on either side.

        Parameters
        ----------
        labels : dict, optional
            The text to show for each variable's name.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_confounding_check()
        """
        from contbal.report.plots.dots import plot_confounding

        return plot_confounding(relabel_rows(self.confounding_check(), labels), ax)

    def by(self, groups: str, *, data: Any = None) -> GroupEffects:
        """Estimate the effect within each group, from the fitted scores and with no refit.

        Parameters
        ----------
        groups : str
            A column or an expression, such as ``"male"`` or ``"age > 50"``. It must be a function
            of the controls. Rows where it is missing are left out and counted.
        data : DataFrame, optional
            The data that were fitted, for columns that were added since or that a loaded result
            lacks.

        Returns
        -------
        GroupEffects

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> list(fit.by("x1 > 0.5").params.index)
        ['(x1 > 0.5)[False]', '(x1 > 0.5)[True]']
        """
        found = subgroups.by(self._fit, self._source.with_data(data), groups, caller_namespace())
        return GroupEffects(_whole=self, _fit=found)

    def project(self, moderators: str | Sequence[str], *, data: Any = None) -> Projection:
        """Fit the best linear approximation to the effect, from the scores and with no refit.

        Parameters
        ----------
        moderators : str or list of str
            A formula's right-hand side, such as ``"age + C(region)"``, or a list of terms. They
            must be functions of the controls. There is always an intercept. Rows where one is
            missing are left out and counted.
        data : DataFrame, optional
            As in `by`.

        Returns
        -------
        Projection

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> list(fit.project("x1 + x2").params.index)
        ['Intercept', 'x1', 'x2']
        """
        found = subgroups.project(
            self._fit, self._source.with_data(data), moderators, caller_namespace()
        )
        return Projection(_whole=self, _fit=found)

    def sensitivity(
        self,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        null: float = 0.0,
        alpha: float = 0.05,
        benchmark: str | Sequence[Controls] | Mapping[str, Controls] | None = None,
        learner: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> SensitivityResults:
        """Bound the effect if a confounder was omitted.

        The bias is at most ``|ρ|·√(cf_y·cf_d/(1−cf_d))·√(σ²ν²)``, by Chernozhukov, Cinelli, Newey,
        Sharma and Syrgkanis. Precision weights, and the tilt of three or more arms, are held fixed.

        Parameters
        ----------
        cf_y : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float, default 0.03
            Its share of the representer's variance. For "homoskedastic" that is the share of the
            treatment's residual variance that it explains.
        rho : float, default 1
            The correlation between the two errors that it causes. 1 is the worst case.
        null : float, default 0
            The effect that the robustness values refer to.
        alpha : float, default 0.05
            One minus the level of the interval, which is `conf_int` if there is no confounding.
        benchmark : str, list or dict, optional
            Controls whose strength is measured by fitting again without them, on the same folds
            and seed. Each entry of a list is one benchmark: a variable, which takes all its terms
            with it, or several, as ``"age + male"`` or a list. A dict gives them labels.
        learner : str, estimator or dict, optional
            The learner of the benchmarks; by default the fit's own. A result keeps only its
            learners' names, so this is needed after a fit with your own estimator or predictions.
        n_jobs, progress
            As in `fit`.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> bounds = fit.sensitivity(cf_y=0.05, cf_d=0.05).bounds
        >>> bool(0 < bounds.loc["d", "lower"] < fit.params["d"])
        True
        """
        share = "a share from 0 up to but not including 1, such as 0.03 for 3%"
        cf_y = check_number("cf_y", cf_y, lambda value: 0 <= value < 1, share)
        cf_d = check_number("cf_d", cf_d, lambda value: 0 <= value < 1, share)
        rho = check_number("rho", rho, lambda value: abs(value) <= 1, "a number from -1 to 1")
        null = check_number("null", null, lambda value: True, "a finite number")
        check_alpha(alpha)
        if benchmark is None and learner is not None:
            raise OptionError("`learner` only fits benchmarks. Name some with `benchmark`.")
        variables = self._source.control_variables
        left_out = {} if benchmark is None else read_benchmarks(self._sample, variables, benchmark)
        refits = Refits(self._fit.without_isolated, learner, n_jobs, progress)
        gains = {label: refits.gains(columns) for label, columns in left_out.items()}
        found = analyse(self._fit, gains, cf_y=cf_y, cf_d=cf_d, rho=rho, null=null, alpha=alpha)
        return SensitivityResults(_whole=self, _fit=found)

    @property
    def _about(self) -> About:
        return about_cross_fit(self._fit, self.cov_type)

    @property
    def _held_out(self) -> pd.DataFrame:
        return self.nuisance_fit()

    def _by_row(self, **columns: Any) -> pd.DataFrame:
        return pd.DataFrame(columns, self._source.index, copy=True)

    def _influence(self, treatment: dict[str, Any], names: Sequence[str]) -> pd.DataFrame:
        """Return each row's treatment, outcome and cluster, and its pulls under `names`."""
        columns = {**treatment, "outcome": self._sample.outcome}
        if self._sample.clusters:
            columns["cluster"] = self._cluster_ids()
        columns |= dict(zip(names, rows.influence(self._fit).T, strict=True))
        return pd.DataFrame(columns, self._source.index, copy=True)

    def _most_influential(
        self, table: pd.DataFrame, n: int, clusters: bool
    ) -> tuple[pd.DataFrame, Floats]:
        """Return the top of an `_influence` table, and the estimates without each of its units."""
        if not is_whole(n, 1):
            raise OptionError(f"n is {n!r}. Give a positive whole number.")
        if clusters and not self._sample.clusters:
            raise OptionError("this model has no clusters. Build it with `cluster=`.")
        units = self._sample.clusters if clusters else Clusters(self.nobs)
        top = rows.most_influential(self._fit, n, units)
        if clusters:
            first = np.unique(units.of_rows, return_index=True)[1][top.units]
            index = pd.Index(
                self._cluster_ids()[first], name=self._sample.cluster_name or "cluster"
            )
            table = pd.DataFrame(top.pulls, index, table.columns[-len(self._names) :])
            table.insert(0, "rows", top.sizes)
        else:
            table = table.iloc[top.units]
        return table.assign(variance_share=top.variance_share), top.without

    def _cluster_ids(self) -> Any:
        """Return each row's cluster, by the user's own label if it came from a column."""
        name, source = self._sample.cluster_name, self._source
        return (
            source.frame[name].array
            if name in source.option_variables
            else self._sample.cluster_codes
        )
