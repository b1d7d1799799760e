"""Set one panel as LaTeX tabulars that fit a line. Widths are in ems."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from contbal.report import latex_text as tex
from contbal.report.layout import Need, need_of, share_width, split_columns, wrap
from contbal.report.panel import (
    NUMBER,
    Panel,
    aligned_intervals,
    aligned_numbers,
    column,
    headings,
    pair_up,
    select,
    side,
    spans,
)

GAP = 0.8
_STAR = 0.45
_END = r" \\"


@dataclass(frozen=True)
class Tabular:
    """A tabular's source. A page may end between its groups of lines, and then repeats `head`."""

    columns: str
    head: list[str]
    groups: list[list[str]]

    @property
    def height(self) -> float:
        """Its height in lines."""
        return 0.6 + height(self.head) + sum(map(height, self.groups))

    def lines(self, *, first: bool, last: bool) -> list[str]:
        """Return the source, with heavy rules only at the ends of the whole table."""
        body = [line for group in self.groups for line in group]
        return [
            rf"\begin{{tabular*}}{{\linewidth}}{{{self.columns}}}",
            *[r"\toprule"] * first,
            *self.head,
            *body[body[:1] == [r"\midrule"] :],
            r"\bottomrule" if last else r"\midrule",
            r"\end{tabular*}\par\nointerlineskip",
        ]


@dataclass(frozen=True)
class _Column:
    """A column's cells in LaTeX, if they are numbers, and the room that it takes."""

    numbers: list[str]
    side: str
    need: Need
    overhang: float


def height(lines: Sequence[str]) -> float:
    """Count lines of source in lines of print, where a rule takes about half of one."""
    return sum(1 if line.endswith(_END) else 0.5 for line in lines)


def measure(panel: Panel) -> tuple[float, float]:
    """Return the least width of a panel in one piece, and its width with nothing wrapped."""
    needs = [c.need for c in _columns(panel, False)]
    return sum(n.least for n in needs) - GAP, sum(n.natural for n in needs) - GAP


def tabulars(panel: Panel, line: float, unicode: bool) -> Iterator[Tabular]:
    """Cut a panel into tabulars that are no wider than `line`."""
    if panel.is_pairs:
        yield _pairs(panel, line, unicode)
        return
    everything = _columns(panel, unicode)
    for chosen in split_columns([c.need for c in everything], panel.stubs, line + GAP):
        part, columns = select(panel, chosen), [everything[j] for j in chosen]
        shares = share_width([c.need for c in columns], line + GAP)
        widths = [s - GAP - c.overhang + 1e-6 for s, c in zip(shares, columns, strict=True)]
        head = _title(part, len(columns), line, unicode) + _head(part, widths, unicode)
        yield Tabular(_specify(columns), head, _groups(part, columns, widths, unicode))


def _title(panel: Panel, columns: int, line: float, unicode: bool) -> list[str]:
    lines = [
        _across(columns, "@{}l@{}", rf"\textit{{{tex.escape(text, unicode)}}}") + _END
        for text in (wrap(panel.title, line * 0.88, tex.width) if panel.title else [])
    ]
    return lines + [r"\addlinespace[.3ex]"] * bool(lines)


def _across(columns: int, alignment: str, content: str) -> str:
    return rf"\multicolumn{{{columns}}}{{{alignment}}}{{{content}}}"


def _pairs(panel: Panel, line: float, unicode: bool) -> Tabular:
    key = min(max(tex.width(row[0]) for row in panel.rows), line / 3)
    half = line / 2 - key - 3 * GAP
    groups = []
    for pairs in pair_up(panel, lambda row: tex.width(row[0]) <= key and tex.width(row[1]) <= half):
        if len(pairs) == 2:
            groups.append([" & ".join(tex.prose(c, unicode) for c in pairs[0] + pairs[1]) + _END])
            continue
        stacks = map(wrap, pairs[0], (key, line - key - 3 * GAP), [tex.width] * 2)
        groups.append(
            [
                f"{tex.prose(name, unicode)} & {_across(3, 'l@{}', tex.prose(text, unicode))}{_END}"
                for name, text in zip_longest(*stacks, fillvalue="")
            ]
        )
    pair = rf"l@{{\hspace{{{2 * GAP}em}}}}p{{{half:.1f}em}}"
    # An empty fifth column takes up the slack.
    columns = rf"@{{}}{pair}{pair}@{{\extracolsep{{\fill}}}}l@{{}}"
    return Tabular(columns, _title(panel, 4, line, unicode), groups)


def _specify(columns: Sequence[_Column]) -> str:
    rooms = [c.overhang + GAP for c in columns[:-1]] + [columns[-1].overhang]
    letters = (
        c.side + (rf"@{{\hspace{{{room:.2f}em}}}}" if c.overhang else "")
        for c, room in zip(columns, rooms, strict=True)
    )
    return r"@{\extracolsep{\fill}}" + "".join(letters) + "@{}" * (not columns[-1].overhang)


