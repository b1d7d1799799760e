"""Refit μ on the whole sample by least squares, where the slope varies."""

from typing import cast

import numpy as np

from contbal._typing import Floats
from contbal.learners.basis import Basis, Sloped, Terms
from contbal.learners.kernels import Field
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis, Surface
from contbal.learners.terms import Curve, slope_problem
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Nuisance
from contbal.second_stage.projector import Projector, gain_of, undone_share
from contbal.second_stage.widening import Refit
from contbal.weighted import coefficient_of

_COSINES_PER_FOURTH_ROOT = 2
# The χ² by which held-out μ must beat one line. Errors in the noise bias the estimate in proportion
# to its root, and below this a refit adds more noise than it removes bias.
_LEAST_VARIATION = 25


def slope_varies(stage: Projector, means: Nuisance, seed: int) -> bool:
    """Tell whether μ clearly beats ρ + τv. If not, no error in the variances can bias τ."""
    sample, weights = stage.sample, stage.sample.row_weights / means["variance"]
    v, u = sample.treatment - means["treatment_mean"], sample.outcome - means["outcome_mean"]
    about_line, r = u - coefficient_of(u, v, weights) * v, sample.outcome - means["response"]
    # Counted on the rows that are searched, since the fits' errors shrink with those alone.
    return (gain_of(r, about_line, weights) - 1) * len(stage.rows(seed)) > _LEAST_VARIATION


def refit_response(
    stage: Projector, first: Nuisance, weights: Floats, basis: Basis, field: Field, seed: int
) -> Refit:
    """Return residuals that are as large as the noise."""
    sample, features = stage.sample, cast(Plan, stage.plan).dose_and_controls
    v, r = sample.treatment - first["treatment_mean"], sample.outcome - first["response"]
    dose = sample.treatment - np.average(sample.treatment, weights=weights)
    net = sample.outcome - coefficient_of(sample.outcome - first["outcome_mean"], v, weights) * dose
    net -= np.average(net, weights=weights)
    terms = Terms.chosen_for(features, net, weights, sample.clusters, stage.rows(seed), v)
    basis = {terms: terms.size, **basis}
    if any(isinstance(term, Curve) and term.column == 0 for term in terms.terms):
        # A spline's knots follow the rows, but its errors cost most at the rare far doses.
        by_dose = Surface((Axis.of_values(sample.treatment),))
        basis[by_dose] = min(int(_COSINES_PER_FOURTH_ROOT * sample.n**0.25), by_dose.size)

    def refitted() -> list[Floats]:
        left = stage.project(basis, np.array([r, net - r]), weights)
        undone = undone_share(left.residuals[0], left.residuals[1], weights)
        return [of[0] + undone * of[1] for of in (left.residuals, left.rescaled)]

    # A slope that bends in two controls at once, or along an index, is no sum of those terms.
    slopes, of_slopes = slope_problem(refitted()[0], v, weights)
    finer = stage.select(Residuals.alone(slopes), of_slopes, seed, [])
    for family, count in (finer | {field: field.size}).items():
        basis |= {Sloped(family, dose / v.std()): count, family: max(count, basis.get(family, 0))}
    return Refit(basis, weights, refitted()[1])
