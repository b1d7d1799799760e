"""Draw panels as a LaTeX table that needs booktabs and nothing else.

Without packages TeX cannot shrink a table, so widths are estimated here: a table that is too
wide gets a smaller font, then wrapped labels, then is split by columns.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from contbal.exceptions import OptionError
from contbal.report import latex_text as tex
from contbal.report.layout import longest_word, share_width, split_columns, wrap
from contbal.report.panel import Panel, aligned_numbers, column, is_centred, select, spans

# Ems to a line, and lines to a page, in the article class at its tightest of 10, 11 and 12 pt.
_LINE = {r"\small": 35.5, r"\footnotesize": 38.8}
_PAGE = {r"\small": 36, r"\footnotesize": 41}
_GAP = 0.8
_NARROWEST = 24.0


@dataclass(frozen=True)
class _Column:
    """A column's cells in LaTeX, if they are numbers, and how the column is set."""

    numbers: list[str] | None
    side: str
    least: float
    natural: float
    overhang: float = 0.0


def draw(
    panels: Sequence[Panel],
    notes: Sequence[str],
    *,
    caption: str,
    label: str | None,
    unicode: bool,
    stretch: float = 1.0,
) -> str:
    """Return a `table` environment, or several if one page cannot hold the rows."""
    if label is not None and not re.fullmatch(r"[\w:.+/ -]+", str(label), re.ASCII):
        raise OptionError(
            f"label={label!r} cannot be a LaTeX label. Use letters, digits and : . - _, "
            "as in 'tab:main'."
        )
    natural = max(
        (sum(c.natural for c in _columns(p)) for p in panels if not p.is_pairs), default=0
    )
    size = r"\small" if natural <= _LINE[r"\small"] * stretch else r"\footnotesize"
    line = _LINE[size] * stretch
    narrow = natural < 0.85 * line and not any(panel.is_pairs for panel in panels)
    line = max(natural * 1.1, _NARROWEST) if narrow else line

    blocks = [block for panel in panels for block in _blocks(panel, line, _PAGE[size], unicode)]
    written = " ".join(_breakable(note, line, unicode) for note in notes)
    note_lines = sum(map(tex.width, notes)) / line * 0.9
    pages = _paginate(blocks, _PAGE[size], note_lines)
    floats = []
    for position, page in enumerate(pages):
        lines = [r"\begin{table}[htbp]", r"\centering"]
        if position:
            lines.append(r"\tablename~\thetable{} (continued)\par" if caption else "")
        elif caption:
            lines.append(rf"\caption{{{_breakable(caption, 24, unicode)}}}")
            lines.append(rf"\label{{{label}}}" if label else "")
        lines += [
            rf"\smallskip{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}",
            r"\begin{minipage}{" + (f"{line:.1f}em" if narrow else r"\linewidth") + "}",
        ]
        for place, (opening, title, body, _) in enumerate(page):
            lines += [opening, "" if place else r"\toprule", *title, *body]
            lines.append(r"\bottomrule" if place == len(page) - 1 else r"\midrule")
            lines.append(r"\end{tabular*}\par\nointerlineskip")
        if notes and position == len(pages) - 1:
            lines.append(rf"\medskip\footnotesize\sloppy\textit{{Notes:}} {written}")
        lines += [r"\end{minipage}", r"\end{table}"]
        floats.append("\n".join(filter(None, lines)))
    return "% Needs \\usepackage{booktabs}\n" + "\n\n".join(floats) + "\n"


# The opening of a tabular, its title's lines, its other lines, and its height in lines.
_Block = tuple[str, list[str], list[str], float]


def _paginate(blocks: Sequence[_Block], height: float, note_lines: float) -> list[list[_Block]]:
    pages: list[list[_Block]] = [[]]
    for position, block in enumerate(blocks, start=1):
        needed = sum(other[3] for other in [*pages[-1], block])
        if pages[-1] and needed + note_lines * (position == len(blocks)) > height:
            pages.append([])
        pages[-1].append(block)
    return pages


def _breakable(text: str, line: float, unicode: bool) -> str:
    """Write a paragraph in which even a very long name can break."""
    words = (wrap(word, line / 2, tex.width) for word in text.split(" "))
    chunks = " ".join("\n".join(pieces) for pieces in words).split("\n")
    return r"\hfil\penalty0\hfilneg{}".join(tex.prose(chunk, unicode) for chunk in chunks)


def _columns(panel: Panel, unicode: bool = False) -> list[_Column]:
    columns = []
    for j, side in enumerate(panel.align):
        cells = column(panel, j)
        numbers, overhang = None, 0.0
        if side == "d":
            side = "c" if is_centred(cells) else "r"
            numbers, body, overhang = _line_up(cells, side == "c", unicode)
            least = body
        else:
            body = max(map(tex.width, cells), default=0)
            least = min(body, 9)
        headings = [
            text
            for level in range(len(panel.header))
            for text, first, count in spans(panel, level)
            if (first, count) == (j, 1)
        ]
        words = min(max((longest_word(text, tex.width) for text in headings), default=1), 8)
        natural = max([body, 1, *map(tex.width, headings)])
        extra = _GAP + overhang
        columns.append(_Column(numbers, side, max(least, words) + extra, natural + extra, overhang))
    return columns


