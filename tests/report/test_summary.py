import re

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal import table
from contbal.datasets import load_lottery
from contbal.models.gps import GPS
from contbal.models.overlap import Overlap
from contbal.report.population_rows import mean_cells
from tests.report.examples import AWKWARD_NAMES, altered, compile_latex

QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}


def rows_of(summary, title):
    panel = next(panel for panel in summary.panels if panel.title == title)
    return {row[0]: row[1:] for row in panel.rows}


def assert_shows(cells, values):
    """Each number in the cells is its value, rounded at the last digit shown."""
    found = re.findall(r"(-?\d+(?:\.(\d+))?(?:e([-+]\d+))?)", " ".join(cells))
    for (text, decimals, power), value in zip(found, values, strict=True):
        assert abs(float(text) - value) <= 0.5001 * 10.0 ** (int(power or 0) - len(decimals))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_the_coefficient_row_is_the_results_in_any_unit(survey, unit):
    data = survey.assign(pay=survey["pay"] * unit)
    fit = cb.wade("pay ~ dose | age + male", data).fit(**QUICK)
    summary = fit.summary(alpha=0.1)
    estimate, se, z, p, interval = rows_of(summary, "Estimates")["dose"]
    values = [fit.params["dose"], fit.bse["dose"], fit.tvalues["dose"], *fit.conf_int(0.1).iloc[0]]
    assert_shows([estimate, se, z, interval], values)
    assert float(estimate.removesuffix("***")) == pytest.approx(values[0], rel=1e-3, abs=0)
    assert p == "<0.001"
    assert "90% CI" in str(summary)
    assert max(map(len, str(summary).splitlines())) <= 80


def test_the_header_counts_dropped_rows_and_names_weights_and_clusters(survey):
    data = survey.assign(age=survey["age"].mask(survey.index < 7), w=1 + survey["male"])
    model = cb.wade("pay ~ dose | age + C(region)", data, weights="w", cluster="town")
    fits = model.compare(["homoskedastic"], rng=3, **QUICK)
    summary = fits["homoskedastic"].summary()
    header = {key: value for key, (value,) in rows_of(summary, None).items()}
    assert header["Rows used"] == "893"
    assert header["Rows dropped"].startswith("7 (missing")
    assert header["Controls"] == "2 (3 columns)"
    assert header["Std. errors"] == "clustered by town (45 clusters)"
    assert [header[key] for key in ("Weights", "Learner", "Seed")] == ["w", "linear", "3"]
    assert "t" in summary.panels[1].header[0]
    notes = " ".join(fits.summary().notes)
    assert all(fact in notes for fact in ("dropped: 7 (", "weights: w", "clustered by town"))


def test_the_held_out_panel_shows_each_members_weight(survey):
    fit = cb.wade("pay ~ dose | age + male", survey).fit(repeats=1, n_jobs=1)
    expected = fit.nuisance_fit().drop(columns="learner")
    assert expected.shape[1] > 2
    for name, cells in rows_of(fit.summary(), "Held-out fit").items():
        assert_shows(cells, expected.loc[name].dropna())


def test_the_population_panels_show_the_numbers_of_target_population(fits):
    one, several = fits["general"].target_population(), fits.target_population()
    rows = rows_of(fits["general"].summary(), "Target population")
    assert_shows(rows["male"], one.loc["male"])
    assert_shows(rows["Residual variance"], one.iloc[-1, :2])
    assert_shows(rows["Top decile's share"], 100 * one.iloc[-2, :2])
    rows = rows_of(fits.summary(), "Target population")
    assert_shows(rows["age"], several.loc["age", ["sample", "homoskedastic", "general"]])
    assert "For Within, the target is the sample." in " ".join(fits.summary().notes)
    rows = rows_of(table(fits, target_population=True), "Target population")
    assert_shows(rows["male"], np.roll(several.loc["male"], -1))
    assert_shows(rows["Effective sample size"], np.roll(several.iloc[-3], -1))


def test_columns_fitted_to_different_rows_each_get_their_own_sample(survey, fits, ols):
    older = survey[survey["age"] > 40]
    other = cb.wade("pay ~ dose | age + male", older).fit(**QUICK)
    made = table([ols, fits["general"], other], target_population=["age"], labels={"age": "Age"})
    assert made.panels[1].header[-1] == ("", "(1)", "(2)", "(3)", "Sample of (2)", "Sample of (3)")
    cells = rows_of(made, "Target population")["Age"]
    assert_shows(cells[3:], [survey["age"].mean(), older["age"].mean()])
    with pytest.raises(cb.OptionError, match="only contbal's results"):
        table([ols], target_population=True)


