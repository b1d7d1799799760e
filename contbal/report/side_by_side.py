"""Several fitted models in one table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from contbal._arguments import as_list, check_alpha, is_whole
from contbal.exceptions import OptionError, check_choice
from contbal.report import fitted, population_rows, table_rows
from contbal.report.model import Summary
from contbal.report.numbers import STAR_LEVELS, format_level, star_legend
from contbal.report.panel import Panel, sentences


class Table(Summary):
    """What `table` returns: a `Summary` that can also be had as a DataFrame.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(300)
    >>> table = cb.table([cb.wade("y ~ d | .", data).fit(repeats=1)])
    >>> "toprule" in table.as_latex()
    True
    """

    _numbers: pd.DataFrame

    def __init__(
        self, title: str, panels: Iterable[Panel], notes: Iterable[str], numbers: pd.DataFrame
    ) -> None:
        super().__init__(title, panels, notes)
        self.__dict__.update(_numbers=numbers)

    def as_frame(self, *, formatted: bool = True) -> pd.DataFrame:
        """Return the estimates as a DataFrame.

        Parameters
        ----------
        formatted : bool, default True
            True gives the cells as they are printed. False gives unrounded numbers, with a row
            for each column and term: `model`, `outcome`, `estimate`, `std_error`, `lower`,
            `upper` and `pvalue`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> table = cb.table([cb.wade("y ~ d | .", data).fit(repeats=1)])
        >>> list(table.as_frame().index)
        ['d', '', 'Observations', 'Std. errors']
        """
        if not formatted:
            return self._numbers.copy()
        panel = self.panels[0]
        return pd.DataFrame(
            [row[1:] for row in panel.rows],
            [row[0] for row in panel.rows],
            pd.MultiIndex.from_arrays([row[1:] for row in panel.header]),
        )


def table(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    stars: bool | Sequence[float] = True,
    below: str = "se",
    alpha: float = 0.05,
    decimals: int | None = None,
    stats: Sequence[str] = ("nobs", "clusters", "cov_type"),
    extra_rows: Mapping[str, Any] | None = None,
    target_population: bool | str | Sequence[str] = False,
    title: str = "",
    notes: str | Sequence[str] = (),
) -> Table:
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
        categorical term, such as ``"C(year)"``, serves for each of its levels.
    keep, drop : str or list of str, optional
        The coefficients to show, in this order, or to hide. A categorical term stands for all
        of its levels.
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
    _check(alpha, decimals, labels=labels, extra_rows=extra_rows)
    check_choice(below, ("se", "ci", "both"), "`below` option")
    levels, labels = _levels(stars), labels or {}
    wants_population = target_population is not False and target_population is not None
    columns, absent = fitted.read(results, alpha)
    if names is not None:
        named = zip(columns, table_rows.one_each(names, columns, "`names`"), strict=True)
        columns = [replace(column, name=str(name)) for column, name in named]

    terms = table_rows.choose_terms(columns, keep, drop)
    rows = []
    for term in terms:
        label = table_rows.relabel(term, labels)
        rows += table_rows.coefficient_rows(
            columns, term, label, below=below, levels=levels, decimals=decimals
        )
    foot = table_rows.own_rows(columns, extra_rows or {})
    foot += table_rows.statistic_rows(columns, stats)
    foot = [[table_rows.relabel(label, labels), *cells] for label, *cells in foot]
    numbering = [f"({j})" for j in range(1, len(columns) + 1)]
    header = [
        ["", *(table_rows.relabel(column.outcome, labels) for column in columns)],
        ["", *(table_rows.relabel(column.name, labels) for column in columns)],
        ["", *numbering],
    ]
    estimates = Panel(
        rows + foot,
        header=filter(any, header),
        title="Estimates" if wants_population else None,
        rules=[len(rows)],
        notes=[*_legend(below, alpha, levels), *_cautions(columns, terms, labels), *absent],
    )
    panels = [estimates]
    if wants_population:
        variables = None if isinstance(target_population, bool) else target_population
        panels.append(population_rows.beside_estimates(columns, variables, labels))
    every_note = [*(note for panel in panels for note in panel.notes), *sentences(notes)]
    return Table(title, panels, every_note, _numbers(columns, terms))


def _check(alpha: float, decimals: int | None, **mappings: Any) -> None:
    check_alpha(alpha)
    if decimals is not None and not (is_whole(decimals, 0) and decimals <= 12):
        raise OptionError(f"decimals is {decimals!r}. It must be a whole number from 0 to 12.")
    for option, value in mappings.items():
        if value is not None and not isinstance(value, Mapping):
            raise OptionError(f"`{option}` must be a dict, not a {type(value).__name__}.")


def _levels(stars: Any) -> Sequence[float]:
    if stars is None or isinstance(stars, bool):
        return STAR_LEVELS if stars else ()
    levels = as_list(stars)
    if not all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels):
        raise OptionError(
            f"stars is {stars!r}. Pass True, False, or levels between 0 and 1 such as [0.05, 0.01]."
        )
    return sorted(set(levels))


def _legend(below: str, alpha: float, levels: Sequence[float]) -> list[str]:
    return [
        *["Standard errors in parentheses."] * (below != "ci"),
        *[f"{format_level(alpha)} confidence intervals in brackets."] * (below != "se"),
        *[star_legend(levels)] * bool(levels),
    ]


def _cautions(
    columns: Sequence[fitted.Fitted], terms: Sequence[str], labels: Mapping[str, str]
) -> list[str]:
    """Name the cells that have no stars for want of a test, and pass on each column's cautions."""
    untested, cautioned = [], defaultdict(list)
    for j, column in enumerate(columns, start=1):
        if not column.is_ours:
            continue
        for caution in column.result._cautions:
            cautioned[caution].append(f"({j})")
        doubtful = column.estimates.index[~column.result._testable_each]
        if len(doubtful) == len(column.estimates):
            untested.append(f"({j})")
        else:
            shown = (term for term in terms if term in doubtful)
            untested += [f"{table_rows.relabel(term, labels)} of ({j})" for term in shown]
    no_stars = (
        f"In {', '.join(untested)} the denominator is not clearly positive, so the standard error "
        "and interval are unreliable and no stars are given."
    )
    return [
        *[no_stars] * bool(untested),
        *(f"{', '.join(where)}: {caution}" for caution, where in cautioned.items()),
    ]


def _numbers(columns: Sequence[fitted.Fitted], terms: Sequence[str]) -> pd.DataFrame:
    frames = {}
    for j, column in enumerate(columns, start=1):
        shown = column.estimates.loc[[term for term in terms if term in column.estimates.index]]
        frame = shown.assign(model=column.name, outcome=column.outcome)
        frames[j] = frame[["model", "outcome", *shown.columns]]
    return pd.concat({j: f for j, f in frames.items() if len(f)}, names=["column", "term"])
