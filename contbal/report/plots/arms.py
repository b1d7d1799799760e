"""Plots that compare the arms of a treatment."""

from typing import TYPE_CHECKING

import pandas as pd

from contbal.report.plots.canvas import GREY, literal
from contbal.report.plots.dots import _dots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The usual rule of thumb for a standardised difference that is small enough.
_BALANCED = 0.1


def plot_arm_balance(gaps: pd.DataFrame, treatment: str, ax: "Axes | None") -> "Axes":
    """Draw each variable's widest gap between two arms, before and after weighting."""
    label = f"Widest gap between arms of {literal(treatment)}, in standard deviations"
    ax = _dots(gaps, ax, label)
    ax.axvline(_BALANCED, color=GREY, linewidth=0.8, linestyle=":")
    return ax
