"""Draw panels as Markdown and as CSV."""

import csv
import io
import re
from collections.abc import Sequence

from contbal.report.numbers import ERRORS_LEGEND
from contbal.report.panel import INTERVAL, NUMBER, Panel, side
from contbal.report.text import width

# An underscore inside a word is not emphasis, so names such as year_won stay readable.
_MARKUP = re.compile(r"[\\`*\[\]<>|$&~^{}#@]|(?<![^\W_])_|_(?![^\W_])")
_LIST_MARK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=:%]))")
# Such as the arm "1/2".
_DATE_OR_TIME = re.compile(r"\d+(?:[-/:]\d+){1,2}")


def markdown(title: str, panels: Sequence[Panel], notes: Sequence[str]) -> str:
    """Return a pipe table for each panel, and a paragraph for each note."""
    parts = [f"**{_escape(title)}**"] if title else []
    for panel in panels:
        parts += [f"*{_escape(panel.title)}*"] if panel.title else []
        parts.append(_pipe_table(panel))
    parts += [_LIST_MARK.sub(r"\1\\", _escape(note), count=1) for note in notes]
    return "\n\n".join(parts) + "\n"


def comma_separated(title: str, panels: Sequence[Panel], notes: Sequence[str]) -> str:
    """Return the panels one under another, in rows of equal length."""
    groups: list[list[Sequence[str]]] = [[[title]]] if title else []
    for panel in panels:
        groups.append([*([[panel.title]] if panel.title else []), *panel.header, *panel.rows])
    notes = [note.replace(ERRORS_LEGEND, "Standard errors in brackets.") for note in notes]
    groups += [[[note] for note in notes]] if notes else []
    rows = [row for group in groups for row in [(), *group]][1:]
    length = max(map(len, rows), default=0)
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(
        [*map(_as_written, row), *[""] * (length - len(row))] for row in rows
    )
    return out.getvalue()


def _as_written(cell: str) -> str:
    """Keep a spreadsheet from running a cell, or reading it as a loss or a date."""
    if number := NUMBER.fullmatch(cell):
        return cell.replace("(", "[").replace(")", "]") if number["open"] == "(" else cell
    misread = cell.startswith(("=", "+", "-", "@")) or _DATE_OR_TIME.fullmatch(cell)
    return "'" + cell if misread else cell


def _escape(text: str) -> str:
    return text if INTERVAL.fullmatch(text) else _MARKUP.sub(r"\\\g<0>", text)


def _pipe_table(panel: Panel) -> str:
    # Markdown has exactly one header row.
    header = [" ".join(filter(None, (row[j] for row in panel.header))) for j in _columns(panel)]
    rows = [[_escape(cell) for cell in row] for row in (header, *panel.rows)]
    sizes = [max(3, *(width(row[j]) for row in rows)) for j in _columns(panel)]
    rule = []
    for j in _columns(panel):
        ends = {"l": ":-", "c": "::", "r": "-:"}[side(panel, j)]
        rule.append(ends[0] + "-" * (sizes[j] - 2) + ends[1])
    padded = [
        [cell + " " * (size - width(cell)) for cell, size in zip(row, sizes, strict=True)]
        for row in (rows[0], rule, *rows[1:])
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _columns(panel: Panel) -> range:
    return range(len(panel.align))
