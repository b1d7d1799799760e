"""A block of formatted cells, and the facts about it that every way of drawing needs."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from contbal.exceptions import OptionError

Row = tuple[str, ...]

_MARKS = r"\[[a-z]+(?:,[a-z]+)*\]"
# A note that starts with the letter which marks its estimates.
FOOTNOTE = re.compile(r"\[(?P<letter>([a-z])\2*)\] (?P<text>.*)")
# A number, split at its decimal point, with what may hang on either side of it.
NUMBER = re.compile(
    r"(?P<open>[(\[<>]?)(?P<sign>[-+]?)(?P<whole>\d+(?:,\d{3})*)(?P<fraction>\.\d+)?"
    r"(?P<exponent>e[-+]\d+)?(?P<unit>%?)(?P<close>[)\]]?)(?P<stars>\**)"
    rf"(?P<marks>{_MARKS})?",
    re.ASCII,
)
# A number that could not be given, with the letters of the footnotes that say why.
MARKED_BLANK = re.compile(rf"n/a(?P<marks>{_MARKS})")
_BOUND = r"(?:[-+]?(?:\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?|inf)|n/a)"
INTERVAL = re.compile(rf"\[({_BOUND}), ({_BOUND})\]", re.ASCII)

# These reorder the rest of a line on screen, digits included.
_DIRECTION_MARKS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


@dataclass(frozen=True, init=False)
class Panel:
    """One block of a table.

    Parameters
    ----------
    rows : iterable of rows
        Cells that are already formatted. They are plain text, never markup.
    header : row or list of rows, optional
        Column headings. In every row but the last, equal neighbours merge into one heading.
    title : str, optional
        A line above the block.
    align : str, optional
        A letter for each column: ``l``, ``c`` or ``r``, or ``d`` for numbers, which line up on
        the decimal point and are never wrapped. By default ``l`` and then ``d``.
    stubs : int, default 1
        How many leading columns are labels, to repeat when a wide block is split.
    rules : iterable of int, optional
        The positions of the rows that have a line above them. Below the last line is the foot,
        for counts and the like, whose numbers do not line up with those above.
    notes : iterable of str, optional
        Sentences about this block alone. They are set beneath the whole table.
    foot : int, optional
        The position of the foot's first row, if that is not the one below the last line.
    continues : bool, default False
        Whether the block's columns are those of the block above, and are to line up with them.
        It may have further columns at the right.
    thousands : bool, default False
        Whether long numbers above the foot are drawn with commas. A CSV file never adds any.

    Examples
    --------
    >>> from contbal.report.panel import Panel
    >>> from contbal.report.model import Summary
    >>> panel = Panel([["age", "46.9"], ["male", "0.58"]], header=["", "Mean"])
    >>> panel.align
    'ld'
    """

    rows: tuple[Row, ...]
    header: tuple[Row, ...]
    title: str | None
    align: str
    stubs: int
    rules: tuple[int, ...]
    notes: tuple[str, ...]
    is_pairs: bool
    foot: int | None
    continues: bool
    thousands: bool

    def __init__(
        self,
        rows: Iterable[Iterable[object]],
        *,
        header: Iterable[Any] = (),
        title: str | None = None,
        align: str | None = None,
        stubs: int = 1,
        rules: Iterable[int] = (),
        notes: Iterable[str] = (),
        is_pairs: bool = False,
        foot: int | None = None,
        continues: bool = False,
        thousands: bool = False,
    ) -> None:
        levels = list(header)
        if levels and not isinstance(levels[0], list | tuple):
            levels = [levels]
        head, body = (tuple(tuple(map(plain, row)) for row in part) for part in (levels, rows))
        lengths = {len(row) for row in head + body} | ({len(align)} if align else set())
        if len(lengths) > 1 or 0 in lengths:
            raise OptionError(
                "the header, the rows and the alignment of a panel need one entry for each "
                f"column, but their lengths are {sorted(lengths)}."
            )
        align = align or "l" + "d" * (max(lengths, default=1) - 1)
        if set(align) - set("lcrd"):
            raise OptionError(f"align={align!r} may hold only the letters l, c, r and d.")
        self.__dict__.update(
            rows=body,
            header=head,
            title=plain(title) if title else None,
            align=align,
            stubs=max(min(stubs, len(align) - 1), 0),
            rules=tuple(sorted({rule for rule in rules if 0 < rule < len(body)})),
            notes=sentences(notes),
            is_pairs=is_pairs,
            foot=foot,
            continues=continues,
            thousands=thousands,
        )

    @classmethod
    def pairs(
        cls,
        items: Mapping[str, object] | Iterable[tuple[str, object]],
        *,
        title: str | None = None,
    ) -> "Panel":
        """Make a block of keys and values, such as the head of a summary.

        Examples
        --------
        >>> Panel.pairs({"Outcome": "earn", "Rows": 237}).rows
        (('Outcome', 'earn'), ('Rows', '237'))
        """
        rows = items.items() if isinstance(items, Mapping) else items
        return cls(rows, title=title, align="ll", is_pairs=True)


def plain(value: object) -> str:
    """Return text on one line, with control characters spelt out."""
    text = " ".join(unicodedata.normalize("NFC", str(value)).split())
    if text.isascii() and text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in ("Cc", "Cs")
        or unicodedata.bidirectional(char) in _DIRECTION_MARKS
        else char
        for char in text
    )


def sentences(notes: str | Iterable[str]) -> tuple[str, ...]:
    """Return one note or several as a tuple of plain lines."""
    if not isinstance(notes, Iterable):
        raise OptionError(f"notes must be a string or a list of strings, not {notes!r}.")
    return tuple(filter(None, map(plain, [notes] if isinstance(notes, str) else notes)))


def column(panel: Panel, index: int) -> list[str]:
    """Return the body cells of one column."""
    return [row[index] for row in panel.rows]


def select(panel: Panel, columns: Sequence[int]) -> Panel:
    """Return a panel with only these columns."""
    return replace(
        panel,
        rows=tuple(tuple(row[j] for j in columns) for row in panel.rows),
        header=tuple(tuple(row[j] for j in columns) for row in panel.header),
        align="".join(panel.align[j] for j in columns),
    )


def pair_up(panel: Panel, is_short: Callable[[Row], bool]) -> list[list[Row]]:
    """Deal keys and values into lines: short ones two to a line, and each long one alone."""
    lines: list[list[Row]] = []
    for short, group in groupby(panel.rows, is_short):
        rows, step = list(group), 2 if short else 1
        lines += [rows[i : i + step] for i in range(0, len(rows), step)]
    return lines


def spans(panel: Panel, level: int) -> list[tuple[str, int, int]]:
    """Return the headings of one header row as (text, first column, columns covered)."""
    row = panel.header[level]
    last = level == len(panel.header) - 1
    found = []
    for _, group in groupby(range(len(row)), lambda j: j if last or not row[j] else row[j]):
        first, *others = group
        found.append((row[first], first, 1 + len(others)))
    return found


def headings(panel: Panel, index: int) -> list[str]:
    """Return the headings that stand over this column alone."""
    found = (span for level in range(len(panel.header)) for span in spans(panel, level))
    return [text for text, first, count in found if (first, count) == (index, 1)]


def side(panel: Panel, index: int) -> str:
    """Return "l", "c" or "r": where a column's cells sit once its numbers are lined up."""
    if panel.align[index] != "d":
        return panel.align[index]
    # The columns of a regression table are centred, and other numbers are flush right.
    return "c" if any(cell.endswith(("*", ")", "]")) for cell in column(panel, index)) else "r"


