"""The nuisance regressions under fixed effects.

A mean is a function of the raw controls, fitted by the within loss. The effects are then added
to its predictions, so that later stages see demeaned residuals and need know nothing of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from contbal._parallel import cached_property
from contbal._typing import Floats
from contbal.effects import Absorber, Effects
from contbal.learners.task import Fit, Kind
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.regressions import Net, Regressions
from contbal.nuisance.values import Nuisance

# The variable that each mean predicts.
_MEANS = {"treatment_mean": "treatment", "outcome_mean": "outcome", "response": "outcome"}
_ADAPTIVE = "adaptive_"
# A row that is nearly alone in its level says little of its noise, and is scaled no further.
_LEAST_FREEDOM = 0.05


class WithinRegressions(Regressions):
    """One fold's regressions. The training rows are demeaned among themselves."""

    @classmethod
    def completed(cls, plan: Plan, nuisance: Nuisance) -> Nuisance:
        """Add the effects, which the whole sample's residuals give, to each mean."""
        nuisance = super().completed(plan, nuisance)
        sample, predictions = plan.sample, dict(nuisance.predictions)
        for name, values in nuisance.predictions.items():
            if variable := _MEANS.get(name.removeprefix(_ADAPTIVE)):
                target = getattr(sample, variable)
                precision = 1 / nuisance["adaptive_variance"] if name.startswith(_ADAPTIVE) else 1.0
                predictions[name] = target - sample.within(target - values, precision)
        return replace(nuisance, predictions=predictions)

    def __getitem__(self, regression: str) -> Fit:
        variable = _MEANS.get(regression.removeprefix(_ADAPTIVE))
        if variable and regression in self.plan.supplied and regression not in self._fits:
            given, target = super().__getitem__(regression), getattr(self, variable)
            self._fits[regression] = _with_effects(given, target, self._unweighted)
        return super().__getitem__(regression)

    def regress(self, nuisance: str, target: Floats, *, kind: Kind = "mean", **options: Any) -> Fit:
        """Fit a mean by the within loss, and anything else as usual."""
        if kind != "mean" or nuisance not in _MEANS:
            return super().regress(nuisance, target, kind=kind, **options)
        absorb = self._absorber(options.get("weights"))
        fit = super().regress(nuisance, absorb(target), absorb=absorb, **options)
        return _with_effects(fit, target, absorb)

    def is_binary(self, values: Floats) -> bool:
        """Treat no variable as a probability, since effects are removed on a linear scale."""
        return False

    def within(self, values: Floats, weights: Floats | None) -> Floats:
        """Demean variables under `weights` and the sampling weights."""
        return self._absorber(weights)(values)

    def _noise_about(self, net: Net, weights: Floats | None) -> Floats:
        # Demeaning shrinks a heavy row's residual most, which would earn it still more weight.
        absorb = self._absorber(weights)
        return absorb(self._residual(net)) / np.sqrt(np.maximum(absorb.freedom, _LEAST_FREEDOM))

    def _absorber(self, weights: Floats | None) -> Absorber:
        if weights is None:
            return self._unweighted
        return Absorber(self._effects, self.with_sampling(weights))

    @cached_property
    def _unweighted(self) -> Absorber:
        return Absorber(self._effects, self.weights)

    @cached_property
    def _effects(self) -> Effects:
        return self.plan.sample.effects.among(self.rows.train)


def _with_effects(fit: Fit, target: Floats, absorb: Absorber) -> Fit:
    return Fit(fit.test, lambda: target - absorb(target - fit.train), fit.members)
