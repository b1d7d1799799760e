"""Plots with one labelled row for each variable, estimand or contrast."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel
from contbal.checks.scan import Scan
from contbal.exceptions import OptionError
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.report.numbers import format_level
from contbal.report.plots.canvas import (
    GREY,
    INK,
    MARKERS,
    PALE,
    effect_of,
    labelled_rows,
    legend_above,
    legend_entry,
    literal,
    mark_unreliable,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 25
_DIRECTIONS_SHOWN = 4


def plot_shifts(shifts: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each column's standardised shifts from the sample."""
    return plot_dots(shifts, ax, "Target mean − sample mean, in standard deviations")


def plot_balance(table: pd.DataFrame, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw a love plot, with the usual band of ±0.1."""
    dose = literal(sample.treatment_name)
    table = table[["before", "after"]].set_axis(["Before weighting", "After weighting"], axis=1)
    ax = plot_dots(table, ax, f"Correlation with {dose} (before) or its weight (after)")
    for edge in (-0.1, 0.1):
        ax.axvline(edge, color=GREY, linewidth=0.8, linestyle=":")
    return ax


def plot_shares(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw shares of the rows and of the weight."""
    table = 100 * table.set_axis(["Share of rows", "Share of weight"], axis=1)
    ax = plot_dots(table, ax, "Percent")
    ax.set_xlim(-2, 102)
    return ax


def plot_efficiency(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each standard error as an outline, over the bar of its noise part."""
    ax, rows = labelled_rows(table.index, ax, each=0.36), range(len(table))
    total, noise = np.sqrt(table["variance"]), np.sqrt(table["noise"].fillna(0))
    ax.barh(rows, noise, height=0.6, color=PALE, label="From noise alone")
    ax.barh(rows, total, height=0.6, fill=False, edgecolor=INK, linewidth=0.8, label="In all")
    ends = np.maximum(total, noise)
    for row, end, worth in zip(rows, ends, table["equivalent_rows"], strict=True):
        place: dict[str, Any] = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"worth {worth:,.0f} rows", (end, row), fontsize="small", **place)
    ax.set_xlim(0, 1.4 * ends.max() or 1)
    ax.set_xlabel("Standard error")
    legend_above(ax)
    return ax


def plot_differences(
    table: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Draw differences between estimands, with their intervals."""
    label = f"Difference in the {effect_of(sample)} ({format_level(alpha)} CI)"
    return _intervals(table["difference"], table, label, ax)


def plot_estimates(table: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw estimates with their intervals. An unreliable one is given as NaN."""
    label = f"Estimated {effect_of(sample)} ({format_level(alpha)} CI)"
    return _intervals(table["estimate"], table, label, ax)


def plot_confounding(check: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each shift with two of its errors on either side, and the band that gives no warning."""
    shift, margin = check["shift"], 2 * check["std_error"]
    limits = pd.DataFrame({"lower": shift - margin, "upper": shift + margin})
    ax = _intervals(shift, limits, "Shift on a richer basis, in standard errors", ax)
    ax.axvspan(-1, 1, color="0.93", zorder=0)
    return ax


def plot_left_out(
    without: pd.Series, unit: str, estimate: Estimate, sample: Sample, ax: "Axes | None"
) -> "Axes":
    """Draw the estimate without each row or cluster, around the full estimate."""
    ax, rows = labelled_rows(without.index, ax), range(len(without))
    value, se = estimate.params[0], estimate.se[0]
    ax.axvline(value, color=GREY, linewidth=0.8, label="With all rows")
    ax.axvspan(value - se, value + se, color=PALE, linewidth=0, label="± 1 standard error")
    ax.hlines(rows, value, without, color=INK, linewidth=0.8)
    ax.plot(without, rows, "o", color=INK, markersize=5)
    ax.set(xlabel=f"Estimated {effect_of(sample)}", ylabel=f"{unit} left out")
    legend_above(ax)
    return ax


def plot_scans(
    scans: Mapping[str, Scan], alpha: float, label: str, ax: "Axes | None", *, labels: Labels = None
) -> "Axes":
    """Draw each test's strongest directions, over the range in which it does not reject."""
    shown = [
        (f"{test}: {_direction(name, labels)}", scan.statistics[name], scan)
        for test, scan in scans.items()
        for name in scan.ranked[:_DIRECTIONS_SHOWN]
    ]
    names, values, tests = zip(*shown, strict=True)
    ax, rows = labelled_rows(pd.Index(names), ax), range(len(shown))
    upper = np.array([scan.critical(alpha) for scan in tests])
    lower = np.where([scan.sides == 2 for scan in tests], -upper, min(*values, -upper.max()))
    band = f"Not rejected at {100 * alpha:g}%"
    ax.barh(rows, upper - lower, left=lower, height=0.8, color=PALE, label=band)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.plot(values, rows, "o", color=INK, markersize=5)
    ax.use_sticky_edges = False
    ax.tick_params(axis="y", labelsize="small")
    ax.set_xlabel(label, loc="right")
    legend_above(ax)
    return ax


def _direction(name: str, labels: Labels) -> str:
    """Relabel the variable in a direction such as "predicted age, squared"."""
    variable = (
        name.removeprefix("predicted ")
        .removesuffix(", squared")
        .removesuffix(", far from its prediction")
    )
    return (
        name.replace(variable, relabel(variable, labels), 1)
        if name not in (labels or {})
        else relabel(name, labels)
    )


def _intervals(values: pd.Series, table: pd.DataFrame, label: str, ax: "Axes | None") -> "Axes":
    ax, rows = labelled_rows(table.index, ax), range(len(table))
    ax.axvline(0, color=GREY, linewidth=0.8)
    low, high = (table[end].where(values.notna().to_numpy()) for end in ("lower", "upper"))
    ax.hlines(rows, low, high, color=INK, linewidth=1)
    ax.plot(values, rows, "o", color=INK, markersize=5)
    mark_unreliable(values.isna().to_numpy(), ax)
    ax.set_xlabel(label, loc="right" if len(table) > 2 else "center")
    return ax


def plot_dots(table: pd.DataFrame, ax: "Axes | None", label: str) -> "Axes":
    """Draw a marker for each cell, with the largest rows on top."""
    table = table.dropna(how="all")
    if table.empty:
        raise OptionError("there is no variable to draw. Name some that vary with `columns`.")
    if len(table) > MOST_ROWS:
        label += f"\n(the largest {MOST_ROWS} of {len(table):,})"
    table = table.iloc[np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")[:MOST_ROWS]]
    ax = labelled_rows(table.index, ax)
    ax.grid(axis="y", color=PALE, linewidth=0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for j, (name, values) in enumerate(table.items()):
        fill = INK if (table.shape[1] - j) % 2 else "none"
        style: dict[str, Any] = {
            "marker": MARKERS[j % len(MARKERS)],
            "markerfacecolor": fill,
            "markersize": 5,
        }
        ax.plot(
            values, range(len(table)), linestyle="", color=INK, label=legend_entry(name), **style
        )
    ax.set_xlabel(label)
    legend_above(ax, 2 if table.shape[1] == 4 else 3)
    return ax
