"""Named estimates with a covariance, read and tested as in statsmodels."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha, is_whole
from contbal._typing import Bools, Floats, Seed
from contbal.diagnostics import joint
from contbal.exceptions import OptionError
from contbal.formula.memory import check_count
from contbal.formula.restrictions import describe_restriction, read_restrictions
from contbal.inference import Estimate
from contbal.report.entries import About, Estimates
from contbal.results import frames

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


_FEWEST_DRAWS_IN_TAIL = 10
_MOST_DRAWS = 10**8


class Coefficients:
    """Base of everything that holds estimates. A subclass supplies the private properties.

    It also has a `model`, and the `_fit` that is saved with it.
    """

    @property
    def _estimate(self) -> Estimate:
        raise NotImplementedError

    @property
    def _names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._names)

    @property
    def _testable(self) -> Bools:
        """For each estimate, whether it may have a p-value."""
        raise NotImplementedError

    @property
    def _cautions(self) -> list[list[str]]:
        """For each estimate, the sentences that every table prints as its footnotes."""
        raise NotImplementedError

    @property
    def _about(self) -> About:
        raise NotImplementedError

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._estimate.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._estimate.se)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for zero; NaN where the denominator is not clearly positive."""
        return self._series(self._estimate.pvalues(self._testable))

    @property
    def use_t(self) -> bool:
        """Whether inference uses the t distribution, as it does with clusters."""
        return self._estimate.df is not None

    @property
    def df_resid(self) -> float:
        """The t distribution's degrees: one less than the clusters, or else infinity."""
        return np.inf if self._estimate.df is None else self._estimate.df

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1 as in statsmodels.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).conf_int(0.1).shape
        (1, 2)
        """
        limits = self._estimate.interval(check_alpha(alpha))
        return pd.DataFrame({0: limits["lower"], 1: limits["upper"]}, self._index)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).cov_params())
        ['d']
        """
        return pd.DataFrame(self._estimate.cov, self._index, self._index, copy=True)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> "ContrastResults":
        """Test linear restrictions one by one, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, tuple or dict
            Equations in the names of `params`, such as ``"prize = -0.05"`` or
            ``"(c - a) = 2 * (b - a)"``; a matrix R for R·params = 0; a tuple (R, q) for
            R·params = q; or values by name. Names may hold spaces, and may be put in backticks.
        use_t : bool, optional
            Whether to use the t distribution. By default it is used with clusters.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `effect`, `sd`, `tvalue`, `pvalue`, `conf_int()` and `summary()`. The p-value is
            NaN if it rests on a denominator that is not clearly positive.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> bool(fit.t_test("d = 3").pvalue < 0.01)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = read_restrictions(r_matrix, self._names)
        labels = [
            describe_restriction(row, value, self._names)
            for row, value in zip(matrix, values, strict=True)
        ]
        estimate = self._restricted(matrix)
        effect, sd = matrix @ estimate.params, joint.restriction_errors(estimate, matrix)
        if not sd.all():
            raise OptionError(
                f"the left side of {labels[int(np.argmin(sd))]!r} has no variance, so there is "
                "nothing to test. Leave out restrictions whose terms cancel."
            )
        t = (effect - values) / sd
        if len(matrix) == 1:
            # These are the shapes that statsmodels gives a single restriction.
            t, sd = t[:, None], sd[:, None]
        if self._small_sample(use_t, "use_t"):
            test = ContrastResults(effect=effect, t=t, sd=sd, df_denom=self.df_resid)
        else:
            test = ContrastResults(effect=effect, statistic=t, sd=sd, distribution="norm")
        test.pvalue = np.squeeze(np.where(self._can_test(matrix), test.pvalue, np.nan))
        test.c_names = labels
        return test

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> "ContrastResults":
        """Test linear restrictions jointly, as in statsmodels.

        Restrictions that follow from the others don't count toward the degrees of freedom.

        Parameters
        ----------
        r_matrix : str, list of str, array_like, tuple or dict
            As in `t_test`.
        use_f : bool, optional
            Whether to use the F distribution rather than χ². By default it is used with clusters.
        scalar : bool, default True
            Whether the statistic is a number rather than a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With `statistic`, `pvalue` and `df_denom`; an F test adds `fvalue` and `df_num`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).wald_test("d = 1").distribution
        'chi2'
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = read_restrictions(r_matrix, self._names)
        chi2, rank = joint.wald(self._restricted(matrix), matrix, values)
        if np.isnan(chi2):
            raise OptionError(
                "the restrictions can't be tested jointly: they contradict each other, or there "
                "are more of them than the clusters can support. Test fewer."
            )
        if not rank:
            raise OptionError(
                "the hypothesis holds by construction, so there is nothing to test. Leave out "
                "restrictions whose terms cancel."
            )
        statistic = chi2 if scalar else np.array([[chi2]])
        if self._small_sample(use_f, "use_f"):
            test = ContrastResults(F=statistic / rank, df_num=rank, df_denom=self.df_resid)
        else:
            test = ContrastResults(statistic=statistic, df_denom=rank, distribution="chi2")
        if not self._can_test(matrix).all():
            test.pvalue = np.float64(np.nan)
        return test

    def simultaneous_conf_int(
        self, alpha: float = 0.05, *, draws: int = 100_000, rng: Seed = 0
    ) -> pd.DataFrame:
        """Return intervals that cover all the estimates at once, by a multiplier bootstrap.

        Each row, or each cluster, gets one normal multiplier. Time and memory don't grow with the
        rows. For a single estimate the interval is that of `conf_int`.

        Parameters
        ----------
        alpha : float, default 0.05
            The chance that any interval misses.
        draws : int, default 100000
            The number of bootstrap draws.
        rng : int or numpy.random.Generator, default 0
            Their seed.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).simultaneous_conf_int().shape
        (1, 2)
        """
        fewest = int(np.ceil(_FEWEST_DRAWS_IN_TAIL / check_alpha(alpha)))
        if not is_whole(draws, fewest):
            raise OptionError(
                f"draws is {draws!r}. At this alpha, give a whole number from {fewest:,} up."
            )
        check_count("draws", draws, most=_MOST_DRAWS, bytes_each=32)
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError):
            raise OptionError(
                f"rng is {rng!r}. Give a whole number, 0 or more, or a numpy.random.Generator."
            ) from None
        margin = joint.critical_value(self._estimate, alpha, draws, generator) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def save(self: Any, path: "str | os.PathLike[str]") -> None:
        """Write the result to a file that `contbal.load` reads. The file holds row-level data.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is whole.

        Examples
        --------
        See `contbal.load`.
        """
        self.model._save(path, self._fit)

    def _estimates(self, alpha: float) -> Estimates:
        return Estimates(
            frames.estimates(self._estimate, self._names, self._testable, alpha), self._cautions
        )

    def _restricted(self, matrix: Floats) -> Estimate:
        """Return the estimate with zeros for its blanks, none of which a restriction may use."""
        estimate = self._estimate
        if (blank := np.isnan(estimate.params) & matrix.any(axis=0)).any():
            raise OptionError(f"{self._names[blank.argmax()]!r} has no estimate. Test the others.")
        return Estimate(np.nan_to_num(estimate.params), np.nan_to_num(estimate.cov), estimate.df)

    def _if_possible(self, test: "Callable[[], ContrastResults]") -> "ContrastResults | None":
        # Too few clusters for a joint test are no reason to hide the estimates.
        with suppress(OptionError):
            return test()
        return None

    def _can_test(self, matrix: Floats) -> Bools:
        return np.count_nonzero(matrix[:, ~self._testable], axis=1) == 0

    def _small_sample(self, asked: bool | None, option: str) -> bool:
        if not (asked is None or isinstance(asked, bool | np.bool_)):
            raise OptionError(f"{option} is {asked!r}. Give True or False, or leave it out.")
        if asked and not self.use_t:
            raise OptionError(
                f"{option}=True needs degrees of freedom, and without clusters inference is "
                "asymptotic. Leave it out."
            )
        return self.use_t if asked is None else bool(asked)

    def _in_brief(self, estimand: str) -> str:
        pairs = zip(self._names, self._estimate.params, self._estimate.se, strict=True)
        estimates = ", ".join(f"{name}: {value:.4g} ({se:.3g})" for name, value, se in pairs)
        return f"<{type(self).__name__} {estimand!r}: {estimates}. See .summary()>"

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, self._index, copy=True)