def _columns(panel: Panel, unicode: bool) -> list[_Column]:
    columns = []
    for j, align in enumerate(panel.align):
        cells, letter = column(panel, j), side(panel, j)
        if align == "d":
            numbers, body, stars = _line_up(panel, j, unicode)
        else:
            numbers, body, stars = [], max(map(tex.width, cells), default=0), 0.0
        firm = body if align == "d" else min(body, 9)
        need = need_of(firm, body, headings(panel, j), tex.width, longest=8)
        # Stars hang to the right of the digits, and a wide heading already leaves them room.
        overhang = max(stars - max(need.least - body, 0) / 2, 0)
        columns.append(_Column(numbers, letter, need.plus(GAP + overhang), overhang))
    return columns


def _line_up(panel: Panel, j: int, unicode: bool) -> tuple[list[str], float, float]:
    """Pad numbers with invisible digits. Return them, their width and the room for stars."""
    cells, centred = column(panel, j), side(panel, j) == "c"
    if intervals := aligned_intervals(cells):
        padded = [
            f"{{[}}{_phantom(a)}{tex.number(low)}, {_phantom(b)}{tex.number(high)}]"
            for a, low, b, high in intervals
        ]
        return padded, max(tex.number_width("[{}{}, {}{}]".format(*i)) for i in intervals), 0.0
    matches = [None if m and m["exponent"] else m for m in aligned_numbers(panel, j)]
    whole = max((m["whole"] for m in matches if m), key=len, default="")
    fraction = max((m["fraction"] or "" for m in matches if m), key=len, default="")
    written, widths, stars = [], [0.0], [0]
    for cell, match in zip(cells, matches, strict=True):
        if not match:
            written.append(tex.number(cell, unicode))
            widths.append(tex.number_width(cell))
            continue
        parts = tex.number_parts(match)
        before = whole[: len(whole) - len(match["whole"])] * centred
        after = "" if match["unit"] else fraction[len(match["fraction"] or "") :]
        if centred:
            # Signs and stars take no room, so that the digits alone are centred.
            if parts["sign"] and not parts["open"]:
                parts["sign"] = rf"\llap{{{parts['sign']}}}"
            parts["stars"] = parts["stars"] and rf"\rlap{{{parts['stars']}}}"
            stars.append(len(match["stars"]) + len((match["marks"] or "").strip("[]")))
        written.append(_phantom(before) + "".join(parts.values()) + _phantom(after))
        widths.append(tex.number_width(before + (_digits(cell) if centred else cell) + after))
    return written, max(widths), _STAR * max(stars)


def _digits(cell: str) -> str:
    """Return a cell without the stars and letters that hang beside it."""
    match = NUMBER.fullmatch(cell)
    return cell[: match.start("stars")] if match else cell


def _phantom(digits: str) -> str:
    return digits and r"\phantom{" + re.sub(r"\d", "0", digits).replace("-", "$-$") + "}"


def _groups(
    panel: Panel, columns: Sequence[_Column], widths: Sequence[float], unicode: bool
) -> list[list[str]]:
    groups: list[list[str]] = []
    for i, row in enumerate(panel.rows):
        stacks = [
            [c.numbers[i]]
            if c.numbers and tex.width(_digits(cell)) <= size
            else [tex.prose(text, unicode) for text in wrap(cell, size, tex.width)]
            for cell, c, size in zip(row, columns, widths, strict=True)
        ]
        # A row with no label, such as a standard error's, stays with the row above it.
        groups += [[]] * bool(row[0] or not groups)
        groups[-1] += [r"\midrule"] * (i in panel.rules)
        groups[-1] += [" & ".join(cells) + _END for cells in zip_longest(*stacks, fillvalue="")]
    return groups


def _head(panel: Panel, widths: Sequence[float], unicode: bool) -> list[str]:
    lines = []
    for level in range(len(panel.header)):
        found = spans(panel, level)
        stacks = []
        for text, j, count in found:
            room = sum(widths[j : j + count]) + GAP * (count - 2) * (count > 1)
            stacks.append([tex.escape(part, unicode) for part in wrap(text, room, tex.width)][::-1])
        for parts in list(zip_longest(*stacks, fillvalue=""))[::-1]:
            cells = [
                part if count == 1 else _across(count, "c", part)
                for part, (_, _, count) in zip(parts, found, strict=True)
            ]
            lines.append(" & ".join(cells) + _END)
        rules = [rf"\cmidrule(lr){{{j + 1}-{j + count}}}" for _, j, count in found if count > 1]
        lines += ["".join(rules)] if rules else []
    return lines + [r"\midrule"] * bool(lines)
