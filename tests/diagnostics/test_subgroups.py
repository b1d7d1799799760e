import pickle
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

import contbal as cb
from contbal.estimands import ESTIMANDS
from contbal.formula import Source
from contbal.results.specification import Specification
from tests.benchmarks.sensitivity_coverage import subgroup_coverage

pytestmark = pytest.mark.filterwarnings("error::contbal.ContbalWarning", "error::RuntimeWarning")
QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}
N = 900


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, N),
            "male": rng.integers(2, size=N),
            "state": rng.choice(list("pqrstu"), N),
            "z": rng.normal(size=N),
            "w": rng.uniform(0.5, 2, N),
            "village": rng.integers(60, size=N),
        }
    )
    frame["d"] = frame["age"] / 50 + rng.normal(size=N)
    frame["y"] = frame["d"] * (1 + frame["male"]) + frame["age"] / 30 + rng.normal(size=N)
    return frame.assign(
        old=frame["age"] > 50,
        old_man=(frame["age"] > 50) & (frame["male"] == 1),
        log_age=np.log(frame["age"]),
        region=frame["state"].map(dict(zip("pqrstu", "NSNSSW", strict=True))),
        high_dose=frame["d"] > 1,
        rich=pd.qcut(frame["y"], 3),
        arm=pd.cut(frame["d"], [-9, 0.5, 1.5, 9], labels=list("abc")),
    )


def true_nuisances(data):
    e, slope, level = data["age"] / 50, 1 + data["male"], data["age"] / 30
    means = {"treatment_mean": e, "outcome_mean": slope * e + level, "slope": slope}
    return pd.DataFrame(means).assign(
        response=slope * data["d"] + level, variance=1.0, treatment_variance=1.0
    )


@pytest.fixture(scope="module")
def fit(data):
    model = cb.wade("y ~ d | age + male + state", data, weights="w", cluster="village")
    return model.fit(**QUICK | {"repeats": 3})


@pytest.fixture(scope="module")
def arms_fit(data):
    return cb.overlap("y ~ arm | age + male", data, weights="w").fit(**QUICK | {"repeats": 3})


@pytest.mark.parametrize("clustered", [False, True])
def test_a_projection_equals_weighted_least_squares_on_the_residuals(data, clustered):
    model = cb.wade(
        "y ~ d | age + male", data, weights="w", cluster="village" if clustered else None
    )
    fit = model.fit(**QUICK)
    v, u = (
        data["d"] - fit.predictions()["treatment_mean"],
        data["y"] - fit.predictions()["outcome_mean"],
    )
    groups = {"groups": data["village"], "use_correction": False}
    errors = {"cov_type": "cluster", "cov_kwds": groups} if clustered else {"cov_type": "HC0"}
    for ours, columns in (
        (fit.project("age + male"), sm.add_constant(data[["age", "male"]])),
        (fit.by("male"), pd.get_dummies(data["male"], dtype=float)),
    ):
        theirs = sm.WLS(u, columns.mul(v, axis=0), weights=data["w"]).fit(**errors)
        np.testing.assert_allclose(ours.params, theirs.params)
        expected = theirs.cov_params() * (60 / 59 if clustered else 1)
        np.testing.assert_allclose(ours.cov_params(), expected, atol=1e-15)
        assert ours.df_resid == (59 if clustered else np.inf)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_groups_add_up_to_the_overall_effect(data, estimand):
    model = cb.wade("y ~ d | age + male + state", data, weights="w", cluster="village")
    fit = model.fit(estimand, nuisance=true_nuisances(data))
    effects = fit.by("region")
    assert effects.params @ effects.groups["share"] == pytest.approx(fit.params["d"], rel=1e-12)
    assert list(effects.groups["rows"]) == list(data.groupby("region").size())
    assert list(effects.groups["clusters"]) == list(data.groupby("region")["village"].nunique())
    line = fit.project("region")
    assert effects.equality_test().fvalue == pytest.approx(line.equality_test().fvalue)


def test_a_real_difference_is_found_and_printed(fit):
    effects = fit.by("male")
    np.testing.assert_allclose(effects.params, [1, 2], atol=0.2)
    test = effects.equality_test()
    assert test.fvalue == pytest.approx(effects.t_test("male[1] = male[0]").tvalue.item() ** 2)
    assert f"F(1, 59) = {test.fvalue:.2f}, p < 0.001" in effects.summary().as_text()
    assert repr(pickle.loads(pickle.dumps(effects))) == repr(effects)


