"""Turn the text of a formula into terms, and its factors into variables, on one table."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools
from contbal.exceptions import ContbalError, DataError, FormulaError
from contbal.formula.expression import Expression
from contbal.formula.factors import Factor, make_factor, too_long
from contbal.formula.kinds import read_categories, read_variable
from contbal.formula.namespace import Namespace
from contbal.formula.syntax import count, shorten
from contbal.formula.table import Table
from contbal.formula.terms import Term, parse_terms
from contbal.formula.transforms import Categories
from contbal.formula.variable import Variable


class Scope:
    """A table and the caller's variables, for as long as one formula is being read.

    `accepted` names columns that a model has already used, perhaps inside C(). If their text is
    ambiguous they are read as categories rather than refused.
    """

    def __init__(self, table: Table, namespace: Namespace, accepted: Collection[str] = ()) -> None:
        self.table, self.namespace, self.accepted = table, namespace, accepted
        self._variables: dict[Factor, Variable] = {}
        self._stateful: set[Factor] = set()

    def factor(self, text: str) -> Factor:
        """Read one column or expression."""
        return make_factor(text, self.table, self.namespace)

    def terms(self, text: str, dot: Sequence[str] | None = None) -> list[Term]:
        """Read one part of a formula."""
        return parse_terms(text, self._known, lambda f: self.variable(f).levels is None, dot)

    def variable(self, factor: Factor, used: Bools | None = None) -> Variable:
        """Return a factor's value in every row. Means, scales and knots come from `used` rows."""
        if factor not in self._variables:
            self._variables[factor] = self._evaluate(factor, None)
        if used is not None and factor in self._stateful:
            return self._evaluate(factor, used)
        return self._variables[factor]

    def _known(self, text: str) -> Factor:
        """Catch a misspelt name at once, even in a term that is only there to be removed."""
        factor = self.factor(text)
        value = self.namespace.get(factor.code)
        if factor.code.isidentifier() and (isinstance(value, str) or not np.iterable(value)):
            raise self.table.unknown(factor.code)
        return factor

    def _evaluate(self, factor: Factor, used: Bools | None) -> Variable:
        if factor.is_column:
            return replace(self._column(factor.name), columns=(factor.name,))
        rows = np.ones(len(self.table.frame), bool) if used is None else used
        expression = Expression(factor, self.table, self.namespace, rows)
        try:
            variable = self._result(expression.run(), factor)
        except ContbalError:
            raise
        except RecursionError:
            raise too_long(factor.name) from None
        except Exception as error:  # The caller's code may raise anything.
            text = [name for name, seen in expression.columns.items() if seen.dtype.kind == "O"]
            raise FormulaError(
                f"{shorten(factor.name)} cannot be computed: {type(error).__name__}: {error}"
                + (f"\nNote that {text[0]!r} holds text or categories." if text else "")
            ) from error
        if expression.stateful:
            self._stateful.add(factor)
        return _carry_missing(replace(variable, columns=tuple(expression.columns)), expression)

    def _column(self, name: str) -> Variable:
        column = self.table.column(name)
        try:
            return read_variable(column, name)
        except DataError:
            if name not in self.accepted:
                raise
            return read_categories(column, name)

    def _result(self, result: Any, factor: Factor) -> Variable:
        name = factor.name
        values = result.data if isinstance(result, Categories) else result
        try:
            values = self.table.rows.select(values, shorten(name))
        except DataError as error:
            if not factor.code.isidentifier():
                raise
            raise DataError(
                f"{self.table.unknown(name)} Your variable of that name does not fit: {error}"
            ) from None
        if values.ndim == 2 and values.shape[1] == 1:
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values[:, 0]
        if values.ndim == 1:
            read = result.read if isinstance(result, Categories) else read_variable
            return read(values, name)
        if values.ndim == 2 and values.shape[1] and not isinstance(result, Categories):
            parts = {
                f"[{label}]": read_variable(column, f"{name}[{label}]")
                for label, column in pd.DataFrame(values).items()
            }
            if len(parts) == values.shape[1] and all(v.levels is None for v in parts.values()):
                matrix = np.array([part.values for part in parts.values()]).T
                return Variable(name=name, values=matrix, suffixes=tuple(parts))
        raise FormulaError(
            f"{shorten(name)} must be one column, or several columns of numbers with different "
            f"names, but it has the shape {values.shape}. List its columns as separate terms."
        )


def _carry_missing(variable: Variable, expression: Expression) -> Variable:
    """Make a result missing where it rests on a gap, and infinite where arithmetic failed.

    Python alone would pass off the logarithm of a negative number as a missing value.
    """
    absent = np.zeros(len(variable.values), bool)
    for column in expression.columns.values():
        absent |= column.isna().to_numpy()
    missing, lost = variable.missing, expression.gaps.lost(absent)
    if variable.levels is None and expression.arithmetic:
        texts = any(column.dtype.kind == "O" for column in expression.columns.values())
        if (
            expression.columns
            and not texts
            and (undefined := missing & ~absent & expression.rows).any()
        ):
            variable = variable.filled(undefined, np.inf)
    if kept := int((absent & ~missing & ~lost).sum()):
        note = f"{variable.name!r} gave a value for {count(kept, 'row')} with a missing input."
        variable = replace(variable, notes=(*variable.notes, note))
    if (lost & ~missing).any():
        variable = variable.filled(lost, np.nan if variable.levels is None else -1)
    return variable
