import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import contbal as cb
from contbal.estimands import ESTIMANDS
from tests.benchmarks.sensitivity_coverage import CASES, bound_coverage, confounded

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
QUICK = {"learner": "linear", "repeats": 1, "n_jobs": 1}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1500, 3)), columns=["age", "age group", "idle"])
    frame["d"] = 0.5 * frame["age"] + frame["age group"] + rng.normal(size=1500)
    frame["y"] = 0.4 * frame["d"] + 0.6 * frame["age"] + frame["age group"] + rng.normal(size=1500)
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return cb.wade("y ~ d | .", data).fit(learner="linear", repeats=3, n_jobs=1)


@pytest.fixture(scope="module")
def arms_fit(data):
    frame = data.assign(d=pd.cut(data["d"], [-9, -0.7, 0.7, 9], labels=list("abc")))
    model = cb.overlap("y ~ d | age + idle", frame, cluster=np.arange(1500) % 50)
    return model.fit("general", learner="linear", repeats=3, n_jobs=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_bounds_robustness_values_and_benchmarks_equal_doubleml(data):
    doubleml = pytest.importorskip("doubleml")
    ours = cb.wade("y ~ d | .", data).fit(learner=LinearRegression(), repeats=3, n_jobs=1)
    folds = [ours.predictions(repeat=r)["fold"].to_numpy() for r in range(3)]
    theirs = doubleml.DoubleMLPLR(
        doubleml.DoubleMLData(data, "y", "d"), LinearRegression(), LinearRegression()
    )
    theirs.set_sample_splitting(
        [[(np.flatnonzero(f != k), np.flatnonzero(f == k)) for k in range(5)] for f in folds]
    )
    theirs.fit().sensitivity_analysis(cf_y=0.1, cf_d=0.2, rho=0.8, null_hypothesis=0.1)
    options = {"benchmark": "age", "learner": LinearRegression(), "n_jobs": 1}
    result = ours.sensitivity(cf_y=0.1, cf_d=0.2, rho=0.8, null=0.1, alpha=0.1, **options)
    expected = theirs.sensitivity_params
    for side in ("lower", "upper"):
        assert result.bounds[side].item() == pytest.approx(expected["theta"][side][0], rel=1e-10)
    # DoubleML finds the first to 1e-5. The second also rests on the bounds' standard errors.
    assert result.robustness_values["bound"].item() == pytest.approx(expected["rv"][0], abs=2e-5)
    assert result.robustness_values["interval"].item() == pytest.approx(
        expected["rva"][0], abs=5e-3
    )
    np.testing.assert_allclose(
        result.benchmarks()[["cf_y", "cf_d", "rho", "change"]],
        theirs.sensitivity_benchmark(["age"])[["cf_y", "cf_d", "rho", "delta_theta"]],
    )


@pytest.mark.parametrize("case", CASES)
def test_the_worst_confounder_attains_the_bound(case):
    population = confounded(case)
    bounds = population.fit().sensitivity(**population.scenario).bounds.loc[population.name]
    assert bounds["upper"] == pytest.approx(population.effect, rel=1e-9)
    assert bounds["upper"] > bounds["estimate"] + 0.05


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", range(2))
def test_any_other_confounder_lies_inside_by_its_correlation(case, seed):
    population = confounded(case, worst=False, seed=seed)
    bounds = population.fit().sensitivity(**population.scenario).bounds.loc[population.name]
    assert bounds["lower"] < population.effect < bounds["upper"]
    bias = population.rho * (bounds["upper"] - bounds["estimate"])
    assert bounds["estimate"] + bias == pytest.approx(population.effect, rel=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_small_errors_in_the_nuisances_barely_move_the_bound(case):
    population = confounded(case, worst=False)
    rows, true = population.rows, population.nuisance

    def upper(nuisance):
        result = population.fit(nuisance=nuisance).sensitivity(cf_y=0.5, cf_d=0.5)
        return result.bounds.loc[population.name, "upper"]

    for name in true:
        if name.startswith("variance"):
            continue  # The precision weights define the bound, and are held fixed.
        by_dose = name == "response"
        step = 1e-5 * (1 + rows["x"] + by_dose * rows["d"] ** 2)
        moved = true.assign(**{name: true[name] + step})
        if name.startswith("treatment_mean["):
            propensities = moved.filter(like="treatment_mean")
            moved[propensities.columns] = propensities.div(propensities.sum(axis=1), axis=0)
        assert abs(upper(moved) - upper(true)) < 2e-7, name


@pytest.mark.parametrize("case", CASES)
def test_standard_errors_equal_the_jackknife_over_clusters(case):
    population, rng = confounded(case, worst=False), np.random.default_rng(0)
    rows = population.rows.iloc[rng.choice(48, 3000)]
    weights, clusters = rows["p"].to_numpy(), np.arange(3000) % 12

    def bounds(keep):
        model = {"weights": weights[keep], "cluster": clusters[keep]}
        result = population.fit(rows[keep], model=model).sensitivity(cf_y=0.7, cf_d=0.7)
        return result.bounds.loc[population.name]

    without = pd.DataFrame([bounds(clusters != g) for g in range(12)])[["lower", "upper"]]
    jackknife = np.sqrt(11 * without.var(ddof=0))
    np.testing.assert_allclose(
        bounds(clusters >= 0)[["lower_se", "upper_se"]], jackknife, rtol=0.05
    )


def test_standard_errors_match_the_spread_over_simulated_samples():
    figures = bound_coverage("general", 100)
    assert [figures["lower SE/SD"], figures["upper SE/SD"]] == pytest.approx([1, 1], abs=0.2)
    assert figures["effect covered"] >= 0.92


@pytest.mark.parametrize("which", ["fit", "arms_fit"])
def test_no_confounding_gives_back_the_fit(which, request):
    fit = request.getfixturevalue(which)
    bounds = fit.sensitivity(cf_y=0, alpha=0.1).bounds
    np.testing.assert_allclose(bounds[["lower", "upper"]].T, [fit.params] * 2)
    np.testing.assert_allclose(bounds[["ci_lower", "ci_upper"]], fit.conf_int(0.1))


@settings(max_examples=10)
@given(null=st.floats(-1, 0.2) | st.floats(0.6, 2), rho=st.floats(0.2, 1))
def test_at_the_robustness_value_the_bound_is_the_null(fit, null, rho):
    values = fit.sensitivity(null=null, rho=rho).robustness_values.loc["d"]
    side = "lower" if null < 0.4 else "upper"
    for share, column in zip(values, (side, f"ci_{side}"), strict=True):
        bounds = fit.sensitivity(cf_y=share, cf_d=share, rho=rho).bounds
        assert bounds.loc["d", column] == pytest.approx(null, abs=1e-8)


def test_robustness_is_zero_inside_the_interval_and_one_without_correlation(fit):
    assert fit.sensitivity(null=fit.params["d"] + 0.01).robustness_values["interval"].item() == 0
    assert fit.sensitivity(rho=0).robustness_values["bound"].item() == 1


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_a_benchmark_recovers_a_controls_partial_r2(data, estimand):
    fit = cb.wade("y ~ d | .", data).fit(estimand, **QUICK)
    table = fit.sensitivity(benchmark=["age", "idle"], n_jobs=1).benchmarks().droplevel("name")
    outcome = smf.ols("y ~ d + age + Q('age group') + idle", data).fit()
    dose = smf.ols("d ~ age + Q('age group') + idle", data).fit()
    expected = [ols.tvalues["age"] ** 2 / ols.df_resid for ols in (outcome, dose)]
    assert list(table.loc["age", ["cf_y", "cf_d"]]) == pytest.approx(expected, abs=0.04)
    assert (table.loc["idle", ["cf_y", "cf_d"]] < 0.015).all()


@pytest.mark.parametrize("case", ["arms homoskedastic", "arms general"])
def test_a_benchmark_of_arms_recovers_the_strength_of_a_known_confounder(case):
    population, rng = confounded(case), np.random.default_rng(0)
    rows = population.rows.iloc[rng.choice(48, 20_000, p=population.rows["p"])]
    model = cb.overlap("y ~ d | C(x) * u", rows.reset_index())
    fit = model.fit(case.split()[1], folds=2, **QUICK)
    found = fit.sensitivity(benchmark="u", n_jobs=1).benchmarks().loc["u", "2 - 0"]
    # The benchmark is a share of what is left with the control, not without it.
    cf_d = population.scenario["cf_d"]
    assert found["cf_d"] == pytest.approx(cf_d / (1 - cf_d), abs=0.03)


@pytest.mark.parametrize("folds", [3, np.arange(300) % 2])
def test_a_benchmark_is_the_fit_without_the_control_on_the_same_folds_and_seed(data, folds):
    options = {"learner": "lightgbm", "folds": folds, "rng": 7, "n_jobs": 1}
    options["repeats"] = 1 if np.ndim(folds) else 2
    long = cb.wade("y ~ d | idle + age + I(age**2) + Q('age group')", data[:300]).fit(**options)
    short = cb.wade("y ~ d | idle + Q('age group')", data[:300]).fit(**options)
    change = long.sensitivity(benchmark="age", n_jobs=1).benchmarks()["change"].item()
    assert change == pytest.approx(short.params["d"] - long.params["d"], rel=1e-9)


def test_benchmarks_can_be_joined_labelled_and_multiplied(fit):
    joined = ["age + idle", ["idle", "age"], ["age", "age group", "idle"]]
    result = fit.sensitivity(benchmark=dict(zip("abc", joined, strict=True)), n_jobs=1)
    once, twice = result.benchmarks(), result.benchmarks(times=2)
    pd.testing.assert_frame_equal(once.loc["a"], once.loc["b"])
    assert twice.loc["a", "cf_y"].item() == 2 * once.loc["a", "cf_y"].item()
    assert once.loc["c", "ci_lower"].item() == -np.inf
    assert result.summary().panels[-1].rows[-1][-1] == "[-inf, inf]"


def test_a_benchmark_after_a_users_own_learner_asks_for_it(data, fit):
    model = cb.wade("y ~ d | .", data)
    own = model.fit(learner=LinearRegression(), repeats=1, n_jobs=1)
    with pytest.raises(cb.OptionError, match=r"your own LinearRegression.*learner="):
        own.sensitivity(benchmark="age")
    with pytest.raises(cb.OptionError, match="your own predictions"):
        model.fit(nuisance=fit.predictions()).sensitivity(benchmark="age")


def test_two_arms_give_the_bounds_of_a_binary_dose(data):
    frame = data.assign(d=1 * (data["d"] > 0))
    results = [
        build("y ~ d | age + idle", frame).fit("general", **QUICK).sensitivity(benchmark="age")
        for build in (cb.wade, cb.overlap)
    ]
    np.testing.assert_allclose(*(result.benchmarks() for result in results))


def test_a_floor_above_every_variance_gives_the_homoskedastic_bounds(data):
    model = cb.wade("y ~ d | .", data)
    plain, floored = (
        fit.sensitivity(cf_y=0.3, cf_d=0.3).bounds[["lower", "upper"]]
        for fit in (model.fit(**QUICK), model.fit("covariate", variance_floor=100, **QUICK))
    )
    np.testing.assert_allclose(plain, floored, atol=0.01)


def test_wild_weights_fall_back_on_their_plain_variance_and_say_so(data, fit):
    nuisance = fit.predictions().assign(slope=0.4, treatment_variance=0.3)
    result = cb.wade("y ~ d | .", data).fit("within", nuisance=nuisance).sensitivity()
    assert "plain variance" in result.summary().as_text().replace("\n ", "")
    assert result.bounds["lower"].item() < result.bounds["estimate"].item() - 0.05


def test_confounding_in_proportion_to_the_noise_attains_the_papers_bound():
    population = confounded("general")
    rows = population.rows
    variance = (1 + 0.5 * rows["x"]) * (1 + 0.5 * rows["d"])
    v = rows["d"] - population.nuisance["treatment_mean"]
    alpha = v / variance / (rows["p"] @ (v**2 / variance))
    bias = rows["p"] @ (alpha * 0.1 * np.sign(alpha) * variance)
    fit = population.fit()
    table = fit.bias_bound(0.1)
    assert table.loc["c = 0.1", "bias"] == pytest.approx(bias)
    assert table.loc["estimate reaches zero", "c"] == pytest.approx(0.1 * fit.params["d"] / bias)


def test_an_unclear_denominator_gives_no_robustness_value_for_the_interval():
    population = confounded("general")
    with pytest.warns(cb.DenominatorWarning):
        fit = population.fit(nuisance=population.nuisance.eval("variance = 0.51 * variance"))
    assert np.isnan(fit.sensitivity().robustness_values["interval"].item())


def test_the_heavy_contour_passes_through_the_robustness_value(fit):
    result = fit.sensitivity(benchmark={"$1 or $2": "age"}, n_jobs=1)
    for interval, share in zip((False, True), result.robustness_values.loc["d"], strict=True):
        ax = result.plot(interval=interval)
        points = ax.collections[-1].get_paths()[0].vertices
        assert np.abs(points - share).max(axis=1).min() < 0.005
    assert r"As strong as \$1 or \$2" in [text.get_text() for text in ax.get_legend().texts]


@pytest.mark.parametrize("options", [{"rho": 0}, {"cf_y": 0.99, "cf_d": 0}, {"null": 1e6}])
def test_extreme_scenarios_still_print_and_plot(fit, options):
    result = pickle.loads(pickle.dumps(fit.sensitivity(**options)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert "Robustness values" in repr(result)
        assert result.plot().get_xlim()[0] == 0


def test_each_contrast_has_its_own_plot(arms_fit):
    result = arms_fit.sensitivity()
    assert "c - a" in result.plot("c - a").get_legend().get_title().get_text()
    with pytest.raises(cb.OptionError, match="several contrasts"):
        result.plot()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cf_y": 3}, "0.03 for 3%"),
        ({"cf_d": 1}, "cf_d"),
        ({"rho": np.nan}, "rho"),
        ({"null": "0"}, "null"),
        ({"alpha": 95}, "alpha"),
        ({"benchmark": "Age"}, "Did you mean 'age'"),
        ({"benchmark": "d"}, "no control 'd'"),
        ({"benchmark": [[]]}, "empty"),
        ({"benchmark": 3}, "names controls"),
        ({"learner": "linear"}, "only fits benchmarks"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(cb.OptionError, match=message):
        fit.sensitivity(**options)
