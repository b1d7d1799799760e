"""The second stage of a μ that only the diagnostics need.

A shape that the first stage missed would pass for noise that varies with the controls.
"""

from contbal._typing import Floats
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis, Surface
from contbal.second_stage.projector import Projector

_COSINES_OF_DOSE = 8


def noise_left(stage: Projector, r: Floats, variance: Floats, seed: int) -> Floats:
    """Return Y − μ, less any shape that a search finds, and still as large as the noise."""
    sample = stage.sample
    # Without precision weights, the noisy rows would spread their noise to the quiet ones.
    weights, within = sample.row_weights / variance, sample.within(r, 1 / variance)
    if not (basis := stage.select(Residuals.alone(within), weights, seed, [])):
        return r
    # The first stage used the dose as a proxy for that shape.
    by_dose = Surface((Axis.of_values(sample.treatment),))
    basis[by_dose] = min(_COSINES_OF_DOSE, by_dose.size)
    return stage.project(basis, within[None], weights).rescaled[0]
