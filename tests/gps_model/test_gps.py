"""The generalized propensity score, against a plain two-stage regression and invariances."""

import dataclasses
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import contbal as cb
from contbal.clusters import Clusters
from contbal.datasets import load_lottery
from contbal.gps_model.bootstrap import counts
from contbal.gps_model.regression import fitted_values, orthonormal

DENSITIES = ["normal", "lognormal", "series"]
FORMULA = "y ~ d | x1 + x2 + rare"


def draw(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x1, x2 = rng.normal(size=(2, n))
    d = np.exp(1 + 0.3 * x1 + 0.4 * rng.normal(size=n))
    y = np.sqrt(d) + x1 + 0.3 * x2 * d + rng.normal(size=n)
    rare, w, g = 1.0 * (np.arange(n) == 7), rng.uniform(0.3, 3, n), np.arange(n) % 40
    return pd.DataFrame({"y": y, "d": d, "x1": x1, "x2": x2, "rare": rare, "w": w, "g": g})


def fit(data, formula=FORMULA, *, draws=20, **options):
    return cb.gps(formula, data, **options).fit(draws=draws, n_jobs=1)


def two_stages(data, density, weights=None, series=None):
    """Return the fitted response and the score, each as a function of every row's dose."""
    w = np.ones(len(data)) if weights is None else np.asarray(weights)
    x = np.column_stack([np.ones(len(data)), data[["x1", "x2", "rare"]]])
    d = data["d"].to_numpy()
    if density == "series":

        def term(k, dose):
            s = ((np.log(dose) if series.logged else dose) - series.centre) / series.scale
            return special.eval_legendre(k, s)

        means = [sm.WLS(term(k, d), x, w).fit().predict() for k in range(series.degree + 1)]

        def score(dose):
            return sum((k + 0.5) * term(k, dose) * mean for k, mean in enumerate(means))
    else:
        first = sm.WLS(np.log(d) if density == "lognormal" else d, x, w).fit()
        mean, sd = first.predict(), np.sqrt(np.average(first.resid**2, weights=w))
        law = stats.norm(mean, sd) if density == "normal" else stats.lognorm(sd, 0, np.exp(mean))
        score = law.logpdf

    def terms(dose):
        r = score(dose)
        return np.column_stack([np.ones(len(d)), dose, dose**2, r, r**2, dose * r])

    coefficients = sm.WLS(data["y"].to_numpy(), terms(d), w).fit().params
    return lambda dose: terms(dose + 0 * d) @ coefficients, score


def slope(response, dose, weights=None):
    return np.average(response(dose + 1e-5) - response(dose - 1e-5), weights=weights) / 2e-5


@pytest.fixture(scope="module")
def data():
    return draw()


@pytest.fixture(scope="module")
def result(data):
    return fit(data, draws=400)


@pytest.fixture(autouse=True)
def _close_plots():
    yield
    plt.close("all")


def test_the_lottery_gives_the_papers_estimate_and_nearly_its_interval(reference_data):
    result = cb.gps("earn ~ prize | .", load_lottery()).fit()
    assert result.density == "lognormal"
    assert result.params["prize"] == pytest.approx(-0.0651, abs=5e-5)
    assert result.bse["prize"] == pytest.approx(0.1310, rel=0.15)
    limits = result.conf_int(method="percentile").loc["prize"]
    np.testing.assert_allclose(limits, [-0.3263, 0.2079], atol=0.05)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("density", DENSITIES)
def test_estimate_and_curves_match_two_regressions_and_numerical_slopes(data, density, weights):
    result, w = fit(data, density=density, weights=weights), weights and data[weights]
    response, _ = two_stages(data, density, w, result._fit.density)
    assert result.params["d"] == pytest.approx(slope(response, data["d"].to_numpy(), w), rel=1e-6)
    doses = [1.5, 3.0, 6.0]
    levels = [np.average(response(dose), weights=w) for dose in doses]
    np.testing.assert_allclose(result.dose_response(doses)["estimate"], levels, rtol=1e-8)
    slopes = [slope(response, dose, w) for dose in doses]
    np.testing.assert_allclose(result.marginal_effect(doses)["estimate"], slopes, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*rank-deficient")
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("density", DENSITIES)
def test_each_draw_refits_both_stages_to_a_resample(data, density, cluster):
    result = fit(data, density=density, weights="w", cluster=cluster, draws=8)
    estimates, levels, vanished = [], [], 0
    for number in range(8):
        times = counts(Clusters(len(data), cluster and data["g"].to_numpy()), 0, number)
        resample = data.loc[data.index.repeat(times)]
        response, _ = two_stages(resample, density, resample["w"], result._fit.density)
        estimates.append(slope(response, resample["d"].to_numpy(), resample["w"]))
        levels.append(np.average(response(3.0), weights=resample["w"]))
        vanished += resample["rare"].sum() == 0
    assert vanished
    np.testing.assert_allclose(result.bootstrap_params["d"], estimates, rtol=1e-6)
    factor = np.sqrt(40 / 39) if cluster else 1
    assert result.bse["d"] == pytest.approx(factor * np.std(estimates, ddof=1), rel=1e-5)
    assert result.dose_response(3)["std_error"].item() == pytest.approx(
        factor * np.std(levels, ddof=1)
    )


@pytest.mark.parametrize("columns", [10, 60])
def test_narrow_and_wide_first_stages_equal_least_squares_when_dummies_vanish(columns):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(200), rng.normal(size=(200, columns)), np.eye(200)[:, :6]])
    y, weights = (
        rng.normal(size=200),
        np.array([counts(Clusters(200), 0, i) for i in range(5)]) / 200,
    )
    fitted = fitted_values(orthonormal(x[:, 1:], np.full(200, 1 / 200)), y[None], weights)
    for w, ours in zip(weights, fitted[:, 0], strict=True):
        plain = x @ np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
        np.testing.assert_allclose(ours[w > 0], plain[w > 0], atol=1e-8)


