"""Plots of a generalized propensity score fit: its curves and its balance."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal.formula.sample import Sample
from contbal.report.numbers import format_level
from contbal.report.plots.canvas import GREY, INK, PALE, axes, legend_above, literal
from contbal.report.plots.dots import plot_dots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 300


def plot_curve(
    curve: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None", *, slope: bool
) -> "Axes":
    """Draw a curve over the dose, with its band and a rug of the doses that were observed."""
    ax, curve = axes(ax), curve.sort_index()
    doses, band = curve.index.to_numpy(), f"{format_level(alpha)} pointwise band"
    # A line through a few doses would pass for the curve between them.
    few = len(doses) < 10
    ax.plot(doses, curve["estimate"], "o" if few else "-", color=INK, label="Estimate", zorder=3)
    if few:
        ax.vlines(doses, curve["lower"], curve["upper"], color=GREY, label=band)
    else:
        ax.fill_between(doses, curve["lower"], curve["upper"], color=PALE, linewidth=0, label=band)
    if slope:
        ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    seen = np.sort(
        sample.treatment[(sample.treatment >= doses[0]) & (sample.treatment <= doses[-1])]
    )
    seen = seen[:: len(seen) // _MOST_TICKS + 1]
    ax.vlines(seen, 0, 0.025, transform=ax.get_xaxis_transform(), color=GREY, linewidth=0.5)
    outcome = literal(sample.outcome_name)
    ax.set_xlabel(literal(sample.treatment_name))
    ax.set_ylabel(f"Marginal effect on {outcome}" if slope else f"Mean of {outcome}")
    legend_above(ax)
    return ax


def plot_block_balance(table: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each variable's largest |t| over the dose groups, before and after blocking."""
    stages = {"Unadjusted": "before", "Blocked on the score": "after"}
    largest = pd.DataFrame({label: table[key].abs().max(axis=1) for label, key in stages.items()})
    label = "Largest |t| over the dose groups (dashed: 1.96)"
    # A variable that separates a group perfectly must not vanish from the plot.
    if np.isinf(largest.to_numpy()).any():
        edge = np.ceil(1.2 * np.nanmax([2, *largest.replace(np.inf, np.nan).max()]))
        largest, label = largest.clip(upper=edge), f"{label}; {edge:g} stands for infinity"
    ax = plot_dots(largest, ax, label)
    ax.axvline(1.96, color=GREY, linewidth=0.8, linestyle="--")
    return ax
