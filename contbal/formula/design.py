"""Build the matrix of a list of terms, with patsy's coding of categories.

patsy decides which contrasts each term needs. The columns are counted first and then written
straight into one array, so that an impossible design costs nothing and a large one is held once.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats
from contbal.exceptions import DataError, FormulaError
from contbal.formula.memory import check_size
from contbal.formula.syntax import count
from contbal.formula.variable import Variable

Product = tuple[Variable, ...]

_MAX_CROSSED = 8  # patsy's choice of contrasts takes time exponential in this.
_MAX_CONTRAST_LEVELS = 5_000  # A contrast other than the default needs a square matrix.


class Design(NamedTuple):
    """A column-major matrix, and for each column its name and its term."""

    values: Floats
    names: tuple[str, ...]
    terms: tuple[str, ...]


class _Coded(NamedTuple):
    """A variable within a term. Categories have a column for every level if `full`."""

    variable: Variable
    full: bool = True

    @property
    def width(self) -> int:
        levels, contrast = self.variable.levels, self.variable.contrast
        if levels is None:
            return len(self.variable.suffixes)
        if contrast is not None and len(levels) > 1:
            return _contrast(self)[0].shape[1]
        return max(len(levels) - (not self.full), 0)


def build_design(terms: Sequence[Product], n_rows: int, *, all_levels: bool = False) -> Design:
    """Return the columns of `terms`, with NaN wherever one of a term's variables is missing."""
    blocks = _choose_codings(terms, all_levels)
    widths = [math.prod(coded.width for coded in block) for _, block in blocks]
    if blocks:
        widest = blocks[max(range(len(widths)), key=widths.__getitem__)][0]
        advice = "Use fewer rows or columns."
        if max(widths) > 1:
            advice = (
                f"{widest!r} alone makes {count(max(widths), 'column')}. Drop it or group its "
                "levels; if it identifies units, it may belong in cluster=."
            )
        check_size(n_rows, sum(widths), advice)
    for variable in dict.fromkeys(itertools.chain(*terms)):
        _refuse_identifier(variable)

    values = np.empty((n_rows, sum(widths)), order="F")
    names: list[str] = []
    with np.errstate(over="ignore", invalid="ignore"):
        for _, block in blocks:
            names += _fill(block, values[:, len(names) :])
    owners = [term for (term, _), width in zip(blocks, widths, strict=True) for _ in range(width)]
    return Design(values, tuple(names), tuple(owners))


def product_name(term: Product) -> str:
    """Return the term as a table shows it."""
    return ":".join(variable.name for variable in term)


def _choose_codings(terms: Sequence[Product], all_levels: bool) -> list[tuple[str, list[_Coded]]]:
    """Code each term so that it adds just what the intercept and simpler terms do not span."""
    spanned: defaultdict[frozenset[Variable], set[object]] = defaultdict(set)
    codings: dict[Product, list[list[_Coded]]] = {}
    any_categories = any(variable.levels is not None for term in terms for variable in term)
    for term in [(), *sorted(terms, key=len)]:
        numeric = frozenset(variable for variable in term if variable.levels is None)
        if all_levels or not any_categories:
            codings[term] = [[_Coded(variable) for variable in term]]
            continue
        from patsy.redundancy import pick_contrasts_for_term

        if len(term) - len(numeric) > _MAX_CROSSED:
            raise FormulaError(
                f"{product_name(term)!r} crosses more than {_MAX_CROSSED} sets of categories. "
                "Leave it out: the default learner finds interactions itself."
            )
        picks = pick_contrasts_for_term(SimpleNamespace(factors=term), numeric, spanned[numeric])
        codings[term] = [
            [_Coded(v, pick.get(v, True)) for v in term if v in numeric or v in pick]
            for pick in picks
        ]
    return [(product_name(term), block) for term in terms for block in codings[term]]


def _fill(block: list[_Coded], out: Floats) -> list[str]:
    """Write a block's columns at the left of `out`, and return their names."""
    parts = [_columns(coded) for coded in block]
    names = []
    # As in patsy, the first factor's levels change fastest.
    for column, reverse in enumerate(itertools.product(*reversed(parts))):
        chosen = reverse[::-1]
        target = out[:, column]
        target[:] = chosen[0].values()
        for part in chosen[1:]:
            target *= part.values()
        names.append(":".join(part.name for part in chosen))
    for coded in block:
        if coded.variable.levels is not None:
            out[coded.variable.missing, : len(names)] = np.nan
    return names


class _Column(NamedTuple):
    """One column of a coded variable, not yet computed."""

    name: str
    variable: Variable
    position: int
    contrast: Floats | None = None

    def values(self) -> np.ndarray:
        source = self.variable.values
        if self.variable.levels is None:
            return source if source.ndim == 1 else source[:, self.position]
        if self.contrast is None:
            return source == self.position
        return self.contrast[source, self.position]


def _columns(coded: _Coded) -> list[_Column]:
    variable, name = coded.variable, coded.variable.name
    if variable.levels is None:
        return [_Column(name + suffix, variable, j) for j, suffix in enumerate(variable.suffixes)]
    if variable.contrast is not None and len(variable.levels) > 1:
        matrix, suffixes = _contrast(coded)
        return [_Column(name + suffix, variable, j, matrix) for j, suffix in enumerate(suffixes)]
    prefix = "" if coded.full else "T."
    columns = [_Column(f"{name}[{prefix}{v}]", variable, j) for j, v in enumerate(variable.labels)]
    return columns if coded.full else columns[1:]


def _contrast(coded: _Coded) -> tuple[Floats, list[str]]:
    from patsy.contrasts import Treatment, code_contrast_matrix

    variable, levels = coded.variable, list(coded.variable.levels or ())
    if len(levels) > _MAX_CONTRAST_LEVELS:
        raise DataError(
            f"{variable.name!r} has {len(levels):,} levels, and the limit for a chosen contrast "
            f"is {_MAX_CONTRAST_LEVELS:,}. Leave the contrast out, or group the levels."
        )
    try:
        coding = code_contrast_matrix(coded.full, levels, variable.contrast, default=Treatment)
        if len(coding.matrix) != len(levels):
            raise ValueError(f"it has {len(coding.matrix)} rows for {len(levels)} levels")
        return coding.matrix.astype(float), coding.column_suffixes
    except Exception as error:  # A contrast can be any object of the caller's.
        raise FormulaError(
            f"the contrast in {variable.name!r} does not fit the levels in the rows used: {error}. "
            "The second argument of C() is a contrast, such as Treatment('north') or Sum."
        ) from error


def _refuse_identifier(variable: Variable) -> None:
    n_levels, n_rows = len(variable.levels or ()), len(variable.values)
    if n_levels >= max(20, 0.9 * n_rows):
        raise DataError(
            f"{variable.name!r} has {n_levels:,} different values in {n_rows:,} rows, such as "
            f"{variable.labels[0]!r}, so as categories it only identifies the rows. Leave it out "
            "(after '.', with '- name') or, if it is an amount, use it as a number."
        )
