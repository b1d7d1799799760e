"""What the summary of a result, or of a comparison, says."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from contbal._labels import Labels, relabel, relabel_note, relabel_rows, relabel_sample
from contbal.exceptions import ContbalError
from contbal.formula import Sample
from contbal.report import (
    Panel,
    Summary,
    format_count,
    format_estimates,
    format_interval,
    format_level,
    format_number,
    format_pvalue,
    population_rows,
    star_legend,
    stars,
)
from contbal.report.footnotes import Footnotes

if TYPE_CHECKING:
    from contbal.results.base import Results
    from contbal.results.coefficients import Coefficients
    from contbal.results.comparison.results import Comparison

_FIT_COLUMNS = ("learner", "rmse", "r2")
_EQUAL_WEIGHTS = "1"
_THE_SAMPLE = "The sample itself: every unit has the same weight."


def summarize(result: "Results", shown: "Coefficients", *, alpha: float, labels: Labels) -> Summary:
    """Lay out one result: how it was fitted, the estimates `shown`, nuisances and population."""
    estimates = _coefficients(shown, alpha, labels)
    panels = [_header(result, labels), estimates]
    if (fit := result._held_out_fit()) is not None:
        panels.append(_held_out(fit))
    panels.append(_if_possible(_population, result, labels))
    notes = [*_legend(shown.pvalues), *estimates.notes, *plain_notes(result, labels)]
    return Summary(result._title, panels, notes)


def summarize_comparison(comparison: "Comparison", *, alpha: float, labels: Labels) -> Summary:
    """Lay out the estimates of several estimands, and then their target populations."""
    fits, sample = list(comparison.values()), relabel_sample(comparison.model._sample, labels)
    bounds, footnotes = comparison.conf_int(alpha), Footnotes(labels)
    cells = format_estimates(
        zip(comparison.params, comparison.bse, bounds[0], bounds[1], strict=True)
    )
    rows = [
        [
            relabel(fit._label, labels),
            fit._method,
            estimate + marks_of(fit, footnotes)[0],
            f"({se})",
            format_interval(low, high),
        ]
        for fit, (estimate, se, low, high) in zip(fits, cells, strict=True)
    ]
    estimates = Panel(
        rows,
        header=["Estimand", "Method", "Estimate", "Std. error", f"{format_level(alpha)} CI"],
        title="Estimates",
        thousands=True,
        align="llddd",
        notes=[*_methods(fits, sample), *_legend(comparison.pvalues), *footnotes.notes],
    )
    return Summary(
        f"Effect of {sample.treatment_name} on {sample.outcome_name}",
        [estimates, _if_possible(_populations, comparison, labels)],
        [_rows_sentence(sample), *estimates.notes, *plain_notes(comparison, labels)],
    )


def describe_fit(fit: "Results", rows: int, labels: Labels) -> list[tuple[str, str]]:
    """Return the header's entries on the fit that a later analysis rests on."""
    sample = relabel_sample(fit._sample, labels)
    dropped = _dropped(sample)
    return [
        ("Estimand", fit._label),
        ("Rows used", format_count(rows)),
        *[("Rows dropped", dropped)] * bool(dropped),
        *[("Weights", sample.weights_name or "given")] * (sample.weights is not None),
        ("Std. errors", _errors(fit, sample)),
    ]


def marks_of(result: "Coefficients", footnotes: Footnotes) -> list[str]:
    """Return what follows each estimate: its stars, and the letters of its footnotes."""
    pairs = zip(result.pvalues, result._cautions_each, strict=True)
    return [stars(pvalue) + footnotes.mark(cautions) for pvalue, cautions in pairs]


def plain_notes(result: Any, labels: Labels) -> list[str]:
    """Return the notes of a result that are not footnotes."""
    return [relabel_note(note, labels) for note in result._plain_notes]


def _header(result: "Results", labels: Labels) -> Panel:
    sample = relabel_sample(result._sample, labels)
    return Panel.pairs(
        [
            ("Estimand", f"{result._label}: {result._description}"),
            ("Outcome", sample.outcome_name),
            ("Treatment", sample.treatment_name),
            ("Rows used", format_count(sample.n)),
            ("Rows dropped", _dropped(sample) or "0"),
            ("Controls", _controls(sample)),
            ("Std. errors", _errors(result, sample)),
            *[("Weights", sample.weights_name or "given")] * (sample.weights is not None),
            *result._options(),
        ]
    )


