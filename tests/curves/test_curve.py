"""The debiased dose-response curve."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

import contbal as cb
from contbal.curves.doses import Support, written
from contbal.curves.propensity import cell_chances
from tests import samples
from tests.benchmarks import curve_designs, real_data
from tests.benchmarks.studies import ONE_SPLIT, generator

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def drawn(name, n=2000):
    return curve_designs.DESIGNS[name].draw(n, np.random.default_rng(0))


def curve_of(data, *doses, **options):
    return cb.wade("y ~ d | .", data).dose_response(*doses, **ONE_SPLIT | options)


def largest_error(curve, truth):
    return ((curve.params - truth) / curve.bse).abs().max()


@pytest.fixture(scope="module")
def curve():
    return curve_of(drawn("skewed"))


@pytest.mark.parametrize("name", list(curve_designs.DESIGNS)[1:])
def test_the_curve_lies_near_the_truth(name):
    curve = curve_of(drawn(name, 4000))
    assert curve.params.notna().all()
    assert largest_error(curve, curve_designs.DESIGNS[name].curve(curve.doses)) < 3.5
    assert curve.bse.median() < 0.07


def test_the_slope_of_a_skewed_dose_is_in_its_own_units(curve):
    slope = curve.marginal_effect()
    assert largest_error(slope, 2 / (1 + 2 * slope.doses)) < 3
    assert (slope.tvalues.iloc[5:15] > 2).all()
    np.testing.assert_allclose(curve.doses[[0, -1]], drawn("skewed").d.quantile([0.05, 0.95]))


def test_without_controls_or_a_fitted_mean_it_is_a_local_quadratic():
    data = drawn("index")[["y", "d"]]
    curve = curve_of(
        data, [0.3], bandwidth=0.8, learner=DummyRegressor(strategy="constant", constant=0)
    )
    near = data[(data.d - 0.3).abs() < 0.8]
    kernel = 1 - ((near.d - 0.3) / 0.8) ** 2
    for result, degree, term in (curve, 2, 0), (curve.marginal_effect(), 3, 1):
        theirs = sm.WLS(near.y, np.vander(near.d - 0.3, degree + 1, True), kernel).fit(
            cov_type="HC0"
        )
        assert result.params.item() == pytest.approx(
            theirs.params.iloc[term], abs=0.05 * theirs.bse.iloc[term]
        )
        assert result.bse.item() == pytest.approx(theirs.bse.iloc[term], rel=0.02)


@pytest.mark.parametrize("spoiled", ["response", "treatment_mean"])
def test_either_model_alone_removes_the_confounding(spoiled):
    rng = np.random.default_rng(0)
    x = rng.normal(size=10_000)
    d = 0.5 * x + rng.normal(size=10_000)
    data = pd.DataFrame({"y": 2 * x + rng.normal(size=10_000), "d": d, "x": x})
    assert largest_error(curve_of(data, [-1, 0, 1], learner={spoiled: DummyRegressor()}), 0) < 3


def test_a_learner_that_leaves_confounding_draws_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    d = np.abs(x) + rng.normal(size=4000)
    data = pd.DataFrame({"y": 3 * np.abs(x) + rng.normal(size=4000), "d": d, "x": x})
    with pytest.warns(cb.ConfoundingWarning):
        wrong = curve_of(data, learner="linear")
    assert "left confounding" in cb.table([wrong]).as_text()
    assert not curve_of(data).notes


@pytest.mark.parametrize("learner", ["lightgbm", KNeighborsRegressor(50)])
def test_other_learners_serve_also_with_a_mass_point(learner):
    curve = curve_of(drawn("mass at zero"), [0, 0.5, 1.5, 2.5], learner=learner)
    assert largest_error(curve, curve_designs.broken_line(curve.doses)) < 3.5


def test_a_jump_at_a_mass_point_is_not_smoothed_over():
    data = drawn("mass at zero", 4000)
    curve = curve_of(data.assign(y=data.y + 2 * (data.d > 0)), [0, 0.5])
    assert largest_error(curve, [0, 2.5]) < 3
    assert "mass point" in curve.marginal_effect().support().note[0]


def test_gaps_and_far_doses_are_left_blank_with_the_reason():
    data = drawn("index")
    data = data[data.d.abs() > 0.5]
    with pytest.warns(cb.OverlapWarning, match="by_dose"):
        curve = curve_of(data, [-1, 0, 1, 50])
    assert list(curve.params.isna()) == [False, True, False, True]
    assert curve.simultaneous_conf_int().notna().sum().tolist() == [2, 2]
    assert curve.t_test("d[1] - d[-1]").effect.item() == pytest.approx(
        curve.params[1] - curve.params[-1]
    )
    with pytest.raises(cb.OptionError, match=r"'d\[0\]' has no estimate"):
        curve.t_test("d[1] - d[0]")
    for shown in curve.summary(), cb.table([curve]):
        assert "near this dose" in " ".join(shown.as_text().split())


def test_a_dose_that_half_the_population_never_has_is_left_blank():
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.uniform(size=3000) < 0.5)
    d = rng.uniform(size=3000) + 0.6 * x
    curve = curve_of(
        pd.DataFrame({"y": d + x + rng.normal(size=3000), "d": d, "x": x}), [0.2, 0.8, 1.4]
    )
    assert list(curve.params.isna()) == [True, False, True]
    assert "overlap fails" in curve.support().note[0.2]


def test_a_dose_with_few_values_is_sent_elsewhere():
    with pytest.raises(cb.DataError, match=r"by_dose\(\).*cb.overlap"):
        real_data.rand().dose_response()


def test_units_origins_and_signs_change_nothing_else(curve):
    data = drawn("skewed")
    other = curve_of(data.assign(d=7 - 1000 * data.d, y=5 * data.y + 3, x0=1e4 * data.x0), n_jobs=2)
    np.testing.assert_allclose(other.doses[::-1], 7 - 1000 * curve.doses)
    np.testing.assert_allclose(other.params[::-1], 5 * curve.params + 3, atol=1e-5)
    np.testing.assert_allclose(
        other.marginal_effect().bse[::-1], curve.marginal_effect().bse / 200, rtol=1e-4
    )


def test_sampling_weights_restore_the_population():
    data = samples.informatively_sampled(6000, np.random.default_rng(0))
    weighted, plain = (
        cb.wade("y ~ d | x1 + x2", data, weights=of).dose_response([-1, 1], **ONE_SPLIT)
        for of in ("w", None)
    )
    truth = np.array([-1, 1]) + 1 / 3
    assert largest_error(weighted, truth) < 3 < largest_error(plain, truth)


def test_copies_of_a_row_in_one_cluster_add_no_precision():
    data, options = drawn("index", 1000), {"bandwidth": 1.5, "learner": "linear", **ONE_SPLIT}
    copies = pd.concat([data] * 4)
    once = curve_of(data, [0], **options)
    clustered = cb.wade("y ~ d | .", copies, cluster=copies.index.to_numpy()).dose_response(
        [0], **options
    )
    assert clustered.bse.item() == pytest.approx(once.bse.item(), rel=0.15)


def test_job_corps_is_within_two_of_the_authors_errors(reference_data):
    curve = real_data.jobcorps().dose_response([160, 400, 1120, 1600], repeats=1)
    assert (
        (curve.params - [40.6, 47.4, 49.4, 42.8]).abs() < 2 * np.array([1.8, 1.5, 1.8, 1.8])
    ).all()


def test_the_chances_of_a_normal_dose_are_the_normal_ones():
    rng = np.random.default_rng(0)
    mean, sd = rng.normal(size=20_000) / 2, rng.uniform(0.7, 1.3, 20_000)
    dose, edges = mean + sd * rng.normal(size=20_000), np.linspace(-2.5, 2.5, 20)
    fitted = cell_chances(np.searchsorted(edges, dose), dose, mean, sd**2, np.ones(20_000))
    truth = np.diff(stats.norm.cdf(np.r_[-np.inf, edges, np.inf], mean[:, None], sd[:, None]))
    assert np.abs(fitted - truth).sum(axis=1).mean() < 0.04


@pytest.mark.parametrize("sign", [1, -1])
def test_a_log_normal_dose_is_smoothed_on_about_its_logarithm(sign):
    z = np.random.default_rng(0).normal(size=5000)
    scaled = Support.of(sign * np.exp(z) + 10, "d").scale(sign * np.exp(z) + 10)
    assert sign * np.corrcoef(scaled, z)[0, 1] > 0.995


def test_doses_are_written_briefly_and_apart():
    assert written(np.array([0, 0.123456, 160, 25_000.4])) == ["0", "0.1235", "160", "25000"]
    assert written(np.array([1.00001, 1.00002])) == ["1.00001", "1.00002"]


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 0},
        {"bandwidth": "wide"},
        {"doses": [np.inf]},
        {"nuisance": {}},
        {"doses": [1e9]},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(cb.ContbalError, match=r"bandwidth|doses"):
        curve_of(drawn("index", 300), learner="linear", **options)


def test_it_is_plotted_and_saved_whole(curve, tmp_path):
    np.testing.assert_allclose(curve.plot().lines[0].get_ydata(), curve.params)
    for result in curve, curve.marginal_effect():
        result.save(tmp_path / "curve")
        loaded = cb.load(tmp_path / "curve")
        assert loaded.summary().as_html() == result.summary().as_html()
        pd.testing.assert_frame_equal(loaded.cov_params(), result.cov_params())


def test_one_absurd_dose_leaves_the_curve_alone():
    data, doses = drawn("index"), [-1, 0, 1]
    both = data, data.assign(d=data.d.mask(data.index == 0, 1e4))
    clean, spoiled = (curve_of(of, doses, bandwidth=1) for of in both)
    np.testing.assert_allclose(spoiled.params, clean.params, atol=clean.bse.min())
    np.testing.assert_allclose(spoiled.bse, clean.bse, rtol=0.25)
    # Bandwidths of 0.6 and 1.5 are nearly tied here, so a change of any row may tip the choice.
    chosen = curve_of(both[1], doses)
    assert (abs(chosen.params - clean.params) < chosen.bse).all()
    assert (chosen.bse < 1.5 * clean.bse).all()


def test_doses_that_heap_on_round_numbers_all_count():
    rng = np.random.default_rng(0)
    x, exact = rng.normal(size=4000), rng.uniform(-2, 2, 4000)
    d = np.where(x + rng.logistic(size=4000) > 0, np.clip(exact.round(), -1, 1), exact)
    curve = curve_of(pd.DataFrame({"y": d + x + rng.normal(size=4000), "d": d, "x": x}), [-1, 0.5])
    assert largest_error(curve, curve.doses) < 3
    assert largest_error(curve.marginal_effect(), 1) < 3
    assert curve.marginal_effect().params.notna().all()


def test_people_who_are_always_at_a_mass_point_get_no_wild_correction():
    data = curve_designs.DESIGNS["mass at zero"].draw(2000, generator("mass at zero", 2000, 34))
    assert curve_of(data, rng=34).bse.max() < 0.2
