"""Read fitted models of any package that follows statsmodels, one for each column of a table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import OptionError, first_sentence

_NEEDED = ("params", "bse", "pvalues", "conf_int")


@dataclass(frozen=True, eq=False)
class Fitted:
    """One column. `estimates` has estimate, std_error, lower, upper and pvalue, by term."""

    result: Any
    name: str
    outcome: str
    estimates: pd.DataFrame
    cautions: Mapping[str, list[str]]

    @property
    def is_ours(self) -> bool:
        """Whether the result is contbal's."""
        return hasattr(self.result, "_testable")


def read(results: Any, alpha: float, reference: object = None) -> tuple[list[Fitted], list[str]]:
    """Return the columns, and a sentence for each estimand that a comparison left out."""
    columns: list[Fitted] = []
    absent: list[str] = []
    for key, entry in _entries(results):
        if _is_comparison(entry):
            absent += map(first_sentence, entry._failures.values())
            named = [(f"{key}: " * bool(key) + fit._label, fit) for fit in entry.values()]
        else:
            named = [(key, entry)]
        for name, result in named:
            columns.append(_read_one(result, name, len(columns) + 1, alpha, reference))
    if not columns:
        raise OptionError("`results` is empty. Pass a list of fitted models.")
    if reference is not None and not any(hasattr(c.result, "_against") for c in columns):
        raise OptionError(
            "`reference` names an arm, but no column is a fit of cb.overlap. Omit it."
        )
    return columns, absent


def _is_comparison(entry: Any) -> bool:
    return isinstance(entry, Mapping) and hasattr(entry, "_failures")


def _entries(results: Any) -> Iterator[tuple[str, Any]]:
    single = isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable)
    if single or hasattr(results, "params"):
        yield "", results
    elif isinstance(results, Mapping):
        yield from ((str(key), entry) for key, entry in results.items())
    else:
        yield from (("", entry) for entry in results)


def _read_one(result: Any, name: str, position: int, alpha: float, reference: object) -> Fitted:
    what = f"column {position} ({type(result).__name__})"
    if lacking := [attribute for attribute in _NEEDED if not hasattr(result, attribute)]:
        remedy = "Call its .fit() first" if hasattr(result, "fit") else "Pass fitted results"
        raise OptionError(
            f"{what} has no {', '.join(lacking)}. {remedy}: a table takes those of contbal and "
            "statsmodels, or anything with their params, bse, pvalues and conf_int(alpha)."
        )
    if np.ndim(result.params) != 1:
        raise OptionError(f"{what} has several equations, and a column holds one. Leave it out.")
    model = getattr(result, "model", None)
    shown = result._against(reference) if hasattr(result, "_against") else result
    terms = _terms(shown.params, model)
    if len(set(terms)) < len(terms):
        raise OptionError(f"{what} has two coefficients of one name. Rename its regressors.")

    parts = [shown.params, shown.bse, shown.conf_int(alpha=alpha), shown.pvalues]
    if isinstance(shown.params, pd.Series):
        labelled = pd.Series | pd.DataFrame
        parts = [p.reindex(shown.params.index) if isinstance(p, labelled) else p for p in parts]
    estimates = pd.DataFrame(
        np.column_stack(parts).astype(float),
        pd.Index(terms, name="term"),
        ["estimate", "std_error", "lower", "upper", "pvalue"],
    )
    default = getattr(result, "_label", "" if model is None else type(model).__name__)
    outcome = getattr(model, "endog_names", "")
    outcome = outcome if isinstance(outcome, str) else ""
    cautions = dict(zip(terms, getattr(shown, "_cautions_each", ()), strict=False))
    return Fitted(result, name or default, outcome, estimates, cautions)


def _terms(params: Any, model: Any) -> list[str]:
    if isinstance(params, pd.Series):
        return [str(term) for term in params.index]
    # A model fitted to arrays keeps its names apart from its numbers.
    for names in (
        getattr(getattr(model, "data", None), "param_names", None),
        getattr(model, "exog_names", None),
    ):
        if names is not None and len(names) == len(params):
            return [str(term) for term in names]
    return [f"x{j}" for j in range(1, len(params) + 1)]
