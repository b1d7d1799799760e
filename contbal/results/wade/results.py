"""The result of `wade(...).fit()`."""

from dataclasses import dataclass

from contbal.estimands import ESTIMANDS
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
