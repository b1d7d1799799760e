"""Estimates with their own and their simultaneous intervals."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._typing import Bools
from contbal.report.numbers import format_level
from contbal.report.plots.canvas import (
    GREY,
    INK,
    labelled_rows,
    legend_above,
    literal,
    mark_unreliable,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coefficients(
    table: pd.DataFrame, reliable: Bools, alpha: float, label: str, ax: "Axes | None"
) -> "Axes":
    """Draw a row for each estimate. The columns are the estimate and two pairs of limits."""
    ax = labelled_rows(table.index, ax)
    ax.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    rows = np.flatnonzero(reliable)
    estimate, low, high, joint_low, joint_high = table.to_numpy()[rows].T
    ax.hlines(rows, low, high, color=INK, linewidth=2.5, label=f"{format_level(alpha)} interval")
    ax.hlines(rows, joint_low, joint_high, color=INK, linewidth=0.8, label="Simultaneous")
    ax.plot(estimate, rows, linestyle="", marker="o", color=INK, markerfacecolor="white")
    mark_unreliable(~reliable, ax)
    ax.set_xlabel(literal(label))
    legend_above(ax)
    return ax
