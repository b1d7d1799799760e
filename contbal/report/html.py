"""Draw panels as HTML. Styles are inline, because notebooks drop style sheets."""

import html
import re
from collections.abc import Sequence

from contbal.report.panel import (
    FOOTNOTE,
    INTERVAL,
    MARKED_BLANK,
    NUMBER,
    Panel,
    aligned_intervals,
    aligned_numbers,
    column,
    halves,
    pair_up,
    side,
    spans,
)

_SIDES = {"l": "left", "c": "center", "r": "right"}
_THICK, _THIN = "1.5px solid currentColor", "1px solid #888"


def draw(title: str, panels: Sequence[Panel], notes: Sequence[str]) -> str:
    """Return the whole table as one element, in the colours of the page around it."""
    parts = [
        '<div class="contbal tex2jax_ignore mathjax_ignore" style="display:inline-block;'
        'max-width:100%;overflow-x:auto;font-variant-numeric:tabular-nums;line-height:1.35">'
    ]
    if title:
        parts.append(_line(escape(title), "font-weight:bold;text-align:center;padding:.4em 0"))
    for position, panel in enumerate(panels):
        if panel.title:
            parts.append(_line(escape(panel.title), "font-style:italic;padding:.9em 0 .25em"))
        top = _THIN if position else _THICK
        bottom = _THICK if position == len(panels) - 1 else "none"
        parts.append(
            '<table style="border-collapse:collapse;table-layout:auto;width:100%;min-width:26em;'
            f'margin:0;font-size:inherit;border:none;border-top:{top};border-bottom:{bottom}">'
        )
        parts += [*_head(panel), *(_pairs if panel.is_pairs else _body)(panel), "</table>"]
    parts += [_line(_note(note), "font-size:.88em;padding-top:.35em") for note in notes]
    return "\n".join([*parts, "</div>"])


def escape(text: str) -> str:
    """Make text safe in HTML, and invisible to MathJax, which cannot match across elements."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(text))


def _note(note: str) -> str:
    found = FOOTNOTE.fullmatch(note)
    return f"<sup>{found['letter']}</sup> {escape(found['text'])}" if found else escape(note)


def _line(content: str, style: str) -> str:
    # With no width of its own, a long line wraps to the tables instead of stretching them.
    fit = "width:0;min-width:100%;overflow-wrap:anywhere"
    return f'<div style="{fit};{style}">{content}</div>'


def _cell(tag: str, content: str, style: str, attributes: str = "") -> str:
    common = "padding:.18em .6em;border:none;font-weight:normal"
    return f'<{tag}{attributes} style="{common};{style}">{content}</{tag}>'


def _head(panel: Panel) -> list[str]:
    rows = []
    for level in range(len(panel.header)):
        cells = []
        for text, j, count in spans(panel, level):
            style = f"text-align:{_SIDES[side(panel, j)] if count == 1 else 'center'};"
            style += "vertical-align:bottom;font-weight:600"
            if count > 1 or level == len(panel.header) - 1:
                style += f";border-bottom:{_THIN}"
            reach = f' colspan="{count}"' if count > 1 else ' scope="col"'
            cells.append(_cell("th", escape(text), style, reach))
        rows.append(f'<tr style="background:none">{"".join(cells)}</tr>')
    return ["<thead>", *rows, "</thead>"] if rows else []


def _body(panel: Panel) -> list[str]:
    columns = []
    for j, align in enumerate(panel.align):
        cells = column(panel, j)
        style = f"vertical-align:top;text-align:{_SIDES[side(panel, j)]};"
        if align == "d":
            style += "white-space:nowrap"
        else:
            style += "max-width:32em;overflow-wrap:break-word"
        tag, scope = ("th", ' scope="row"') if j < panel.stubs else ("td", "")
        contents = _numbers(panel, j) if align == "d" else map(escape, cells)
        columns.append([_cell(tag, content, style, scope) for content in contents])
    rows = [
        f'<tr style="background:none{f";border-top:{_THIN}" * (i in panel.rules)}">'
        f"{''.join(cells)}</tr>"
        for i, cells in enumerate(zip(*columns, strict=True))
    ]
    return ["<tbody>", *rows, "</tbody>"]


def _pairs(panel: Panel) -> list[str]:
    style = "vertical-align:top;text-align:left"
    rows = []
    for pairs in pair_up(panel, lambda row: len(row[1]) <= 24):
        reach = ' colspan="3"' * (len(pairs) == 1)
        cells = (
            _cell("th", escape(key), f"{style};font-weight:600", ' scope="row"')
            + _cell("td", escape(value), f"{style};max-width:32em;overflow-wrap:break-word", reach)
            for key, value in pairs
        )
        rows.append(f'<tr style="background:none">{"".join(cells)}</tr>')
    return ["<tbody>", *rows, "</tbody>"]


def _numbers(panel: Panel, j: int) -> list[str]:
    """Line up decimal points, by giving the two halves of each number boxes of equal width."""
    cells = column(panel, j)
    if intervals := aligned_intervals(cells):
        return [
            f"[{_blank(a)}{_signed(low)}, {_blank(b)}{_signed(high)}]"
            for a, low, b, high in intervals
        ]
    parts = [halves(number) if number else None for number in aligned_numbers(panel, j)]
    left, right = (max((_room(part[k]) for part in parts if part), default=0) for k in (0, 1))
    box = '<span style="display:inline-block;width:{:.1f}ch;text-align:{}">{}</span>'
    drawn = []
    for cell, part in zip(cells, parts, strict=True):
        if part:
            head, tail = map(_signed, part)
            drawn.append(box.format(left, "right", head) + box.format(right, "left", tail))
        else:
            numeric = any(kind.fullmatch(cell) for kind in (NUMBER, INTERVAL, MARKED_BLANK))
            drawn.append(_signed(cell) if numeric else escape(cell))
    return drawn


def _blank(room: str) -> str:
    size = len(room) + 0.2 * room.count("-")
    return room and f'<span style="padding-left:{size:g}ch"></span>'


def _room(text: str) -> float:
    """Return a generous width in digits, for any common font."""
    narrow_or_wide = dict.fromkeys(".,()[]", 0.7) | dict.fromkeys("-+<>%", 1.6)
    return sum(narrow_or_wide.get(char, 1.0) for char in text)


def _signed(number: str) -> str:
    return re.sub(r"\[([a-z,]+)\]$", r"<sup>\1</sup>", escape(number).replace("-", "&minus;"))
