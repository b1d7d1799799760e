"""Describe a sample and its standard errors, in the words that all summaries share."""

from contbal._labels import Labels, relabel_sample
from contbal.formula import Sample
from contbal.report.entries import About
from contbal.report.numbers import (
    format_count,
)


def describe_fit(about: About, rows: int, labels: Labels) -> list[tuple[str, str]]:
    """Return the header's entries on the fit that a later analysis rests on."""
    sample = relabel_sample(about.sample, labels)
    entries = [("Estimand", about.label), ("Rows used", format_count(rows))]
    if sample.dropped:
        entries.append(("Rows dropped", describe_dropped(sample)))
    return [*entries, *describe_design(sample), ("Std. errors", describe_errors(about, sample))]


def describe_design(sample: Sample) -> list[tuple[str, str]]:
    """Return the entries on any fixed effects and sampling weights."""
    entries = []
    if sample.effects:
        sizes = zip(sample.effect_names, sample.effects.sizes, strict=True)
        entries.append(("Fixed effects", ", ".join(f"{name} ({size:,})" for name, size in sizes)))
    if sample.weights is not None:
        entries.append(("Weights", sample.weights_name or "given"))
    return entries


def describe_controls(sample: Sample) -> str:
    """Count the controls, and their columns if those are more."""
    terms, columns = len(set(sample.control_terms)), len(sample.control_names)
    return f"{terms:,} ({columns:,} columns)" if terms != columns else f"{columns:,}"


def describe_dropped(sample: Sample) -> str:
    """Say how many rows were dropped, and why."""
    return ", ".join(f"{count:,} ({reason})" for reason, count in sample.dropped)


def describe_errors(about: About, sample: Sample) -> str:
    """Name the kind of standard errors."""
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
