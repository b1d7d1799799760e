from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import contbal as cb
from contbal import table
from contbal.exceptions import OptionError
from tests.report.examples import altered


def labels_of(made):
    return [label for label in made.as_frame().index if label]


def test_cells_equal_those_of_statsmodels_summary_col(fits, ols):
    results = [fits["homoskedastic"], ols]
    order = list(dict.fromkeys(["dose", *ols.params.index]))
    theirs = summary_col(results, stars=True, include_r2=False).tables[0]
    ours = table(results, decimals=4, stats=[], keep=order).as_frame()
    assert ours.to_numpy().tolist() == theirs.to_numpy().tolist()


def test_a_comparison_expands_to_a_column_for_each_estimand(fits, ols):
    frame = table([ols, fits]).as_frame()
    assert list(frame.columns) == [
        ("pay", "OLS", "(1)"),
        ("pay", "Homoskedastic", "(2)"),
        ("pay", "Within", "(3)"),
        ("pay", "General", "(4)"),
    ]
    numbers = table(fits).as_frame(formatted=False)
    np.testing.assert_array_equal(numbers["estimate"], fits.params)
    np.testing.assert_array_equal(numbers["std_error"], fits.bse)


def test_the_treatment_comes_first_and_the_intercept_last(fits, ols):
    labels = labels_of(table([ols, fits], stats=[]))
    assert (labels[0], labels[-1]) == ("dose", "Intercept")


def test_intervals_are_each_results_own_at_the_level_asked(clustered, ols):
    made = table([clustered, ols], keep="dose", below="both", alpha=0.1, decimals=5)
    expected = ["[{:.5f}, {:.5f}]".format(*r.conf_int(0.1).loc["dose"]) for r in (clustered, ols)]
    assert list(made.as_frame().iloc[2]) == expected
    assert "90% confidence intervals in brackets." in made.notes
    assert "(0." not in str(table([ols], below="ci"))


def test_stars_can_be_left_out_or_given_other_levels(ols):
    assert "*" not in str(table([ols], stars=False))
    made = table([ols], stars=[0.05, 0.001], keep="dose")
    assert made.as_frame().iloc[0, 0].count("*") == 2
    assert "* p<0.05, ** p<0.001." in made.notes


def test_a_doubtful_denominator_gets_a_note_and_no_stars(fits):
    fit = fits["general"]
    made = table([fit, altered(fit, testable=False)])
    assert ["*" in cell for cell in made.as_frame().iloc[0]] == [True, False]
    assert [cell.endswith("[a]") for cell in made.as_frame().iloc[0]] == [False, True]
    assert made.notes[-1].startswith("[a] The denominator")


def test_only_the_doubtful_group_loses_its_stars_and_is_named(survey):
    data = survey.assign(dose=survey["dose"].where(survey["region"] != "west", 1.0))
    fit = cb.wade("pay ~ dose | age + male + C(region)", data).fit(learner="linear", repeats=1)
    with pytest.warns(cb.OverlapWarning, match="west"):
        groups = fit.by("region")
    made = table([fit, groups], labels={"region": "Region"})
    cells = made.as_frame().iloc[:, 1]
    starred = ["*" in cells[f"Region: {name}"] for name in ("east", "north", "west")]
    assert starred == [True, True, False]
    assert [name for name, cell in cells.items() if "[a]" in cell] == ["Region: west"]
    assert made.notes[-1].startswith("[a] In this group, the treatment does not vary")
    assert "[a]" not in str(table([groups], drop="region[west]"))


def test_groups_and_projections_keep_their_numbers_in_a_table(clustered):
    results = [clustered.by("male"), clustered.project("age")]
    made = table(results, stats=["nobs", "clusters", "learner"])
    for j, result in enumerate(results, start=1):
        numbers = made.as_frame(formatted=False).loc[j].loc[result.params.index]
        expected = [result.params, result.bse, result.conf_int(), result.pvalues]
        shown = numbers[["estimate", "std_error", "lower", "upper", "pvalue"]]
        np.testing.assert_array_equal(shown, np.column_stack(expected))
    assert made.as_frame().iloc[-3:].to_numpy().T.tolist() == [["900", "45", "linear"]] * 2


