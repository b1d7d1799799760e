"""Plots with one labelled row for each variable, estimand or contrast."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal.exceptions import OptionError
from contbal.report.plots.canvas import GREY, INK, MARKERS, PALE, axes, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 25
_LONGEST_LABEL = 40


def plot_shifts(shifts: pd.DataFrame, ax: "Axes | None") -> "Axes":
    """Draw each column's standardised shifts from the sample."""
    return _dots(shifts, ax, "Target mean − sample mean, in standard deviations")


def _dots(table: pd.DataFrame, ax: "Axes | None", label: str) -> "Axes":
    """Draw a marker for each cell, with the largest rows on top."""
    table = table.dropna(how="all")
    if table.empty:
        raise OptionError("there is no variable to draw. Name some that vary with `columns`.")
    if len(table) > MOST_ROWS:
        label += f"\n(the largest {MOST_ROWS} of {len(table):,})"
    table = table.iloc[np.argsort(-table.abs().max(axis=1).to_numpy(), kind="stable")[:MOST_ROWS]]
    ax = _rows(table.index, ax)
    ax.grid(axis="y", color=PALE, linewidth=0.5)
    ax.axvline(0, color=GREY, linewidth=0.8)
    for j, (name, values) in enumerate(table.items()):
        fill = INK if (table.shape[1] - j) % 2 else "none"
        style = {"marker": MARKERS[j % len(MARKERS)], "markerfacecolor": fill, "markersize": 5}
        ax.plot(values, range(len(table)), linestyle="", color=INK, label=literal(name), **style)
    ax.set_xlabel(label)
    legend_above(ax)
    return ax


def _rows(labels: pd.Index, ax: "Axes | None") -> "Axes":
    """Return an Axes with a row for each label, from the top."""
    ax = axes(ax, height=1.3 + 0.24 * max(len(labels), 3))
    texts = [str(label) for label in labels]
    half = _LONGEST_LABEL // 2
    short = [t if len(t) <= _LONGEST_LABEL else f"{t[: half - 1]}…{t[-half:]}" for t in texts]
    ax.set_yticks(range(len(labels)), map(literal, short))
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_axisbelow(True)
    return ax


def legend_above(ax: "Axes", columns: int = 3) -> None:
    """Put the legend where it covers no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.2,
    )
