"""Several fitted models in one table."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from contbal._arguments import check_alpha
from contbal.exceptions import OptionError
from contbal.report.entries import Column
from contbal.results.coefficients import Coefficients
from contbal.results.comparison import Comparison
from contbal.results.overlap import OverlapResults

if TYPE_CHECKING:
    from contbal.report.side_by_side import Table


def table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    reference: object = None,
    stars: bool | Sequence[float] = True,
    below: str = "se",
    alpha: float = 0.05,
    decimals: int | None = None,
    stats: Sequence[str] = ("nobs", "clusters", "cov_type"),
    extra_rows: Mapping[str, Any] | None = None,
    target_population: bool | str | Sequence[str] = False,
    title: str = "",
    notes: str | Sequence[str] = (),
) -> "Table":
    """Set fitted models side by side, as in a paper.

    Parameters
    ----------
    results : list or dict
        Results of contbal or statsmodels, or anything with their `params`, `bse`, `pvalues` and
        `conf_int(alpha)`. A comparison gives a column for each estimand. A dict's keys name the
        columns.
    names : list of str, optional
        A name for each column; by default the estimand, or the model's class.
    labels : dict, optional
        What to print for the name of a coefficient, outcome, control or row. The label of a
        categorical variable, such as ``"year"``, serves for each of its levels.
    keep, drop : str or list of str, optional
        The coefficients to show, in this order, or to hide. A categorical term stands for all
        of its levels.
    reference : str, optional
        For fits of `overlap`, an arm. Only the contrasts of the other arms with it are shown.
    stars : bool or list of float, default True
        True marks p-values below 0.1, 0.05 and 0.01, and a list gives other levels.
    below : {"se", "ci", "both"}, default "se"
        What goes beneath each estimate: its standard error, its interval, or both.
    alpha : float, default 0.05
        One minus the level of the intervals.
    decimals : int, optional
        Decimal places; by default, enough for each row's standard errors. A number that would
        round to zero keeps two significant digits.
    stats : list of str
        Rows under the coefficients, of "nobs", "clusters", "cov_type", "r2" and "learner".
        One that no column has is left out.
    extra_rows : dict, optional
        Your own rows, by label: a list with a value for each column, one value for all of them,
        or a function of a result. True and False print as Yes and No.
    target_population : bool or list of str, default False
        Add a panel of the controls' means in each contbal column's target population. True shows
        the controls that shift most, and a list or formula shows those named.
    title : str, optional
        The heading, and the default caption.
    notes : str or list of str, optional
        Sentences to add beneath.

    Returns
    -------
    Table
        It prints as text and shows in a notebook, and has `as_latex`, `as_html`, `as_markdown`,
        `as_csv` and `as_frame`.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import contbal as cb
    >>> data = cb.simulate.design("general").draw(500)
    >>> ols = smf.ols("y ~ d + x1 + x2 + x3", data).fit(cov_type="HC1")
    >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
    >>> print(cb.table([ols, fit], keep="d", labels={"d": "Dose"}))
    =...
    Dose ...
    Observations    500          500
    ...
    """
    from contbal.report.side_by_side import lay_out

    return lay_out(
        *_columns(results, check_alpha(alpha), reference),
        names=names,
        labels=labels,
        keep=keep,
        drop=drop,
        stars=stars,
        below=below,
        alpha=alpha,
        decimals=decimals,
        stats=stats,
        extra_rows=extra_rows,
        target_population=target_population,
        title=title,
        notes=notes,
    )


def _columns(results: Any, alpha: float, reference: object) -> tuple[list[Column], list[str]]:
    """Return the columns, and a sentence for each estimand that a comparison left out."""
    columns: list[Column] = []
    absent: list[str] = []
    for key, entry in _entries(results):
        if isinstance(entry, Comparison):
            absent += entry._fit.absences
        for result in entry.values() if isinstance(entry, Comparison) else [entry]:
            column = _column(result, len(columns) + 1, alpha, reference)
            name = f"{key}: {column.name}" if isinstance(entry, Comparison) else key
            columns.append(replace(column, name=name) if key else column)
    if not columns:
        raise OptionError("`results` is empty. Pass a list of fitted models.")
    if reference is not None and not any(isinstance(c.result, OverlapResults) for c in columns):
        raise OptionError(
            "`reference` names an arm, but no column is a fit of cb.overlap. Omit it."
        )
    return columns, absent


def _column(result: Any, position: int, alpha: float, reference: object) -> Column:
    from contbal.report.fitted import read_column

    if not isinstance(result, Coefficients):
        return read_column(result, position, alpha)
    estimates = (
        result._estimates(alpha, reference)
        if isinstance(result, OverlapResults)
        else result._estimates(alpha)
    )
    about = result._about
    return Column(
        result,
        about.label,
        about.sample.outcome_name,
        replace(estimates, table=estimates.table.iloc[:, :-1]),
        about,
    )


def _entries(results: Any) -> Iterator[tuple[str, Any]]:
    single = isinstance(results, str | pd.DataFrame) or not isinstance(results, Iterable)
    if single or hasattr(results, "params"):
        yield "", results
    elif isinstance(results, Mapping):
        yield from ((str(key), entry) for key, entry in results.items())
    else:
        yield from (("", entry) for entry in results)
