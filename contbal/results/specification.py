"""What a result remembers of its model."""

import os
from copy import copy
from itertools import combinations
from types import SimpleNamespace
from typing import Any

from contbal.formula import Sample, Source


class Specification:
    """The data and names of a model. Every model is one, and so is a loaded result's `model`."""

    def __init__(self, sample: Sample, source: Source) -> None:
        self._sample, self._source = sample, source

    @property
    def endog_names(self) -> str:
        """The outcome's name."""
        return self._sample.outcome_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates: the treatment, or each contrast between its arms."""
        if arms := self._sample.arms:
            return [f"{later} - {earlier}" for earlier, later in combinations(arms, 2)]
        return [self._sample.treatment_name]

    @property
    def control_names(self) -> list[str]:
        """The names of the control columns."""
        return list(self._sample.control_names)

    @property
    def formula(self) -> str | None:
        """The formula, unless the model was built from arrays."""
        return self._sample.formula

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.n

    def _naming(self, names: list[str]) -> "Specification":
        """Return a copy that holds the names of some estimates where statsmodels' tables look."""
        model: Any = copy(self)
        model.data = SimpleNamespace(param_names=names)
        return model

    def _save(self, path: "str | os.PathLike[str]", fit: object) -> None:
        from contbal import storage

        storage.write(path, self._sample, self._source, fit)

    def __repr__(self) -> str:
        what = self.formula or f"{self.endog_names} ~ {self._sample.treatment_name} | ..."
        return f"<{type(self).__name__}: {what}, {self.nobs:,} rows>"
