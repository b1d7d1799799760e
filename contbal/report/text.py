"""Draw panels as plain text that fits a terminal."""

import unicodedata
from collections.abc import Sequence
from itertools import zip_longest

from contbal.report.layout import need_of, share_width, split_columns, wrap
from contbal.report.panel import (
    Panel,
    aligned_intervals,
    aligned_numbers,
    column,
    halves,
    headings,
    pair_up,
    select,
    side,
    spans,
)

_GAP = 2
_NARROWEST = 72


def draw(title: str, panels: Sequence[Panel], notes: Sequence[str], limit: int) -> str:
    """Return the whole table, no line of it wider than `limit`."""
    blocks = [block for panel in panels for block in _blocks(panel, limit)]
    needed = [sum(widths) + _GAP * (len(widths) - 1) for _, widths in blocks]
    needed += [width(text) for text in (title, *(panel.title or "" for panel in panels))]
    needed += [min(width(note), _NARROWEST) for note in notes]
    total = min(max(needed), limit)

    lines = [_pad(line, total, "c") for line in wrap(title, total, width)] if title else []
    lines.append("=" * total)
    for position, (panel, widths) in enumerate(blocks):
        if panel.title:
            lines += [""] * bool(position) + wrap(panel.title, total, width) + ["-" * total]
        elif position:
            lines.append("=" * total)
        lines += _pairs(panel, widths, total) if panel.is_pairs else _grid(panel, widths, total)
    lines.append("=" * total)
    for note in notes:
        first, *rest = wrap(note, total - 2, width) if width(note) > total else [note]
        lines += [first, *("  " + line for line in rest)]
    return "\n".join(line.rstrip() for line in lines)


def width(text: str) -> int:
    """Count the terminal cells that text takes: two for a wide character, none for an accent."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
        if unicodedata.category(char) not in ("Mn", "Me", "Cf")
    )


def _blocks(panel: Panel, limit: int) -> list[tuple[Panel, list[int]]]:
    """Split a panel into blocks that fit, each with its columns' widths."""
    needs = []
    for j, align in enumerate(panel.align):
        body = max(map(width, _cells(panel, j)), default=0)
        firm = body if align == "d" else min(body, 18)
        needs.append(need_of(firm, body, headings(panel, j), width, longest=16).plus(_GAP))
    blocks = []
    for columns in split_columns(needs, panel.stubs, limit + _GAP):
        shares = share_width([needs[j] for j in columns], limit + _GAP)
        blocks.append((select(panel, columns), [int(share) - _GAP for share in shares]))
    return blocks


def _cells(panel: Panel, j: int) -> list[str]:
    """Return a column's cells, with numbers padded so that their decimal points line up."""
    cells = column(panel, j)
    if panel.align[j] != "d":
        return cells
    if intervals := aligned_intervals(cells):
        return [f"[{' ' * len(a)}{low}, {' ' * len(b)}{high}]" for a, low, b, high in intervals]
    parts = [halves(number) if number else None for number in aligned_numbers(panel, j)]
    left, right = (max((len(part[k]) for part in parts if part), default=0) for k in (0, 1))
    return [
        part[0].rjust(left) + part[1].ljust(right) if part else cell
        for cell, part in zip(cells, parts, strict=True)
    ]


def _grid(panel: Panel, widths: list[int], total: int) -> list[str]:
    spare = total - sum(widths) - _GAP * (len(widths) - 1)
    each, odd = divmod(spare, len(widths))
    widths = [size + each + odd * (j == 0) for j, size in enumerate(widths)]
    columns = [_cells(panel, j) for j in range(len(widths))]
    aligns = [side(panel, j) for j in range(len(widths))]
    lines = []
    for level in range(len(panel.header)):
        found = spans(panel, level)
        sizes = [sum(widths[j : j + count]) + _GAP * (count - 1) for _, j, count in found]
        sides = [aligns[j] if count == 1 else "c" for _, j, count in found]
        lines += _row([text for text, _, _ in found], sizes, sides, at_foot=True)
        if any(count > 1 for _, _, count in found):
            marks = ["-" * size * (span[2] > 1) for span, size in zip(found, sizes, strict=True)]
            lines += _row(marks, sizes, sides)
    lines += ["-" * total] * bool(panel.header)
    for i, cells in enumerate(zip(*columns, strict=True)):
        lines += ["-" * total] * (i in panel.rules) + _row(cells, widths, aligns)
    return lines


def _pairs(panel: Panel, widths: list[int], total: int) -> list[str]:
    key, half = widths[0], (total - _GAP) // 2
    value = half - key - _GAP
    lines = []
    for pairs in pair_up(panel, lambda row: width(row[0]) <= key and width(row[1]) <= value):
        sizes = [key, value] * 2 if len(pairs) == 2 else [key, total - key - _GAP]
        lines += _row([cell for pair in pairs for cell in pair], sizes, "l" * len(sizes))
    return lines


def _row(
    cells: Sequence[str], widths: Sequence[int], aligns: Sequence[str], at_foot: bool = False
) -> list[str]:
    """Draw one row, over as many lines as its tallest cell needs."""
    order = -1 if at_foot else 1
    stacks = [wrap(cell, size, width)[::order] for cell, size in zip(cells, widths, strict=True)]
    lines = zip_longest(*stacks, fillvalue="")
    return [(" " * _GAP).join(map(_pad, line, widths, aligns)) for line in lines][::order]


def _pad(text: str, size: int, align: str) -> str:
    spare = size - width(text)
    left = {"l": 0, "c": spare // 2, "r": spare}[align]
    return " " * left + text + " " * (spare - left)
