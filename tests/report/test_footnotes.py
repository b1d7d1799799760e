"""Every table tells its reader what the fit warned of, in brief and beside the number."""

import csv
import io
import re
import subprocess

import numpy as np
import pytest

import contbal as cb
from contbal.report.model import Summary
from contbal.report.numbers import format_estimates
from contbal.report.panel import Panel
from tests.report.examples import altered, compile_latex

QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}
FEW = "'village' has only 12 clusters, so standard errors tend to be too small."


@pytest.fixture(scope="module")
def model(survey):
    data = survey.assign(village=survey["town"] % 12)
    with pytest.warns(cb.ClusterWarning, match="cluster at a finer level"):
        return cb.wade("pay ~ dose | age + male", data, cluster="village")


@pytest.fixture(scope="module")
def warned(model):
    remarks = {"notes": ("It is shaky. Raise `repeats`.",), "cautions": ("It is shaky.",)}
    return altered(model.fit(**QUICK), **remarks)


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_each_kind_of_table_has_the_footnote_once_and_no_advice(model, warned, survey):
    tables = [
        warned.summary(),
        cb.table([warned, warned]),
        warned.by("male").summary(),
        warned.sensitivity().summary(),
        model.compare(["homoskedastic", "within"], **QUICK).summary(),
        model.evaluate_weights(survey["dose"], **QUICK).summary(),
    ]
    for made in tables:
        assert [note for note in made.notes if "village' has" in note] == [f"[a] {FEW}"]
        assert re.search(r"\d\**\[a[],]", str(made))
        assert not re.search("finer level|Raise", str(made))
    assert "finer level" in warned.notes[0]


def test_only_the_columns_that_were_warned_of_are_marked(warned, clustered, ols):
    made = cb.table([ols, warned, clustered], keep="dose")
    assert [cell.partition("***")[2] for cell in made.as_frame().iloc[0]] == ["", "[a,b]", ""]
    assert made.notes[-2:] == (f"[a] {FEW}", "[b] It is shaky.")


def test_marks_are_superscripts_in_html_and_latex(warned, ols, pdflatex, tmp_path):
    made = cb.table([ols, warned], target_population=True)
    assert "***<sup>a,b</sup>" in made.as_html()
    assert "<sup>b</sup> It is shaky." in made.as_html()
    compile_latex(pdflatex, tmp_path, [made.as_latex(), warned.summary().as_latex()])
    page = subprocess.run(["pdftotext", tmp_path / "page.pdf", "-"], capture_output=True, text=True)
    assert (page.stdout.count("It is shaky."), page.stdout.count("a,b")) == (2, 2)
    assert "[a" not in page.stdout


def test_a_table_names_the_level_that_counts_as_one_and_the_weights(survey, ols):
    data = survey.assign(dose=np.where(survey["dose"] > 1, "exposed", "unexposed"), w=survey["age"])
    fit = cb.wade("pay ~ dose | male", data, weights="w").fit(**QUICK)
    assert fit.params["dose"] < 0
    facts = ("In 'Smoke', 'unexposed' counts as 1 and 'exposed' as 0.", "Sampling weights: w.")
    assert cb.table([fit], labels={"dose": "Smoke"}).notes[-2:] == facts
    assert cb.table([ols, fit]).notes[-1] == "(2): Sampling weights: w."


def test_a_binary_treatment_loses_the_default_gps_without_a_warning(survey, recwarn):
    model = cb.wade("pay ~ male | age", survey)
    assert list(model.compare(**QUICK)) == ["homoskedastic", "within", "covariate", "general"]
    assert not [w for w in recwarn if "gps" in str(w.message)]
    with pytest.warns(cb.DataWarning, match="'gps' is left out"):
        model.compare(["gps", "within"], **QUICK)


def test_target_populations_stand_under_their_estimates(fits, ols):
    made = cb.table([ols, fits], keep="dose", target_population=["age"])
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(made.as_csv()))}
    assert rows["Target population"] == ["[1]", "[2]", "[3]", "[4]", "Sample"]
    assert rows["age"][0] == rows["dose"][4] == ""
    means = fits.target_population().loc["age", [*fits, "sample"]]
    np.testing.assert_allclose(np.array(rows["age"][1:], float), means, atol=0.05)
    places = [line.index("(3)") for line in str(made).splitlines() if "(3)" in line]
    assert len(places) == 2
    assert np.ptp(places) == 0
    assert "Homoskedastic" in str(made.select("Target population"))


def test_a_tiny_bound_stays_a_decimal_and_long_numbers_get_commas():
    assert format_estimates([(-0.0696, 0.0355, -0.1392, -4.3e-06)])[0][3] == "-0.0000043"
    panel = Panel([["pay", "31365606**", "(8845)", "[-1234567, 62731212]"]], thousands=True)
    drawn = Summary("", [panel]).as_markdown()
    assert all(n in drawn for n in ("31,365,606", "(8,845)", "[-1,234,567, 62,731,212]"))
    assert "31365606" in Summary("", [panel]).as_csv()


def test_the_csv_has_nothing_that_a_spreadsheet_reads_as_a_loss_or_a_date():
    panel = Panel([["1/2", "-0.5**[a]"], ["", "(0.153)"]], header=["", "(1)"])
    text = Summary("", [panel], ["Standard errors in parentheses."]).as_csv()
    assert text == ",[1]\n'1/2,-0.5**[a]\n,[0.153]\n,\nStandard errors in brackets.,\n"
