"""What the summary of a user's own weight says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from contbal._labels import Labels, relabel, relabel_sample
from contbal.formula.sample import Sample
from contbal.report.descriptions import describe_clusters
from contbal.report.footnotes import Footnotes
from contbal.report.model import Summary
from contbal.report.numbers import (
    format_count,
    format_estimate,
    format_estimates,
    format_interval,
    format_level,
    format_numbers,
    format_pvalue,
)
from contbal.report.panel import Panel
from contbal.report.summary import relabel_notes

_CONSEQUENCES = {
    "balance": "The weight is not balanced, most clearly along {}. The plain estimate is "
    "confounded and the dose weights may mislead; the adjusted estimate removes the imbalance.",
    "normalization": "The weight is not normalised, so the plain estimate has the wrong scale. "
    "The adjusted estimate and the dose weights are rescaled.",
    "non-negativity": "Some slopes get negative weight, most clearly at {}. Either estimate may "
    "then have a sign that no unit's slope has.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """The tables of a `WeightsCheck`, with the weight's covariance with the dose and its error.

    `cautions` are by row of `efficiency`, whose first is the user's weight and last the optimal.
    """

    sample: Sample
    checks: pd.DataFrame
    estimates: pd.DataFrame
    efficiency: pd.DataFrame
    scale: tuple[float, float]
    cautions: Mapping[str, Sequence[str]]
    notes: Sequence[str]


def summarize(check: Check, alpha: float, labels: Labels) -> Summary:
    """Lay out the checks, the estimates and the variance bounds."""
    sample, footnotes = relabel_sample(check.sample, labels), Footnotes(labels)
    facts = [f"Rows used: {format_count(sample.n)}"]
    facts += [f"dropped: {count:,} ({reason})" for reason, count in sample.dropped]
    if sample.weights is not None:
        facts.append(f"weights: {sample.weights_name or 'given'}")
    if sample.clusters:
        facts.append(describe_clusters(sample))
    panels = [_checks(check, labels), _estimates(check, alpha, footnotes)]
    panels.append(_bounds(check, footnotes))
    return Summary(
        f"Your weight for the effect of {sample.treatment_name} on {sample.outcome_name}",
        panels,
        ["; ".join(facts) + ".", *relabel_notes(check.notes, labels)],
    )


def _checks(check: Check, labels: Labels) -> Panel:
    rows, notes = [], []
    for name, test in check.checks.iterrows():
        verdict = "rejected" if test["rejected"] else "not rejected"
        pvalue = format_pvalue(test["pvalue"])
        rows.append([name, pvalue, verdict if test["directions"] else "too few rows"])
        if test["rejected"]:
            notes.append(_CONSEQUENCES[name].format(relabel(test["strongest"], labels)))
    scale, se = format_estimate(*check.scale)
    notes.append(f"The weight's covariance with the dose is {scale} ({se}), and should be 1.")
    header = ["Condition", "p-value", "Verdict"]
    return Panel(rows, header=header, title="Checks", align="ldl", notes=notes)


def _estimates(check: Check, alpha: float, footnotes: Footnotes) -> Panel:
    table = check.estimates
    rows = [
        [
            name,
            estimate + footnotes.mark(check.cautions["yours"]),
            f"({se})",
            format_interval(low, high),
        ]
        for name, (estimate, se, low, high) in zip(
            table.index, format_estimates(table.to_numpy()), strict=True
        )
    ]
    notes = ["Plain is mean(α·Y). Adjusted first frees α, D and Y of the controls, and rescales."]
    header = ["", "Estimate", "Std. error", f"{format_level(alpha)} CI"]
    return Panel(
        rows, header=header, title="Estimates", thousands=True, notes=[*notes, *footnotes.notes]
    )


def _bounds(check: Check, footnotes: Footnotes) -> Panel:
    table = check.efficiency
    optimal = table.index[-1]
    errors = format_numbers(table["variance"] ** 0.5)
    marks = [footnotes.mark(check.cautions[name]) for name in table.index]
    columns = [
        format_numbers(check.sample.n * table["noise"]),
        [f"{ratio:.2f}" for ratio in table["noise"] / table.loc[optimal, "noise"]],
        [error + mark for error, mark in zip(errors, marks, strict=True)],
    ]
    header = ["Weight", "Noise bound", f"Ratio to {optimal}", "Std. error"]
    rows = zip(table.index, *columns, strict=True)
    return Panel(
        rows, header=header, title="Variance bounds", thousands=True, notes=footnotes.notes
    )
