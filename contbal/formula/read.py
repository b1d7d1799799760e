"""The two doors: a formula with a table, or arrays."""

from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import DataError, FormulaError
from contbal.formula.namespace import Namespace
from contbal.formula.sample import Sample
from contbal.formula.source import Source, design, used


def read_formula(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    namespace: Namespace,
    arms: bool = False,
) -> tuple[Sample, Source]:
    """Read `outcome ~ treatment | controls` from a table."""
    if formula.count("|") != 1 or formula.count("~") != 1:
        raise FormulaError("write the formula as 'outcome ~ treatment | controls'.")
    frame = pd.DataFrame(data)
    y, d, x = (part.strip() for part in formula.replace("|", "~").split("~"))
    if x == ".":
        taken = {y, d, *(v for v in (weights, cluster) if isinstance(v, str))}
        x = " + ".join(name for name in frame if name not in taken)
    scope = {"np": np, "C": lambda v: v, **namespace, **dict(frame.items())}
    sample, _ = read_arrays(
        eval(y, scope).rename(y),
        eval(d, scope).rename(d),
        design(x, frame, namespace).set_axis(frame.index),
        weights=frame[weights] if isinstance(weights, str) else weights,
        cluster=frame[cluster] if isinstance(cluster, str) else cluster,
        missing=missing,
        arms=arms,
    )
    return Sample(**{**vars(sample), "formula": formula}), Source(
        frame=frame.iloc[sample.rows].copy(),
        control_variables=used(x, frame),
        outcome_variables=used(y, frame),
        treatment_variables=used(d, frame),
        rows=sample.rows,
        n_given=len(frame),
    )


def read_arrays(
    outcome: Any,
    treatment: Any,
    controls: Any = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    arms: bool = False,
) -> tuple[Sample, Source]:
    """Read an outcome, a treatment and controls from arrays."""
    y_name, d_name = getattr(outcome, "name", None) or "y", getattr(treatment, "name", None) or "d"
    y, levels = np.asarray(outcome, float), ()
    if arms:
        codes, found = pd.factorize(pd.Series(treatment), sort=True)
        treatment, levels = np.where(codes < 0, np.nan, codes), tuple(map(str, found))
    d = np.asarray(treatment, float)
    x = np.empty((len(y), 0)) if controls is None else np.asarray(controls, float)
    x = x[:, None] if x.ndim == 1 else x
    names = tuple(map(str, getattr(controls, "columns", [f"x{j + 1}" for j in range(x.shape[1])])))
    table = np.column_stack([y, d, x])
    rows = np.flatnonzero(np.isfinite(table).all(axis=1))
    if missing == "raise" and len(rows) < len(y):
        raise DataError("the data have missing values.")
    w = None if weights is None else np.asarray(weights, float)[rows]
    sample = Sample(
        outcome=y[rows],
        treatment=d[rows],
        controls=np.asfortranarray(x[rows]),
        outcome_name=str(y_name),
        treatment_name=str(d_name),
        control_names=names,
        control_terms=names,
        rows=rows,
        n_given=len(y),
        weights=None if w is None else w / w.mean(),
        weights_name=None if w is None else getattr(weights, "name", "weights"),
        clusters=None if cluster is None else pd.factorize(np.asarray(cluster)[rows])[0],
        cluster_name=None if cluster is None else getattr(cluster, "name", "cluster"),
        arms=levels,
        dropped=(("missing values", len(y) - len(rows)),) if len(rows) < len(y) else (),
    )
    index = outcome.index[rows] if isinstance(outcome, pd.Series) else rows
    return sample, Source(
        frame=pd.DataFrame(table[rows], index, [y_name, d_name, *names]),
        control_variables=names,
        outcome_variables=(y_name,),
        treatment_variables=(d_name,),
        rows=rows,
        n_given=len(y),
    )
