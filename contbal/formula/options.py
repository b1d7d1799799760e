"""Read `weights`, `cluster` and `absorb`, given by the names of columns or as values."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import DataError, FormulaError
from contbal.formula.alignment import as_per_row
from contbal.formula.groups import combined, read_ids
from contbal.formula.table import Table, as_frame, tidy
from contbal.formula.variable import Variable


def read_column(
    value: Any, what: str, table: Table, read: Callable[[Any, str], Variable]
) -> Variable:
    """Read one column's name, or a value for each row of a table."""
    if _lists_columns(value, table):
        if len(value) > 1:
            raise DataError(f"{what}= takes one column, not {len(value)}. Combine them first.")
        value = value[0]
    if isinstance(value, str):
        if (name := table.find(value)) is None:
            raise FormulaError(f"there is no column {value!r} for {what}=.{table.advice(value)}")
        return replace(read(table.column(name), name), columns=(name,))
    values = one_column(table.rows.select(value, f"{what}="), f"{what}=")
    name = name_of(values) or name_of(value)
    if name is None or table.counts[name] != 1:
        return read(values, name or what)
    # 1 / data["p"] keeps the name "p". It uses that column, but must not pass for it.
    same = table.column(name).equals(pd.Series(values).set_axis(table.frame.index))
    return replace(read(values, name if same else f"computed from {name}"), columns=(name,))


def read_groups(value: Any, what: str, table: Table) -> list[Variable]:
    """Read any number of groupings, each a name, a combination such as "a:b", or ids."""
    if isinstance(value, str) and table.find(value) is None:
        value = [part.strip() for part in value.split("+")]
    elif isinstance(value, pd.Index) and len(value) < len(table.frame):
        value = list(value)
    entries = value if _lists_columns(value, table) else groupings(value)
    variables = []
    for entry in entries:
        parts = [entry]
        if isinstance(entry, str) and table.find(entry) is None:
            parts = [part.strip(" `") for part in re.split(r"[:^#]", entry)]
        read = [read_column(part, what, table, read_ids) for part in parts]
        variables.append(read[0] if len(read) == 1 else combined(read))
    return distinct(variables, what)


def groupings(value: Any) -> list[Any]:
    """Split ids that come as a table, a matrix or a list of arrays into one array for each."""
    if value is None or (isinstance(value, list | tuple) and not value):
        return []
    if isinstance(value, dict) or (
        hasattr(value, "columns") and not isinstance(value, pd.DataFrame)
    ):
        frame, labelled = as_frame(value)
        return [column if labelled else column.to_numpy() for _, column in frame.items()]
    if isinstance(value, pd.DataFrame):
        return [column for _, column in value.items()]
    if isinstance(value, list | tuple) and np.ndim(value[0]) == 1 and len(value) < len(value[0]):
        return list(value)
    if not isinstance(value, str) and (values := as_per_row(value, "the ids")).ndim == 2:
        return list(values.T)
    return [value]


def distinct(variables: list[Variable], what: str) -> list[Variable]:
    """Give a number to each grouping that has no name, and keep a named one once."""
    if len(variables) > 1:
        variables = [
            replace(variable, name=f"{what} {j}")
            if variable.name == what and not variable.columns
            else variable
            for j, variable in enumerate(variables, start=1)
        ]
    named: dict[str, Variable] = {}
    for variable in variables:
        if not np.array_equal(named.setdefault(variable.name, variable).values, variable.values):
            raise DataError(
                f"{what}= has two different columns named {variable.name!r}. Rename one."
            )
    if what == "cluster" and len(named) > 2:
        raise DataError(
            f"cluster= takes one or two columns, not {len(named)}. Where one is nested in another, "
            "name only the coarser."
        )
    return list(named.values())


def one_column(values: Any, what: str) -> Any:
    """Return per-row values in one dimension."""
    if values.ndim == 1:
        return values
    if values.shape[1:] != (1,):
        raise DataError(f"{what} must be one column, but it has the shape {values.shape}.")
    return values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]


def name_of(values: Any) -> str | None:
    """Return the name of a Series, if it has one in words."""
    name = getattr(values, "name", None)
    return tidy(name) or None if isinstance(name, str) else None


def _lists_columns(value: Any, table: Table) -> bool:
    """Tell a short list of names from a list with a label for each row."""
    if not (isinstance(value, list | tuple) and 0 < len(value) < len(table.frame)):
        return False
    return any(isinstance(entry, str) for entry in value) and (
        len(value) <= 5
        or all(
            isinstance(entry, str) and table.find(re.split("[:^#]", entry)[0]) for entry in value
        )
    )
