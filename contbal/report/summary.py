"""What the summary of a result, or of a comparison, says."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from contbal._labels import Labels, relabel, relabel_note, relabel_rows, relabel_sample
from contbal.exceptions import ContbalError
from contbal.formula import Sample
from contbal.report import population_rows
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

# A table of target populations, or why there is none.
_Tables = TypeVar("_Tables")
_Populations = tuple[pd.DataFrame, pd.DataFrame] | str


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
            fits.values(), _cells(table), strict=True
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


def if_available(fits: Iterable[About], describe: Callable[[], _Tables]) -> _Tables | str:
    """Return the tables of the target populations, or the words that stand in for them."""
    if {fit.stratum_weight for fit in fits} == {EQUAL_WEIGHTS}:
        return _THE_SAMPLE
    try:
        return describe()
    except ContbalError as error:
        # They may need further fits, whose failure must not hide the estimate.
        return f"Not available: {error}"


def describe_fit(about: About, rows: int, labels: Labels) -> list[tuple[str, str]]:
    """Return the header's entries on the fit that a later analysis rests on."""
    sample = relabel_sample(about.sample, labels)
    entries = [("Estimand", about.label), ("Rows used", format_count(rows))]
    if sample.dropped:
        entries.append(("Rows dropped", _dropped(sample)))
    return [*entries, *_design(sample), ("Std. errors", _errors(about, sample))]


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


def _header(about: About, labels: Labels) -> Panel:
    sample = relabel_sample(about.sample, labels)
    return Panel.pairs(
        [
            ("Estimand", f"{about.label}: {about.description}"),
            ("Outcome", sample.outcome_name),
            ("Treatment", sample.treatment_name),
            ("Rows used", format_count(sample.n)),
            ("Rows dropped", _dropped(sample) or "0"),
            ("Controls", _controls(sample)),
            ("Std. errors", _errors(about, sample)),
            *_design(sample),
            *about.options.items(),
            *about.findings.items(),
        ]
    )


def _design(sample: Sample) -> list[tuple[str, str]]:
    entries = []
    if sample.effects:
        sizes = zip(sample.effect_names, sample.effects.sizes, strict=True)
        entries.append(("Fixed effects", ", ".join(f"{name} ({size:,})" for name, size in sizes)))
    if sample.weights is not None:
        entries.append(("Weights", sample.weights_name or "given"))
    return entries


def _controls(sample: Sample) -> str:
    terms, columns = len(set(sample.control_terms)), len(sample.control_names)
    return f"{terms:,} ({columns:,} columns)" if terms != columns else f"{columns:,}"


def _dropped(sample: Sample) -> str:
    return ", ".join(f"{count:,} ({reason})" for reason, count in sample.dropped)


def _errors(about: About, sample: Sample) -> str:
    parts = [] if about.cov_type == "cluster" else [about.cov_type]
    if sample.clusters:
        parts.append(describe_clusters(sample))
    if sample.jackknife:
        parts.append("jackknife")
    return ", ".join(parts)


def describe_clusters(sample: Sample) -> str:
    """Say by what the errors are clustered, and how many clusters there are."""
    names = filter(None, [sample.cluster_name or "cluster", sample.crossed_name])
    counts = (f"{way.count:,}" for way in sample.clusters.ways)
    return f"clustered by {' and '.join(names)} ({' and '.join(counts)} clusters)"


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return format_estimates(table[["estimate", "std_error", "lower", "upper"]].to_numpy().tolist())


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
            table.index, table[statistic], table["pvalue"], marks, _cells(table), strict=True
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


def _in_words(text: str) -> Panel:
    return Panel([[text]], title=population_rows.TITLE)


def _population(about: About, population: pd.DataFrame | str, labels: Labels) -> Panel:
    if isinstance(population, str):
        return _in_words(population)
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


def _populations(fits: Mapping[str, About], populations: _Populations, labels: Labels) -> Panel:
    tilted = {name: fit for name, fit in fits.items() if fit.stratum_weight != EQUAL_WEIGHTS}
    if isinstance(populations, str):
        return _in_words(populations)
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
    sentence = f"N = {format_count(sample.n)}. Controls: {_controls(sample)}."
    if dropped := _dropped(sample):
        sentence += f" Rows dropped: {dropped}."
    if sample.effects:
        sentence += f" Fixed effects: {dict(_design(sample))['Fixed effects']}."
    if sample.weights is not None:
        sentence += f" Sampling weights: {sample.weights_name or 'given'}."
    return sentence


def _methods(fits: Iterable[About], sample: Sample) -> list[str]:
    """Say how each method was fitted, merging the options of its estimands."""
    methods: dict[str, dict[str, dict[str, None]]] = {}
    for fit in fits:
        errors = _errors(fit, replace(sample, jackknife=fit.sample.jackknife))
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


def _decimals(value: float, places: int) -> str:
    """Write a number that has no unit, so that rounding it to zero loses nothing."""
    return f"{round(value, places) + 0.0:.{places}f}" if abs(value) < 1e6 else format_number(value)
