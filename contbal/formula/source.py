"""The pandas side of a sample: the caller's columns and index on the rows used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Floats, Ints
from contbal.exceptions import DataError, FormulaError
from contbal.formula import record
from contbal.formula.alignment import PANDAS, Rows
from contbal.formula.design import build_design
from contbal.formula.kinds import read_categories
from contbal.formula.missing import refuse_infinite
from contbal.formula.namespace import Namespace
from contbal.formula.scope import Scope
from contbal.formula.syntax import shorten
from contbal.formula.table import Table, as_frame
from contbal.formula.terms import Term
from contbal.formula.variable import Variable, columns_of

_ROLES = ("outcome_variables", "treatment_variables", "control_variables", "option_variables")


@dataclass(frozen=True, eq=False)
class Columns:
    """Numeric columns on the rows used.

    Attributes
    ----------
    values : ndarray of shape (n, k)
        NaN where missing. There is no intercept, and constant columns are kept.
    names : tuple of str
    variables : tuple of str
        The columns of the data that they were computed from.
    """

    values: Floats
    names: tuple[str, ...]
    variables: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Groups:
    """Categories on the rows used.

    Attributes
    ----------
    codes : ndarray of shape (n,)
        Each row's position in `labels`, or -1 where missing.
    labels : tuple of str
        The levels that occur, in a Categorical's own order or else sorted.
    name : str
    variables : tuple of str
        The columns of the data that they were computed from.
    """

    codes: Ints
    labels: tuple[str, ...]
    name: str
    variables: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """The data behind a `Sample`, for whatever is asked of a result later.

    Attributes
    ----------
    frame : DataFrame
        A private copy of all the caller's columns on the rows used, with their index. Names are
        text without stray spaces.
    outcome_variables, treatment_variables, control_variables, option_variables : tuple of str
        The columns that each part of the model uses; the last are those of its options.
    rows : Rows
        Where the rows used lie among the caller's.
    partial : bool
        Whether `frame` was loaded from a record, and so lacks the columns that were not used.

    Examples
    --------
    >>> from contbal.formula import read_formula
    >>> data = {"y": [1.0, 4, 2, 5, 3, None], "d": [0, 2, 1, 4, 4, 1], "age": [30, 60, 45] * 2}
    >>> source = read_formula("y ~ d | age", data, namespace={})[1]
    >>> source.align([10, 11, 12, 13, 14, 15], "folds")
    array([10, 11, 12, 13, 14])
    >>> source.groups("age > 50", {}).codes
    array([0, 1, 0, 0, 1])
    >>> source.columns("age + I(age**2)", {}).names
    ('age', 'I(age ** 2)')
    """

    frame: pd.DataFrame
    control_variables: tuple[str, ...]
    outcome_variables: tuple[str, ...]
    treatment_variables: tuple[str, ...]
    option_variables: tuple[str, ...] = ()
    rows: Rows
    partial: bool = False

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows used."""
        return self.frame.index

    @property
    def variables(self) -> tuple[str, ...]:
        """All the columns that the model uses."""
        return tuple(dict.fromkeys(name for role in _ROLES for name in getattr(self, role)))

    def among(self, rows: Ints) -> "Source":
        """Return the source of some of the rows used."""
        return replace(
            self, frame=self.frame.take(rows), rows=replace(self.rows, used=self.rows.used[rows])
        )

    def align(self, values: Any, what: str) -> np.ndarray:
        """Return a new array for the rows used, from values for those or for all the caller's.

        pandas input is matched by index, and anything else by position. Errors name `what`.
        """
        values = self.rows.select(values, what)
        if isinstance(values, (*PANDAS, pd.api.extensions.ExtensionArray)):
            types = list(values.dtypes) if isinstance(values, pd.DataFrame) else [values.dtype]
            extended = not all(isinstance(dtype, np.dtype) for dtype in types)
            if extended and all(dtype.kind in "fiub" for dtype in types):
                exact = values.ndim == 1 and not pd.isna(values).any()
                values = values.to_numpy() if exact else values.to_numpy(float, na_value=np.nan)
        return np.array(values)

    def columns(
        self, expression: str | Sequence[str], namespace: Namespace, *, all_levels: bool = False
    ) -> Columns:
        """Evaluate a formula's right-hand side, or a list of names and terms, on the rows used.

        With `all_levels`, categories get a dummy for every level, not for all but the first.
        """
        scope = self._scope(namespace)
        terms: dict[frozenset[object], Term] = {}
        listed = np.iterable(expression) and not isinstance(expression, str)
        for text in expression if listed else [expression]:
            if not isinstance(text, str):
                raise FormulaError(
                    "columns are named by a formula such as 'age + C(region)', or by a list of "
                    f"names, not by {shorten(repr(text))}."
                )
            whole = scope.table.find(text) is not None
            for term in [(scope.factor(text),)] if whole else scope.terms(text.strip().lstrip("~")):
                terms.setdefault(frozenset(term), term)
        factors = dict.fromkeys(factor for term in terms.values() for factor in term)
        variables = {factor: self._checked(scope.variable(factor)) for factor in factors}
        if all_levels:
            variables = {factor: replace(v, contrast=None) for factor, v in variables.items()}
        products = [tuple(variables[factor] for factor in term) for term in terms.values()]
        design = build_design(products, len(self.frame), all_levels=all_levels)
        return Columns(design.values, design.names, columns_of(variables.values()))

    def groups(self, expression: str, namespace: Namespace) -> Groups:
        """Read one column or Python expression, such as "male" or "age > 50", as categories."""
        if not isinstance(expression, str):
            raise FormulaError(
                "groups are named by one column or expression, such as 'male' or 'age > 50', "
                f"not by a {type(expression).__name__}."
            )
        scope = self._scope(namespace)
        factor = scope.factor(expression)
        if factor.is_column:
            variable = read_categories(scope.table.column(factor.name), factor.name)
            variable = replace(variable, columns=(factor.name,))
        else:
            variable = scope.variable(factor)
        variable = self._checked(variable)
        if variable.values.ndim > 1:
            raise FormulaError(f"{factor.name!r} makes several columns, but groups need one.")
        columns = variable.columns
        if variable.levels is None:
            values = pd.Series(variable.values)
            if variable.kind == "boolean":
                values = values.map({0.0: False, 1.0: True})
            variable = read_categories(values, factor.name)
        return Groups(variable.values, variable.labels, factor.name, columns)

    def to_record(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the index and the model's own columns, as plain JSON and arrays of numbers."""
        arrays = {"rows": np.asarray(self.rows.used)}
        meta = {
            **{role: list(getattr(self, role)) for role in _ROLES},
            "labelled": self.rows.labelled,
            "index": record.write_index(self.rows.given, arrays),
            "columns": {
                name: record.write_values(self.frame[name], arrays) for name in self.variables
            },
        }
        return meta, arrays

    @classmethod
    def from_record(cls, meta: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Source":
        """Rebuild a source from what `to_record` returned."""
        rows = Rows(record.read_index(meta["index"], arrays), arrays["rows"], meta["labelled"])
        columns = {name: record.read_values(spec, arrays) for name, spec in meta["columns"].items()}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows.used))).set_axis(rows.index)
        roles: dict[str, Any] = {role: tuple(meta[role]) for role in _ROLES}
        return cls(frame=frame, rows=rows, partial=True, **roles)

    def with_data(self, data: Any) -> "Source":
        """Add the other columns of any table given, which must agree on those in common."""
        if data is None:
            return self
        frame, labelled = as_frame(data)
        if labelled:
            frame = self.rows.select(frame, "data")
        else:
            frame = frame.take(self.rows.select(np.arange(len(frame)), "data"))
        frame = frame.copy().set_axis(self.index)
        table = Table(frame, self.rows)
        for name in self.variables:
            if table.find(name) and not _agree(self.frame[name], table.column(name), name):
                raise DataError(
                    f"the column {name!r} of data differs from the one that the model used, so "
                    "these are other data or other rows. Pass the data that it was fitted on."
                )
        added = frame.loc[:, ~frame.columns.isin(self.frame.columns)]
        joined = pd.concat([part.reset_index(drop=True) for part in (self.frame, added)], axis=1)
        return replace(self, frame=joined.set_axis(self.index), partial=False)

    def _scope(self, namespace: Namespace) -> Scope:
        return Scope(Table(self.frame, self.rows, partial=self.partial), namespace, self.variables)

    def _checked(self, variable: Variable) -> Variable:
        refuse_infinite(variable, self.index)
        return variable.take(np.arange(len(self.frame)))


def _agree(saved: pd.Series, given: pd.Series, name: str) -> bool:
    """Compare values, whatever their types, allowing for the rounding of a text file."""
    if saved.dtype.kind in "fiub" and given.dtype.kind in "fiub":
        a, b = (column.to_numpy(float, na_value=np.nan) for column in (saved, given))
        return np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
    variables = (read_categories(column, name) for column in (saved, given))
    a, b = (np.array([*v.labels, None], object)[v.values] for v in variables)
    return bool((a == b).all())