@pytest.mark.parametrize(("rows", "clusters"), [(3000, None), (600, np.arange(600) % 30)])
def test_a_wide_first_stage_equals_least_squares_in_bounded_steps(rows, clusters, monkeypatch):
    rng, steps = np.random.default_rng(0), []
    x = rng.normal(size=(rows, 180))
    if clusters is not None:
        x = x / 100 + rng.normal(size=(30, 180))[clusters]
    y, weights = (
        rng.normal(size=rows),
        np.array([counts(Clusters(rows, clusters), 0, i) for i in range(2)]),
    )
    monkeypatch.setattr("contbal.gps_model.regression.stop_if_abandoned", lambda: steps.append(1))
    fitted = fitted_values(orthonormal(x, np.full(rows, 1 / rows)), y[None], weights / rows)
    assert len(steps) < 70
    x = np.c_[np.ones(rows), x]
    for w, ours in zip(weights, fitted[:, 0], strict=True):
        plain = x @ np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]
        np.testing.assert_allclose(ours[w > 0], plain[w > 0], atol=1e-6)


def test_without_controls_a_normal_score_gives_a_quartic_in_the_dose(data):
    quartic = np.polynomial.Polynomial.fit(data["d"], data["y"], 4)
    result = fit(data, "y ~ d | 1", density="normal")
    assert result.params["d"] == pytest.approx(quartic.deriv()(data["d"]).mean())
    assert result.dose_response(3)["estimate"].item() == pytest.approx(quartic(3))


def test_the_series_recovers_a_beta_density():
    data = cb.simulate.design(1).draw(20_000)
    result = fit(data, "y ~ d | x1 + x2", density="series", draws=2)
    for dose in (0.2, 0.5, 0.8):
        ours = result._fit.density.functions(np.array([dose]))[0][:, 0] @ result._fit.loadings
        truth = stats.beta(2 + data["x1"], 2 + data["x2"]).pdf(dose)
        assert np.abs(ours / (2 * result._fit.density.scale) - truth).mean() < 0.05


