"""The last touches to panels before they are drawn, whatever the format."""

import re
from collections.abc import Sequence
from dataclasses import replace

from contbal.report.panel import INTERVAL, NUMBER, Panel, Row, foot_of

_WHOLE = re.compile(r"(?<![\d.,])\d{4,}")
_HARD_TO_COUNT = 6


def joined(panels: Sequence[Panel]) -> list[Panel]:
    """Make one block of a panel and those that continue it, so that they share their columns."""
    blocks: list[Panel] = []
    for panel in panels:
        if panel.continues and blocks and not blocks[-1].is_pairs:
            blocks[-1] = _join(blocks[-1], panel)
        else:
            blocks.append(panel)
    return blocks


def mark_thousands(cells: Sequence[str]) -> list[str]:
    """Put commas in a set of numbers, if any has so many digits that a reader would count them.

    Examples
    --------
    >>> mark_thousands(["31365606", "(8845.2)", "n/a"]), mark_thousands(["8845"])
    (['31,365,606', '(8,845.2)', 'n/a'], ['8845'])
    """
    numbers = {cell for cell in cells if NUMBER.fullmatch(cell) or INTERVAL.fullmatch(cell)}
    if all(len(whole) < _HARD_TO_COUNT for cell in numbers for whole in _WHOLE.findall(cell)):
        return list(cells)
    return [_WHOLE.sub(lambda m: f"{int(m[0]):,}", c) if c in numbers else c for c in cells]


def with_thousands(panel: Panel) -> Panel:
    """Mark the thousands in a panel's columns of numbers, above its foot."""
    places = [(i, j) for i in range(foot_of(panel)) for j, a in enumerate(panel.align) if a == "d"]
    rows = [list(row) for row in panel.rows]
    for (i, j), cell in zip(places, mark_thousands([rows[i][j] for i, j in places]), strict=True):
        rows[i][j] = cell
    return replace(panel, rows=tuple(map(tuple, rows)))


def _join(upper: Panel, lower: Panel) -> Panel:
    align = upper.align + lower.align[len(upper.align) :]

    def padded(rows: Sequence[Row]) -> tuple[Row, ...]:
        return tuple(row + ("",) * (len(align) - len(row)) for row in rows)

    heading = (lower.title or "", *(lower.header[-1][1:] if lower.header else ()))
    start = len(upper.rows)
    return replace(
        upper,
        rows=padded([*upper.rows, heading, *lower.rows]),
        header=padded(upper.header),
        align=align,
        rules=(*upper.rules, start, start + 1, *(start + 1 + rule for rule in lower.rules)),
        foot=foot_of(upper),
    )
