"""What all plots share: their Axes, their greys, and text that stays text."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, GREY, PALE = "black", "0.45", "0.85"
# Series differ by line and marker, never by colour alone, so that they survive greyscale print.
LINES = ("-", "--", ":", "-.")
MARKERS = ("o", "s", "^", "D", "v", "P")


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