def test_strong_confounding_biases_the_method_and_the_summary_says_it_can():
    x, v, e = np.random.default_rng(0).normal(size=(3, 50_000))
    result = cb.GPS(x + v + x + e, x + v, x).fit(draws=2)
    assert result.params["d"] == pytest.approx(1.39, abs=0.03)
    assert any("large bias" in note for note in result.notes)


def test_auto_takes_the_likelier_density_and_says_by_how_much(data, result):
    gain = two_stages(data, "lognormal")[1](data["d"]) - two_stages(data, "normal")[1](data["d"])
    assert result.density == "lognormal"
    assert f"over normal by {gain.sum():.1f}" in result.density_reason
    assert result.density_reason in " ".join(result.summary().as_text().split())
    assert fit(data.assign(d=np.log(data["d"]) + 1)).density == "normal"


@pytest.mark.parametrize("density", DENSITIES)
def test_units_and_collinear_controls_change_nothing(data, density):
    plain = fit(data, density=density, weights="w")
    other = data.assign(y=1e12 * data["y"] + 1e13, d=1e-9 * data["d"], w=1e6 * data["w"])
    other = other.assign(x1=1e9 * data["x1"] + 1e12, x2=1e-9 * data["x2"])
    other["sum"] = data["x2"] + data["rare"]
    scaled = fit(other, FORMULA + " + sum", density=density, weights="w")
    np.testing.assert_allclose(scaled.conf_int(), 1e21 * plain.conf_int(), rtol=1e-7)
    np.testing.assert_allclose(scaled.marginal_effect(), 1e21 * plain.marginal_effect(), rtol=1e-6)
    np.testing.assert_allclose(scaled.balance("x1 + x2"), plain.balance("x1 + x2"), rtol=1e-6)


def test_a_normal_model_ignores_the_origin_of_the_dose_and_follows_a_linear_effect(data):
    plain = fit(data, density="normal")
    moved = fit(data.assign(d=data["d"] - 1e6, y=data["y"] + 2 * data["d"]), density="normal")
    np.testing.assert_allclose(moved.conf_int(), plain.conf_int() + 2, rtol=1e-7)


def test_the_seed_alone_fixes_the_draws(data, result):
    model = cb.gps(FORMULA, data)
    assert model.fit(draws=400, n_jobs=2).bootstrap_params.equals(result.bootstrap_params)
    np.testing.assert_allclose(model.fit(draws=9).bootstrap_params, result.bootstrap_params[:9])
    other = model.fit(draws=400, rng=1)
    assert other.params.equals(result.params)
    assert not other.bse.equals(result.bse)


def test_a_dask_cluster_gives_the_same_draws(data, result):
    distributed, joblib = pytest.importorskip("distributed"), pytest.importorskip("joblib")
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.Client(n_workers=2, processes=False, **loopback),
        joblib.parallel_config(backend="dask"),
    ):
        remote = cb.gps(FORMULA, data).fit(draws=400)
    assert remote.bootstrap_params.equals(result.bootstrap_params)


def test_arrays_and_another_models_sample_give_the_same_fit(data, result):
    arrays = cb.GPS(data["y"], data["d"], data[["x1", "x2", "rare"]], density="lognormal")
    for other in (arrays.fit(draws=400), cb.gps(FORMULA, data).fit(draws=400, n_jobs=1)):
        np.testing.assert_allclose(other.conf_int(), result.conf_int())


