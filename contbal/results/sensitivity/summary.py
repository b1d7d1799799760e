"""What the summary of a sensitivity analysis says."""

from typing import TYPE_CHECKING

import numpy as np

from contbal.report import (
    Panel,
    Summary,
    format_estimates,
    format_interval,
    format_level,
    format_numbers,
    format_percent,
)
from contbal.results.summary import describe_fit

if TYPE_CHECKING:
    from contbal.results.sensitivity.results import SensitivityResults

_PLUGGED_IN = (
    "The fitted balancing weights are too uneven to debias their variance, so the bounds use the "
    "plain variance and their intervals are approximate. Try another learner."
)


def summarize(result: "SensitivityResults") -> Summary:
    """Lay out the scenario's bounds, the robustness values and the benchmarks."""
    fit = result._fit
    scenario = f"cf_y = {100 * result.cf_y:g}%, cf_d = {100 * result.cf_d:g}%, ρ = {result.rho:g}"
    header = Panel.pairs([*describe_fit(fit, fit.nobs), ("Confounder", scenario)])
    panels = [header, _bounds(result), _robustness(result)]
    if result._gains:
        panels.append(_benchmarks(result))
    notes = [
        "cf_y is the confounder's share of the outcome's residual variance, and cf_d its share of "
        f"{result._treatment_side}."
    ]
    if fit._by_arm:
        notes.append("The target population is held fixed.")
    if any(name.startswith("variance") for name in fit._nuisances[0].predictions):
        notes.append("Both variances are weighted by the fitted precision, which is held fixed.")
    notes += [note for panel in panels for note in panel.notes]
    notes += [_PLUGGED_IN] * any(bias.plugged_in for bias in result._biases)
    title = f"Sensitivity of the effect of {fit._sample.treatment_name} on {fit.model.endog_names}"
    return Summary(title, panels, [*notes, *fit.notes])


def _bounds(result: "SensitivityResults") -> Panel:
    bounds = result.bounds
    numbers = bounds[["lower", "lower_se", "upper", "upper_se", "estimate", "ci_lower", "ci_upper"]]
    rows = [
        [name, estimate, low, low_se, high, high_se, format_interval(*ends)]
        for name, (low, low_se, high, high_se, estimate, *ends) in zip(
            bounds.index, format_estimates(numbers.to_numpy().tolist()), strict=True
        )
    ]
    header = ["", "Estimate", "Lower", "SE", "Upper", "SE", f"{format_level(result.alpha)} CI"]
    return Panel(rows, header=header, title="Bounds")


def _robustness(result: "SensitivityResults") -> Panel:
    values, null = result.robustness_values, f"{result.null:g}"
    rows = [[name, *map(_share, shares)] for name, *shares in values.itertuples()]
    header = ["", f"Bound reaches {null}", f"{format_level(result.alpha)} CI reaches {null}"]
    note = "A robustness value is the least cf_y = cf_d at which that happens."
    return Panel(rows, header=header, title="Robustness values", notes=[note])


def _benchmarks(result: "SensitivityResults") -> Panel:
    errors, rows = result._fit.bse, []
    for (label, name), row in result.benchmarks().iterrows():
        numbers = row[["change", "lower", "upper", "ci_lower", "ci_upper"]]
        change, *ends = format_numbers(numbers, scale=errors[name])
        rows.append(
            [
                label if len(errors) == 1 else f"{label}: {name}",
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
    return Panel(rows, header=header, title="Benchmarks", notes=[note])


def _share(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else format_percent(share, 1)
