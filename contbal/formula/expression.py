"""Run one Python expression of a formula, with each name bound to what the writer meant."""

import ast
import builtins
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools
from contbal.exceptions import DataError, FormulaError
from contbal.formula import transforms
from contbal.formula.factors import Factor, quoted_column
from contbal.formula.gaps import Gaps
from contbal.formula.kinds import as_dates, plain, read_categories, read_variable
from contbal.formula.namespace import Namespace
from contbal.formula.syntax import shorten
from contbal.formula.table import Table

_RESERVED: dict[str, Any] = {"C": transforms.Categories, "I": lambda x: x}
_MODULES = {"np": np, "pd": pd}
# Other built-in names, such as 'id' or 'type', are more likely to be misspelt columns.
_BUILTIN_VALUES = {"abs", "bool", "float", "int", "len", "object", "round", "str"}
_TEXT_METHODS = {"str", "astype", "isin", "map", "replace", "eq", "ne"}
_FROM_OTHER_LANGUAGES = {"factor": "C", "ln": "np.log", "asinh": "np.arcsinh", "ns": "cr"}
_ABSENT: Any = object()


class Expression(ast.NodeTransformer):
    """Bind the names in a factor's code, and record what it reads and calls.

    Attributes
    ----------
    columns : dict
        The columns that it reads, as it sees them.
    arithmetic : bool
        Whether it only does arithmetic, so that a NaN from complete inputs is an accident.
    stateful : bool
        Whether it learns a mean, a scale or knots from `rows`.
    gaps : Gaps
        After `run`, what became of the missing values.
    """

    def __init__(self, factor: Factor, table: Table, namespace: Namespace, rows: Bools) -> None:
        self.factor, self.table, self.namespace, self.rows = factor, table, namespace, rows
        self.columns: dict[str, pd.Series] = {}
        self.arithmetic, self.stateful = True, False
        self.gaps = Gaps(len(rows))
        self._bound: dict[str, Any] = {}
        self._inner_names: set[str] = set()

    def run(self) -> Any:
        """Return the value of the expression."""
        tree = ast.parse(self.factor.code, mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._inner_names.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._inner_names.add(node.id)
        code = compile(ast.fix_missing_locations(self.visit(tree)), "<formula>", "eval")
        with np.errstate(all="ignore"):
            return eval(code, self._bound)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Bind a column, or else a variable of the caller's."""
        if node.id in self._inner_names:
            return node
        if (column := self._column_of(node)) is not None:
            return self._bind_column(column, _operand)
        value = self._look_up(node.id)
        if value is _ABSENT and node.id in _BUILTIN_VALUES:
            value = getattr(builtins, node.id)
        if value is _ABSENT:
            raise self.table.unknown(node.id)
        return self._bind(value)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Tell np.log from the attribute of a column that is also named np."""
        self.arithmetic &= node.attr not in ("nan", "NA")
        if isinstance(node.value, ast.Name) and node.value.id not in self._inner_names:
            owner = self._look_up(node.value.id)
            if isinstance(owner, ModuleType) and hasattr(owner, node.attr):
                return self._bind(getattr(owner, node.attr))
            if node.value.id == "i" and self.table.find(node.attr):
                raise FormulaError(f"'i.{node.attr}' is Stata's notation. Write C({node.attr}).")
            if owner is _ABSENT and self._column_of(node.value) is None:
                raise self.table.unknown(f"{node.value.id}.{node.attr}")
        value = self._read(node.value, _text if node.attr in _TEXT_METHODS else _operand)
        return ast.Call(self._bind(self.gaps.attribute), [value, ast.Constant(node.attr)], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Bind a function, even where a column has its name."""
        if (column := quoted_column(node)) is not None:
            return self._bind_column(column, _operand)
        called = getattr(node.func, "attr", None) or getattr(node.func, "id", None)
        if isinstance(node.func, ast.Name) and node.func.id not in self._inner_names:
            node.func = self._bind(self._function(node.func.id))
        else:
            node.func = self.visit(node.func)
        function: Any = self._bound.get(node.func.id) if isinstance(node.func, ast.Name) else None
        library = (getattr(function, "__module__", None) or "").partition(".")[0]
        read: Callable[[pd.Series, str], pd.Series] = _operand
        trusted = False
        if hasattr(function, "__patsy_stateful_transform__"):
            self.stateful = True
            node.func = self._bind(transforms.on_rows(function, self.rows, self.table.frame.index))
        elif function is transforms.Categories:
            read = _as_stored
        elif not isinstance(function, np.ufunc) and function is not _RESERVED["I"]:
            self.arithmetic = False
            if function is not None and library not in ("numpy", "builtins"):
                # The caller's own function may be there to deal with the gaps.
                trusted = library not in ("pandas", "patsy", "scipy")
                read = _operand_or_text
        node.args = [self._read(arg, read) for arg in node.args]
        if called in ("where", "mask") and node.args:
            node.args[0] = self._wrap(self._truth, node.args[0])
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if trusted:
            return node
        return ast.Call(self._bind(self.gaps.call), [node.func, *node.args], node.keywords)

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """Make x[flag] select the rows where a 0/1 column is 1, not the labels 0 and 1."""
        is_column = self._column_of(node.slice) is not None
        self.generic_visit(node)
        if is_column:
            node.slice = self._wrap(self._truth, node.slice)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Watch for missing operands, since NaN > 50 is False rather than missing."""
        operands = [node.left, *node.comparators]
        with_text = any(isinstance(o, ast.Constant) and isinstance(o.value, str) for o in operands)
        read = _text if with_text else _operand
        with_itself = len(set(map(ast.dump, operands))) == 1
        by_identity = isinstance(node.ops[0], ast.Is | ast.IsNot)
        watch = self.gaps.sought if with_itself or by_identity else self.gaps.compared
        node.left, *node.comparators = (
            self._wrap(watch, self._read(operand, read)) for operand in operands
        )
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Make logic work on 0/1 columns and sums work on conditions, and refuse x^2."""
        if isinstance(node.op, ast.BitXor):
            mended = self.factor.name.replace("^", "**")
            raise FormulaError(f"'^' is not a power in Python. Write {shorten(mended)}.")
        logical = isinstance(node.op, ast.BitAnd | ast.BitOr)
        convert = self._truth if logical else transforms.number
        node.left = self._wrap(convert, self.visit(node.left))
        node.right = self._wrap(convert, self.visit(node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Make ~ mean "not" for 0/1 columns, and - mean "minus" for conditions."""
        convert = self._truth if isinstance(node.op, ast.Invert) else transforms.number
        node.operand = self._wrap(convert, self.visit(node.operand))
        return node

    def _truth(self, operand: Any) -> Any:
        return transforms.truth(self.gaps.compared(operand))

    def _look_up(self, name: str) -> Any:
        import patsy.builtins

        if name in self.namespace:
            return self.namespace[name]
        if name in patsy.builtins.__all__:
            return getattr(patsy.builtins, name)
        return _MODULES.get(name, _ABSENT)

    def _function(self, name: str) -> Any:
        import patsy.builtins

        own = getattr(patsy.builtins, name) if name in patsy.builtins.__all__ else None
        for found in _RESERVED.get(name), self._look_up(name), own, getattr(builtins, name, None):
            if callable(found):
                return found
        advice = "Define or import it before the call."
        if name in _FROM_OTHER_LANGUAGES:
            advice = f"Write {_FROM_OTHER_LANGUAGES[name]}()."
        elif name == "poly":
            advice = "Write x + I(x**2), or a spline such as bs(x, df=4)."
        elif isinstance(getattr(np, name, None), np.ufunc):
            advice = f"Write np.{name}()."
        elif self.table.find(name):
            advice = "It is a column: put a '+' or '*' between it and the bracket."
        raise FormulaError(
            f"there is no function {name!r} for {shorten(self.factor.name)}. {advice} "
            "A column with brackets in its name goes in backticks."
        )

    def _column_of(self, node: ast.AST) -> str | None:
        if not isinstance(node, ast.Name):
            return quoted_column(node)
        if node.id in self._inner_names:
            return None
        if (column := self.table.find(node.id)) is not None:
            return column
        return node.id if self.table.borrow(node.id, self.namespace.get(node.id)) else None

    def _read(self, node: ast.expr, read: Callable[[pd.Series, str], pd.Series]) -> ast.expr:
        column = self._column_of(node)
        return self.visit(node) if column is None else self._bind_column(column, read)

    def _bind_column(self, name: str, read: Callable[[pd.Series, str], pd.Series]) -> ast.expr:
        self.columns[name] = read(self.table.column(name), name)
        # The copy keeps a function that works in place away from the caller's data.
        return self._bind(self.columns[name].copy())

    def _bind(self, value: Any) -> ast.expr:
        name = f"_bound_{len(self._bound)}"
        self._bound[name] = value
        return ast.Name(name, ast.Load())

    def _wrap(self, function: Callable[[Any], Any], node: ast.expr) -> ast.expr:
        return ast.Call(self._bind(function), [node], [])


def _operand(column: pd.Series, name: str) -> pd.Series:
    """Give numbers as float64: the square of one of Stata's small integers would overflow."""
    variable = read_variable(column, name)
    if variable.levels is not None:
        return _text(column, name)
    if variable.kind != "dates":
        return pd.Series(variable.values, column.index, name=name)
    if (stored := plain(column)).dtype.kind in "mM":
        return stored
    return pd.Series(as_dates(read_categories(column, name))).set_axis(column.index)


def _text(column: pd.Series, name: str) -> pd.Series:
    """Give text as text, even if it spells numbers."""
    stored = plain(column)
    if isinstance(stored.dtype, pd.CategoricalDtype):
        return stored
    if stored.dtype.kind == "O":
        variable = read_categories(stored, name)
        levels = variable.levels or ()
        if any(isinstance(v, str) for v in levels) or read_variable(stored, name).levels:
            texts = np.fromiter([*levels, np.nan], object)[variable.values]
            return pd.Series(texts, column.index, dtype=object, name=name)
    return _operand(column, name)


def _operand_or_text(column: pd.Series, name: str) -> pd.Series:
    """Give a function that may be there to clean a column the chance to do so."""
    try:
        return _operand(column, name)
    except DataError:
        return column


def _as_stored(column: pd.Series, name: str) -> pd.Series:
    return column
