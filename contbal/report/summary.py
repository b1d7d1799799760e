"""What the summary of one result says."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import pandas as pd

from contbal._labels import Labels, relabel, relabel_note, relabel_rows, relabel_sample
from contbal.exceptions import ContbalError
from contbal.report import population_rows
from contbal.report.descriptions import (
    describe_controls,
    describe_design,
    describe_dropped,
    describe_errors,
)
from contbal.report.entries import EQUAL_WEIGHTS, About, Estimates
from contbal.report.footnotes import Footnotes
from contbal.report.model import Summary
from contbal.report.numbers import (
    format_count,
    format_estimates,
    format_interval,
    format_level,
    format_number,
    format_pvalue,
    star_legend,
    stars,
)
from contbal.report.panel import Panel

_FIT_COLUMNS = ("learner", "rmse", "r2")
_THE_SAMPLE = "The sample itself: every unit has the same weight."

_Tables = TypeVar("_Tables")


def summarize(
    title: str,
    about: About,
    estimates: Estimates,
    held_out: pd.DataFrame | None,
    population: pd.DataFrame | str,
    *,
    alpha: float,
    labels: Labels,
) -> Summary:
    """Lay out one result: how it was fitted, its estimates, its nuisances and its population."""
    coefficients = _coefficients(estimates, alpha, labels)
    panels = [_header(about, labels), coefficients]
    if held_out is not None:
        panels.append(_held_out(held_out))
    panels.append(_population(about, population, labels))
    notes = [
        *legend(estimates.table["pvalue"]),
        *coefficients.notes,
        *relabel_notes(about.notes, labels),
    ]
    return Summary(title, panels, notes)


def if_available(fits: Iterable[About], describe: Callable[[], _Tables]) -> _Tables | str:
    """Return the tables of the target populations, or the words that stand in for them."""
    if {fit.stratum_weight for fit in fits} == {EQUAL_WEIGHTS}:
        return _THE_SAMPLE
    try:
        return describe()
    except ContbalError as error:
        # They may need further fits, whose failure must not hide the estimate.
        return f"Not available: {error}"


def marks_of(estimates: Estimates, footnotes: Footnotes) -> list[str]:
    """Return what follows each estimate: its stars, and the letters of its footnotes."""
    pairs = zip(estimates.table["pvalue"], estimates.cautions, strict=True)
    return [stars(pvalue) + footnotes.mark(cautions) for pvalue, cautions in pairs]


def relabel_notes(notes: Iterable[str], labels: Labels) -> list[str]:
    """Return notes with the names that they quote relabelled."""
    return [relabel_note(note, labels) for note in notes]


def legend(pvalues: pd.Series) -> list[str]:
    """Explain the stars, if there are any."""
    return [star_legend()] if any(map(stars, pvalues)) else []


def cells_of(table: pd.DataFrame) -> list[list[str]]:
    """Return each row's estimate, standard error and limits as text."""
    return format_estimates(table[["estimate", "std_error", "lower", "upper"]].to_numpy().tolist())


def population_in_words(text: str) -> Panel:
    """Return the panel that stands in for a table of the target population."""
    return Panel([[text]], title=population_rows.TITLE)


def _header(about: About, labels: Labels) -> Panel:
    sample = relabel_sample(about.sample, labels)
    return Panel.pairs(
        [
            ("Estimand", f"{about.label}: {about.description}"),
            ("Outcome", sample.outcome_name),
            ("Treatment", sample.treatment_name),
            ("Rows used", format_count(sample.n)),
            ("Rows dropped", describe_dropped(sample) or "0"),
            ("Controls", describe_controls(sample)),
            ("Std. errors", describe_errors(about, sample)),
            *describe_design(sample),
            *about.options.items(),
            *about.findings.items(),
        ]
    )


def _coefficients(estimates: Estimates, alpha: float, labels: Labels) -> Panel:
    table, footnotes = estimates.table, Footnotes(labels)
    statistic, marks = table.columns[-1], marks_of(estimates, footnotes)
    rows = [
        [
            relabel(name, labels),
            estimate + mark,
            se,
            _decimals(t, 2),
            format_pvalue(p),
            format_interval(low, high),
        ]
        for name, t, p, mark, (estimate, se, low, high) in zip(
            table.index, table[statistic], table["pvalue"], marks, cells_of(table), strict=True
        )
    ]
    header = ["", "Estimate", "Std. error", statistic, "p-value", f"{format_level(alpha)} CI"]
    return Panel(rows, header=header, title="Estimates", thousands=True, notes=footnotes.notes)


def _held_out(fit: pd.DataFrame) -> Panel:
    members = [name for name in fit.columns if name not in _FIT_COLUMNS]
    columns = {}
    # One learner for all is already in the header.
    if "learner" in fit and fit["learner"].nunique() > 1:
        columns["Learner"] = list(fit["learner"])
    align = "l" * (1 + len(columns))
    if "rmse" in fit:
        columns["RMSE"] = [format_number(value) for value in fit["rmse"]]
    if "r2" in fit:
        columns["R²"] = [_decimals(value, 3) for value in fit["r2"]]
    above = [""] * (1 + len(columns)) + ["Weight in the stack"] * len(members)
    for name in members:
        columns[name] = ["" if pd.isna(share) else f"{share:.2f}" for share in fit[name]]
    return Panel(
        zip(fit.index, *columns.values(), strict=True),
        header=[*([above] if members else []), ["Nuisance", *columns]],
        title="Held-out fit",
        thousands=True,
        align=align.ljust(1 + len(columns), "d"),
    )


def _population(about: About, population: pd.DataFrame | str, labels: Labels) -> Panel:
    if isinstance(population, str):
        return population_in_words(population)
    means, totals = population_rows.split(population)
    chosen, notes = population_rows.largest_shifts(means[["shift"]])
    rows = [
        [name, *population_rows.mean_cells([sample, target], [shift]), _decimals(shift, 2)]
        for name, sample, target, shift in relabel_rows(means.iloc[chosen], labels).itertuples()
    ]
    foot = [[*row, ""] for row in population_rows.total_rows(totals[["sample", "target"]])]
    return Panel(
        rows + foot,
        header=["Mean of" if rows else "", "Sample", "Target", "Shift in SDs"],
        title=population_rows.TITLE,
        thousands=True,
        rules=[len(rows)],
        notes=[f"The target population weights each unit by {about.stratum_weight}.", *notes],
    )


def _decimals(value: float, places: int) -> str:
    """Write a number that has no unit, so that rounding it to zero loses nothing."""
    return f"{round(value, places) + 0.0:.{places}f}" if abs(value) < 1e6 else format_number(value)
