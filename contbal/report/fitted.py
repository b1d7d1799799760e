"""Read a fitted model of any package that follows statsmodels, as a column of a table."""

from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import OptionError
from contbal.report.entries import Column, Estimates

_NEEDED = ("params", "bse", "pvalues", "conf_int")


def read_column(result: Any, position: int, alpha: float) -> Column:
    """Return the column of a result that is not contbal's."""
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
    terms = _terms(result.params, model)
    if len(set(terms)) < len(terms):
        raise OptionError(f"{what} has two coefficients of one name. Rename its regressors.")

    parts = [result.params, result.bse, result.conf_int(alpha=alpha), result.pvalues]
    if isinstance(result.params, pd.Series):
        labelled = pd.Series | pd.DataFrame
        parts = [p.reindex(result.params.index) if isinstance(p, labelled) else p for p in parts]
    estimates = pd.DataFrame(
        np.column_stack(parts).astype(float),
        pd.Index(terms, name="term"),
        ["estimate", "std_error", "lower", "upper", "pvalue"],
    )
    outcome = getattr(model, "endog_names", "")
    name = "" if model is None else type(model).__name__
    return Column(
        result,
        name,
        outcome if isinstance(outcome, str) else "",
        Estimates(estimates, [()] * len(terms)),
    )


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
