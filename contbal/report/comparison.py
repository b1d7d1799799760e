"""What the summary of several estimands says."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from contbal._labels import Labels, relabel, relabel_sample
from contbal.formula import Sample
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
    format_interval,
    format_level,
)
from contbal.report.panel import Panel
from contbal.report.summary import cells_of, legend, marks_of, population_in_words, relabel_notes

# The tables of the target populations, or why there are none.
_Populations = tuple[pd.DataFrame, pd.DataFrame] | str


def summarize_comparison(
    fits: Mapping[str, tuple[About, Estimates]],
    populations: _Populations,
    notes: Sequence[str],
    *,
    alpha: float,
    labels: Labels,
) -> Summary:
    """Lay out the estimates of several estimands, and then their target populations."""
    abouts = {name: about for name, (about, _) in fits.items()}
    sample, footnotes = (
        relabel_sample(next(iter(abouts.values())).sample, labels),
        Footnotes(labels),
    )
    table = pd.concat([estimates.table for _, estimates in fits.values()])
    rows = [
        [
            relabel(about.label, labels),
            about.method,
            estimate + marks_of(estimates, footnotes)[0],
            f"({se})",
            format_interval(low, high),
        ]
        for (about, estimates), (estimate, se, low, high) in zip(
            fits.values(), cells_of(table), strict=True
        )
    ]
    panel = Panel(
        rows,
        header=["Estimand", "Method", "Estimate", "Std. error", f"{format_level(alpha)} CI"],
        title="Estimates",
        thousands=True,
        align="llddd",
        notes=[
            *_methods(abouts.values(), sample),
            *_findings(abouts.values(), labels),
            *legend(table["pvalue"]),
            *footnotes.notes,
        ],
    )
    return Summary(
        f"Effect of {sample.treatment_name} on {sample.outcome_name}",
        [panel, _populations(abouts, populations, labels)],
        [_rows_sentence(sample), *panel.notes, *relabel_notes(notes, labels)],
    )


def _populations(fits: Mapping[str, About], populations: _Populations, labels: Labels) -> Panel:
    tilted = {name: fit for name, fit in fits.items() if fit.stratum_weight != EQUAL_WEIGHTS}
    if isinstance(populations, str):
        return population_in_words(populations)
    rows, foot, notes = population_rows.side_by_side(
        populations[0][["sample", *tilted]], populations[1][list(tilted)], labels
    )
    explanation = population_rows.EXPLANATION
    if equal := [relabel(f.label, labels) for name, f in fits.items() if name not in tilted]:
        explanation += f" For {' and '.join(equal)}, the target is the sample."
    return Panel(
        rows + foot,
        header=[
            ["", "Sample", *(relabel(fit.label, labels) for fit in tilted.values())],
            ["Weight g(x)", EQUAL_WEIGHTS, *(fit.stratum_weight for fit in tilted.values())],
        ],
        title=population_rows.TITLE,
        thousands=True,
        rules=[len(rows)],
        notes=[explanation, *notes],
    )


def _rows_sentence(sample: Sample) -> str:
    sentence = f"N = {format_count(sample.n)}. Controls: {describe_controls(sample)}."
    if dropped := describe_dropped(sample):
        sentence += f" Rows dropped: {dropped}."
    if sample.effects:
        sentence += f" Fixed effects: {dict(describe_design(sample))['Fixed effects']}."
    if sample.weights is not None:
        sentence += f" Sampling weights: {sample.weights_name or 'given'}."
    return sentence


def _methods(fits: Iterable[About], sample: Sample) -> list[str]:
    """Say how each method was fitted, merging the options of its estimands."""
    methods: dict[str, dict[str, dict[str, None]]] = {}
    for fit in fits:
        errors = describe_errors(fit, replace(sample, jackknife=fit.sample.jackknife))
        for key, value in [*fit.options.items(), ("Std. errors", errors)]:
            values = methods.setdefault(fit.method, {}).setdefault(key.lower(), {})
            values.update(dict.fromkeys(value.split(", ") if key == "Learner" else [value]))
    return [
        f"{method}: " + "; ".join(f"{key} {', '.join(of)}" for key, of in options.items()) + "."
        for method, options in methods.items()
    ]


def _findings(fits: Iterable[About], labels: Labels) -> list[str]:
    """Say for each estimand what the second stage and the check for confounding found."""
    found: dict[str, dict[str, list[str]]] = {}
    for fit in fits:
        for key, value in fit.findings.items():
            found.setdefault(key, {}).setdefault(value, []).append(relabel(fit.label, labels))
    sentences = []
    for key, by_value in found.items():
        parts = [f"{value} for {', '.join(names)}" for value, names in by_value.items()]
        sentences.append(f"{key}: {'; '.join(parts if len(parts) > 1 else by_value)}.")
    return sentences