def test_repeated_splits_follow_the_median_rule(data, fit):
    model = cb.wade("y ~ d | age + male + state", data, weights="w", cluster="village")
    splits = [model.fit(nuisance=fit.predictions(repeat=r)).by("male") for r in range(3)]
    params = np.median([split.params for split in splits], axis=0)
    variances = np.median([s.bse**2 + (s.params - params) ** 2 for s in splits], axis=0)
    np.testing.assert_allclose(fit.by("male").params, params)
    np.testing.assert_allclose(fit.by("male").bse ** 2, variances)


@settings(max_examples=10)
@given(shift=st.floats(-1e5, 1e5), unit=st.floats(1e-3, 1e3))
def test_the_fitted_line_ignores_the_moderators_order_origin_and_unit(fit, shift, unit):
    # Much further from its origin, rounding swamps the line's variance and t_test refuses it.
    origin = shift * unit
    plain, moved = fit.project("age + male"), fit.project("male + I(origin - unit * age)")
    ours, theirs = plain.t_test([1, 50, 1]), moved.t_test([1, 1, origin - unit * 50])
    assert ours.effect == pytest.approx(theirs.effect, rel=1e-6)
    assert plain.equality_test().fvalue == pytest.approx(moved.equality_test().fvalue, rel=1e-6)


def test_simulated_intervals_cover_and_equal_effects_are_seldom_rejected():
    figures = subgroup_coverage("homoskedastic", 80, n=200)
    assert figures.drop("equal effects rejected").between(0.88, 0.995).all()
    assert figures["equal effects rejected"] <= 0.12


def test_contrasts_add_up_within_each_group(arms_fit):
    for result in (arms_fit.by("male"), arms_fit.project("male")):
        ba, ca, cb_ = result.params.to_numpy().reshape(2, 3).T
        np.testing.assert_allclose(ba + cb_, ca)
        assert np.linalg.matrix_rank(result.cov_params(), tol=1e-10) == 4
        assert result.equality_test().df_denom == 2
    assert arms_fit.by("male").t_test("male[1]: c - a = male[0]: c - a").pvalue < 0.01


def test_a_groups_contrasts_are_those_of_its_own_rows(data, arms_fit):
    true, men = arms_fit.predictions(), data["male"] == 1
    model = cb.overlap("y ~ arm | age + male", data, weights="w")
    effects = model.fit(nuisance=true).by("male")
    alone = cb.overlap("y ~ arm | age", data[men], weights="w").fit(nuisance=true[men])
    np.testing.assert_allclose(effects.params.iloc[3:], alone.params)
    np.testing.assert_allclose(effects.cov_params().iloc[3:, 3:], alone.cov_params())


@pytest.mark.parametrize(
    ("controls", "moderator"),
    [
        ("bs(age, df=5) + male", "age"),
        ("bs(age, df=5) + male", "old"),
        ("np.log(age) + male", "I(age > 60)"),
        ("I(age > 50) + z", "I(age > 50)"),
        ("I(age > 50) + z", "old"),
        ("age + z", "log_age"),
        ("age + state", "region"),
        ("age + male + z", "old_man"),
        ("age + z", "age:z"),
    ],
)
def test_a_function_of_the_controls_draws_no_warning(data, controls, moderator):
    result = cb.wade(f"y ~ d | {controls}", data).fit(**QUICK).project(moderator)
    assert not any("determine" in note for note in result.notes)


@pytest.mark.parametrize(
    ("controls", "moderator"),
    [
        ("I(age > 50) + z", "age"),
        ("I(age > 50) + z", "I(age > 60)"),
        ("I(age // 5) + z", "age"),
        ("I(z**2) + age", "z"),
        ("age:male", "age"),
        ("age + region", "state"),
        ("age + male", "age + z"),
        ("age + male", "I(age * data.z)"),
        ("1", "male"),
    ],
)
def test_a_moderator_beyond_the_controls_is_flagged(data, controls, moderator):
    # Some of these controls leave confounding that a linear learner can't remove.
    warnings.simplefilter("ignore", cb.ConfoundingWarning)
    fit = cb.wade(f"y ~ d | {controls}", data).fit(**QUICK)
    with pytest.warns(cb.DataWarning, match="function of the controls"):
        assert "function of the controls" in fit.project(moderator).notes[0]


@pytest.mark.parametrize("method", ["by", "project"])
@pytest.mark.parametrize(
    ("moderator", "role"),
    [
        ("I(d > 1)", "treatment"),
        ("high_dose", "treatment"),
        ("I(y * age > 100)", "outcome"),
        ("rich", "outcome"),
        ("I(data.y > 2)", "outcome"),
    ],
)
def test_the_treatment_and_outcome_are_refused_as_moderators(data, fit, method, moderator, role):
    with pytest.raises(cb.FormulaError, match=f"tied to the {role}"):
        getattr(fit, method)(moderator)


