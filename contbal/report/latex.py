"""Draw panels as a LaTeX table that needs booktabs and nothing else.

Without packages TeX cannot shrink or break a table, so sizes are estimated here. A table that
is too wide gets a smaller font, then wrapped labels, and last is split by columns. One that is
too tall is continued in another float.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from contbal.exceptions import OptionError
from contbal.report import latex_text as tex
from contbal.report.latex_tabular import GAP, Tabular, height, measure, tabulars
from contbal.report.layout import wrap
from contbal.report.panel import FOOTNOTE, Panel

# Ems to a line, and lines to a page, in the article class at its tightest of 10, 11 and 12 pt.
_SIZES = {"small": (35.5, 37), "footnotesize": (38.7, 43), "scriptsize": (42.2, 53)}
_ARTICLE_INCHES = 4.8
_NARROWEST = 24.0
# Straight quotes would print as two closing ones.
_QUOTED = re.compile(r"""(?<![^ ])(['"`])(\S(?:.*?\S)??)\1(?![^ .,;:])""")


def draw(
    panels: Sequence[Panel],
    notes: Sequence[str],
    *,
    caption: str,
    label: str | None,
    text_width: float | None,
    unicode: bool,
) -> str:
    """Return a `table` environment, or several if one page cannot hold the rows."""
    if label is not None and not re.fullmatch(r"[\w:.+/ -]+", str(label), re.ASCII):
        raise OptionError(
            f"label={label!r} cannot be a LaTeX label. Use letters, digits and : . - _, "
            "as in 'tab:main'."
        )
    # A stated width may go with a 12 pt font, whose article class has a wider line.
    stretch = 1.0 if text_width is None else text_width / _ARTICLE_INCHES * 0.88
    needs = [measure(panel) for panel in panels if not panel.is_pairs]
    least, natural = (max((need[k] for need in needs), default=0) for k in (0, 1))
    has_pairs = len(needs) < len(panels)
    sizes = ["small"] * (natural <= _SIZES["small"][0] * stretch) + ["footnotesize"]
    if _SIZES["footnotesize"][0] < least / stretch <= _SIZES["scriptsize"][0]:
        sizes = ["scriptsize"]

    for size in sizes:
        line, page_height = _SIZES[size][0] * stretch, _SIZES[size][1]
        narrow = not has_pairs and max(natural * 1.15, _NARROWEST) < 0.9 * line
        line = max(natural * 1.15, _NARROWEST) if narrow else line
        blocks = [block for panel in panels for block in tabulars(panel, line, unicode)]
        pages = _paginate(blocks, page_height, _note_lines(notes, line))
        if len(pages) == 1:
            break

    lines = [r"% Needs \usepackage{booktabs}"]
    if len(blocks) > len(panels) and text_width is None:
        lines.append("% Split to fit the article class. For 1-inch margins, pass text_width=6.5.")
    for position, page in enumerate(pages):
        lines += [r"\begin{table}[htbp]", r"\centering"]
        if caption and position:
            lines.append(r"\tablename~\thetable{} (continued)\par")
        elif caption:
            lines.append(rf"\caption{{{_paragraph(caption, _NARROWEST, unicode)}}}")
            lines += [rf"\label{{{label}}}"] if label else []
        lines.append(rf"\smallskip\{size}\setlength{{\tabcolsep}}{{{GAP / 2}em}}")
        lines.append(r"\begin{minipage}{" + (f"{line:.1f}em" if narrow else r"\linewidth") + "}")
        for place, block in enumerate(page):
            lines += block.lines(first=place == 0, last=place == len(page) - 1)
        if notes and position == len(pages) - 1:
            smaller = r"\footnotesize" * (size == "small")
            lines.append(rf"\medskip{smaller}\sloppy\textit{{Notes:}}")
            lines += [_note(note, line, unicode) for note in notes]
        lines += [r"\end{minipage}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _paginate(blocks: Sequence[Tabular], limit: float, note_lines: float) -> list[list[Tabular]]:
    """Fill pages in order, cutting only the blocks that no single page can hold."""
    pages: list[list[Tabular]] = [[]]
    for position, block in enumerate(blocks, start=1):
        heights = [height(group) for group in block.groups] or [0.0]
        heights[-1] += note_lines * (position == len(blocks))
        top = height(block.head) + 0.6
        used = sum(other.height for other in pages[-1]) + top
        if pages[-1] and top + sum(heights) <= limit < used + sum(heights):
            pages, used = [*pages, []], top
        start = 0
        for i, size in enumerate(heights):
            if used + size > limit and (i > start or pages[-1]):
                pages[-1] += [replace(block, groups=block.groups[start:i])] * (i > start)
                pages, used, start = [*pages, []], top, i
            used += size
        pages[-1].append(replace(block, groups=block.groups[start:]))
    return pages


def _note(note: str, line: float, unicode: bool) -> str:
    """Write a note. A footnote starts a line of its own, where its letter is easy to find."""
    if found := FOOTNOTE.fullmatch(note):
        text = _paragraph(found["text"], line, unicode)
        return rf"\par$^{{\mathrm{{{found['letter']}}}}}$~{text}\par"
    return _paragraph(note, line, unicode)


def _note_lines(notes: Sequence[str], line: float) -> float:
    return sum(tex.width(note) / line + bool(FOOTNOTE.fullmatch(note)) for note in notes) + 1


def _paragraph(text: str, line: float, unicode: bool) -> str:
    """Write running text in which even a very long name can break."""
    text = _QUOTED.sub(lambda m: ("“{}”" if m[1] == '"' else "‘{}’").format(m[2]), text)
    words = (wrap(word, line / 2, tex.width) for word in text.split(" "))
    chunks = " ".join("\n".join(pieces) for pieces in words).split("\n")
    return r"\hfil\penalty0\hfilneg{}".join(tex.prose(chunk, unicode) for chunk in chunks)