def test_of_many_controls_the_largest_shifts_are_shown_and_a_note_says_so(survey):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(900, 18))).add_prefix("z")
    data = noise.join(survey[["pay", "dose", "age", "male"]])
    summary = cb.wade("pay ~ dose | .", data).fit(**QUICK).summary()
    rows = list(rows_of(summary, "Target population"))
    assert (rows[0], len(rows)) == ("male", 6 + 3)
    assert "Of 20 control columns, the 6 whose means shift most are shown." in summary.notes


def test_a_shift_in_a_year_is_not_rounded_away(survey):
    fit = cb.wade("pay ~ dose | year", survey.assign(year=1986 + survey["male"])).fit(**QUICK)
    sample, target, _ = rows_of(fit.summary(), "Target population")["year"]
    assert float(target) - float(sample) > 0.1


def test_an_experiment_without_controls_has_a_summary(survey):
    fits = cb.wade("pay ~ dose | 1", survey).compare(["homoskedastic", "within"], **QUICK)
    assert rows_of(fits.summary(), "Target population")["Effective sample size"][0] == "900"
    assert "The sample itself" in str(fits["within"].summary())


def test_a_failure_to_describe_the_population_does_not_hide_the_estimate(fits, monkeypatch):
    def fail(self):
        raise cb.EstimationError("too few rows.")

    monkeypatch.setattr(type(fits["general"]), "target_population", fail)
    summary = fits["general"].summary()
    assert "dose" in rows_of(summary, "Estimates")
    assert "Not available: too few rows." in str(summary)


def test_a_comparison_has_a_row_for_each_estimand(fits):
    rows = rows_of(fits.summary(alpha=0.01), "Estimates")
    assert list(rows) == ["Homoskedastic", "Within", "General"]
    for cells, fit in zip(rows.values(), fits.values(), strict=True):
        assert_shows(cells, [fit.params["dose"], fit.bse["dose"], *fit.conf_int(0.01).iloc[0]])


def test_gps_and_overlap_results_have_summaries_of_their_own_numbers(survey):
    gps = GPS.from_formula("pay ~ dose | age", survey, density="normal").fit()
    overlap = Overlap.from_formula("pay ~ region | age + male", survey).fit(**QUICK)
    for fit in (gps, overlap):
        rows = rows_of(fit.summary(), "Estimates")
        assert list(rows) == list(fit.params.index)
        for name, (estimate, se, _, _, interval) in rows.items():
            values = [fit.params[name], fit.bse[name], *fit.conf_int().loc[name]]
            assert_shows([estimate, se, interval], values)
    assert rows_of(gps.summary(), None)["Std. errors"] == ("bootstrap",)


def test_a_doubtful_denominator_never_shows_stars_and_its_note_is_kept(fits):
    assert "***" in str(fits["general"].summary())
    doubtful = altered(fits["general"], testable=False, cautions=(), notes=("Beware.",))
    for summary in (doubtful.summary(), altered(fits, fits={"general": doubtful._fit}).summary()):
        assert "*" not in str(summary)
        assert "Beware." in summary.select("Estimates").as_latex()


def test_summaries_with_awkward_names_fit_the_terminal_and_compile(survey, pdflatex, tmp_path):
    names = dict(zip(["pay", "dose", "age", "male"], [*AWKWARD_NAMES[:3], "W" * 90], strict=True))
    y, d, *controls = (survey[old].rename(new) for old, new in names.items())
    fits = cb.WADE(y, d, pd.concat(controls, axis=1)).compare(["homoskedastic", "general"], **QUICK)
    summaries = [fits["general"].summary(), fits.summary(), table(fits, target_population=True)]
    for summary in summaries:
        assert AWKWARD_NAMES[0] in str(summary)
        assert max(map(len, str(summary).splitlines())) <= 80
    compile_latex(pdflatex, tmp_path, [summary.as_latex() for summary in summaries])


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_the_lottery_comparison_is_one_float_with_both_tables(reference_data, pdflatex, tmp_path):
    model = cb.wade("earn ~ prize | .", load_lottery())
    latex = model.compare(["homoskedastic", "within"], **QUICK).summary().as_latex()
    assert (latex.count(r"\begin{table}"), latex.count(r"\begin{tabular*}")) == (1, 2)
    compile_latex(pdflatex, tmp_path, [latex], options="12pt")


def test_a_variables_means_share_their_decimals_in_any_unit():
    means, shifts = np.array([0.012, 0.0035, -0.001]), [-0.0085 / 2, -0.013 / 2]
    assert mean_cells(list(means), shifts) == ["0.01", "0.00", "0.00"]
    assert mean_cells(list(means / 100), shifts) == ["0.0001", "0.0000", "0.0000"]
