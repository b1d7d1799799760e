"""What the summary of effects by group, or of a projection, says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows
from contbal.report.descriptions import describe_fit
from contbal.report.entries import About, Estimates
from contbal.report.footnotes import Footnotes
from contbal.report.model import Summary
from contbal.report.numbers import (
    format_count,
    format_estimates,
    format_interval,
    format_level,
    format_percent,
    format_pvalue,
)
from contbal.report.panel import Panel
from contbal.report.summary import legend, marks_of, relabel_notes

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def summarize(
    title: str,
    about: About,
    estimates: Estimates,
    simultaneous: pd.DataFrame,
    test: "ContrastResults | None",
    sizes: pd.DataFrame | None,
    *,
    nobs: int,
    alpha: float,
    labels: Labels,
) -> Summary:
    """Lay out the estimates, and then any groups' sizes."""
    header = [*describe_fit(about, nobs, labels), ("Equal effects", describe_test(test))]
    panels = [Panel.pairs(header), joint_estimates(estimates, simultaneous, alpha, labels)]
    if sizes is not None:
        panels.append(_sizes(relabel_rows(sizes, labels)))
    return Summary(title, panels, [*relabel_notes(about.notes, labels), *panels[1].notes])


def describe_test(test: "ContrastResults | None") -> str:
    """Write a joint test's statistic and p-value."""
    if test is None or pd.isna(test.pvalue):
        return "not testable"
    law = (
        f"F({test.df_num}, {test.df_denom})" if test.distribution == "F" else f"χ²({test.df_denom})"
    )
    p = format_pvalue(float(test.pvalue))
    return f"{law} = {test.statistic:.2f}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"


def joint_estimates(
    estimates: Estimates, simultaneous: pd.DataFrame, alpha: float, labels: Labels
) -> Panel:
    """Lay out estimates with their own and their simultaneous intervals."""
    table = estimates.table
    cells = format_estimates(np.column_stack([table.iloc[:, :4], simultaneous]).tolist())
    names, footnotes = [relabel(name, labels) for name in table.index], Footnotes(labels)
    marks = marks_of(estimates, footnotes)
    rows = [
        [name, estimate + mark, se, format_interval(*ends[:2]), format_interval(*ends[2:])]
        for name, mark, (estimate, se, *ends) in zip(names, marks, cells, strict=True)
    ]
    level = format_level(alpha)
    notes = [
        *legend(table["pvalue"]),
        f"Simultaneous intervals cover every row at once with probability {level}.",
        *footnotes.notes,
    ]
    header = ["", "Estimate", "Std. error", f"{level} CI", "Simultaneous"]
    return Panel(rows, header=header, title="Estimates", thousands=True, notes=notes)


def _sizes(groups: pd.DataFrame) -> Panel:
    counts = groups.drop(columns="share")
    rows = [
        [name, *map(format_count, counted), format_percent(share, 1)]
        for name, counted, share in zip(
            groups.index, counts.to_numpy(), groups["share"], strict=True
        )
    ]
    header = ["", *counts.columns.str.capitalize(), "Share of denominator"]
    return Panel(rows, header=header, title="Groups")
