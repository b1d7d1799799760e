"""Plots that compare the arms of a treatment."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.report.numbers import format_level
from contbal.report.plots.canvas import GREY, INK, labelled_rows, legend_above, literal
from contbal.report.plots.dots import plot_dots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The usual rule of thumb for a standardised difference that is small enough.
_BALANCED = 0.1


def plot_arm_balance(gaps: pd.DataFrame, treatment: str, ax: "Axes | None") -> "Axes":
    """Draw each variable's widest gap between two arms, before and after weighting."""
    label = f"Widest gap between arms of {literal(treatment)}, in standard deviations"
    ax = plot_dots(gaps, ax, label)
    ax.axvline(_BALANCED, color=GREY, linewidth=0.8, linestyle=":")
    return ax


def plot_arm_means(table: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None") -> "Axes":
    """Draw each arm's estimate and interval."""
    ax, rows = _arm_rows(sample, ax), range(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=INK, linewidth=1)
    ax.plot(table["estimate"], rows, "o", color=INK, markersize=5)
    outcome = literal(sample.outcome_name)
    ax.set_xlabel(f"Mean of {outcome} in the target population, with {format_level(alpha)} CI")
    return ax


def plot_by_arm(values: Floats, label: str, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw each arm's median, quartiles and range, with its ten largest values as marks."""
    ax = _arm_rows(sample, ax)
    for j in range(len(sample.arms)):
        inside = np.sort(values[sample.treatment == j])
        low, median, high = np.quantile(inside, [0.25, 0.5, 0.75])
        names = ("Middle half", "Median", "Ten largest") if j == 0 else ("",) * 3
        ax.hlines(j, inside[0], inside[-1], color=GREY, linewidth=0.6)
        ax.hlines(j, low, high, color=GREY, linewidth=5, label=names[0])
        ax.plot(median, j, "o", color=INK, markerfacecolor="white", markersize=5, label=names[1])
        ax.plot(inside[-10:], np.full_like(inside[-10:], j), "|", color=INK, label=names[2])
    ax.set_xlabel(label)
    legend_above(ax)
    return ax


def _arm_rows(sample: Sample, ax: "Axes | None") -> "Axes":
    ax = labelled_rows(pd.Index(sample.arms), ax)
    ax.set_ylabel(literal(sample.treatment_name))
    return ax
