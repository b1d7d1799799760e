"""Plots of slopes by range and of a debiased curve, over the dose's distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._typing import Bools, Floats
from contbal.formula.sample import Sample
from contbal.report.numbers import format_level
from contbal.report.plots.canvas import GREY, INK, PALE, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = "0.68"
# The share of the height that the dose's distribution takes.
_STRIP = 0.14


def plot_ranges(
    edges: Floats, table: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Draw each slope across its range. The columns are the estimate and two pairs of limits."""
    ax, (estimate, low, high, joint_low, joint_high) = axes(ax), table.to_numpy().T
    bars: dict[str, Any] = {
        "x": edges[:-1],
        "width": np.diff(edges),
        "align": "edge",
        "edgecolor": "white",
    }
    ax.use_sticky_edges = False
    ax.bar(
        bottom=joint_low, height=joint_high - joint_low, color=PALE, label="Simultaneous", **bars
    )
    ax.bar(
        bottom=low, height=high - low, color=_BAND, label=f"{format_level(alpha)} interval", **bars
    )
    ax.hlines(estimate, edges[:-1], edges[1:], color=INK, label="Average slope")
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    place: dict[str, Any] = {
        "transform": ax.get_xaxis_transform(),
        "ha": "center",
        "va": "center",
        "rotation": 90,
    }
    for middle in ((edges[:-1] + edges[1:]) / 2)[np.isnan(estimate)]:
        ax.text(middle, 0.55, "no reliable estimate", color=GREY, fontsize="small", **place)
    ax.set_ylabel(literal(f"Effect of {sample.treatment_name} on {sample.outcome_name}"))
    return _over_distribution(sample, edges[0], edges[-1], ax)


def plot_curve(
    table: pd.DataFrame,
    jumps: Floats,
    sample: Sample,
    alpha: float,
    ax: "Axes | None",
    *,
    slope: bool,
) -> "Axes":
    """Draw a curve with both bands. It breaks at blank doses, and mass points stand alone."""
    ax, doses, values = axes(ax), table.index.to_numpy(), table.to_numpy().T
    # A line through a few doses would pass for the curve between them.
    joined = np.isfinite(values[0]) & ~np.isin(doses, jumps) & (len(doses) >= 10)
    joined &= np.r_[False, joined[:-1]] | np.r_[joined[1:], False]
    pointwise, uniform = f"{format_level(alpha)} pointwise", "Uniform"
    if joined.any():
        estimate, low, high, joint_low, joint_high = np.where(joined, values, np.nan)
        ax.plot(doses, estimate, color=INK, label="Estimate", zorder=3)
        ax.fill_between(doses, low, high, color=_BAND, linewidth=0, label=pointwise, zorder=2)
        ax.fill_between(
            doses, joint_low, joint_high, color=PALE, linewidth=0, label=uniform, zorder=1
        )
        pointwise = uniform = ""
    alone = np.isfinite(values[0]) & ~joined
    if alone.any():
        estimate, low, high, joint_low, joint_high = values[:, alone]
        ax.vlines(doses[alone], low, high, color=INK, linewidth=2.5, label=pointwise)
        ax.vlines(doses[alone], joint_low, joint_high, color=INK, linewidth=0.8, label=uniform)
        ax.plot(doses[alone], estimate, "o", color=INK, markerfacecolor="white")
    if slope:
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle=":")
    outcome = literal(sample.outcome_name)
    ax.set_ylabel(f"Marginal effect on {outcome}" if slope else f"Mean of {outcome}")
    margin = 0.03 * (np.ptp(doses) or np.ptp(sample.treatment))
    return _over_distribution(sample, doses[0] - margin, doses[-1] + margin, ax)


def plot_support(rows: pd.Series, estimated: Bools, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw the effective rows at each dose, and mark the doses that are left blank."""
    ax = axes(ax)
    ax.plot(rows[estimated], "o", color=INK, markersize=4, label="Estimated")
    if not estimated.all():
        ax.plot(rows[~estimated], "x", color=GREY, label="Left blank", clip_on=False)
    ax.set(xlabel=literal(sample.treatment_name), ylabel="Effective rows", ylim=(0, None))
    legend_above(ax)
    return ax


def _over_distribution(sample: Sample, low: float, high: float, ax: "Axes") -> "Axes":
    """Draw a histogram of the dose in a strip of its own, beneath the estimates."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - 1.3 * _STRIP * (top - bottom), top)
    heights, edges = np.histogram(sample.treatment, 40, (low, high), weights=sample.row_weights)
    # A mass point must not flatten all the other bars.
    heights = np.minimum(
        heights / (min(heights.max(), 2 * np.sort(heights)[-2]) or heights.max() or 1), 1
    )
    ax.fill_between(
        edges,
        np.r_[heights, 0] * _STRIP,
        step="post",
        facecolor="white",
        edgecolor=GREY,
        hatch="////",
        linewidth=0.5,
        transform=ax.get_xaxis_transform(),
        label="Doses",
    )
    ax.set_xlabel(literal(sample.treatment_name))
    legend_above(ax, 4)
    return ax
