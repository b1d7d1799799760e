"""Named estimates with a covariance, read as in statsmodels."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from contbal._arguments import check_alpha
from contbal._typing import Bools
from contbal.inference import Estimate

UNTESTABLE = (
    "The denominator is not clearly positive, so the standard error and interval are unreliable "
    "and no stars are given."
)


class Coefficients:
    """Base of everything that holds estimates. A subclass supplies `_estimate` and `_names`."""

    @property
    def _estimate(self) -> Estimate:
        raise NotImplementedError

    @property
    def _names(self) -> list[str]:
        raise NotImplementedError

    @property
    def _testable(self) -> bool:
        """False where a denominator is not clearly positive, so that no table can show stars."""
        return True

    @property
    def _testable_each(self) -> Bools:
        """For each estimate, whether it may have a p-value."""
        return np.full(len(self._names), self._testable)

    @property
    def _cautions(self) -> list[str]:
        """Short sentences for a paper's reader, which every table prints as footnotes."""
        return [] if self._testable else [UNTESTABLE]

    @property
    def _cautions_each(self) -> list[list[str]]:
        """For each estimate, the cautions that concern it."""
        return [self._cautions] * len(self._names)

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
        pvalues = 2 * self._distribution.sf(np.abs(self.tvalues))
        return self._series(np.where(self._testable_each, pvalues, np.nan))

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
        margin = self._distribution.isf(check_alpha(alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).cov_params())
        ['d']
        """
        return pd.DataFrame(self._estimate.cov, self._names, self._names, copy=True)

    @property
    def _distribution(self) -> Any:
        return stats.t(self._estimate.df) if self.use_t else stats.norm

    def _in_brief(self, estimand: str) -> str:
        pairs = zip(self._names, self._estimate.params, self._estimate.se, strict=True)
        estimates = ", ".join(f"{name}: {value:.4g} ({se:.3g})" for name, value, se in pairs)
        return f"<{type(self).__name__} {estimand!r}: {estimates}. See .summary()>"

    def _series(self, values: Any) -> pd.Series:
        return pd.Series(values, self._names, copy=True)
