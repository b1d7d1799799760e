"""Fit columns and words to a width, in any unit: terminal cells or a font's ems."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

Measure = Callable[[str], float]


class Need(NamedTuple):
    """A column's width: the least it can do with, with its body unwrapped, and with all of it."""

    least: float
    body: float
    natural: float

    def plus(self, gap: float) -> "Need":
        """Add the space that follows the column."""
        return Need(*(size + gap for size in self))


def need_of(
    firm: float, body: float, headings: Sequence[str], measure: Measure, longest: float
) -> Need:
    """Size a column whose body cannot go below `firm`, keeping words up to `longest` whole."""
    words = [word for text in headings for word in re.split(r" |(?<=[a-z]-)", text)]
    least = max(firm, min(max(map(measure, words), default=0), longest), 1)
    return Need(least, max(least, body), max([least, body, *map(measure, headings)]))


def split_columns(needs: Sequence[Need], stubs: int, limit: float) -> list[list[int]]:
    """Deal the columns into the fewest blocks that fit, each led by the stub columns."""
    least = [need.least for need in needs]
    labels, others = list(range(stubs)), range(stubs, len(least))
    room = limit - sum(least[:stubs])

    def deal(most: int) -> list[list[int]]:
        blocks: list[list[int]] = [[]]
        for j in others:
            block = blocks[-1]
            if block and (len(block) == most or sum(least[k] for k in [*block, j]) > room):
                blocks.append([])
            blocks[-1].append(j)
        return blocks

    fewest = len(deal(len(others)))
    # Blocks of like size read better than a full one and a stray column.
    even = next(b for most in range(1, len(others) + 1) if len(b := deal(most)) == fewest)
    return [labels + block for block in even]


def share_width(needs: Sequence[Need], limit: float) -> list[float]:
    """Give each column its least width, and what is left to bodies first and then to headings."""
    widths = [need.least for need in needs]
    while sum(widths) > limit + 1e-9:
        widths[widths.index(max(widths))] -= 1
    for wanted in ([need.body for need in needs], [need.natural for need in needs]):
        for lack, j in sorted((want - widths[j], j) for j, want in enumerate(wanted)):
            widths[j] += max(min(lack, limit - sum(widths)), 0)
    return widths


def wrap(text: str, limit: float, measure: Measure) -> list[str]:
    """Break text into lines: at spaces, else after punctuation, else anywhere."""
    if measure(text) <= limit:
        return [text]
    lines = [""]
    for word in text.split(" "):
        glue = " "
        for piece in _pieces(word, limit, measure):
            if lines[-1] and measure(lines[-1] + glue + piece) > limit:
                lines.append("")
            lines[-1] += (glue if lines[-1] else "") + piece
            glue = ""
    return lines


def _pieces(word: str, limit: float, measure: Measure) -> list[str]:
    if measure(word) <= limit:
        return [word]
    parts = re.split(r"(?<=[_:/\])])|(?<=[a-z]-)|(?=[\[(])", word)
    return [piece for part in parts for piece in ([part] if measure(part) <= limit else part)]
