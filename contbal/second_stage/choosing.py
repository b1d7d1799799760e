"""Put a split's basis together: the search's shapes, the means' own terms, and the controls."""

from contbal._typing import Floats
from contbal.learners.basis import Basis, Lines
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.second_stage.lines import search_past_lines
from contbal.second_stage.own_terms import LinearModel, own_terms
from contbal.second_stage.projector import Projector
from contbal.second_stage.sparing import sparing


def chosen_basis(
    stage: Projector,
    residuals: Residuals,
    model: LinearModel,
    lines: Lines | None,
    weights: Floats,
    seed: int,
    further: list[Axis],
) -> Basis:
    """Return the functions to project out. A second pass adds finer ones to those of the first."""
    if (found := stage.found) is None:
        shapes = search_past_lines(stage, lines, residuals, weights, seed, further)
        found = own_terms(stage, with_lines(shapes, lines), model, lines, weights, seed) | shapes
    return with_lines(
        sparing(stage, found | stage.finer, model.dose_residuals, weights, seed), lines
    )


def with_lines(basis: Basis, lines: Lines | None) -> Basis:
    """Add the `lines` to a basis, unless it is empty.

    The first stage took the basis's shapes for noise that both means share, so the errors of its
    slopes are alike. They become a bias once the shapes are gone, and no test sees that beforehand.
    """
    return {lines: lines.size} | basis if basis and lines else basis
