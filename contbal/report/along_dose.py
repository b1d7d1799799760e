"""What the summary of slopes by range, or of a curve, says."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel_sample
from contbal.report import population_rows
from contbal.report.descriptions import describe_fit
from contbal.report.entries import About, Estimates
from contbal.report.model import Summary
from contbal.report.numbers import format_count
from contbal.report.panel import Panel
from contbal.report.subgroups import describe_test, joint_estimates
from contbal.report.summary import relabel_notes

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def summarize_ranges(
    about: About,
    estimates: Estimates,
    simultaneous: pd.DataFrame,
    test: "ContrastResults | None",
    rows: pd.Series,
    populations: tuple[pd.DataFrame, pd.DataFrame] | str,
    *,
    alpha: float,
    labels: Labels,
) -> Summary:
    """Lay out the slopes, and then the population of each."""
    sample = relabel_sample(about.sample, labels)
    header = [
        *describe_fit(about, sample.n, labels),
        *about.options.items(),
        ("Equal slopes", describe_test(test)),
    ]
    names = [name.removeprefix(f"{about.sample.treatment_name}: ") for name in rows.index]
    table = _with_counts(
        joint_estimates(estimates, simultaneous, alpha, labels),
        sample.treatment_name,
        names,
        "Rows",
        rows,
    )
    notes = [
        "A dose on a cut belongs to the lower range.",
        *relabel_notes(about.notes, labels),
        *table.notes,
    ]
    return Summary(
        f"Effect of {sample.treatment_name} on {sample.outcome_name}, by range",
        [Panel.pairs(header), table, _populations(about, populations, names, labels)],
        notes,
    )


def summarize_curve(
    about: About,
    estimates: Estimates,
    simultaneous: pd.DataFrame,
    rows: pd.Series,
    *,
    alpha: float,
    labels: Labels,
) -> Summary:
    """Lay out a curve or its slope. Stars would say nothing of a curve's shape."""
    sample = relabel_sample(about.sample, labels)
    plain = replace(estimates, table=estimates.table.assign(pvalue=np.nan))
    table = _with_counts(
        joint_estimates(plain, simultaneous, alpha, labels),
        sample.treatment_name,
        list(rows.index),
        "Effective rows",
        rows,
    )
    header = [
        ("Estimand", f"{about.label}: {about.description}"),
        *describe_fit(about, sample.n, labels)[1:],
        *about.options.items(),
    ]
    return Summary(
        f"Response of {sample.outcome_name} to {sample.treatment_name}",
        [Panel.pairs(header), table],
        [*relabel_notes(about.notes, labels), *table.notes],
    )


def _with_counts(
    panel: Panel, stub: str, names: list[str], heading: str, counts: pd.Series
) -> Panel:
    rows = zip(names, panel.rows, counts, strict=True)
    return replace(
        panel,
        rows=tuple((name, *row[1:], format_count(round(count))) for name, row, count in rows),
        header=((stub, *panel.header[0][1:], heading),),
        align=panel.align + "d",
    )


def _populations(
    about: About,
    populations: tuple[pd.DataFrame, pd.DataFrame] | str,
    names: list[str],
    labels: Labels,
) -> Panel:
    if isinstance(populations, str):
        return Panel([[populations]], title=population_rows.TITLE)
    rows, foot, notes = population_rows.side_by_side(*populations, labels)
    explanation = (
        f"Each range's target population weights the range's own rows by {about.stratum_weight}."
    )
    return Panel(
        rows + foot,
        header=["Mean of" if rows else "", "Sample", *names],
        title=population_rows.TITLE,
        thousands=True,
        rules=[len(rows)],
        notes=[explanation, *notes],
    )