def test_copies_of_a_row_in_one_cluster_add_no_precision(data, result):
    copies = data.assign(row=np.arange(300)).loc[data.index.repeat(4)]
    clustered = fit(copies, cluster="row", draws=400)
    assert clustered.bse["d"] == pytest.approx(result.bse["d"] * np.sqrt(300 / 299))
    assert clustered.df_resid == 299
    margin = clustered.conf_int().loc["d", 1] - clustered.params["d"]
    assert margin == pytest.approx(stats.t(299).ppf(0.975) * clustered.bse["d"])
    np.testing.assert_allclose(
        clustered.balance("x1 + x2"), result.balance("x1 + x2"), rtol=0.06, atol=0.01
    )


def test_percentile_limits_are_quantiles_of_the_draws(result):
    expected = np.quantile(result.bootstrap_params["d"], [0.05, 0.95])
    np.testing.assert_allclose(result.conf_int(0.1, method="percentile").loc["d"], expected)


def test_balance_matches_welchs_test_and_blocking_by_hand(data, result):
    table = result.balance(groups=[2, 4])
    inside = (data["d"] > 2) & (data["d"] <= 4)
    welch = stats.ttest_ind(data["x1"][inside], data["x1"][~inside], equal_var=False)
    assert table.loc["x1", ("before", "(2, 4]")] == pytest.approx(welch.statistic)

    median = np.quantile(data["d"][inside], 0.5, method="inverted_cdf")
    score = two_stages(data, "lognormal")[1](median)
    cuts = np.quantile(score[inside], [0.2, 0.4, 0.6, 0.8], method="inverted_cdf")
    cells = data["x1"].groupby([inside, np.searchsorted(cuts, score)])
    share = cells.size().groupby(level=1).sum() / len(data)
    difference = share @ (cells.mean()[True] - cells.mean()[False])
    variance = share**2 @ (cells.sem() ** 2).groupby(level=1).sum()
    assert table.loc["x1", ("after", "(2, 4]")] == pytest.approx(difference / np.sqrt(variance))


def test_balance_exposes_a_confounder_that_the_score_omits():
    data = draw(1000)
    kept, omitted = (fit(data, f"y ~ d | {x}").balance("x1").abs() for x in ("x1", "x2"))
    # Blocks are coarse, so even the true score leaves part of so strong an imbalance.
    assert kept["after"].max(axis=None) < 0.5 * kept["before"].max(axis=None)
    assert omitted["after"].max(axis=None) > 0.9 * omitted["before"].max(axis=None)


def test_a_mass_at_zero_draws_a_warning_and_a_smooth_dose_does_not(result):
    with pytest.warns(cb.DataWarning, match="does not suit"):
        spike = fit(cb.simulate.design("spike").draw(400), "y ~ d | .")
    assert (spike.density, spike.density_reason) == (
        "normal",
        "chosen as not every dose is positive",
    )
    assert any("does not suit" in note and "'d' = 0" in note for note in spike.notes)
    assert np.isfinite(spike.balance()).all(axis=None)
    assert not any("does not suit" in note for note in result.notes)


def test_draws_that_lose_a_needed_dose_are_counted(data):
    dose = np.r_[5, 5, 1 + np.arange(298) % 4]
    with pytest.warns(cb.DataWarning, match="of 100 bootstrap draws|only 5 values") as caught:
        result = fit(data.assign(d=dose), "y ~ d | 1", density="normal", draws=100)
    assert len(caught) == 2
    lost = sum(counts(Clusters(300), 0, number)[:2].sum() == 0 for number in range(100))
    assert len(result.bootstrap_params) == 100 - lost


@pytest.mark.parametrize(
    ("change", "formula", "options", "message"),
    [
        (lambda f: f.assign(d=1 * (f["d"] > 3)), FORMULA, {}, "only 2 values"),
        (lambda f: f.assign(d=f["g"] % 3), "y ~ d | 1", {}, "slope is not determined"),
        (lambda f: f.assign(d=f["d"] - 2), FORMULA, {"density": "lognormal"}, "positive dose"),
        (lambda f: f.assign(d=np.exp(f["x1"] + f["x2"])), FORMULA, {}, "exactly"),
        (lambda f: f[:11], FORMULA, {}, "11 rows"),
        (lambda f: f[:70], "y ~ d | C(g)", {}, "too many for 70 rows"),
        (lambda f: f.assign(g=f["g"] % 3), FORMULA, {"cluster": "g"}, "3 clusters"),
    ],
)
@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_data_that_cannot_support_the_gps_are_refused(data, change, formula, options, message):
    with pytest.raises(cb.EstimationError, match=message):
        fit(change(data), formula, **options)


