"""A factor is one column or one Python expression: what stands between a formula's operators."""

import ast
import keyword
import unicodedata
from dataclasses import dataclass, field

from contbal.exceptions import FormulaError
from contbal.formula.namespace import Namespace
from contbal.formula.syntax import shorten, tokenize
from contbal.formula.table import Table

# Python needs these words inside expressions. Others, such as 'yield' or 'class', may be columns.
_SYNTAX = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda", "True", "False", "None"}


@dataclass(frozen=True)
class Factor:
    """`name` is for readers; `code` is Python, in which Q('...') marks a quoted column."""

    name: str
    is_column: bool
    code: str = field(compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        """Return the factor that is just the column `name`."""
        return cls(name, True, f"Q({name!r})")


def make_factor(text: str, table: Table, namespace: Namespace) -> Factor:
    """Read `text` as a column if there is one of that name, and otherwise as Python."""
    if (column := table.find(text)) is not None:
        return Factor.of_column(column)
    try:
        tree = _ResolveQuotes(table, namespace).visit(ast.parse(_python(text, table), mode="eval"))
        code = ast.unparse(tree)
        if (column := quoted_column(tree.body)) is not None:
            return Factor.of_column(column)
        if isinstance(tree.body, ast.Name) and (column := table.find(tree.body.id)) is not None:
            return Factor.of_column(column)
        return Factor(ast.unparse(_HideQuotes().visit(tree)), False, code)
    except FormulaError:
        raise
    except (RecursionError, MemoryError):
        raise too_long(text) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise too_long(text) from None
        raise FormulaError(
            f"{shorten(text)} is neither a column nor a Python expression.{table.advice(text)} "
            "Join terms with '+', and put a name with spaces or signs in backticks."
        ) from error


def too_long(text: str) -> FormulaError:
    """Return the error for an expression that exceeds Python's limit on nested steps."""
    return FormulaError(
        f"{shorten(text)} has too many steps for Python to work out at once; the limit is a few "
        "hundred. Make it a column first, as with data['total'] = data[names].sum(axis=1)."
    )


def quoted_column(node: ast.AST) -> str | None:
    """Return the name in `node` if it is Q('name')."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _python(text: str, table: Table) -> str:
    """Rewrite backticks, and columns that Python would misread, as calls of Q."""
    pieces = []
    for kind, piece, _ in tokenize(text):
        if piece == "#":
            raise SyntaxError("Python would skip the rest as a comment")
        if piece.startswith("`"):
            piece = f"Q({piece[1:-1]!r})"
        elif kind == "word" and not piece[0].isdigit() and piece not in _SYNTAX:
            rewritten = unicodedata.normalize("NFKC", piece) != piece
            odd = rewritten or keyword.iskeyword(piece) or not piece.isidentifier()
            if odd and table.find(piece) is not None:
                piece = f"Q({piece!r})"
        pieces.append(piece)
    return "".join(pieces).strip()


class _ResolveQuotes(ast.NodeTransformer):
    """Make the argument of each Q() the exact name of a column."""

    def __init__(self, table: Table, namespace: Namespace) -> None:
        self.table, self.namespace = table, namespace

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                node.args = [ast.Constant(self.table.require(str(name)))]
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Name(id=variable)]) if isinstance(
                self.namespace.get(variable), str
            ):
                node.args = [ast.Constant(self.table.require(self.namespace[variable]))]
            case ast.Call(func=ast.Name(id="Q")):
                raise FormulaError('Q() takes the name of one column in quotes: Q("my var").')
        return self.generic_visit(node)


class _HideQuotes(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = quoted_column(node)
        return self.generic_visit(node) if name is None else ast.Name(name)
