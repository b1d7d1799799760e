"""The plot of the bounds on an effect as confounding grows."""

from typing import TYPE_CHECKING

import pandas as pd

from contbal.formula.sample import Sample
from contbal.report.numbers import format_level, format_number
from contbal.report.plots.canvas import GREY, INK, PALE, axes, effect_of, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_bias_bound(
    curve: pd.DataFrame, cases: pd.DataFrame, sample: Sample, alpha: float, ax: "Axes | None"
) -> "Axes":
    """Draw the bounds and their interval, and mark where each reaches zero."""
    ax, c = axes(ax), curve["c"]
    ax.plot(c, curve["lower"], color=INK, label="Bounds")
    ax.plot(c, curve["upper"], color=INK)
    band = f"{format_level(alpha)} CI"
    ax.fill_between(c, curve["ci_lower"], curve["ci_upper"], color=PALE, linewidth=0, label=band)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for (case, value), marker in zip(cases["c"].iloc[1:3].items(), "so", strict=True):
        if value > 0:
            label = f"{case.capitalize()} at c = {format_number(value, 2)}"
            ax.plot(value, 0, marker, color=INK, markerfacecolor="white", label=label)
    ax.set_xlim(0, c.max() or 1)
    ax.locator_params(axis="x", nbins=6)
    ax.set_xlabel(f"c: confounding per unit of noise variance in {literal(sample.outcome_name)}")
    ax.set_ylabel(f"Bounds on the {effect_of(sample)}")
    legend_above(ax, columns=2)
    return ax