def _controls(sample: Sample) -> str:
    terms, columns = len(set(sample.control_terms)), len(sample.control_names)
    return f"{terms:,} ({columns:,} columns)" if terms != columns else f"{columns:,}"


def _dropped(sample: Sample) -> str:
    return ", ".join(f"{count:,} ({reason})" for reason, count in sample.dropped)


def _errors(result: "Results", sample: Sample) -> str:
    if sample.clusters is None:
        return result.cov_type
    clustered = f"clustered by {sample.cluster_name or 'cluster'} ({sample.n_clusters:,} clusters)"
    return clustered if result.cov_type == "cluster" else f"{result.cov_type}, {clustered}"


def _coefficients(result: "Coefficients", alpha: float, labels: Labels) -> Panel:
    bounds, footnotes = result.conf_int(alpha), Footnotes(labels)
    cells = format_estimates(zip(result.params, result.bse, bounds[0], bounds[1], strict=True))
    rows = [
        [
            relabel(name, labels),
            estimate + mark,
            se,
            _decimals(t if result._testable else float("nan"), 2),
            format_pvalue(p),
            format_interval(low, high),
        ]
        for name, t, p, mark, (estimate, se, low, high) in zip(
            result.params.index,
            result.tvalues,
            result.pvalues,
            marks_of(result, footnotes),
            cells,
            strict=True,
        )
    ]
    statistic = "t" if result.use_t else "z"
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
        header=[above] * bool(members) + [["Nuisance", *columns]],
        title="Held-out fit",
        thousands=True,
        align=align.ljust(1 + len(columns), "d"),
    )


def _if_possible(make: Callable[[Any, Labels], Panel], source: Any, labels: Labels) -> Panel:
    """Make a panel that may need further fits, whose failure must not hide the estimate."""
    try:
        return make(source, labels)
    except ContbalError as error:
        return Panel([[f"Not available: {error}"]], title=population_rows.TITLE)


def _population(result: Any, labels: Labels) -> Panel:
    if result._stratum_weight == _EQUAL_WEIGHTS:
        return Panel([[_THE_SAMPLE]], title=population_rows.TITLE)
    means, totals = population_rows.split(result.target_population())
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
        notes=[f"The target population weights each unit by {result._stratum_weight}.", *notes],
    )


def _populations(comparison: "Comparison", labels: Labels) -> Panel:
    tilted = {name: f for name, f in comparison.items() if f._stratum_weight != _EQUAL_WEIGHTS}
    if not tilted:
        return Panel([[_THE_SAMPLE]], title=population_rows.TITLE)
    means, totals = population_rows.split(comparison.target_population()[["sample", *tilted]])
    shifts = comparison.target_population(standardize=True)[list(tilted)]
    chosen, notes = population_rows.largest_shifts(shifts)
    means = relabel_rows(means, labels)
    rows = [
        [means.index[i], *population_rows.mean_cells(list(means.iloc[i]), list(shifts.iloc[i]))]
        for i in chosen
    ]
    explanation = population_rows.EXPLANATION
    if equal := [relabel(f._label, labels) for name, f in comparison.items() if name not in tilted]:
        explanation += f" For {' and '.join(equal)}, the target is the sample."
    return Panel(
        rows + population_rows.total_rows(totals),
        header=[
            ["", "Sample", *(relabel(fit._label, labels) for fit in tilted.values())],
            ["Weight g(x)", _EQUAL_WEIGHTS, *(fit._stratum_weight for fit in tilted.values())],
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
    if sample.weights is not None:
        sentence += f" Sampling weights: {sample.weights_name or 'given'}."
    return sentence


def _methods(fits: Iterable["Results"], sample: Sample) -> list[str]:
    """Say how each method was fitted, merging the options of its estimands."""
    methods: dict[str, dict[str, dict[str, None]]] = {}
    for fit in fits:
        for key, value in [*fit._options(), ("Std. errors", _errors(fit, sample))]:
            values = methods.setdefault(fit._method, {}).setdefault(key.lower(), {})
            values.update(dict.fromkeys(value.split(", ") if key == "Learner" else [value]))
    return [
        f"{method}: " + "; ".join(f"{key} {', '.join(of)}" for key, of in options.items()) + "."
        for method, options in methods.items()
    ]


def _legend(pvalues: pd.Series) -> list[str]:
    return [star_legend()] * any(map(stars, pvalues))


def _decimals(value: float, places: int) -> str:
    """Write a number that has no unit, so that rounding it to zero loses nothing."""
    return f"{round(value, places) + 0.0:.{places}f}" if abs(value) < 1e6 else format_number(value)
