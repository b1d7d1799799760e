"""What must not change an estimate, and what must move it exactly."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor

import contbal as cb
from tests.samples import ESTIMANDS, confounded

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def continuous():
    return confounded(600)


def binary_dose():
    return confounded(600).assign(d=lambda data: 1.0 * (data.d > 0.4))


def binary_outcome():
    return confounded(600).assign(y=lambda data: 1.0 * (data.y > 1))


def discrete_and_skewed():
    data = confounded(600)
    return data.assign(d=data.d.round(), x1=np.exp(2 * data.x1), x2=data.x2.round(), x3=data.x3 > 0)


def wide():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(100, 130))).add_prefix("z")
    return confounded(100).join(noise)


SAMPLES = [continuous, binary_dose, binary_outcome, discrete_and_skewed, wide]


def fit_all(data, **options):
    options = {"repeats": 1, "folds": 3, "n_jobs": 1} | options
    fits = cb.wade("y ~ d | .", data).compare(ESTIMANDS, **options)
    assert list(fits) == ESTIMANDS
    return fits


@cache
def plain_fits(make):
    return fit_all(make())


@pytest.mark.parametrize("make", SAMPLES)
def test_adding_a_multiple_of_the_dose_to_the_outcome_moves_each_estimate_by_it(make):
    data = make()
    before, after = plain_fits(make), fit_all(data.assign(y=data.y - 7.5 * data.d))
    np.testing.assert_allclose(after.params, before.params - 7.5, atol=1e-6)
    np.testing.assert_allclose(after.bse, before.bse, rtol=1e-5)


scales = st.sampled_from([1e-9, -1e-3, -1.0, 2.54, 1e12])


@pytest.mark.parametrize("make", SAMPLES)
@settings(max_examples=2)
@given(of_y=scales, of_d=scales, of_x=scales, shift=st.sampled_from([-40.0, 0.5, 1000.0]))
def test_changing_units_changes_nothing_but_the_units(make, of_y, of_d, of_x, shift):
    data = make()
    units = {"y": of_y, "d": of_d, "x1": of_x, "x2": of_d, "x3": of_y}
    before = plain_fits(make)
    after = fit_all(data.assign(**{k: (data[k] + shift) * unit for k, unit in units.items()}))
    np.testing.assert_allclose(after.params * of_d / of_y, before.params, atol=1e-6)
    np.testing.assert_allclose(after.bse * abs(of_d / of_y), before.bse, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_a_slope_that_varies_is_found_whatever_the_doses_unit(unit):
    x1, x2, x3, v, noise = np.random.default_rng(0).normal(size=(5, 800))
    y = (x1 + v) * (x2 * x3 + (x1 > 0)) + np.exp(x2 / 2) * noise
    before, after = (
        cb.WADE(y, of * (x1 + v), np.c_[x1, x2, x3]).fit("general", repeats=1) for of in (1, unit)
    )
    assert unit * after.params.item() == pytest.approx(before.params.item(), rel=1e-5)
    assert unit * after.bse.item() == pytest.approx(before.bse.item(), rel=1e-5)


FOREST = RandomForestRegressor(5, min_samples_leaf=20)


@pytest.mark.usefixtures("first_stage_only")
@pytest.mark.parametrize("learner", ["auto", "linear", "lightgbm", FOREST])
def test_a_rows_outcome_never_reaches_its_own_nuisances(learner):
    data = confounded(300)
    changed = data.copy()
    changed.loc[17, "y"] += 2.5
    before, after = fit_all(data, learner=learner), fit_all(changed, learner=learner)
    for estimand in ESTIMANDS:
        old, new = before[estimand].predictions(), after[estimand].predictions()
        same_fold = old.fold == old.fold[17]
        pd.testing.assert_frame_equal(old[same_fold], new[same_fold], check_exact=True)
        assert (old.outcome_mean != new.outcome_mean)[~same_fold].any()


@pytest.mark.usefixtures("first_stage_only")
def test_no_outcome_of_a_cluster_reaches_that_clusters_nuisances():
    data, ids = confounded(400), np.arange(400) % 40
    old, new = (
        cb.wade("y ~ d | .", frame, cluster=ids).fit("general", repeats=1).predictions()
        for frame in (data, data.assign(y=data.y + (ids == 3)))
    )
    pd.testing.assert_frame_equal(old[ids == 3], new[ids == 3], check_exact=True)
    assert old.fold.groupby(ids).nunique().max() == 1


@pytest.mark.parametrize("learner", ["auto", "lightgbm", FOREST])
def test_the_seed_alone_decides_the_numbers(learner):
    data = confounded(300)
    one, two = (fit_all(data, learner=learner, n_jobs=jobs, rng=4) for jobs in (1, 2))
    pd.testing.assert_series_equal(one.params, two.params, check_exact=True)
    pd.testing.assert_series_equal(one.bse, two.bse, check_exact=True)
    assert (fit_all(data, learner=learner, rng=5).params != one.params).all()


def test_the_seed_shown_for_a_generator_gives_the_fit_again():
    model = cb.wade("y ~ d | .", confounded(200))
    fit = model.fit(learner="linear", rng=np.random.default_rng(3))
    seed = fit._fit.settings.seed
    assert model.fit(learner="linear", rng=seed).params["d"] == fit.params["d"]


def test_a_comparison_holds_the_same_numbers_as_separate_fits():
    data = confounded(300)
    fits = fit_all(data)
    for estimand in ESTIMANDS:
        alone = cb.wade("y ~ d | .", data).fit(estimand, repeats=1, folds=3)
        assert alone.params["d"] == fits.params[estimand]


def test_the_scale_of_sampling_weights_does_not_matter():
    data, weights = confounded(400), np.linspace(1, 5, 400)
    one, two = (
        cb.wade("y ~ d | .", data, weights=weights * scale).compare(ESTIMANDS, repeats=1)
        for scale in (1, 1e6)
    )
    np.testing.assert_allclose(one.params, two.params, atol=1e-6)
    np.testing.assert_allclose(one.bse, two.bse, rtol=1e-5)


def test_nothing_that_a_result_hands_out_can_change_it():
    fit = cb.wade("y ~ d | .", confounded(200)).fit(learner="linear", repeats=1)
    before = fit.params["d"], fit.cov_params().iloc[0, 0], fit.predictions().iloc[0, 0]
    params, cov, predictions = fit.params, fit.cov_params(), fit.predictions()
    params.iloc[0] = cov.iloc[0, 0] = predictions.iloc[0, 0] = 99.0
    assert (fit.params["d"], fit.cov_params().iloc[0, 0], fit.predictions().iloc[0, 0]) == before
    with pytest.raises(AttributeError):
        fit.estimand = "general"