def test_a_baseline_inside_the_outcome_may_moderate(data):
    fit = cb.wade("I(y - age) ~ d | age + male", data).fit(**QUICK)
    assert fit.by("age > 50").groups["rows"].sum() == N


def test_rows_with_a_missing_moderator_are_left_out_and_counted(data):
    frame = data.assign(male=data["male"].mask(data.index < 100))
    fit = cb.wade("y ~ d | age + male", frame, missing="indicate").fit(**QUICK)
    rest = cb.wade("y ~ d | age + male", data[100:]).fit(nuisance=fit.predictions()[100:])
    for method in ("by", "project"):
        result, expected = getattr(fit, method)("male"), getattr(rest, method)("male")
        assert (result.nobs, "100 of 900" in result.notes[0]) == (800, True)
        np.testing.assert_allclose([result.params, result.bse], [expected.params, expected.bse])


def test_a_loaded_result_takes_its_other_columns_from_data(data, fit):
    source = Source.from_record(*fit._source.to_record())
    loaded = replace(fit, model=Specification(fit._sample, source))
    with pytest.raises(cb.ContbalError, match="data"):
        loaded.by("region")
    pd.testing.assert_series_equal(loaded.by("region", data=data).params, fit.by("region").params)
    pd.testing.assert_series_equal(loaded.project("old", data=data).bse, fit.project("old").bse)


def test_a_group_with_an_unclear_denominator_gets_no_stars(data):
    model = cb.wade("y ~ d | age + male + state", data)
    nuisance = true_nuisances(data)
    # At half the true variance, the debiased weight has mean zero.
    nuisance.loc[data["region"] == "W", "variance"] = 0.5
    fit = model.fit("general", nuisance=nuisance)
    with pytest.warns(cb.DenominatorWarning, match=r"In region\[W\], the"):
        effects = fit.by("region")
    assert list(effects.pvalues.isna()) == [False, False, True]
    assert "*" not in effects.summary().panels[1].rows[2][1]
    assert np.isnan(effects.equality_test().pvalue)
    assert effects.wald_test("region[N] = region[S]").pvalue > 0
    with pytest.warns(cb.DenominatorWarning):
        assert fit.project("region").pvalues.isna().all()


def test_a_group_of_one_row_or_one_cluster_gets_no_p_value(data):
    fit = cb.wade("y ~ d | age + np.sqrt(village)", data, cluster="village").fit("within", **QUICK)
    with pytest.warns(cb.DenominatorWarning, match="few clusters"):
        assert np.isnan(fit.by("village == 3").pvalues.iloc[1])
    with pytest.warns(cb.ClusterWarning, match="fewer than 30 clusters"):
        assert fit.by("village < 10").pvalues.notna().all()
    with pytest.warns(cb.ClusterWarning, match="fewer than 30 clusters"):
        fit.project("I(village < 10)")
    with pytest.warns(cb.OverlapWarning):
        assert "not testable" in fit.by("age == age.max()").summary().as_text()


@pytest.mark.parametrize("method", ["by", "project"])
def test_a_group_without_variation_in_the_treatment_gets_no_p_value(data, method):
    frame = data.assign(d=data["d"].where(data["region"] != "W", 1.0))
    fit = cb.wade("y ~ d | age + region", frame).fit(**QUICK)
    with pytest.warns(cb.OverlapWarning, match="does not vary"):
        assert np.isnan(getattr(fit, method)("region").pvalues.iloc[-1])
    frame = data[(data["age"] < 70) | (data["arm"] != "a")]
    fit = cb.overlap("y ~ arm | age", frame).fit(**QUICK)
    with pytest.warns(cb.OverlapWarning, match="an arm has no rows"):
        assert np.isnan(getattr(fit, method)("I(age > 70)").pvalues.iloc[-1])


@pytest.mark.parametrize(
    ("method", "moderator", "message"),
    [
        ("by", "age", "too many"),
        ("by", "age > 0", "one value"),
        ("by", "Male", "Did you mean 'male'"),
        ("by", ["male"], "one column or expression"),
        ("project", "1", "no moderator"),
        ("project", "age + I(2 * age + 1)", "linear function"),
        ("project", "I(0 * age + 0.1)", "constant"),
    ],
)
def test_bad_moderators_are_refused(fit, method, moderator, message):
    with pytest.raises(cb.ContbalError, match=message):
        getattr(fit, method)(moderator)


def test_the_plot_shows_both_intervals(fit):
    line = fit.project("age + male")
    ax = line.plot(alpha=0.1)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["age", "male"]
    own, joint = (np.array(lines.get_segments())[:, :, 0] for lines in ax.collections)
    np.testing.assert_allclose(own, line.conf_int(0.1).iloc[1:])
    np.testing.assert_allclose(joint, line.simultaneous_conf_int(0.1).iloc[1:])
    plt.close("all")
