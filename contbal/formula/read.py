"""The door for a formula and a table."""

from typing import Any

import numpy as np

from contbal._typing import Bools, Ints
from contbal.exceptions import FormulaError, check_choice
from contbal.formula.alignment import Rows
from contbal.formula.assemble import assemble
from contbal.formula.codes import warn_of_codes
from contbal.formula.factors import Factor
from contbal.formula.missing import POLICIES
from contbal.formula.namespace import Namespace
from contbal.formula.options import read_column, read_groups
from contbal.formula.roles import read_weights
from contbal.formula.sample import Sample
from contbal.formula.scope import Scope
from contbal.formula.source import Source
from contbal.formula.syntax import listing, panel_call, shorten, split_formula
from contbal.formula.table import Table, as_frame
from contbal.formula.terms import term_name
from contbal.formula.variable import Variable, columns_of


def read_formula(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    missing: str = "drop",
    namespace: Namespace,
    arms: bool = False,
) -> tuple[Sample, Source]:
    """Read `outcome ~ treatment | controls` from a table.

    Parameters
    ----------
    formula : str
        It is run as code, on the columns of `data` and then the variables of `namespace`.
    data : DataFrame, Polars frame, Arrow table or dict of columns
    weights, cluster, absorb : str or array_like, optional
        A column's name, or a value for each row of `data`. The last two may be lists of these.
    missing : {"drop", "raise", "indicate"}
    namespace : mapping
        From `caller_namespace`. Nothing that is returned refers to it.
    arms : bool
        Whether to read the treatment as categories rather than as a dose.

    Returns
    -------
    sample : Sample
    source : Source

    Examples
    --------
    >>> data = {"y": [1.0, 4, 2, 5], "d": [0.0, 2, 1, 4], "g": ["a", "b", "b", "a"]}
    >>> sample, source = read_formula("y ~ d | C(g)", data, namespace={})
    >>> sample.control_names, source.control_variables
    (('C(g)[T.b]',), ('g',))
    """
    check_choice(missing, POLICIES, "choice for missing values")
    parts = split_formula(formula)
    frame, labelled = as_frame(data)
    table = Table(frame, Rows.all_of(frame.index, labelled))
    table.warn_if_shifted()
    # The variables may be copies of their columns, so they are freed before the snapshot is made.
    sample, variables = _read(
        formula, parts, Scope(table, namespace), weights, cluster, absorb, missing, arms
    )
    snapshot = frame.copy() if sample.n == len(frame) else frame.take(sample.rows)
    for name, column in table.borrowed.items():
        snapshot[name] = column.array.take(sample.rows)
    # pandas shares an index between copies, and the index may be a view of the caller's array.
    rows = Rows(frame.index.copy(deep=True), sample.rows, labelled)
    snapshot.index = rows.index
    return sample, Source(frame=snapshot, rows=rows, **variables)


def _read(
    formula: str,
    parts: tuple[str, str, str],
    scope: Scope,
    weights: Any,
    cluster: Any,
    absorb: Any,
    missing: str,
    arms: bool,
) -> tuple[Sample, dict[str, Any]]:
    table = scope.table
    factors = [_only_factor(parts, role, scope) for role in ("outcome", "treatment")]
    outcome, treatment = map(scope.variable, factors)
    sampling = [] if weights is None else [read_column(weights, "weights", table, read_weights)]
    clusters, effects = read_groups(cluster, "cluster", table), read_groups(absorb, "absorb", table)
    options = [*sampling, *clusters, *effects]
    taken = set(columns_of([outcome, treatment, *options]))
    terms = scope.terms(parts[2], dot=[name for name in table.counts if name not in taken])
    factors += [factor for term in terms for factor in term]
    factor_of = {scope.variable(factor): factor for factor in factors}
    products = [tuple(map(scope.variable, term)) for term in terms]
    controls = [variable for product in products for variable in product]
    _refuse_overlap(outcome, treatment, controls)

    def relearn(variable: Variable, keep: Bools) -> Variable:
        return scope.variable(factor_of[variable], keep) if variable in factor_of else variable

    notes = []
    if table.borrowed:
        notes.append(f"Taken from your variables, not from the data: {listing(table.borrowed)}.")
    sample = assemble(
        outcome,
        treatment,
        products,
        weights=next(iter(sampling), None),
        clusters=clusters,
        absorb=effects,
        index=table.frame.index,
        missing=missing,
        arms=arms,
        formula=" ".join(line.strip() for line in formula.strip().splitlines()),
        notes=notes,
        relearn=relearn,
    )
    for variable in (outcome,) if arms else (outcome, treatment):
        _warn_of_hidden_codes(variable, table, sample.rows)
    return sample, {
        "outcome_variables": outcome.columns,
        "treatment_variables": treatment.columns,
        "control_variables": columns_of(controls),
        "option_variables": columns_of(v for v in options if v.name == ":".join(v.columns)),
    }


def _warn_of_hidden_codes(variable: Variable, table: Table, rows: Ints) -> None:
    """Look for codes in the columns behind an expression, which its logarithm would disguise."""
    if variable.columns == (variable.name,):
        return
    for name in variable.columns:
        if (column := table.column(name)).dtype.kind in "fiu":
            values = column.to_numpy(float, na_value=np.nan)[rows]
            if (values := values[np.isfinite(values)]).size:
                warn_of_codes(name, values, short=False, handled=variable.name)


def _only_factor(parts: tuple[str, str, str], role: str, scope: Scope) -> Factor:
    """Read the outcome or the treatment, which is one term."""
    text = parts[role == "treatment"]
    terms = scope.terms(text)
    if not terms:
        raise FormulaError(f"the {role} must be a column or an expression, not {shorten(text)}.")
    if len(terms) > 1:
        first, *rest = map(term_name, terms)
        advice = "Fit one model for each."
        if role == "treatment":
            advice = (
                f"If {first!r} is the treatment, move {listing(rest)} after the '|', where the "
                "controls go. If the part after it holds fixed effects, as in fixest, write "
                f"{panel_call(parts[0], first, ' + '.join(rest), parts[2])}."
            )
        raise FormulaError(
            f"a model has one {role}, but {shorten(text)} gives {len(terms):,}. {advice} "
            f"For arithmetic, write {shorten(f'I({text})')}."
        )
    if len(term := terms[0]) == 1:
        return term[0]
    if any(scope.variable(factor).levels is not None for factor in term):
        raise FormulaError(
            f"the {role} {shorten(text)} crosses categories, which makes several columns. "
            "Make one column that holds the combination."
        )
    return Factor(term_name(term), False, " * ".join(f"({factor.code})" for factor in term))


def _refuse_overlap(outcome: Variable, treatment: Variable, controls: list[Variable]) -> None:
    """Refuse a variable that the others' columns would give away.

    Sharing some columns is ordinary, as in I(y - baseline) ~ d | baseline.
    """
    columns = set(columns_of(controls))
    for role, variable in ("outcome", outcome), ("treatment", treatment):
        own = set(variable.columns)
        if own and own <= columns:
            culprits = dict.fromkeys(v.name for v in controls if own.intersection(v.columns))
            raise FormulaError(
                f"the {role} {variable.name!r} is among the controls, through {listing(culprits)}. "
                f"Remove that: controls must be settled before the treatment, and the learner "
                f"finds curvature and interactions itself. For a lag or a group mean of the "
                f"{role}, make a column of it first."
            )
    if outcome.columns and set(outcome.columns) <= set(treatment.columns):
        raise FormulaError(
            f"the treatment {treatment.name!r} is computed from the outcome {outcome.name!r}. "
            "Change one of them or, for a lag, make a column of it first."
        )
