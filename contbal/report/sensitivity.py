"""What the summary of a sensitivity analysis says."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal.report.descriptions import describe_fit
from contbal.report.entries import About
from contbal.report.footnotes import Footnotes
from contbal.report.model import Summary
from contbal.report.numbers import (
    format_estimates,
    format_interval,
    format_level,
    format_numbers,
    format_percent,
)
from contbal.report.panel import Panel
from contbal.report.summary import relabel_notes

PLUGGED_IN = (
    "The fitted balancing weights are too uneven to debias their variance, so the bounds use the "
    "plain variance and their intervals are approximate."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysis:
    """A scenario, and the tables of `SensitivityResults`.

    `cautions` and `errors` are by estimate. `notes` say what cf_d means and what is held fixed.
    """

    cf_y: float
    cf_d: float
    rho: float
    null: float
    alpha: float
    bounds: pd.DataFrame
    robustness_values: pd.DataFrame
    benchmarks: pd.DataFrame | None
    errors: pd.Series
    cautions: Sequence[Sequence[str]]
    notes: Sequence[str]


def summarize(about: About, result: Analysis, labels: Labels) -> Summary:
    """Lay out the scenario's bounds, the robustness values and the benchmarks."""
    scenario = f"cf_y = {100 * result.cf_y:g}%, cf_d = {100 * result.cf_d:g}%, ρ = {result.rho:g}"
    header = Panel.pairs([*describe_fit(about, about.sample.n, labels), ("Confounder", scenario)])
    panels = [header, _bounds(result, labels), _robustness(result, labels)]
    if result.benchmarks is not None:
        panels.append(_benchmarks(result, result.benchmarks, labels))
    notes = [*result.notes, *(note for panel in panels for note in panel.notes)]
    sample = relabel_sample(about.sample, labels)
    title = f"Sensitivity of the effect of {sample.treatment_name} on {sample.outcome_name}"
    return Summary(title, panels, [*notes, *relabel_notes(about.notes, labels)])


def _bounds(result: Analysis, labels: Labels) -> Panel:
    bounds, footnotes = relabel_rows(result.bounds, labels), Footnotes(labels)
    marks = [footnotes.mark(cautions) for cautions in result.cautions]
    numbers = bounds[["lower", "lower_se", "upper", "upper_se", "estimate", "ci_lower", "ci_upper"]]
    rows = [
        [name, estimate + mark, low, low_se, high, high_se, format_interval(*ends)]
        for name, mark, (low, low_se, high, high_se, estimate, *ends) in zip(
            bounds.index, marks, format_estimates(numbers.to_numpy().tolist()), strict=True
        )
    ]
    header = ["", "Estimate", "Lower", "SE", "Upper", "SE", f"{format_level(result.alpha)} CI"]
    return Panel(rows, header=header, title="Bounds", thousands=True, notes=footnotes.notes)


def _robustness(result: Analysis, labels: Labels) -> Panel:
    values, null = relabel_rows(result.robustness_values, labels), f"{result.null:g}"
    rows = [[name, *map(_share, shares)] for name, *shares in values.itertuples()]
    header = ["", f"Bound reaches {null}", f"{format_level(result.alpha)} CI reaches {null}"]
    note = "A robustness value is the least cf_y = cf_d at which that happens."
    return Panel(rows, header=header, title="Robustness values", notes=[note])


def _benchmarks(result: Analysis, table: pd.DataFrame, labels: Labels) -> Panel:
    errors, rows = result.errors, []
    for (label, name), row in table.iterrows():
        numbers = row[["change", "lower", "upper", "ci_lower", "ci_upper"]]
        change, *ends = format_numbers(numbers, scale=errors[name])
        rows.append(
            [
                relabel(label if len(errors) == 1 else f"{label}: {name}", labels),
                _share(row["cf_y"]),
                _share(row["cf_d"]),
                "n/a" if np.isnan(row["rho"]) else f"{round(row['rho'], 2) + 0.0:.2f}",
                change,
                format_interval(*ends[:2]),
                format_interval(*ends[2:]),
            ]
        )
    header = ["", "cf_y", "cf_d", "Own ρ", "Change", "Bounds", f"{format_level(result.alpha)} CI"]
    note = (
        "Change is how far leaving the benchmark out moves the estimate. Its bounds are for a "
        f"confounder as strong, with ρ = {result.rho:g}."
    )
    if (table[["cf_y", "cf_d"]] == 0).any(axis=None):
        note += " A share of 0 means that held-out predictions were no better with the benchmark."
    return Panel(rows, header=header, title="Benchmarks", thousands=True, notes=[note])


def _share(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else format_percent(share, 1)
