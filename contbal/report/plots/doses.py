"""Plots with the dose along the bottom."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.report.plots.canvas import (
    GREY,
    INK,
    LINES,
    PALE,
    axes,
    legend_above,
    legend_entry,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_VALUES = 12
_MASS_POINT = 0.1
_MOST_VECTOR_POINTS = 2_000
# The share of the dose axis that a label such as "25%" takes.
_LABEL_ROOM = 0.07


def plot_dose_weights(table: pd.DataFrame, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw one step function, or one for each group, over the dose's distribution."""
    ax = axes(ax)
    curves = {"Weight on the slope": table}
    if table.index.nlevels > 1:
        groups, name = table.groupby(level=0, sort=False), table.index.names[0]
        curves = {f"{name}: {label}": rows.droplevel(0) for label, rows in groups}
    styles = cycle([(line, shade) for shade in (INK, GREY) for line in LINES])
    for (label, curve), (line, shade) in zip(curves.items(), styles, strict=False):
        doses, weight = np.append(curve.index[0], curve.index), np.append(0, curve["weight"])
        style: dict[str, Any] = {"linestyle": line, "color": shade, "linewidth": 1.3}
        ax.plot(doses, weight, drawstyle="steps-post", label=legend_entry(label), **style)
    _draw_distribution(sample, ax)
    ax.axhline(0, color=GREY, linewidth=0.5)
    dose = literal(sample.treatment_name)
    ax.set(xlabel=dose, ylabel=f"Weight per unit of {dose}")
    legend_above(ax)
    return ax


def _draw_distribution(sample: Sample, ax: "Axes") -> None:
    """Draw a density, and mass points as labelled stems, since they have no density."""
    doses, position, counts = np.unique(sample.treatment, return_inverse=True, return_counts=True)
    shares = np.bincount(position, sample.row_weights) / sample.row_weights.sum()
    is_point = ((shares >= _MASS_POINT) & (counts > 1)) | (len(doses) <= _FEW_VALUES)
    if not is_point.all():
        rest = doses[~is_point]
        bins = int(np.clip(np.sqrt(sample.n), 10, 40))
        # Whole numbers get whole bins, or the bars would alternate between two heights.
        if len(rest) <= 200 and (rest == np.round(rest)).all():
            width = np.ceil((np.ptp(rest) + 1) / bins)
            edges = np.arange(rest[0] - 0.5, rest[-1] + width, width)
        else:
            edges = np.histogram_bin_edges(rest, bins)
        density = np.histogram(rest, edges, weights=shares[~is_point])[0] / np.diff(edges)
        ax.stairs(density, edges, fill=True, color=PALE, zorder=0, label="Sample's density")
    if is_point.any():
        points, mass = doses[is_point], shares[is_point]
        heights = 0.8 * ax.dataLim.y1 * mass / max(mass.max(), 0.5)
        ax.vlines(points, 0, heights, color="0.7", linewidth=5, zorder=1, label="Share at one dose")
        _label_beneath(points, [f"{share:.0%}" for share in mass], ax)


def _label_beneath(points: Floats, texts: list[str], ax: "Axes") -> None:
    """Write a label for each dose in a strip under the curves, moving crowded ones apart."""
    (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
    ax.set_ylim(min(low, 0) - 0.08 * (high - low), high)
    room = _LABEL_ROOM * (right - left)
    steps = room * np.arange(len(points))
    # Both a push to the right and a push to the left part the labels, and so does their mean.
    slack = points - steps
    slack = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    places = steps + np.clip(slack, left + room / 2, right - room / 2 - steps[-1])
    line = {"arrowstyle": "-", "color": "0.7", "linewidth": 0.6, "shrinkA": 0, "relpos": (0.5, 1)}
    for point, place, text in zip(points, places, texts, strict=True):
        ax.annotate(
            text,
            (point, 0),
            (place, 0.015),
            textcoords=("data", "axes fraction"),
            ha="center",
            va="bottom",
            fontsize="small",
            arrowprops=line,
        )


def plot_rows(values: Floats, label: str, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw one value for each row against its dose."""
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    _scatter(sample.treatment, values, ax, color=INK)
    ax.set(xlabel=literal(sample.treatment_name), ylabel=label)
    return ax


def plot_variance(table: pd.DataFrame, sample: Sample, ax: "Axes | None") -> "Axes":
    """Draw each row's fitted variance, and its mean and that of r² in bins of the dose."""
    ax, dose, weights = axes(ax), sample.treatment, sample.row_weights
    _scatter(dose, table["variance"].to_numpy(), ax, color="0.6", label="Fitted, each row")
    edges = np.unique(dose)
    if len(edges) > _FEW_VALUES:
        shares = np.linspace(0, 1, int(np.clip(sample.n // 40, 2, 12)) + 1)[1:]
        edges = np.unique(np.quantile(dose, shares, method="lower"))
    bins = np.searchsorted(edges, dose)
    centre, fitted, squares = (
        np.bincount(bins, weights * table[name].to_numpy()) / np.bincount(bins, weights)
        for name in ("dose", "variance", "squared_residual")
    )
    ax.plot(centre, fitted, color=INK, linewidth=1.3, label="Fitted, mean")
    style: dict[str, Any] = {"color": INK, "markerfacecolor": "white", "markersize": 5}
    ax.plot(centre, squares, "s", label="Squared residual, mean", **style)
    ax.set_ylim(bottom=0)
    ax.set_xlabel(literal(sample.treatment_name))
    ax.set_ylabel(f"Conditional variance of {literal(sample.outcome_name)}")
    legend_above(ax)
    return ax


def _scatter(dose: Floats, values: Floats, ax: "Axes", *, color: str, label: str = "") -> None:
    many = len(dose) > _MOST_VECTOR_POINTS
    style: dict[str, Any] = {
        "markersize": 2 if many else 3,
        "markeredgewidth": 0,
        "alpha": 0.35 if many else 0.6,
    }
    ax.plot(dose, values, "o", color=color, label=label, rasterized=many, **style)
