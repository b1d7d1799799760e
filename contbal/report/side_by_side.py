"""Several fitted models in one table."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from contbal._arguments import as_list, is_whole
from contbal._labels import read_labels, relabel, relabel_note, relabel_sample
from contbal.exceptions import OptionError, check_choice
from contbal.report import population_rows, table_rows
from contbal.report.entries import Column
from contbal.report.footnotes import Footnotes
from contbal.report.model import Summary
from contbal.report.numbers import ERRORS_LEGEND, STAR_LEVELS, format_level, star_legend
from contbal.report.panel import Panel, plain, sentences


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
    _index: tuple[str, ...] | None

    def __init__(
        self,
        title: str,
        panels: Iterable[Panel],
        notes: Iterable[str],
        numbers: pd.DataFrame,
        *,
        index: Sequence[str] | None = None,
    ) -> None:
        super().__init__(title, panels, notes)
        self.__dict__.update(_numbers=numbers, _index=index and tuple(map(plain, index)))

    def as_frame(self, *, formatted: bool = True) -> pd.DataFrame:
        """Return the estimates as a DataFrame.

        Parameters
        ----------
        formatted : bool, default True
            True gives the rounded cells with their stars and marks, by the models' own names or
            their labels. False gives unrounded numbers, with a row for each column and term:
            `model`, `outcome`, `estimate`, `std_error`, `lower`, `upper` and `pvalue`.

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
            list(self._index or (row[0] for row in panel.rows)),
            pd.MultiIndex.from_arrays([row[1:] for row in panel.header]),
        )


def lay_out(
    columns: Sequence[Column],
    absent: Sequence[str],
    *,
    names: Sequence[str] | None,
    labels: Mapping[str, str] | None,
    keep: str | Sequence[str] | None,
    drop: str | Sequence[str] | None,
    stars: bool | Sequence[float],
    below: str,
    alpha: float,
    decimals: int | None,
    stats: Sequence[str],
    extra_rows: Mapping[str, Any] | None,
    target_population: bool | str | Sequence[str],
    title: str,
    notes: str | Sequence[str],
) -> Table:
    """Set columns side by side, with the options of `contbal.table` and notes on `absent` ones."""
    _check(decimals, extra_rows)
    check_choice(below, ("se", "ci", "both"), "`below` option")
    levels, labels = _levels(stars), read_labels(labels)
    wants_population = target_population is not False and target_population is not None
    if names is not None:
        named = zip(columns, table_rows.one_each(names, columns, "`names`"), strict=True)
        columns = [replace(column, name=str(name)) for column, name in named]

    terms = table_rows.choose_terms(columns, keep, drop)
    rows, footnotes = [], Footnotes(labels)
    for term in terms:
        rows += table_rows.coefficient_rows(
            columns, term, below=below, levels=levels, decimals=decimals, footnotes=footnotes
        )
    foot = table_rows.effect_rows(columns, labels) + table_rows.own_rows(columns, extra_rows or {})
    foot += table_rows.statistic_rows(columns, stats)
    index = [relabel(row[0], labels, tidy=False) for row in rows + foot]
    rows = [[relabel(name, labels), *cells] for name, *cells in rows]
    foot = [[relabel(name, labels, tidy=False), *cells] for name, *cells in foot]
    numbering = [f"({j})" for j in range(1, len(columns) + 1)]
    header = [
        ["", *(relabel(column.outcome, labels, tidy=False) for column in columns)],
        ["", *(relabel(column.name, labels, tidy=False) for column in columns)],
        ["", *numbering],
    ]
    estimates = Panel(
        rows + foot,
        header=filter(any, header),
        title="Estimates" if wants_population else None,
        rules=[len(rows)],
        thousands=True,
        notes=[
            *_legend(below, alpha, levels),
            *_samples(columns, labels),
            *absent,
            *footnotes.notes,
        ],
    )
    panels = [estimates]
    if wants_population:
        variables = None if isinstance(target_population, bool) else target_population
        panels.append(population_rows.beside_estimates(columns, variables, labels))
    every_note = [*(note for panel in panels for note in panel.notes), *sentences(notes)]
    return Table(title, panels, every_note, _numbers(columns, terms), index=index)


def _check(decimals: int | None, extra_rows: Any) -> None:
    if decimals is not None and not (is_whole(decimals, 0) and decimals <= 12):
        raise OptionError(f"decimals is {decimals!r}. It must be a whole number from 0 to 12.")
    if extra_rows is not None and not isinstance(extra_rows, Mapping):
        raise OptionError(f"`extra_rows` must be a dict, not a {type(extra_rows).__name__}.")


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
    legend = [] if below == "ci" else [ERRORS_LEGEND]
    if below != "se":
        legend.append(f"{format_level(alpha)} confidence intervals in brackets.")
    if levels:
        legend.append(star_legend(levels))
    return legend


def _samples(columns: Sequence[Column], labels: Mapping[str, str]) -> list[str]:
    """Say which label counts as 1 and which weights were used, and where if not everywhere."""
    places = defaultdict(list)
    for j, column in enumerate(columns, start=1):
        if column.about is not None:
            sample = relabel_sample(column.about.sample, labels)
            facts = [relabel_note(note, labels) for note in sample.codings]
            if sample.weights is not None:
                facts.append(f"Sampling weights: {sample.weights_name or 'given'}.")
            for fact in facts:
                places[fact].append(f"({j})")
    return [
        fact if len(where) == len(columns) else f"{', '.join(where)}: {fact}"
        for fact, where in places.items()
    ]


def _numbers(columns: Sequence[Column], terms: Sequence[str]) -> pd.DataFrame:
    frames = {}
    for j, column in enumerate(columns, start=1):
        shown = column.estimates.table.loc[
            [term for term in terms if term in column.estimates.table.index]
        ]
        frame = shown.assign(model=column.name, outcome=column.outcome)
        frames[j] = frame[["model", "outcome", *shown.columns]]
    return pd.concat({j: f for j, f in frames.items() if len(f)}, names=["column", "term"])
