"""Fit columns and words to a width, in any unit: terminal cells or a font's ems."""

import re
from collections.abc import Callable, Sequence

Measure = Callable[[str], float]


def split_columns(least: Sequence[float], stubs: int, limit: float) -> list[list[int]]:
    """Deal the columns into the fewest blocks that fit, each led by the stub columns."""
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


def share_width(
    least: Sequence[float], natural: Sequence[float], limit: float, step: float = 1
) -> list[float]:
    """Give each column its least width, and what is left to those that lack the least."""
    widths = list(least)
    while sum(widths) > limit:
        widths[widths.index(max(widths))] -= step
    for j in sorted(range(len(widths)), key=lambda j: natural[j] - widths[j]):
        widths[j] += max(min(natural[j] - widths[j], limit - sum(widths)), 0)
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


def longest_word(text: str, measure: Measure) -> float:
    """Return the width below which wrapping has to cut into a word."""
    return max(map(measure, re.split(r" |(?<=[a-z]-)", text)))


def _pieces(word: str, limit: float, measure: Measure) -> list[str]:
    if measure(word) <= limit:
        return [word]
    parts = re.split(r"(?<=[_:/\])])|(?<=[a-z]-)|(?=[\[(])", word)
    return [piece for part in parts for piece in ([part] if measure(part) <= limit else part)]
