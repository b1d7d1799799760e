import csv
import io
import pickle
import re
import unicodedata
from collections import Counter
from html.parser import HTMLParser

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contbal.exceptions import OptionError
from contbal.report.model import Summary
from contbal.report.numbers import format_number
from contbal.report.panel import Panel
from tests.report.examples import AWKWARD_NAMES, awkward_summary, regression_summary

names = st.text("ab_ :[年é́", max_size=100)


def cells_on_screen(line):
    return sum(
        0 if unicodedata.combining(char) else 2 if unicodedata.east_asian_width(char) == "W" else 1
        for char in line
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@st.composite
def summaries(draw):
    columns = draw(st.integers(1, 9))
    numbers = st.floats(allow_infinity=False).map(format_number)
    row = st.tuples(names, *[numbers] * columns)
    header = st.lists(st.tuples(*[names] * (columns + 1)), max_size=2)
    panel = Panel(draw(st.lists(row, min_size=1, max_size=3)), header=draw(header))
    pairs = Panel.pairs(draw(st.lists(st.tuples(names, names), max_size=3)), title=draw(names))
    return Summary(draw(names), [pairs, panel], draw(st.lists(names, max_size=2)))


@settings(max_examples=60)
@given(summaries(), st.sampled_from([40, 80]))
def test_text_fits_its_width_and_keeps_every_number_whole(summary, width):
    text = summary.as_text(width=width)
    assert max(map(cells_on_screen, text.splitlines())) <= width
    numbers = Counter(cell for row in summary.panels[-1].rows for cell in row[1:])
    assert not numbers - Counter(text.split())


def test_a_long_name_is_wrapped_and_not_cut():
    name = "".join(f"part{i}_" for i in range(40))
    lines = Summary("", [Panel([[name, "1.5"]])]).as_text().splitlines()[1:-1]
    assert "".join(line.split()[0] for line in lines) == name


def test_decimal_points_line_up_after_wide_characters():
    rows = [["年齢", "-12.5***"], ["age", "(0.125)"], ["é", "3.25"]]
    lines = Summary("", [Panel(rows)]).as_text().splitlines()[1:-1]
    assert len({cells_on_screen(line.partition(".")[0]) for line in lines}) == 1


def test_a_split_table_repeats_its_labels_in_each_block():
    text = regression_summary(11, 1).as_text()
    assert text.count("term_0") == text.count("Observations") == 3
    assert text.count("20,190") == 11


def test_control_characters_never_reach_the_terminal():
    text = Summary("a\x1b[2J\u202eb", [Panel([["c\rd\x00", "1"]])]).as_text()
    assert all(line.isprintable() for line in text.split("\n"))


def test_names_stay_text_in_html():
    page = Page(awkward_summary()._repr_html_())
    assert page.tags == {"div", "table", "thead", "tbody", "tr", "th", "td", "span"}
    for name in AWKWARD_NAMES:
        assert name in "".join(page.texts) or "\n" in name


def test_no_piece_of_html_text_holds_a_mathjax_delimiter_and_its_content():
    page = Page(Summary(r"$a$ \(b\) \begin{x}", [Panel([["$1 to $2", "3"]])]).as_html())
    assert {text for text in page.texts if re.search(r"[$\\]", text)} == {"$", "\\"}


def test_markdown_escapes_markup_and_keeps_its_columns():
    panel = Panel([["a|b $x$ <i> *c* _d_ year_won", "-1.0**"]], header=["", "x"])
    lines = Summary("", [panel], ["* p<0.1", "- a", "1. b", "0.5 c"]).as_markdown().splitlines()
    assert lines[2] == r"| a\|b \$x\$ \<i\> \*c\* \_d\_ year_won | -1.0\*\* |"
    assert lines[4::2] == [r"\* p\<0.1", r"\- a", r"1\. b", "0.5 c"]


def test_csv_reads_back_as_the_cells_with_formulas_marked_as_text():
    rows = [['a, "b"', "-0.5**"], ["=1+1", "20,190"], ["-x", "1.00e-09"]]
    text = Summary("T", [Panel(rows, header=["", "h"])], ["note"]).as_csv()
    assert [row for row in csv.reader(io.StringIO(text)) if any(row)] == [
        ["T", ""],
        ["", "h"],
        rows[0],
        ["'=1+1", "20,190"],
        ["'-x", "1.00e-09"],
        ["note", ""],
    ]


def test_selecting_a_panel_drops_the_notes_of_the_others():
    panels = [Panel([[name, "1"]], title=name, notes=[f"On {name}."]) for name in "ab"]
    summary = Summary("T", panels, ["On all."])
    assert summary.select("b").notes == ("On all.", "On b.")
    assert [panel.rows for panel in summary.select("b").panels] == [(("b", "1"),)]
    with pytest.raises(OptionError, match="Choose from 'a', 'b'"):
        summary.select("c")


def test_a_summary_survives_pickling():
    assert str(pickle.loads(pickle.dumps(awkward_summary()))) == str(awkward_summary())


def test_a_ragged_panel_is_refused():
    with pytest.raises(OptionError, match="one entry for each column"):
        Panel([["a", "1"], ["b"]])


def test_the_footnote_of_a_blank_number_is_a_superscript():
    summary = Summary("Curve", [Panel([["10", "n/a[a]"], ["20", "0.5"]])], ["[a] No overlap."])
    assert "n/a<sup>a</sup>" in summary.as_html()
    assert r"n/a$^{\mathrm{a}}$" in summary.as_latex()
