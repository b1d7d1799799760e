"""Contours of a bound over the two strengths of a confounder."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from contbal._typing import Floats
from contbal.report.plots.canvas import GREY, INK, MARKERS, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Point = tuple[float, float]
_WIDEST = 0.9


def plot_contours(
    bound: Callable[[Floats, Floats], Floats],
    *,
    title: str,
    treatment: str,
    null: float,
    robustness: float,
    scenario: Point,
    benchmarks: Mapping[str, Point],
    limit: float | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw `bound(cf_y, cf_d)`, with a heavy line where it is `null`. Points are (cf_d, cf_y)."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax = axes(ax, height=4.8)
    if limit is None:
        furthest = np.max([scenario, *benchmarks.values()])
        limit = float(np.clip(max(1.6 * robustness, 1.2 * furthest), 0.02, _WIDEST))
    # The contours bend most near the axes, so the grid is finest there.
    shares = limit * np.linspace(0, 1, 121) ** 2
    values = bound(shares[:, None], shares[None, :])
    low, high = values.min(), values.max()
    levels = np.asarray(MaxNLocator(8).tick_values(low, high))
    # A contour next to the unconfounded value would only trace the axes.
    apart = np.minimum(np.abs(levels - values[0, 0]), np.abs(levels - null)) > (high - low) / 20
    if (levels := levels[apart & (low < levels) & (levels < high)]).size:
        style: dict[str, Any] = {"colors": GREY, "linewidths": 0.7, "linestyles": "solid"}
        lines = ax.contour(shares, shares, values, levels, **style)
        # Labels go on a ray beside the diagonal, which the marked points tend to lie on.
        ray = bound(shares, 0.75 * shares)
        nearest = [shares[np.argmin(np.abs(ray - level))] for level in levels]
        places = [(0.75 * share, share) for share in nearest if share < 0.97 * limit]
        if places:
            ax.clabel(lines, fmt="%g", fontsize="small", manual=places)
    if low < null < high:
        ax.contour(shares, shares, values, [null], colors=INK, linewidths=2, linestyles="solid")
        ax.plot([], [], color=INK, linewidth=2, label=f"Reaches {null:g}")
    points = [("Scenario", scenario, "x")]
    if 0 < robustness < 1:
        points.append((f"Robustness value, {robustness:.1%}", (robustness, robustness), "*"))
    for j, (label, point) in enumerate(benchmarks.items()):
        points.append((f"As strong as {label}", point, MARKERS[j % len(MARKERS)]))
    for j, (label, point, marker) in enumerate(points):
        shown = bool(max(point) <= limit)
        ax.plot(
            *([share] * shown for share in point),
            linestyle="",
            marker=marker,
            markersize=11 if marker == "*" else 6,
            color=INK,
            markerfacecolor="white" if j < 2 + len(MARKERS) else INK,
            clip_on=not shown,
            zorder=3,
            label=literal(label) + " (off the plot)" * (not shown),
        )
    ax.set(xlim=(0, limit), ylim=(0, limit))
    ax.set_xlabel(f"cf_d: share of {treatment}")
    ax.set_ylabel("cf_y: share of the outcome's residual variance")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1))
    legend_above(ax, 2, title=literal(title))
    return ax
