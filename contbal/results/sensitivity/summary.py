"""What the summary of a sensitivity analysis says."""

from typing import TYPE_CHECKING

import numpy as np

from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal.report import (
    Panel,
    Summary,
    format_estimates,
    format_interval,
    format_level,
    format_numbers,
    format_percent,
)
from contbal.report.footnotes import Footnotes
from contbal.results.summary import describe_fit, plain_notes

if TYPE_CHECKING:
    from contbal.results.sensitivity.results import SensitivityResults

_PLUGGED_IN = (
    "The fitted balancing weights are too uneven to debias their variance, so the bounds use the "
    "plain variance and their intervals are approximate."
)


def summarize(result: "SensitivityResults", labels: Labels) -> Summary:
    """Lay out the scenario's bounds, the robustness values and the benchmarks."""
    fit = result._fit
    scenario = f"cf_y = {100 * result.cf_y:g}%, cf_d = {100 * result.cf_d:g}%, ρ = {result.rho:g}"
    header = Panel.pairs([*describe_fit(fit, fit.nobs, labels), ("Confounder", scenario)])
    panels = [header, _bounds(result, labels), _robustness(result, labels)]
    if result._gains:
        panels.append(_benchmarks(result, labels))
    notes = [
        "cf_y is the confounder's share of the outcome's residual variance, and cf_d its share of "
        f"{result._treatment_side}."
    ]
    if fit._by_arm:
        notes.append("The target population is held fixed.")
    if any(name.startswith("variance") for name in fit._nuisances[0].predictions):
        notes.append("Both variances are weighted by the fitted precision, which is held fixed.")
    notes += [note for panel in panels for note in panel.notes]
    sample = relabel_sample(fit._sample, labels)
    title = f"Sensitivity of the effect of {sample.treatment_name} on {sample.outcome_name}"
    return Summary(title, panels, [*notes, *plain_notes(fit, labels)])


def _bounds(result: "SensitivityResults", labels: Labels) -> Panel:
    bounds, footnotes = relabel_rows(result.bounds, labels), Footnotes(labels)
    marks = [
        footnotes.mark([*result._fit._cautions, *([_PLUGGED_IN] if bias.plugged_in else [])])
        for bias in result._biases
    ]
    numbers = bounds[["lower", "lower_se", "upper", "upper_se", "estimate", "ci_lower", "ci_upper"]]
    rows = [
        [name, estimate + mark, low, low_se, high, high_se, format_interval(*ends)]
        for name, mark, (low, low_se, high, high_se, estimate, *ends) in zip(
            bounds.index, marks, format_estimates(numbers.to_numpy().tolist()), strict=True
        )
    ]
    header = ["", "Estimate", "Lower", "SE", "Upper", "SE", f"{format_level(result.alpha)} CI"]
    return Panel(rows, header=header, title="Bounds", thousands=True, notes=footnotes.notes)


def _robustness(result: "SensitivityResults", labels: Labels) -> Panel:
    values, null = relabel_rows(result.robustness_values, labels), f"{result.null:g}"
    rows = [[name, *map(_share, shares)] for name, *shares in values.itertuples()]
    header = ["", f"Bound reaches {null}", f"{format_level(result.alpha)} CI reaches {null}"]
    note = "A robustness value is the least cf_y = cf_d at which that happens."
    return Panel(rows, header=header, title="Robustness values", notes=[note])


def _benchmarks(result: "SensitivityResults", labels: Labels) -> Panel:
    errors, rows = result._fit.bse, []
    for (label, name), row in result.benchmarks().iterrows():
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
    if any((gains[:, :2] == 0).any() for gains in result._gains.values()):
        note += " A share of 0 means that held-out predictions were no better with the benchmark."
    return Panel(rows, header=header, title="Benchmarks", thousands=True, notes=[note])


def _share(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else format_percent(share, 1)
