"""Look for errors that both means share on a finer scale than any basis can follow.

Close neighbours have the same such errors and independent noise. So the mean product of a row's
dose residual with its neighbours' outcome residuals is the bias, less what fades over the distance.
"""

from dataclasses import dataclass

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.kernels import Kernel
from contbal.nuisance.values import Arms, Nuisance, arm_column
from contbal.second_stage.arms import arm_residuals
from contbal.second_stage.dose import dose_residuals
from contbal.second_stage.projector import Refined

# Only this share of a correction is made, so that its own noise can't reach the squared residuals.
STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Stands in for the second stage: it adds the neighbours' mean residual to each prediction."""

    sample: Sample
    metric: Kernel

    def of_dose(
        self, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
    ) -> Refined:
        """Correct ρ."""
        weights = self.sample.row_weights * precision
        local = self._means(
            dose_residuals(self.sample, nuisance, weights, slope)[0].second[0], weights
        )
        return _corrected(nuisance, {"outcome_mean": local})

    def of_arms(self, nuisance: Nuisance, seed: int) -> Refined:
        """Correct each arm's mean."""
        residuals, weights = arm_residuals(self.sample, Arms.read(self.sample, nuisance))
        names = (arm_column("response", arm) for arm in self.sample.arms)
        return _corrected(nuisance, dict.fromkeys(names, self._means(residuals.first, weights)))

    def _means(self, values: Floats, weights: Floats) -> Floats:
        """Average over neighbours in other units. The rows searched stand for all the rest."""
        rows, near = self.metric.neighbours
        units = self.sample.clusters.of_rows
        shares = weights[near] * (units[near] != units[rows, None])
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        means = np.zeros_like(values)
        means[rows] = np.sum(values[near] * shares, axis=1) * (len(units) / len(rows))
        return means


def _corrected(nuisance: Nuisance, corrections: dict[str, Floats]) -> Refined:
    new = {name: nuisance[name] + STEP * by for name, by in corrections.items()}
    return Refined(nuisance.replacing(new), {})
