"""The table that users print, view and export."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real

from contbal._arguments import is_whole
from contbal.exceptions import OptionError, check_choice
from contbal.report import delimited, html, latex, text
from contbal.report.arrange import joined, with_thousands
from contbal.report.panel import FOOTNOTE, Panel, plain, sentences


@dataclass(frozen=True, init=False, repr=False)
class Summary:
    """A table: text in a terminal, HTML in a notebook, and LaTeX, Markdown or CSV on request.

    Parameters
    ----------
    title : str
        The line above the table, and its default caption. It may be empty.
    panels : iterable of Panel
        The blocks of the table, from the top.
    notes : iterable of str, optional
        Sentences to set beneath it. Footnotes, which start like ``[a]``, come last.

    Examples
    --------
    >>> from contbal.report.panel import Panel
    >>> from contbal.report.model import Summary
    >>> means = Panel([["age", "46.9"], ["male", "0.58"]], header=["Control", "Mean"])
    >>> summary = Summary("Winners", [means], ["237 rows."])
    >>> summary
        Winners
    ==============
    Control   Mean
    --------------
    age      46.9
    male      0.58
    ==============
    237 rows.
    """

    title: str
    panels: tuple[Panel, ...]
    notes: tuple[str, ...]

    def __init__(self, title: str, panels: Iterable[Panel], notes: Iterable[str] = ()) -> None:
        panels = tuple(panel for panel in panels if panel.rows or panel.header)
        every = [*sentences(notes), *(note for panel in panels for note in panel.notes)]
        every.sort(key=lambda note: FOOTNOTE.fullmatch(note) is not None)
        self.__dict__.update(
            title=plain(title or ""), panels=panels, notes=tuple(dict.fromkeys(every))
        )

    def select(self, *titles: str) -> "Summary":
        """Return the table with only the panels of these titles, and the notes that they need.

        Examples
        --------
        >>> panels = [Panel([["age", "46.9"]], title="Mean"), Panel([["age", "13.8"]], title="SD")]
        >>> Summary("", panels).select("SD")
        =========
        age  13.8
        =========
        """
        known = {panel.title: panel for panel in self.panels if panel.title}
        kept = [known[check_choice(title, known, "panel")] for title in titles or [""]]
        others = {note for panel in self.panels if panel not in kept for note in panel.notes}
        above = dict(zip(self.panels[1:], self.panels, strict=False))
        kept = [
            panel if i and kept[i - 1] == above.get(panel) else replace(panel, continues=False)
            for i, panel in enumerate(kept)
        ]
        if len(kept) == 1:
            kept = [replace(kept[0], title=None)]
        return Summary(self.title, kept, [note for note in self.notes if note not in others])

    def as_text(self, *, width: int = 80) -> str:
        """Return plain text, with long names wrapped and wide panels split to fit `width`.

        Examples
        --------
        >>> print(Summary("", [Panel([["age", "46.9"]])]).as_text())
        =========
        age  46.9
        =========
        """
        if not is_whole(width, 40):
            raise OptionError(f"width must be a whole number, 40 or more, not {width!r}.")
        return text.draw(self.title, self._drawn, self.notes, width)

    def as_html(self) -> str:
        """Return HTML that needs no style sheet.

        Examples
        --------
        >>> "age &lt; 65" in Summary("", [Panel([["age < 65", "0.9"]])]).as_html()
        True
        """
        return html.draw(self.title, self._drawn, self.notes)

    def as_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: bool | str | Sequence[str] | None = True,
        text_width: float | None = None,
        unicode: bool = False,
    ) -> str:
        r"""Return a LaTeX table, which needs only ``\usepackage{booktabs}``.

        Parameters
        ----------
        caption : str, optional
            Plain text, by default the title. An empty string leaves the caption out.
        label : str, optional
            The key for ``\ref``, such as ``"tab:main"``.
        notes : bool, str or list of str, default True
            True keeps the table's notes and False drops them. Plain text replaces them;
            to add to them, pass ``[*summary.notes, "Source: ..."]``.
        text_width : float, optional
            The width of the document's text in inches: 6.5 for letter paper with 1-inch margins.
            By default the table fits the narrower text of the standard article class.
        unicode : bool, default False
            Leave other scripts as they are, for XeLaTeX or LuaLaTeX. By default a character
            that pdflatex cannot set is shown as its code point, such as ``[U+5E74]``.

        Examples
        --------
        >>> summary = Summary("Means", [Panel([["year_won", "-0.5"]])])
        >>> print(summary.as_latex(label="tab:means"))
        % Needs \usepackage{booktabs}
        \begin{table}[htbp]
        ...
        year\_won & $-$0.5 \\
        ...
        """
        caption = self.title if caption is None else plain(caption)
        if label is not None and not caption:
            raise OptionError("LaTeX numbers a table by its caption, so a label needs a caption.")
        if text_width is not None and not (isinstance(text_width, Real) and 3 <= text_width <= 20):
            raise OptionError(f"text_width is in inches, from 3 to 20, not {text_width!r}.")
        shown = self.notes if notes is True else sentences(notes or ())
        return latex.draw(
            self._drawn, shown, caption=caption, label=label, text_width=text_width, unicode=unicode
        )

    def as_markdown(self) -> str:
        """Return Markdown, with a pipe table for each panel.

        Examples
        --------
        >>> print(Summary("", [Panel([["age", "46.9"]], header=["", "Mean"])]).as_markdown())
        |     | Mean |
        | :-- | ---: |
        | age | 46.9 |
        """
        return delimited.markdown(self.title, self._drawn, self.notes)

    def as_csv(self) -> str:
        """Return the cells as they are printed, separated by commas.

        Spreadsheets read (0.15) as -0.15, so numbers in parentheses go in square brackets. A name
        that one would run as a formula, or take for a date, gets a leading apostrophe.

        Examples
        --------
        >>> print(Summary("", [Panel([["age", "46.9"]], header=["", "Mean"])]).as_csv())
        ,Mean
        age,46.9
        """
        return delimited.comma_separated(self.title, joined(self.panels), self.notes)

    @property
    def _drawn(self) -> list[Panel]:
        return joined([with_thousands(p) if p.thousands else p for p in self.panels])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