@pytest.mark.filterwarnings("error::contbal.ContbalWarning")
@pytest.mark.parametrize("design", ["spike", "homoskedastic"])
def test_a_gps_column_carries_a_caution_just_when_the_dose_has_a_mass_point(design, tmp_path):
    model = cb.wade("y ~ d | .", cb.simulate.design(design).draw(300))
    fits = model.compare(["homoskedastic", "gps"], repeats=1, n_jobs=1)
    fits.save(tmp_path / "fits")
    for comparison in (fits, cb.load(tmp_path / "fits")):
        made = table(comparison, target_population=True)
        assert made.as_frame(formatted=False)["estimate"].tolist() == fits.params.tolist()
        assert made.as_frame().loc["Std. errors"].tolist() == ["robust", "bootstrap"]
        cautions = [note[:4] for note in made.notes if "does not suit" in note]
        assert cautions == ["[a] "] * (design == "spike")
    assert any("does not suit" in note for note in fits.notes) == (design == "spike")


def test_an_estimand_that_a_comparison_left_out_is_named(fits):
    assert (
        "No 'covariate'." in table(altered(fits, failures={"covariate": "No 'covariate'."})).notes
    )


def test_a_categorical_term_stands_for_its_levels(ols):
    labels = {"C(region)": "Region", "age": "Age", "Observations": "N", "unused": "x"}
    made = table([ols], keep=["age", "C(region)"], labels=labels, stats="nobs")
    assert labels_of(made) == ["Age", "Region: north", "Region: west", "N"]
    made = table([ols], drop=["C(region)", "Intercept"], stats=[])
    assert labels_of(made) == ["dose", "age", "male"]


def test_columns_are_named_by_a_dict_or_by_names(fits, ols):
    def names(made):
        return list(made.as_frame().columns.get_level_values(1))

    assert names(table({"A": ols, "B": fits}))[:2] == ["A", "B: Homoskedastic"]
    assert names(table([ols, ols], names=["A", "B"])) == ["A", "B"]


def test_extra_rows_take_lists_single_values_and_functions(clustered, ols):
    rows = {"Controls": True, "Mean": [1.2345, None], "Terms": lambda r: len(r.params)}
    frame = table([clustered, ols], extra_rows=rows).as_frame()
    assert frame.loc[list(rows)].to_numpy().tolist() == [["Yes", "Yes"], ["1.23", ""], ["1", "6"]]


def test_each_column_says_how_its_errors_were_computed(survey, clustered, ols):
    theirs = smf.ols("pay ~ dose", survey).fit("qr", "cluster", {"groups": survey["town"]})
    frame = table([clustered, theirs, ols]).as_frame()
    assert list(frame.loc["Clusters"]) == ["45", "45", ""]
    assert list(frame.loc["Std. errors"]) == ["cluster", "cluster", "HC1"]


def test_models_fitted_to_arrays_and_nonlinear_ones_are_read(survey):
    arrays = sm.OLS(survey["pay"].to_numpy(), sm.add_constant(survey["dose"].to_numpy())).fit()
    logit = smf.logit("male ~ dose", survey).fit(disp=False)
    numbers = table([arrays, logit]).as_frame(formatted=False)
    assert numbers.loc[(1, "x1"), "estimate"] == arrays.params[1]
    assert numbers.loc[(2, "dose"), "pvalue"] == logit.pvalues["dose"]


def test_a_foreign_results_errors_are_matched_by_name_and_not_by_position():
    result = SimpleNamespace(
        params=pd.Series({"a": 1e-9, "b": 2e12}),
        bse=pd.Series({"b": 1e11, "a": 1e-10}),
        pvalues=pd.Series({"b": 0.5, "a": 0.0}),
        conf_int=lambda alpha: np.zeros((2, 2)),
    )
    cells = list(table(result).as_frame().iloc[:, 0])
    assert cells == ["1.000e-09***", "(1.00e-10)", "2.000e+12", "(1.00e+11)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "Dose"}, "Did you mean 'dose'"),
        ({"keep": "dose", "drop": "dose"}, "leave no coefficient"),
        ({"names": ["a", "b"]}, "2 entries for 1 columns"),
        ({"extra_rows": {"a": [1, 2]}}, "2 entries for 1 columns"),
        ({"extra_rows": [["a", 1]]}, "must be a dict"),
        ({"below": "t"}, "Choose from"),
        ({"stats": ["N"]}, "Choose from"),
        ({"stars": [5]}, "between 0 and 1"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"decimals": -1}, "whole number"),
    ],
)
def test_a_bad_option_is_refused_with_its_remedy(ols, options, message):
    with pytest.raises(OptionError, match=message):
        table([ols], **options)


def test_what_is_not_a_fitted_model_is_refused(ols):
    with pytest.raises(OptionError, match=r"column 2 \(OLS\).*\.fit\(\)"):
        table([ols, ols.model])
    with pytest.raises(OptionError, match="empty"):
        table([])
