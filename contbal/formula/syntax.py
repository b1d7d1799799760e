"""Cut a formula into tokens and into its three parts. Nothing here runs any code."""

import keyword
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from contbal.exceptions import FormulaError

SHAPE = "'outcome ~ treatment | controls'"

_TOKEN = re.compile(
    r"""
    (?P<space>(?:\s|\\\r?\n)+)
    | (?P<quoted>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`)
    | (?P<unclosed>["'`])
    | (?P<number>[0-9]+(?:\.[0-9]*)?[eE][-+][0-9]+)
    | (?P<word>(?:[\w.]|[^\x00-\x7f\s])+)
    | (?P<mark>\*\*|//|.)
    """,
    re.VERBOSE | re.DOTALL,
)
_CLOSER = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    """A piece of a formula. A bracket has the `depth` of what surrounds it."""

    kind: str
    text: str
    depth: int


def tokenize(text: str) -> Iterator[Token]:
    """Yield the tokens of `text`, whose quotes and brackets must pair up."""
    expected: list[str] = []
    for match in _TOKEN.finditer(text):
        kind, piece = str(match.lastgroup), match.group()
        if kind == "unclosed":
            raise FormulaError(
                f"the quote that starts {shorten(text[match.start() :])} is never closed. Close "
                "it or, if it is part of a column's name, put the name in backticks."
            )
        if piece in (")", "]", "}") and (not expected or expected.pop() != piece):
            raise FormulaError(f"the {piece!r} in {shorten(text)} closes no bracket of its kind.")
        yield Token(kind, " " if kind == "space" else piece, len(expected))
        if piece in _CLOSER:
            expected.append(_CLOSER[piece])
    if expected:
        raise FormulaError(f"a closing {expected[-1]!r} is missing from {shorten(text)}.")


def split(text: str, mark: str) -> list[str]:
    """Split `text` at each `mark` that is outside all quotes and brackets."""
    parts: list[list[str]] = [[]]
    for token in tokenize(text):
        if token.text == mark and token.depth == 0:
            parts.append([])
        else:
            parts[-1].append(token.text)
    return ["".join(part).strip() for part in parts]


def split_formula(formula: str) -> tuple[str, str, str]:
    """Return the outcome, the treatment and the controls of a formula, as text."""
    if not isinstance(formula, str):
        raise FormulaError(
            f"the formula must be text of the form {SHAPE}, not a {type(formula).__name__}. "
            "It is the first argument, and the data are the second."
        )
    outcome, *right = split(formula, "~")
    if not right or len(split(outcome, "|")) > 1:
        raise FormulaError(f"{shorten(formula)} does not have the form {SHAPE}.")
    treatment, *controls = split(right[0], "|")
    if len(right) > 1 or _names_instruments(right[0]):
        raise FormulaError(
            "the formula has a second '~' or '=', as for instrumental variables. contbal takes no "
            f"instruments: its form is {SHAPE}, and the controls must remove all confounding. For "
            "IV, use linearmodels, pyfixest or DoubleML. If the sign is part of a column's name, "
            "put the name in backticks."
        )
    if len(controls) > 1:
        raise FormulaError(
            f"the formula has a second '|', as in fixest, but its form is {SHAPE}. Fixed effects "
            f"go in absorb=: {panel_call(outcome, treatment, *controls[:2])}. For clusters, use "
            "cluster=."
        )
    for part, role in [(outcome, "outcome"), (treatment, "treatment")]:
        if not part:
            raise FormulaError(f"{shorten(formula)} has no {role}. Write it as {SHAPE}.")
    if not controls:
        first, *rest = split(treatment, "+")
        mended = f"{outcome} ~ {first} | {' + '.join(rest) or 1}"
        raise FormulaError(
            "the formula needs a '|' between the treatment and the controls. If "
            f"{shorten(first)} is the treatment, write {shorten(mended, 200)}"
            + ("." if rest else ", where 1 means no controls.")
        )
    if not controls[0]:
        raise FormulaError(
            "nothing follows the '|'. List the controls, or write '| .' for all other columns "
            "or '| 1' for none."
        )
    return outcome, treatment, controls[0]


def panel_call(outcome: str, treatment: str, controls: str, effects: str) -> str:
    """Write the call that absorbs `effects`, which are given as in fixest."""
    treatment, *others = split(treatment, "+")
    terms = [term for term in (*others, controls) if term not in ("", "0", "1")]
    names = [name.replace("^", ":") for name in split(effects, "+") if name not in ("", "0", "1")]
    formula = shorten(f"{outcome} ~ {treatment} | {' + '.join(terms) or 1}", 200)
    return f"cb.wade({formula}, data, absorb=[{listing(names)}])"


def _names_instruments(text: str) -> bool:
    """Recognise linearmodels' [d ~ z], lfe's (d ~ z) and Stata's (d = z), but not I(~male)."""
    tokens = [token for token in tokenize(text) if token.kind != "space"]
    for i, token in enumerate(tokens):
        if token.text in ("~", "=") and i and tokens[i - 1].kind == "word" and token.depth == 1:
            start = max(j for j in range(i) if tokens[j].depth == 0)
            is_term = start == 0 or tokens[start - 1].text in ("+", "|")
            if is_term and tokens[i + 1].text != "=" and not keyword.iskeyword(tokens[i - 1].text):
                return True
    return False


def shorten(text: str, width: int = 80) -> str:
    """Quote text for a message, on one line and of bounded length."""
    text = " ".join(text.split())
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Quote the first few items for a message, and count the rest."""
    rest = iter(items)
    shown = ", ".join(shorten(str(item)) for item in islice(rest, limit))
    more = sum(1 for _ in rest)
    return f"{shown} and {more:,} more" if more else shown


def count(number: int, noun: str) -> str:
    """Write "1 row" or "1,234 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_written(column: str) -> str:
    """Return a column's name as a formula must spell it."""
    if column.isidentifier():
        return column
    return f"Q({column!r})" if "`" in column else f"`{column}`"
