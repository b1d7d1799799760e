"""What the results of `by_dose` and `dose_response` share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from contbal.results.coefficients import Coefficients
from contbal.results.specification import Specification


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AlongDose(Coefficients):
    """Base of the estimates that follow the dose from low to high."""

    _model: Specification
    _fit: Any

    @property
    def model(self) -> Specification:
        """The model that was fitted."""
        return self._model._naming(self._names)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.nobs

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "robust" or "cluster"."""
        return "cluster" if self._fit.sample.clusters else "robust"

    def _bands(self, alpha: float) -> pd.DataFrame:
        """Return each estimate and both pairs of limits, or NaN if it is unreliable."""
        parts = [self.params, self.conf_int(alpha), self.simultaneous_conf_int(alpha)]
        return pd.concat(parts, axis=1).mul(np.where(self._testable, 1, np.nan), axis=0)
