"""What the summary of a user's own weight says."""

from typing import TYPE_CHECKING

from contbal._labels import Labels, relabel, relabel_sample
from contbal.report import (
    Panel,
    Summary,
    format_count,
    format_estimate,
    format_estimates,
    format_interval,
    format_level,
    format_numbers,
    format_pvalue,
)
from contbal.report.footnotes import Footnotes
from contbal.results.summary import plain_notes

if TYPE_CHECKING:
    from contbal.results.own_weights.results import WeightsCheck

_CONSEQUENCES = {
    "balance": "The weight is not balanced, most clearly along {}. The plain estimate is "
    "confounded and the dose weights may mislead; the adjusted estimate removes the imbalance.",
    "normalization": "The weight is not normalised, so the plain estimate has the wrong scale. "
    "The adjusted estimate and the dose weights are rescaled.",
    "non-negativity": "Some slopes get negative weight, most clearly at {}. Either estimate may "
    "then have a sign that no unit's slope has.",
}


def summarize(check: "WeightsCheck", alpha: float, labels: Labels) -> Summary:
    """Lay out the checks, the estimates and the variance bounds."""
    sample, footnotes = relabel_sample(check.model._sample, labels), Footnotes(labels)
    facts = [f"Rows used: {format_count(sample.n)}"]
    facts += [f"dropped: {count:,} ({reason})" for reason, count in sample.dropped]
    facts += [f"weights: {sample.weights_name or 'given'}"] * (sample.weights is not None)
    if sample.n_clusters:
        facts.append(f"clustered by {sample.cluster_name or 'cluster'} ({sample.n_clusters:,})")
    panels = [_checks(check, alpha, labels), _estimates(check, alpha, footnotes)]
    panels.append(_bounds(check, footnotes))
    return Summary(
        f"Your weight for the effect of {sample.treatment_name} on {sample.outcome_name}",
        panels,
        ["; ".join(facts) + ".", *plain_notes(check.fits, labels)],
    )


def _checks(check: "WeightsCheck", alpha: float, labels: Labels) -> Panel:
    rows, notes = [], []
    for name, test in check.checks(alpha=alpha).iterrows():
        verdict = "rejected" if test["rejected"] else "not rejected"
        pvalue = format_pvalue(test["pvalue"])
        rows.append([name, pvalue, verdict if test["directions"] else "too few rows"])
        if test["rejected"]:
            notes.append(_CONSEQUENCES[name].format(relabel(test["strongest"], labels)))
    scale, se = format_estimate(check._scale.params[0], check._scale.se[0])
    notes.append(f"The weight's covariance with the dose is {scale} ({se}), and should be 1.")
    header = ["Condition", "p-value", "Verdict"]
    return Panel(rows, header=header, title="Checks", align="ldl", notes=notes)


def _estimates(check: "WeightsCheck", alpha: float, footnotes: Footnotes) -> Panel:
    table = check.estimates(alpha=alpha)
    rows = [
        [name, estimate + footnotes.mark(check._cautions), f"({se})", format_interval(low, high)]
        for name, (estimate, se, low, high) in zip(
            table.index, format_estimates(table.to_numpy()), strict=True
        )
    ]
    notes = ["Plain is mean(α·Y). Adjusted first frees α, D and Y of the controls, and rescales."]
    header = ["", "Estimate", "Std. error", f"{format_level(alpha)} CI"]
    return Panel(
        rows, header=header, title="Estimates", thousands=True, notes=[*notes, *footnotes.notes]
    )


def _bounds(check: "WeightsCheck", footnotes: Footnotes) -> Panel:
    table = check.efficiency()
    optimal = "general" if "general" in table.index else "homoskedastic"
    errors = format_numbers(table["variance"] ** 0.5)
    marks = [footnotes.mark(check.fits.get(name, check)._cautions) for name in table.index]
    columns = [
        format_numbers(check.nobs * table["noise"]),
        [f"{ratio:.2f}" for ratio in table["noise"] / table.loc[optimal, "noise"]],
        [error + mark for error, mark in zip(errors, marks, strict=True)],
    ]
    header = ["Weight", "Noise bound", f"Ratio to {optimal}", "Std. error"]
    rows = zip(table.index, *columns, strict=True)
    return Panel(
        rows, header=header, title="Variance bounds", thousands=True, notes=footnotes.notes
    )
