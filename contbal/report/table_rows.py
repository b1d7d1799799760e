"""The rows of a side-by-side table: coefficients, statistics and the user's own."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from contbal._arguments import as_list
from contbal._labels import Labels, relabel_effect
from contbal.exceptions import OptionError, check_choice, did_you_mean
from contbal.report import numbers
from contbal.report.entries import Column
from contbal.report.footnotes import Footnotes

_INTERCEPTS = ("Intercept", "const")
_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")


def _clusters(column: Column) -> object:
    if column.about is not None:
        clusters = column.about.sample.clusters
        return " × ".join(f"{way.count:,}" for way in clusters.ways) if clusters else None
    return getattr(column.result, "n_groups", None) if _cov_type(column) == "cluster" else None


def _cov_type(column: Column) -> object:
    return getattr(column.result, "cov_type", None)


def _nobs(column: Column) -> object:
    nobs = getattr(column.result, "nobs", None)
    return None if nobs is None else numbers.format_count(nobs)


def _r2(column: Column) -> object:
    r2 = getattr(column.result, "rsquared", None)
    return None if r2 is None or np.isnan(r2) else f"{r2:.3f}"


def _learner(column: Column) -> object:
    return column.about and column.about.options.get("Learner")


_STATISTICS: dict[str, tuple[str, Callable[[Column], object]]] = {
    "nobs": ("Observations", _nobs),
    "clusters": ("Clusters", _clusters),
    "cov_type": ("Std. errors", _cov_type),
    "r2": ("R²", _r2),
    "learner": ("Learner", _learner),
}


def matching(wanted: Any, known: Sequence[str], option: str) -> list[str]:
    """Return the names asked for, in that order. A categorical term stands for its levels."""
    found = []
    for name in as_list(wanted):
        hits = [term for term in known if name in (term, _LEVEL.sub("", term))]
        if not hits:
            terms = [*known, *(_LEVEL.sub("", term) for term in known)]
            raise OptionError(
                f"`{option}` names {name!r}, which no column has.{did_you_mean(name, terms)} "
                "Use the models' own names, not the labels."
            )
        found += hits
    return list(dict.fromkeys(found))


def choose_terms(columns: Sequence[Column], keep: Any, drop: Any) -> list[str]:
    """Return the coefficients to show: treatments first and intercepts last, or as in `keep`."""
    ours_first = sorted(columns, key=lambda column: column.about is None)
    every = dict.fromkeys(term for column in ours_first for term in column.estimates.table.index)
    known = sorted(every, key=_INTERCEPTS.__contains__)
    dropped = [] if drop is None else matching(drop, known, "drop")
    kept = known if keep is None else matching(keep, known, "keep")
    if terms := [term for term in kept if term not in dropped]:
        return terms
    raise OptionError("`keep` and `drop` leave no coefficient to show. Keep at least one.")


def coefficient_rows(
    columns: Sequence[Column],
    term: str,
    *,
    below: str,
    levels: Sequence[float],
    decimals: int | None,
    footnotes: Footnotes,
) -> list[list[str]]:
    """Return one coefficient's row, and the rows beneath it."""
    present = {
        j: column.estimates.table.loc[term]
        for j, column in enumerate(columns, start=1)
        if term in column.estimates.table.index
    }
    values = [list(entry.iloc[:4]) for entry in present.values()]
    if decimals is None:
        written = numbers.format_estimates(values)
    else:
        written = [[numbers.format_fixed(value, decimals) for value in row] for row in values]
    estimates, errors, intervals = ([first, *[""] * len(columns)] for first in (term, "", ""))
    for (j, entry), (estimate, se, low, high) in zip(present.items(), written, strict=True):
        shown = columns[j - 1].estimates
        mark = footnotes.mark(shown.cautions[shown.table.index.get_loc(term)])
        estimates[j] = estimate + numbers.stars(entry["pvalue"], levels) + mark
        errors[j], intervals[j] = f"({se})", numbers.format_interval(low, high)
    return [estimates, *{"se": [errors], "ci": [intervals], "both": [errors, intervals]}[below]]


def statistic_rows(columns: Sequence[Column], stats: Any) -> list[list[str]]:
    """Return a row for each statistic that any column has."""
    rows = []
    for key in as_list(stats or ()):
        label, read = _STATISTICS[check_choice(key, _STATISTICS, "statistic")]
        cells = [_cell(read(column)) for column in columns]
        rows += [[label, *cells]] * any(cells)
    return rows


def effect_rows(columns: Sequence[Column], labels: Labels) -> list[list[str]]:
    """Return a row for each absorbed effect. Another package's model may hold it as dummies."""
    absorbed = [() if of.about is None else of.about.sample.effect_names for of in columns]
    rows = []
    for name in dict.fromkeys(name for names in absorbed for name in names):
        dummies = ":".join(f"C({part})" for part in name.split(":"))
        cells = []
        for column, names in zip(columns, absorbed, strict=True):
            about = column.about
            terms = column.estimates.table.index if about is None else about.sample.control_terms
            held = name in names or any(_LEVEL.sub("", term) == dummies for term in terms)
            # A model that we can't see into may have absorbed the effect itself.
            cells.append(_cell(held) if held or about is not None else "")
        rows.append([f"{relabel_effect(name, labels)} fixed effects", *cells])
    return rows


def own_rows(columns: Sequence[Column], extra_rows: Mapping[str, Any]) -> list[list[str]]:
    """Return the user's rows, each given as a list, one value for all, or a function."""
    rows = []
    for label, given in extra_rows.items():
        if callable(given):
            values = [given(column.result) for column in columns]
        elif isinstance(given, Mapping | set):
            raise OptionError(f"extra_rows[{label!r}] has no order. Pass a list, by column.")
        elif isinstance(given, str) or not isinstance(given, Iterable):
            values = [given] * len(columns)
        else:
            values = one_each(given, columns, f"extra_rows[{label!r}]")
        rows.append([str(label), *map(_cell, values)])
    return rows


def one_each(given: Any, columns: Sequence[Column], what: str) -> list[Any]:
    """Return `given` as a list, if it has an entry for each column."""
    values = as_list(given)
    if len(values) != len(columns):
        raise OptionError(
            f"{what} has {len(values)} entries for {len(columns)} columns "
            f"({', '.join(column.name for column in columns)}). Give one for each; a comparison "
            "has a column for each of its estimands."
        )
    return values


def _cell(value: Any) -> str:
    if value is None or (np.isscalar(value) and pd.isna(value)) or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, Integral):
        return numbers.format_count(int(value))
    return numbers.format_number(float(value)) if isinstance(value, Real) else str(value)
