"""What all plots share: their Axes, greys and legend, and text that stays text."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import relabel
from contbal._typing import Bools
from contbal.formula.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Bbox

INK, GREY, PALE = "black", "0.45", "0.85"
# Series differ by line and marker, never by colour alone, so that they survive greyscale print.
LINES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P")
_LABEL_WIDTH = 36


def axes(ax: "Axes | None", *, height: float = 3.6) -> "Axes":
    """Return `ax`, or a new Axes of a size that suits a page."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(6, height), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """Return a user's text in a form that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend_entry(text: object) -> str:
    """Return a user's text as a series' label. Matplotlib skips one that starts with "_"."""
    text = literal(text)
    return "\N{ZERO WIDTH SPACE}" + text if text.startswith("_") else text


def effect_of(sample: Sample) -> str:
    """Name the effect in the user's words."""
    return literal(f"effect of {sample.treatment_name} on {sample.outcome_name}")


def labelled_rows(labels: pd.Index, ax: "Axes | None", *, each: float = 0.24) -> "Axes":
    """Return an Axes with a row for each label, from the top."""
    texts = [
        textwrap.fill(relabel(str(label)), _LABEL_WIDTH, max_lines=3, placeholder="…")
        for label in labels
    ]
    lines = 1 + max(text.count("\n") for text in texts)
    ax = axes(ax, height=1.3 + max(each, 0.17 * lines) * max(len(labels), 3))
    ax.set_yticks(range(len(labels)), map(literal, texts))
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.set_axisbelow(True)
    ax.locator_params(axis="x", nbins=5)
    return ax


def mark_unreliable(rows: Bools, ax: "Axes") -> None:
    """Write in these rows, whose intervals could flatten the others or be misleadingly short."""
    place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
    for row in np.flatnonzero(rows).tolist():
        ax.text(0.5, row, "no reliable estimate", color=GREY, fontsize="small", **place)


def legend_above(ax: "Axes", columns: int = 3, *, title: str | None = None) -> None:
    """Put the legend where it covers no data, and beneath any title that the user sets."""
    ax.legend(
        title=title,
        alignment="left",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    # Matplotlib lifts a title clear of inset Axes but not of legends, so a hidden one tracks it.
    spacer = ax.inset_axes((0, 0, 1, 1), visible=False, xticks=[], yticks=[])
    spacer.set_axes_locator(partial(_legend_box, ax))


def _legend_box(ax: "Axes", _: "Axes", renderer: Any) -> "Bbox":
    """Return the place of the legend of `ax`, if it still has one, in the figure's coordinates."""
    legend = ax.get_legend()
    if legend is None or not legend.get_visible():
        return ax.get_position()
    return legend.get_window_extent(renderer).transformed(ax.figure.transSubfigure.inverted())