def _line_up(cells: Sequence[str], centred: bool, unicode: bool) -> tuple[list[str], float, float]:
    """Pad numbers with invisible digits. Return them, their width and the room for stars."""
    matches = aligned_numbers(cells)
    matches = [None if match and match["exponent"] else match for match in matches]
    whole = max((m["whole"] for m in matches if m), key=len, default="")
    fraction = max((m["fraction"] or "" for m in matches if m), key=len, default="")
    written, widths, hanging = [], [0.0], [0.0]
    for cell, match in zip(cells, matches, strict=True):
        if not match:
            written.append(tex.number(cell, unicode))
            widths.append(tex.number_width(cell))
            continue
        parts = tex.number_parts(match)
        before = whole[: len(whole) - len(match["whole"])]
        after = "" if match["unit"] else fraction[len(match["fraction"] or "") :]
        if centred:
            # Signs and stars take no room, so that the digits alone are centred.
            if parts["sign"] and not parts["open"]:
                parts["sign"] = rf"\llap{{{parts['sign']}}}"
            parts["stars"] = parts["stars"] and rf"\rlap{{{parts['stars']}}}"
            hanging.append(0.45 * len(match["stars"]))
        written.append(_phantom(before * centred) + "".join(parts.values()) + _phantom(after))
        bare = tex.number_width(before * centred + cell.rstrip("*") + after)
        widths.append(bare)
    return written, max(widths), max(hanging)


def _phantom(digits: str) -> str:
    return digits and r"\phantom{" + re.sub(r"\d", "0", digits) + "}"


def _blocks(panel: Panel, line: float, height: float, unicode: bool) -> Iterator[_Block]:
    """Cut a panel into tabulars that are no wider than a line and no taller than a page."""
    everything = _columns(panel, unicode)
    for chosen in split_columns([c.least for c in everything], panel.stubs, line + _GAP):
        part, columns = select(panel, chosen), [everything[j] for j in chosen]
        least, natural = [c.least for c in columns], [c.natural for c in columns]
        shares = share_width(least, natural, line + _GAP, step=0.25)
        widths = [s - _GAP - c.overhang + 1e-6 for s, c in zip(shares, columns, strict=True)]
        spec = "".join(
            c.side + (rf"@{{\hspace{{{c.overhang + _GAP:.2f}em}}}}" if c.overhang else "")
            for c in columns
        )
        spec += "" if columns[-1].overhang else "@{}"
        fill = "" if panel.is_pairs else r"\extracolsep{\fill}"
        if panel.is_pairs:
            spec = r"l@{\hspace{.8em}}l@{\extracolsep{\fill}}l@{}"
        opening = rf"\begin{{tabular*}}{{\linewidth}}{{@{{{fill}}}{spec}}}"
        across = rf"\multicolumn{{{len(columns)}}}{{@{{}}l@{{}}}}"
        title = [
            rf"{across}{{\textit{{{tex.escape(text, unicode)}}}}} \\"
            for text in (wrap(panel.title, line * 0.9, tex.width) if panel.title else [])
        ]
        head = _head(part, columns, widths, unicode)
        body: list[str] = []
        for i, row in enumerate(part.rows):
            stacks = [
                [c.numbers[i]]
                if c.numbers and tex.number_width(cell) <= size + 2
                else [tex.escape(text, unicode) for text in wrap(cell, size, tex.width)]
                for cell, c, size in zip(row, columns, widths, strict=True)
            ]
            lines = [" & ".join(cells) + r" \\" for cells in zip_longest(*stacks, fillvalue="")]
            # A row with no label belongs to the row above it.
            if row[0] and len(title + head + body) > height * 0.75 and len(part.rows) - i > 3:
                yield opening, title, head + body, _height(title + head + body)
                body = []
            body += [r"\midrule"] * (i in part.rules and bool(body)) + lines
        yield opening, title, head + body, _height(title + head + body)


def _height(lines: Sequence[str]) -> float:
    return 0.4 + sum(1 if line.endswith(r"\\") else 0.4 for line in lines)


def _head(
    panel: Panel, columns: Sequence[_Column], widths: Sequence[float], unicode: bool
) -> list[str]:
    lines = []
    for level in range(len(panel.header)):
        found = spans(panel, level)
        stacks = []
        for text, j, count in found:
            room = sum(widths[j : j + count]) + _GAP * (count - 1)
            stacks.append([tex.escape(part, unicode) for part in wrap(text, room, tex.width)][::-1])
        for parts in list(zip_longest(*stacks, fillvalue=""))[::-1]:
            cells = [
                part if count == 1 else rf"\multicolumn{{{count}}}{{c}}{{{part}}}"
                for part, (_, _, count) in zip(parts, found, strict=True)
            ]
            lines.append(" & ".join(cells) + r" \\")
        rules = [rf"\cmidrule(lr){{{j + 1}-{j + count}}}" for _, j, count in found if count > 1]
        lines += ["".join(rules)] if rules else []
    return lines + [r"\midrule"] * bool(lines)
