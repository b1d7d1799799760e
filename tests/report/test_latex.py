import random

import pytest

from contbal.exceptions import OptionError
from contbal.report.model import Summary
from contbal.report.numbers import format_estimates
from contbal.report.panel import Panel
from tests.report.examples import (
    AWKWARD_NAMES,
    awkward_summary,
    compile_latex,
    regression_summary,
)


def one_cell(name, number="1"):
    return Summary("T", [Panel([[name, number]])], ["A note."])


def random_summary(rng):
    def name():
        return rng.choice([*AWKWARD_NAMES[:-2], "age", "Homoskedastic", "earn_m6", "MMMM WWWW"])

    columns, rows = rng.randint(1, 8), []
    for _ in range(rng.randint(1, 6)):
        unit = 10.0 ** rng.choice([-9, -3, 0, 0, 0, 4, 12])
        cells = format_estimates((rng.gauss(0, 9) * unit, unit) for _ in range(columns))
        rows.append([name(), *(estimate + "*" * rng.randint(0, 3) for estimate, _ in cells)])
        rows.append(["", *(rng.choice([f"({se})", f"[{b}, {se}]"]) for b, se in cells)])
    header = [[name() for _ in range(columns + 1)] for _ in range(rng.randint(0, 2))]
    pairs = Panel.pairs([(name(), name()) for _ in range(rng.randint(0, 4))])
    return Summary(name(), [pairs, Panel(rows, header=header, title=name())], [name()])


@pytest.mark.parametrize(
    ("options", "preamble"),
    [("10pt", ""), ("11pt", ""), ("12pt", r"\usepackage[T1]{fontenc}")],
)
def test_awkward_wide_and_tall_tables_compile_and_stay_on_the_page(
    pdflatex, tmp_path, options, preamble
):
    rng = random.Random(options)
    summaries = [awkward_summary(), *(random_summary(rng) for _ in range(12))]
    summaries += [regression_summary(*shape) for shape in [(1, 1), (5, 2), (11, 2), (4, 40)]]
    tables = [summary.as_latex(label=f"tab:a_{i}") for i, summary in enumerate(summaries)]
    compile_latex(pdflatex, tmp_path, tables, options=options, preamble=preamble)


def test_every_latin_and_greek_letter_and_common_symbol_compiles(pdflatex, tmp_path):
    points = [*range(0x21, 0x250), *range(0x300, 0x400), *range(0x1E00, 0x1F00)]
    points += [*range(0x2010, 0x2270)]
    text = "".join(map(chr, points))
    lines = [text[i : i + 4] for i in range(0, len(text), 4)]
    compile_latex(pdflatex, tmp_path, [Summary("", [Panel([[s] for s in lines])]).as_latex()])


def test_a_wider_page_keeps_a_wide_table_in_one_piece(pdflatex, tmp_path):
    summary = regression_summary(7, 1)
    assert summary.as_latex().count(r"\begin{tabular*}") == 2
    wide = summary.as_latex(text_width=6.5)
    assert wide.count(r"\begin{tabular*}") == 1
    preamble = r"\setlength{\textwidth}{6.5in}"
    compile_latex(pdflatex, tmp_path, [wide], options="12pt", preamble=preamble)


def test_a_continued_table_has_one_caption_and_every_row_once():
    latex = regression_summary(2, 60).as_latex()
    assert latex.count(r"\begin{table}") > 1
    assert latex.count(r"\caption") == latex.count("Notes:") == 1
    assert all(latex.count(rf"term\_{i} &") == 1 for i in range(60))


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("a<b>c|d", "a$<$b$>$c$|$d"),
        ("[1, 2)", "\n{}[1, 2)"),
        ("a--b", "a-{}-b"),
        ("é ß σ²", r"\'{e} \ss{} $\sigma$$^{2}$"),
        ("年", "[U+5E74]"),
        ("1e-05", "\n1e-05 &"),
    ],
)
def test_names_are_written_as_they_read(name, written):
    assert written in one_cell(name).as_latex()


def test_other_scripts_can_be_left_to_a_unicode_engine():
    assert r"年\_é" in one_cell("年_é").as_latex(unicode=True)


@pytest.mark.parametrize(
    ("number", "written"),
    [
        ("-0.5", "$-$0.5"),
        ("-1.20e-09**", r"$-$1.20${\times}10^{-9}$$^{**}$"),
        ("[-2.0, -1.0]", "{[}$-$2.0, $-$1.0]"),
        ("<0.001", "$<$0.001"),
        ("42%", r"42\%"),
    ],
)
def test_numbers_get_true_signs_and_powers(number, written):
    assert written in one_cell("a", number).as_latex()


def test_the_caption_label_and_notes_can_be_set():
    summary = one_cell("a")
    latex = summary.as_latex(caption="5% of $", label="tab:a_b", notes="Mine.")
    assert "\\caption{5\\% of \\$}\n\\label{tab:a_b}" in latex
    assert "Mine." in latex
    assert "A note." not in latex
    assert "Notes" not in summary.as_latex(notes=False)
    assert r"\caption" not in summary.as_latex(caption="")


@pytest.mark.parametrize(
    "options", [{"label": "a}b"}, {"label": "a", "caption": ""}, {"text_width": 400}, {"notes": 3}]
)
def test_options_that_would_break_the_document_are_refused(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        one_cell("a").as_latex(**options)
