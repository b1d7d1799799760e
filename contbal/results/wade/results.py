"""The result of `wade(...).fit()`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from contbal.diagnostics.held_out import held_out_fit
from contbal.estimands import ESTIMANDS
from contbal.nuisance.crossfit import mean_shares
from contbal.nuisance.values import Nuisance
from contbal.results.sensitivity.methods import Sensitivity
from contbal.results.subgroups.methods import Subgroups
from contbal.results.wade.precision import Precision
from contbal.results.wade.rows import RowDiagnostics
from contbal.results.wade.weighting import Weighting
from contbal.scores import Score


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WADEResults(RowDiagnostics, Precision, Weighting, Subgroups, Sensitivity):
    """A fitted weighted average derivative effect.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> fit = cb.wade("y ~ d | .", data).fit("general", repeats=1)
    >>> fit.nobs, list(fit.params.index)
    (500, ['d'])
    """

    def nuisance_fit(self) -> pd.DataFrame:
        """Return how well each nuisance predicts rows that it did not see, averaged over splits.

        Returns
        -------
        DataFrame
            By nuisance: its `learner`, `rmse`, `r2`, and a column for the weight of each member
            of the default stack. For the slope, `r2` is the share of the partially linear
            residual that a varying slope explains.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).nuisance_fit().index)
        ['treatment_mean', 'outcome_mean']
        """
        weighted = self.estimand == "general"
        fits = [held_out_fit(self._sample, split, weighted=weighted) for split in self._nuisances]
        rows = {}
        for name in fits[0]:
            rmse, r2 = np.mean([fit[name] for fit in fits], axis=0)
            shares = mean_shares([split.members.get(name, {}) for split in self._nuisances])
            rows[name] = {
                "learner": self._settings.learners[name],
                "rmse": rmse,
                "r2": r2,
                **shares,
            }
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="nuisance"))

    def _held_out_fit(self) -> pd.DataFrame:
        return self.nuisance_fit()

    def _score(self, nuisance: Nuisance) -> Score:
        return ESTIMANDS[self.estimand].score(self._sample, nuisance)

    @property
    def _title(self) -> str:
        return "Weighted average derivative effect"

    @property
    def _label(self) -> str:
        return ESTIMANDS[self.estimand].label

    @property
    def _description(self) -> str:
        return ESTIMANDS[self.estimand].description

    @property
    def _stratum_weight(self) -> str:
        return ESTIMANDS[self.estimand].stratum_weight
