"""What the summary of effects by group, or of a projection, says."""

from typing import TYPE_CHECKING

import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows
from contbal.report import (
    Panel,
    Summary,
    format_count,
    format_estimates,
    format_interval,
    format_level,
    format_percent,
    format_pvalue,
    star_legend,
    stars,
)
from contbal.report.footnotes import Footnotes
from contbal.results.summary import describe_fit, marks_of, plain_notes

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

    from contbal.results.subgroups.results import Heterogeneity


def summarize(
    result: "Heterogeneity", test: "ContrastResults | None", alpha: float, labels: Labels
) -> Summary:
    """Lay out the estimates, and then the groups' sizes."""
    header = [*describe_fit(result._fit, result.nobs, labels), ("Equal effects", _test(test))]
    panels = [Panel.pairs(header), _estimates(result, alpha, labels)]
    if result._sizes is not None:
        panels.append(_sizes(relabel_rows(result._sizes, labels)))
    return Summary(result._title(labels), panels, [*plain_notes(result, labels), *panels[1].notes])


def _test(test: "ContrastResults | None") -> str:
    if test is None or pd.isna(test.pvalue):
        return "not testable"
    law = (
        f"F({test.df_num}, {test.df_denom})" if test.distribution == "F" else f"χ²({test.df_denom})"
    )
    p = format_pvalue(float(test.pvalue))
    return f"{law} = {test.statistic:.2f}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"


def _estimates(result: "Heterogeneity", alpha: float, labels: Labels) -> Panel:
    parts = [result.params, result.bse, result.conf_int(alpha), result.simultaneous_conf_int(alpha)]
    cells = format_estimates(pd.concat(parts, axis=1).to_numpy().tolist())
    names, footnotes = [relabel(name, labels) for name in result._names], Footnotes(labels)
    marks = marks_of(result, footnotes)
    rows = [
        [name, estimate + mark, se, format_interval(*ends[:2]), format_interval(*ends[2:])]
        for name, mark, (estimate, se, *ends) in zip(names, marks, cells, strict=True)
    ]
    level = format_level(alpha)
    notes = [
        *[star_legend()] * any(map(stars, result.pvalues)),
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
