"""The door for arrays, Series and DataFrames."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Ints
from contbal.exceptions import DataError, check_choice
from contbal.formula.alignment import Rows, as_per_row, shared_index
from contbal.formula.assemble import assemble
from contbal.formula.groups import read_ids
from contbal.formula.kinds import read_variable
from contbal.formula.memory import check_size
from contbal.formula.missing import POLICIES
from contbal.formula.options import distinct, groupings, name_of, one_column
from contbal.formula.roles import read_weights
from contbal.formula.sample import Sample
from contbal.formula.source import Source
from contbal.formula.syntax import count
from contbal.formula.table import as_frame


def read_arrays(
    outcome: Any,
    treatment: Any,
    controls: Any = None,
    *,
    weights: Any = None,
    cluster: Any = None,
    absorb: Any = None,
    missing: str = "drop",
    arms: bool = False,
) -> tuple[Sample, Source]:
    """Read an outcome, a treatment and controls that are given separately.

    Parameters
    ----------
    outcome, treatment : array_like of shape (n,)
    controls : array_like of shape (n,) or (n, p), or a table, optional
    weights : array_like of shape (n,), optional
    cluster, absorb : array_like of shape (n,) or (n, q), or a list of arrays, optional
    missing : {"drop", "raise", "indicate"}
    arms : bool
        Whether to read the treatment as categories rather than as a dose.

    Returns
    -------
    sample : Sample
    source : Source

    Notes
    -----
    Rows are paired by position, so all pandas inputs must have the same index.

    Examples
    --------
    >>> sample, source = read_arrays([1.0, 4, 2], [0.0, 2, 1], [[1, 0], [3, 1], [4, 0]])
    >>> sample.outcome_name, sample.treatment_name, sample.control_names
    ('y', 'd', ('x1', 'x2'))
    """
    check_choice(missing, POLICIES, "choice for missing values")
    if isinstance(outcome, str):
        raise DataError(
            "the outcome must be an array here. For a formula, use cb.wade(formula, data), "
            "cb.gps or cb.overlap."
        )
    given = {"outcome": outcome, "treatment": treatment, "weights": weights}
    roles: dict[str, list[str]] = {"cluster": [], "absorb": []}
    for what, value in ("cluster", cluster), ("absorb", absorb):
        for j, ids in enumerate(groupings(value)):
            roles[what].append(role := what if j == 0 else f"{what} {j + 1}")
            given[role] = ids
    given = {k: v for k, v in given.items() if v is not None or k in ("outcome", "treatment")}
    vectors = {role: one_column(as_per_row(v, role), role) for role, v in given.items()}
    controls, columns = _control_columns(controls)
    inputs = vectors if controls is None else {**vectors, "controls": controls}
    n_given = len(vectors["outcome"])
    for role, values in inputs.items():
        if len(values) != n_given:
            transposed = values.ndim == 2 and values.shape[1] == n_given
            raise DataError(
                f"outcome has {count(n_given, 'row')}, but {role} has {len(values):,}. "
                + ("Transpose it with .T." if transposed else "Give one row for each observation.")
            )
    index = shared_index(inputs)
    labels = pd.RangeIndex(n_given) if index is None else index.copy(deep=True)

    named = {role: name_of(vectors[role]) or name_of(given[role]) for role in given}
    y_name, d_name = _names(named["outcome"], named["treatment"], columns)
    groups = {
        what: distinct([read_ids(vectors[role], named[role] or what) for role in of], what)
        for what, of in roles.items()
    }
    sample = assemble(
        read_variable(vectors["outcome"], y_name),
        read_variable(vectors["treatment"], d_name),
        [(read_variable(values, name),) for name, values in columns.items()],
        weights=None
        if weights is None
        else read_weights(vectors["weights"], named["weights"] or "weights"),
        clusters=groups["cluster"],
        absorb=groups["absorb"],
        index=labels,
        missing=missing,
        arms=arms,
    )
    rows = Rows(labels, sample.rows, labelled=index is not None)
    everything = {y_name: vectors["outcome"], d_name: vectors["treatment"], **columns}
    return sample, Source(
        frame=_snapshot(everything, sample.rows, rows.index),
        rows=rows,
        outcome_variables=(y_name,),
        treatment_variables=(d_name,),
        control_variables=tuple(columns),
    )


def _control_columns(controls: Any) -> tuple[Any, dict[str, Any]]:
    """Return the controls as one object, and their columns by name."""
    if controls is None:
        return None, {}
    if hasattr(controls, "toarray"):
        n_rows, n_columns = controls.shape
        check_size(n_rows, n_columns, "A sparse matrix has to be made dense; use fewer columns.")
        controls = controls.toarray()
    foreign_table = hasattr(controls, "to_pandas") and hasattr(controls, "columns")
    if foreign_table or isinstance(controls, Mapping):
        frame, labelled = as_frame(controls)
        columns = _control_columns(frame)[1]
        return (frame if labelled else np.empty((len(frame), 0))), columns
    if isinstance(controls, list | tuple) and any(isinstance(c, pd.Series) for c in controls):
        raise DataError("controls is a list of Series. Join them with pd.concat(..., axis=1).")
    name = name_of(controls)
    controls = as_per_row(controls, "controls")
    if controls.ndim == 1:
        return controls, {name or "x1": controls}
    if controls.ndim > 2:
        raise DataError(f"controls must have rows and columns, not the shape {controls.shape}.")
    names = [f"x{j + 1}" for j in range(controls.shape[1])]
    if not isinstance(controls, pd.DataFrame):
        return controls, dict(zip(names, _by_column(controls).T, strict=True))
    frame = as_frame(controls)[0]
    if not controls.columns.equals(pd.RangeIndex(len(names))):
        names = list(frame.columns)
    for name, times in Counter(names).items():
        if times > 1:
            raise DataError(f"controls has {times} columns named {name!r}. Rename or drop one.")
    return controls, dict(zip(names, (column for _, column in frame.items()), strict=True))


def _names(outcome: str | None, treatment: str | None, controls: dict[str, Any]) -> list[str]:
    """Name the outcome and the treatment apart from each other and from the controls."""
    if outcome == treatment:
        outcome = treatment = None
    names = []
    for name, role, letter in (outcome, "outcome", "y"), (treatment, "treatment", "d"):
        if name in controls:
            raise DataError(
                f"the {role} {name!r} is among the controls. Drop that column from them or, if it "
                "is another variable, rename it."
            )
        if name is None:
            name = letter
            while name in controls or name in (outcome, treatment):
                name = role if name == letter else name + "_"
        names.append(name)
    return names


def _by_column(matrix: np.ndarray) -> np.ndarray:
    """Store a large matrix of numbers by column, since each column is read several times."""
    if type(matrix) is not np.ndarray or matrix.dtype != float or matrix.flags.f_contiguous:
        return matrix
    copy = np.empty(matrix.shape, order="F")
    # NumPy's own conversion misses the cache, and is several times slower.
    for start in range(0, len(matrix), 2000):
        copy[start : start + 2000] = matrix[start : start + 2000]
    return copy


def _snapshot(columns: dict[str, Any], rows: Ints, index: pd.Index) -> pd.DataFrame:
    """Copy the rows used into a frame of their own."""
    if all(isinstance(v, np.ndarray) and v.dtype == float for v in columns.values()):
        block = np.empty((len(rows), len(columns)), order="F")
        for j, values in enumerate(columns.values()):
            block[:, j] = values if len(values) == len(rows) else values[rows]
        return pd.DataFrame(block, index, pd.Index(list(columns), dtype=object), copy=False)
    taken = {
        name: (values.array if isinstance(values, pd.Series) else values)[rows]
        for name, values in columns.items()
    }
    return pd.DataFrame(taken, copy=False).set_axis(index)