def foot_of(panel: Panel) -> int:
    """Return the position of the first row of the foot."""
    return max(panel.rules, default=len(panel.rows)) if panel.foot is None else panel.foot


def aligned_numbers(panel: Panel, index: int) -> list[re.Match[str] | None]:
    """Parse the cells of a column that line up on the decimal point; the others are None."""
    foot = foot_of(panel)
    return [NUMBER.fullmatch(row[index]) if i < foot else None for i, row in enumerate(panel.rows)]


def aligned_intervals(cells: Sequence[str]) -> list[tuple[str, str, str, str]]:
    """For a column of intervals, return each bound after the blanks that it needs to line up.

    A blank is written as the sign and digits whose room it takes. Any other column gives [].
    """
    matches = [match for cell in cells if (match := INTERVAL.fullmatch(cell))]
    if len(matches) < len(cells):
        return []

    def blank(match: re.Match[str], k: int) -> str:
        signed = any(other[k].startswith("-") for other in matches)
        longest = max((other[k].lstrip("-") for other in matches), key=len)
        lacking = longest[: len(longest) - len(match[k].lstrip("-"))]
        return "-" * (signed and not match[k].startswith("-")) + re.sub("[^,]", "0", lacking)

    return [(blank(match, 1), match[1], blank(match, 2), match[2]) for match in matches]


def halves(number: re.Match[str]) -> tuple[str, str]:
    """Cut a number just before its decimal point."""
    return number.string[: number.end("whole")], number.string[number.end("whole") :]
