"""From variables to a Sample: the steps that formulas and arrays share."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from contbal._typing import Bools
from contbal.exceptions import DataError
from contbal.formula import checks, groups, roles
from contbal.formula.codes import warn_of_codes
from contbal.formula.dependence import warn_of_dependence
from contbal.formula.design import Design, Product, build_design
from contbal.formula.missing import choose_rows, indicate, refuse_infinite
from contbal.formula.sample import Sample
from contbal.formula.syntax import listing
from contbal.formula.variable import Variable


def assemble(
    outcome: Variable,
    treatment: Variable,
    terms: Sequence[Product],
    *,
    weights: Variable | None,
    clusters: Sequence[Variable],
    absorb: Sequence[Variable],
    index: pd.Index,
    missing: str,
    arms: bool,
    formula: str | None = None,
    notes: Sequence[str] = (),
    relearn: Callable[[Variable, Bools], Variable] = lambda variable, keep: variable,
) -> Sample:
    """Drop incomplete rows, code every variable as numbers, and check the result.

    The variables have a value for each label in `index`. `relearn` recomputes one whose mean,
    scale or knots depend on which rows are kept.
    """
    needed = [v for v in (outcome, treatment, weights, *clusters, *absorb) if v is not None]
    controls = list(dict.fromkeys(variable for term in terms for variable in term))
    keep, dropped = choose_rows(needed, controls, weights, missing)
    if absorb:
        keep, singletons = groups.drop_singletons(absorb, keep)
        dropped = (*dropped, *singletons)
    rows = np.flatnonzero(keep)
    labels = index[rows] if dropped else index
    used: dict[Variable, Variable] = {}
    for variable in dict.fromkeys([*needed, *controls]):
        used[variable] = (relearn(variable, keep) if dropped else variable).take(rows)
        refuse_infinite(used[variable], labels)
    notes = [*notes, *(note for variable in used.values() for note in variable.notes)]

    y, outcome_notes = roles.as_amount(used[outcome], "outcome")
    notes += outcome_notes
    levels: tuple[str, ...] = ()
    if arms:
        d, levels = roles.as_arms(used[treatment])
        checks.warn_of_spellings(used[treatment])
    else:
        d, treatment_notes = roles.as_amount(used[treatment], "treatment")
        notes += treatment_notes
    y_name, d_name = _shown(outcome), _shown(treatment)
    for name, values in (y_name, y), (d_name, d):
        checks.check_scale(name, values.min(), values.max())
        if not (arms and values is d):
            warn_of_codes(name, values, short=True)
    if np.array_equal(y, d):
        raise DataError(
            f"the outcome {y_name!r} and the treatment {d_name!r} are the same in every row. "
            "Check which columns were chosen."
        )
    checks.warn_of_total(y, d)

    terms = [tuple(used[variable] for variable in term) for term in terms]
    design, control_notes = _controls(terms, len(rows), missing)
    notes += control_notes
    targets = {f"the outcome {y_name!r}": y, f"the treatment {d_name!r}": d}
    checks.check_not_determined(targets, design)
    of_groups, group_notes = groups.sample_fields(
        [used[v] for v in clusters], [used[v] for v in absorb], d
    )
    notes += group_notes
    checks.warn_of_identifiers([used[variable] for variable in controls], clusters, absorb)
    sample = Sample(
        outcome=y,
        treatment=d,
        controls=design.values,
        outcome_name=y_name,
        treatment_name=d_name,
        control_names=design.names,
        control_terms=design.terms,
        rows=rows,
        n_given=len(index),
        formula=formula,
        weights=None if weights is None else roles.unit_mean(used[weights]),
        weights_name=None if weights is None else weights.name,
        arms=levels,
        dropped=dropped,
        notes=tuple(dict.fromkeys(notes)),
        **of_groups,
    )
    if absorb:
        sample = replace(sample, notes=(*sample.notes, *groups.check_effects(sample)))
    warn_of_dependence(sample)
    return sample


def _controls(terms: list[Product], n_rows: int, missing: str) -> tuple[Design, list[str]]:
    """Build the matrix of controls, with notes on what was done to them."""
    variables = dict.fromkeys(variable for term in terms for variable in term)
    notes: list[str] = []
    if missing == "indicate":
        terms, notes = indicate(terms)
    design, constants, copies = checks.drop_redundant(build_design(terms, n_rows))
    for variable in variables:
        checks.warn_of_spellings(variable)
        if variable.levels is not None and len(variable.levels) < 2:
            constants.append(variable.name)
    if text := [v.name for v in variables if v.kind == "text" and len(v.levels or ()) > 1]:
        notes.append(f"Text was read as categories: {listing(text)}.")
    if constants:
        notes.append(f"Constant controls were left out: {listing(constants)}.")
    if copies:
        notes.append(f"Duplicated controls were left out: {listing(copies)}.")
    return design, notes


def _shown(variable: Variable) -> str:
    """Name an outcome or a treatment: C(x) is just x."""
    for column in variable.columns:
        if variable.kind == "C" and variable.name.startswith((f"C({column})", f"C({column}, ")):
            return column
    return variable.name
