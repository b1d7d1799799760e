"""Two-way clusters and the jackknife, against statsmodels and against leaving clusters out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import contbal as cb
from tests.benchmarks import panel_designs
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
FORMULA = "y ~ d | x0 + x1 + x2"


@pytest.fixture(scope="module")
def crossed():
    return panel_designs.crossed(np.random.default_rng(0)).query("a < 25").reset_index(drop=True)


def zeros(data):
    return {"treatment_mean": 0 * data.d, "outcome_mean": 0 * data.d}


def test_petersens_two_way_error_is_that_of_the_sandwich_package(reference_data):
    data = pd.read_csv(reference_data / "petersen.csv")
    own = {"treatment_mean": 0 * data.x + data.x.mean(), "outcome_mean": 0 * data.x + data.y.mean()}
    for cluster, se, df in ("firm", 0.050596, 499), (["year", "firm"], 0.053561, 9):
        model = cb.wade("y ~ x | 1", data, cluster=cluster)
        exact, linear = model.fit(nuisance=own), model.fit(learner="linear")
        # That package also multiplies the variance by (n - 1) / (n - 2).
        assert exact.bse.item() * np.sqrt(4999 / 4998) == pytest.approx(se, abs=5e-6)
        assert exact.df_resid == df
        assert linear.params.item() == pytest.approx(1.03483, abs=0.3 * se)
        assert linear.bse.item() == pytest.approx(se, rel=0.1)


def test_two_ways_are_the_sum_of_each_less_their_intersection(crossed):
    data = pd.concat([crossed, crossed.assign(y=crossed.y[::-1].to_numpy())], ignore_index=True)

    def variance(cluster):
        return cb.wade(FORMULA, data, cluster=cluster).fit(nuisance=zeros(data)).bse.item() ** 2

    assert variance(["a", "b"]) == pytest.approx(variance("a") + variance("b") - variance("a:b"))
    assert variance(["b", "a"]) == pytest.approx(variance(["a", "b"]))


def test_a_two_way_variance_that_would_be_negative_is_not():
    a, b = np.indices((30, 30)).reshape(2, -1)
    noise = 0.01 * np.random.default_rng(0).normal(size=900)
    d = (-1.0) ** (a // 2)
    data = pd.DataFrame({"y": d * (-1.0) ** (a + b) + noise, "d": d, "a": a, "b": b})
    both, one, other = (
        cb.wade("y ~ d | 1", data, cluster=of).fit(nuisance=zeros(data)).bse.item()
        for of in (["a", "b"], "a", "b")
    )
    assert both == pytest.approx(max(one, other) / 2)


def test_groups_have_the_two_way_covariance_of_statsmodels(crossed):
    effects = (
        cb.wade(FORMULA, crossed, cluster=["a", "b"]).fit(nuisance=zeros(crossed)).by("x0 > 0")
    )
    theirs = smf.ols("y ~ 0 + d:C(x0 > 0)", crossed).fit(
        cov_type="cluster", cov_kwds={"groups": crossed[["a", "b"]].to_numpy()}
    )
    np.testing.assert_allclose(effects.cov_params(), theirs.cov_params(), rtol=0.01)


def test_a_way_that_is_nested_in_the_other_is_left_out(crossed):
    fit = cb.wade(FORMULA, crossed, cluster=["a:b", "b"]).fit(learner="linear", repeats=1)
    assert (
        fit.bse.item()
        == cb.wade(FORMULA, crossed, cluster="b").fit(learner="linear", repeats=1).bse.item()
    )
    assert "nested in 'b'" in fit.summary().as_text()


def test_arrays_arms_tables_and_files_take_two_ways(crossed, tmp_path):
    data = crossed.assign(arm=np.digitize(crossed.d, [-0.5, 0.5]))
    fit = cb.overlap("y ~ arm | x0 + x1", data, cluster=["a", "b"]).fit(**ONE_SPLIT)
    same = cb.Overlap(data.y, data.arm, data[["x0", "x1"]], cluster=data[["a", "b"]]).fit(
        **ONE_SPLIT
    )
    pd.testing.assert_frame_equal(fit.cov_params(), same.cov_params())
    assert "clustered by b and a (30 and 25 clusters), jackknife" in fit.summary().as_text()
    assert "30 × 25" in cb.table([fit]).as_text()
    fit.save(tmp_path / "fit")
    pd.testing.assert_series_equal(cb.load(tmp_path / "fit").by("x0 > 0").bse, fit.by("x0 > 0").bse)


def test_three_ways_and_a_two_way_bootstrap_are_refused(crossed):
    with pytest.raises(cb.DataError, match="one or two columns"):
        cb.wade(FORMULA, crossed, cluster=["a", "b", "x0"])
    with pytest.raises(cb.EstimationError, match="two ways"):
        cb.gps(FORMULA, crossed, cluster=["a", "b"]).fit()


def test_the_jackknife_is_the_spread_of_the_estimates_without_each_cluster():
    data = panel_designs.unequal(np.random.default_rng(0), 30)
    fit = cb.wade(FORMULA, data, cluster="a").fit(nuisance=zeros(data), jackknife=True)
    for result, formula in (
        (fit, "y ~ 0 + d"),
        (fit.project("x0"), "y ~ 0 + d + d:x0"),
        (fit.by("x1 > 0"), "y ~ 0 + d:C(x1 > 0)"),
    ):
        without = np.array([smf.ols(formula, data[data.a != g]).fit().params for g in range(30)])
        errors = without - result.params.to_numpy()
        np.testing.assert_allclose(result.cov_params(), errors.T @ errors * 29 / 30, rtol=1e-6)
    np.testing.assert_allclose(fit.bias_bound().iloc[0, -2:], fit.conf_int().iloc[0])


def test_only_the_default_learner_takes_the_jackknife_unasked():
    model = cb.wade(FORMULA, panel_designs.unequal(np.random.default_rng(0), 30), cluster="a")
    for learner, expected in ("auto", True), ("linear", False):
        unasked, asked, other = (
            model.fit(learner=learner, jackknife=choice, **ONE_SPLIT)
            for choice in (None, expected, not expected)
        )
        assert unasked.bse.item() == asked.bse.item() != other.bse.item()
        assert unasked.params.item() == other.params.item()
    with pytest.raises(cb.OptionError, match="True or False"):
        model.fit(jackknife="yes")


def blocked_trial(size, sizes=5):
    """Sixty villages in blocks, half of each block treated."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(60), sizes)
    data = pd.DataFrame({"village": village, "block": village // size, "d": village % 2})
    return data.assign(y=rng.normal(size=60)[village] + rng.normal(size=len(village)))


def test_absorbed_pairs_get_the_error_of_a_paired_t_test():
    data = blocked_trial(2)
    model = cb.wade("y ~ d | 1", data, absorb="block", cluster="village")
    differences = np.diff(data.groupby("village").y.mean().to_numpy().reshape(30, 2))
    paired = differences.std(ddof=1) / np.sqrt(30)
    assert model.fit(repeats=1).bse.item() == pytest.approx(paired, rel=0.02)
    with pytest.warns(cb.ClusterWarning, match="1.3 times as large. Pass jackknife=True"):
        usual = model.fit(nuisance=zeros(data))
    assert usual.bse.item() < 0.8 * paired


def test_the_visible_share_is_that_of_the_effects_hat_matrix():
    rng = np.random.default_rng(1)
    data = blocked_trial(4, rng.integers(1, 9, size=60))
    w = rng.uniform(0.5, 2, len(data))
    sample = cb.wade("y ~ d | 1", data, absorb="block", cluster="village", weights=w)._sample
    q = np.linalg.qr(pd.get_dummies(data.block).to_numpy() * np.sqrt(w)[:, None])[0]
    hat, village = q @ q.T, data.village.to_numpy()
    dose = (np.eye(len(w)) - hat) @ (np.sqrt(w) * data.d)
    left = [
        dose @ dose - dose @ (hat * of) @ dose
        for of in (village[:, None] == village, np.eye(len(w)))
    ]
    assert sample.clusters.visible == pytest.approx(left[0] / left[1])


def test_a_panel_with_one_row_to_a_period_hides_nothing():
    data = panel_designs.PANELS["200 × 6"].draw(np.random.default_rng(0))
    sample = cb.wade(FORMULA, data, absorb=["unit", "period"])._sample
    assert sample.clusters.visible == pytest.approx(1, abs=1e-12)


def test_folds_hold_the_way_that_sets_the_dose_though_it_is_the_coarser(crossed):
    data = crossed.assign(d=crossed.groupby("a").d.transform("first"))
    fit = cb.wade(FORMULA, data, cluster=["b", "a"]).fit(learner="linear", repeats=1)
    assert (pd.Series(fit._fit.nuisances[0].folds).groupby(data.a).nunique() == 1).all()
