"""Expand the operators of patsy's language into a list of terms.

patsy's own parser recurses once per term and takes quadratic time, and it reads `x**2` as `x`
without a word. The tests hold this one to the same results.
"""

import re
from collections.abc import Callable, Iterable, Sequence

from contbal.exceptions import DataWarning, FormulaError, warn
from contbal.formula.factors import Factor
from contbal.formula.syntax import shorten, tokenize

Term = tuple[Factor, ...]
_Terms = dict[frozenset[Factor], Term]  # An ordered set in which a:b equals b:a.

MAX_TERMS = 100_000
_MAX_DEPTH = 50
_OPERATORS = {"+", "-", "*", "/", ":", "**", "^", "|", "~"}
_NUMBER = re.compile(r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def parse_terms(
    text: str,
    make_factor: Callable[[str], Factor],
    is_numeric: Callable[[Factor], bool],
    dot: Sequence[str] | None = None,
) -> list[Term]:
    """Return the terms of one part of a formula, without the intercept.

    `dot` holds the columns that "." stands for, where it is allowed.
    """
    parser = _Parser(text, make_factor, is_numeric, dot)
    terms = parser.sum()
    if parser.pieces:
        raise parser.unexpected(parser.pieces[-1])
    return list(terms.values())


def term_name(term: Term) -> str:
    """Return the term as a table shows it."""
    return ":".join(factor.name for factor in term)


def _pieces(text: str) -> list[str]:
    """Cut `text` into operators, grouping brackets and the Python expressions between them."""
    pieces: list[str] = []
    code: list[str] = []
    depth = 0
    for token in tokenize(text):
        outside = token.depth == depth and token.text in _OPERATORS
        if outside or token.depth < depth or (token.text == "(" and not code):
            pieces += ["".join(code).strip(), token.text] if code else [token.text]
            code = []
            depth += (token.text == "(") - (token.text == ")")
            if depth > _MAX_DEPTH:
                raise FormulaError(f"the formula's brackets are nested over {_MAX_DEPTH} deep.")
        elif code or token.kind != "space":
            code.append(token.text)
    return [*pieces, "".join(code).strip()] if code else pieces


def _collect(terms: Iterable[Term]) -> _Terms:
    collected: _Terms = {}
    for term in terms:
        collected.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return collected


def _show(terms: _Terms) -> str:
    return " + ".join(map(term_name, terms.values()))


class _Parser:
    """One method for each level of precedence, from the loosest to the tightest."""

    def __init__(
        self,
        text: str,
        make_factor: Callable[[str], Factor],
        is_numeric: Callable[[Factor], bool],
        dot: Sequence[str] | None,
    ) -> None:
        self.text, self.make_factor, self.is_numeric, self.dot = text, make_factor, is_numeric, dot
        self.pieces = _pieces(text)[::-1]
        self.saw_dot = False

    def accept(self, *choices: str) -> str | None:
        return self.pieces.pop() if self.pieces and self.pieces[-1] in choices else None

    def sum(self) -> _Terms:
        terms: _Terms = {}
        sign = self.accept("+", "-") or "+"
        while sign:
            # Every learner fits its own constant, so adding or removing one changes nothing.
            if self.accept("0", "1"):
                pass
            elif sign == "+":
                self.add(terms, self.product())
            else:
                self.remove(terms, self.product())
            sign = self.accept("+", "-") or ""
            if sign == "+":
                sign = self.accept("+", "-") or "+"
        return terms

    def product(self) -> _Terms:
        terms = self.interaction()
        while operator := self.accept("*", "/"):
            right = self.interaction()
            if operator == "*":
                crossed = self.cross(terms, right)
                self.add(terms, right)
            else:
                outer = _collect([tuple(factor for term in terms.values() for factor in term)])
                self.warn_of_ratio(outer, right)
                crossed = self.cross(outer, right) if terms else {}
            self.add(terms, crossed)
        return terms

    def interaction(self) -> _Terms:
        terms = self.power()
        while self.accept(":"):
            terms = self.cross(terms, self.power())
        return terms

    def power(self) -> _Terms:
        terms = self.operand()
        while operator := self.accept("**", "^"):
            exponent = self.pieces.pop() if self.pieces else ""
            whole = bool(re.fullmatch(r"[1-9][0-9]{0,5}", exponent))
            base, shown = _show(terms), exponent if _NUMBER.fullmatch(exponent) else "2"
            if len(terms) == 1:
                raise FormulaError(
                    f"in a formula, {shorten(base + operator + exponent)} is not a power. "
                    f"Write I({base}**{shown})."
                )
            if operator == "^" or not whole:
                raise FormulaError(
                    f"for interactions up to some order, write '**' and a whole number, as in "
                    f"{shorten(f'({base})**2')}. For a power, put it inside I()."
                )
            first = highest = dict(terms)
            for _ in range(min(int(exponent), len(first)) - 1):
                highest = self.cross(first, highest)
                self.add(terms, highest)
        return terms

    def operand(self) -> _Terms:
        if not self.pieces:
            raise FormulaError(f"a term is missing at the end of {shorten(self.text)}.")
        piece = self.pieces.pop()
        if piece == "(":
            terms = self.sum()
            if not self.accept(")"):
                raise self.unexpected(self.pieces[-1])
            return terms
        if piece in _OPERATORS or piece == ")" or (piece == "." and self.dot is None):
            raise self.unexpected(piece)
        if piece == ".":
            self.saw_dot = True
            return _collect((Factor.of_column(name),) for name in self.dot or ())
        if _NUMBER.fullmatch(piece):
            raise FormulaError(
                f"{shorten(self.text)} uses the number {piece} as a term. Arithmetic goes inside "
                f"I(), as in I(x / {piece}); a column of that name goes in backticks."
            )
        return _collect([(self.make_factor(piece),)])

    def add(self, terms: _Terms, more: _Terms) -> None:
        for key, term in more.items():
            terms.setdefault(key, term)
        self.check_count(len(terms))

    def remove(self, terms: _Terms, unwanted: _Terms) -> None:
        removed = [terms.pop(key, None) for key in unwanted]
        factors = [factor for term in unwanted.values() for factor in term]
        # '. - y' is harmless where '.' has already left y out.
        if any(removed) or (self.saw_dot and all(factor.is_column for factor in factors)):
            return
        raise FormulaError(
            f"in {shorten(self.text)}, '-' would remove the term {shorten(_show(unwanted))}, "
            "which is not among the terms before it. For a difference, write I(a - b); a column "
            "with '-' in its name goes in backticks."
        )

    def cross(self, left: _Terms, right: _Terms) -> _Terms:
        self.check_count(len(left) * len(right) // 2)
        if len(left) == 1 and left.keys() == right.keys():
            raise FormulaError(
                f"in a formula, {shorten(_show(left))} times itself is not a square. "
                f"Write I({_show(left)}**2)."
            )
        return _collect(a + b for a in left.values() for b in right.values())

    def warn_of_ratio(self, left: _Terms, right: _Terms) -> None:
        factors = [factor for term in (*left.values(), *right.values()) for factor in term]
        if len(factors) == 2 and self.dot is not None and all(map(self.is_numeric, factors)):
            a, b = (factor.name for factor in factors)
            warn(
                f"in a formula, '{a} / {b}' means '{a} + {a}:{b}'. For the ratio, write "
                f"I({a} / {b}).",
                DataWarning,
            )

    def check_count(self, number: int) -> None:
        if number > MAX_TERMS:
            raise FormulaError(
                f"{shorten(self.text)} expands to more than {MAX_TERMS:,} terms. Leave out the "
                "interactions: the default learner finds them itself."
            )

    def unexpected(self, piece: str) -> FormulaError:
        advice = {
            "|": "For categories write C(name), and for 'or' write I(a | b).",
            ".": "It stands for all other columns only among a model's controls.",
        }.get(piece, "Join terms with '+', and put arithmetic inside I().")
        return FormulaError(f"{shorten(piece)} is out of place in {shorten(self.text)}. {advice}")