def test_bad_options_are_named(data, result):
    model = cb.gps(FORMULA, data)
    for call, message in [
        (lambda: cb.gps(FORMULA, data, density="log-normal"), "Did you mean 'lognormal'"),
        (lambda: model.fit(draws=1), "draws is 1"),
        (lambda: model.fit(seed=1), "Did you mean 'rng'"),
        (lambda: model.fit(density="normal"), "to the model"),
        (lambda: result.conf_int(method="bca"), "percentile"),
        (lambda: result.dose_response(alpha=95), "alpha is 95"),
        (lambda: result.dose_response([0, 1]), "positive `doses`"),
        (lambda: result.marginal_effect([1, np.nan]), "finite doses"),
        (lambda: result.balance(groups=[1000]), "fewer than two rows"),
        (lambda: result.balance(groups=2.5), "groups is 2.5"),
        (lambda: result.balance(blocks=1), "blocks is 1"),
    ]:
        with pytest.raises(cb.OptionError, match=message):
            call()
    with pytest.warns(cb.DataWarning, match="extrapolated at 1 of"):
        result.dose_response([3, 1000])


@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(8, 50),
    st.integers(0, 6),
    st.sampled_from(["auto", *DENSITIES]),
    st.sampled_from([np.exp, np.round, np.abs, lambda v: v.clip(0), lambda v: np.exp(8 * v)]),
)
def test_any_small_sample_gives_finite_numbers_or_our_own_error(seed, n, p, density, shape):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)).round(seed % 2)
    y, d = rng.normal(size=n), shape(rng.normal(size=n))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", cb.ContbalWarning)
        try:
            result = cb.GPS(y, d, x if p else None, density=density).fit(draws=20, n_jobs=1)
        except cb.ContbalError:
            return
        assert np.isfinite(result.conf_int()).all(axis=None)
        assert np.isfinite(result.marginal_effect()).all(axis=None)


def test_a_result_holds_only_plain_values_and_pickles(result):
    def plain(value):
        if dataclasses.is_dataclass(value):
            return all(plain(getattr(value, field.name)) for field in dataclasses.fields(value))
        if isinstance(value, tuple | dict):
            return all(map(plain, value.values() if isinstance(value, dict) else value))
        return isinstance(value, np.ndarray | str | int | float | None)

    assert [f.name for f in dataclasses.fields(result) if not plain(vars(result)[f.name])] == [
        "model"
    ]
    assert pickle.loads(pickle.dumps(result)).dose_response().equals(result.dose_response())


def test_plots_draw_the_tables_and_keep_names_as_text(data):
    named = data.rename(columns={"y": "pay $^$", "d": "aid $_$", "x1": "x $^$"})
    result = fit(named, "`pay $^$` ~ `aid $_$` | `x $^$` + x2")
    for table, plot in [
        (result.dose_response(), result.plot_dose_response),
        (result.marginal_effect(), result.plot_marginal_effect),
    ]:
        ax = plt.subplots()[1]
        assert plot(ax=ax) is ax
        np.testing.assert_allclose(ax.lines[0].get_xydata(), table["estimate"].reset_index())
        ax.figure.canvas.draw()
    ax = result.plot_balance()
    ax.figure.canvas.draw()
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    expected = result.balance()["after"].abs().max(axis=1)
    np.testing.assert_allclose(sorted(drawn["Blocked on the score"]), sorted(expected))
