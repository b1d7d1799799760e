"""Whose effect a result is."""

from contbal._typing import Floats
from contbal.results.base import Results


class Population(Results):
    """Whose effect a result is."""

    def _population_weights(self) -> Floats:
        """Return each row's smooth stratum weight g(x), on any scale, without sampling weights."""
        raise NotImplementedError

    def _variance_weights(self) -> Floats:
        """Return each row's weight in the weight-implied outcome variance, such as ω·v²."""
        return self._population_weights()
