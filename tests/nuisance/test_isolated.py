"""Rows with a far control get no weight from the default learner, and the summary says so."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import contbal as cb
from contbal.nuisance.isolated import by_controls
from tests.benchmarks.studies import with_warnings
from tests.tables import assert_same, everything

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

N, FAR = 600, [7, 100, 333]


@pytest.fixture
def data():
    """Three rows have an income that is far out: one by a slip of the pen, and two in truth."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N, 2)), columns=["age", "income"])
    data.loc[FAR[1:], "income"] = 400, -90
    data["d"] = 0.5 * data.age + 0.7 * data.income + rng.normal(size=N)
    data["y"] = (0.5 + 0.2 * data.age) * data.d + 0.7 * data.income + rng.normal(size=N)
    data.loc[FAR[0], "income"] = 1000
    data["arm"], data["high"] = pd.qcut(data.d, 3, labels=list("abc")), data.d > 0
    return data.assign(unit=np.arange(N) // 6, w=1.0 + np.arange(N) % 2, fold=np.arange(N) // 6 % 3)


def isolated_in(*controls, treatment=None, **options):
    y, d = np.random.default_rng(1).normal(size=(2, len(controls[0])))
    model = cb.WADE(y, d if treatment is None else treatment, np.transpose(controls), **options)
    found = by_controls(model._sample, [])
    return [] if found is None else np.flatnonzero(found.rows).tolist()


KINDS = pytest.mark.parametrize(
    ("entry", "treatment", "estimand", "options"),
    [
        (cb.wade, "d", "homoskedastic", {}),
        (cb.wade, "d", "general", {}),
        (cb.wade, "d", "covariate", {}),
        (cb.wade, "d", "within", {}),
        (cb.wade, "d", "adaptive", {}),
        (cb.wade, "d", "homoskedastic", {"cluster": "unit", "weights": "w"}),
        (cb.wade, "d", "homoskedastic", {"absorb": "unit"}),
        (cb.overlap, "high", "general", {}),
        (cb.overlap, "arm", "general", {}),
    ],
)


@KINDS
def test_a_fit_is_that_of_the_other_rows(data, entry, treatment, estimand, options):
    whole, rest = (
        entry(f"y ~ {treatment} | age + income", of, **options).fit(estimand, folds=of.fold)
        for of in (data, data.drop(FAR))
    )
    assert (whole.nobs, rest.nobs) == (N, N - 3)
    np.testing.assert_allclose(whole.params, rest.params, rtol=1e-6)
    np.testing.assert_allclose(whole.bse, rest.bse, rtol=1e-6)
    assert len(whole.notes) == len(rest.notes) + 1
    assert "3 rows have no weight, because of a value of 'income'" in whole.summary().as_text()
    assert "3 rows have no weight" in cb.table([whole]).as_latex()
    assert whole.row_weights().loc[FAR, ["balancing", "stratum"]].abs().max(axis=None) < 1e-6
    pd.testing.assert_frame_equal(whole.balance(), rest.balance(), rtol=1e-3, atol=1e-6)
    if treatment == "d":
        curves = [of.dose_weights().cumulative for of in (whole, rest)]
        np.testing.assert_allclose(curves[0][curves[1].index], curves[1], atol=1e-6)
    pd.testing.assert_frame_equal(whole.nuisance_fit(), rest.nuisance_fit(), atol=1e-6)
    if "absorb" not in options:
        np.testing.assert_allclose(*(of.target_population().iloc[:3, 1] for of in (whole, rest)))
        ours, theirs = (of.project("income") for of in (whole, rest))
        np.testing.assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)


@KINDS
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_every_method_works_and_survives_a_file(
    data, entry, treatment, estimand, options, tmp_path
):
    fit = entry(f"y ~ {treatment} | age + income", data, **options).fit(estimand, folds=data.fold)
    fit.save(tmp_path / "fit.contbal")
    assert_same(everything(fit), everything(cb.load(tmp_path / "fit.contbal")))


@pytest.mark.parametrize("estimand", ["homoskedastic", "within"])
def test_its_own_predictions_give_the_same_estimate(data, estimand):
    model = cb.wade("y ~ d | age + income", data)
    fit = model.fit(estimand, repeats=1)
    again = model.fit(estimand, nuisance=fit.predictions().drop(columns="fold"))
    assert again.params.item() == pytest.approx(fit.params.item())


def test_a_benchmark_measures_a_control_among_the_rows_that_have_weight(data):
    whole, rest = (
        cb.wade("y ~ d | age + income", of).fit(folds=of.fold).sensitivity(benchmark="income")
        for of in (data, data.drop(FAR))
    )
    shares = [of.benchmarks()[["cf_y", "cf_d"]] for of in (whole, rest)]
    pd.testing.assert_frame_equal(*shares)
    assert shares[0].max(axis=None) < 0.9


def test_a_curve_keeps_the_rows_and_says_that_it_extrapolates(data):
    with_far, without = (
        cb.wade("y ~ d | age + income", of).dose_response([0.0], repeats=1).summary().as_text()
        for of in (data, data.drop(FAR))
    )
    assert "3 rows have a value of 'income' far beyond" in with_far
    assert "far beyond" not in without


def test_a_group_of_isolated_rows_alone_is_refused_with_the_reason(data):
    fit = cb.wade("y ~ d | age + income", data).fit(repeats=1)
    with pytest.raises(cb.EstimationError, match="every row is isolated"):
        fit.by("income > 50")


def test_other_learners_keep_every_row(data):
    fit = cb.wade("y ~ d | age + income", data).fit(learner="linear", repeats=1)
    assert (fit.row_weights().loc[FAR, "balancing"] != 0).all()
    assert not any("no weight" in note for note in fit.notes)


def test_wealth_with_a_pareto_tail_leaves_the_estimate_near_the_oracle():
    gaps = []
    for rng in map(np.random.default_rng, range(6)):
        wealth, (v, noise) = 1 + rng.pareto(1.1, (2, 2000)), rng.normal(size=(2, 2000))
        mean = 0.6 * np.sqrt(wealth).sum(axis=0)
        fit = cb.WADE(mean + noise, mean + v, wealth.T).fit(repeats=1)
        gaps.append((fit.params.item() - v @ noise / (v @ v)) * np.sqrt(2000))
    assert np.abs(gaps).mean() < 0.6


SHAPES = {
    "product": lambda income, age: income * age,
    "square": lambda income, age: 0.1 * income**2,
    "exponential": lambda income, age: 0.2 * np.exp(1.5 * age),
    "reciprocal": lambda income, age: 0.7 / income,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_mean_that_soars_in_a_tail_leaves_the_estimate_near_the_oracle(shape):
    gaps, errors = [], []
    for rng in map(np.random.default_rng, range(6)):
        log_income, age, v, noise = rng.normal(size=(4, 2000))
        mean = SHAPES[shape](income := np.exp(log_income), age)
        fit = cb.WADE(mean + noise, mean + v, np.column_stack([income, age])).fit(repeats=1)
        gaps.append(fit.params.item() - v @ noise / (v @ v))
        errors.append(fit.bse.item())
    assert np.abs(gaps).mean() * np.sqrt(2000) < 0.6
    assert np.mean(errors) * np.sqrt(2000) < 1.1


def test_a_far_predicted_dose_gets_no_weight_or_else_a_warning():
    set_apart = 0
    for rng in map(np.random.default_rng, range(6)):
        x, v, noise = rng.normal(size=(3, 2000))
        x[0] = 4.5
        mean = 0.3 * np.exp(1.5 * x)
        fit, warned = with_warnings(cb.WADE(mean + noise, mean + v, x[:, None]).fit, repeats=1)
        assert warned or abs(fit.params.item() - v @ noise / (v @ v)) < 1.5 * fit.bse.item()
        if any("because of a value of the predicted 'd' far beyond" in of for of in fit.notes):
            apart = (fit.row_weights().stratum == 0).to_numpy()
            assert apart[0]
            assert x[apart].min() > 1.5
            set_apart += 1
    assert set_apart >= 3


def test_rows_nearly_always_keep_their_weight_where_the_dose_itself_is_noisy():
    set_apart = 0
    for rng in map(np.random.default_rng, range(20)):
        x, shock, noise = rng.normal(size=(3, 2000))
        fit = cb.WADE(x + shock + noise, np.exp(x + shock), x[:, None]).fit(repeats=1)
        set_apart += any("no weight" in note for note in fit.notes)
    assert set_apart <= 2


def test_ordinary_controls_isolate_no_row():
    rng, n = np.random.default_rng(0), 2000
    rare_count, rare_dummy = np.repeat([0, 1, 2, 3], [1980, 16, 3, 1]), np.arange(n) < 2
    top_coded = np.where(np.arange(n) < 40, 500, rng.normal(size=n))
    smooth = rng.normal(size=n), rng.exponential(size=n), rng.poisson(0.2, n)
    assert isolated_in(rare_count, rare_dummy, top_coded, *smooth) == []


def test_a_far_value_does_not_hide_a_nearer_one():
    x = np.random.default_rng(0).normal(size=2000)
    x[:4] = 1e15, 30, -30, -1e12
    assert isolated_in(x) == [0, 1, 2, 3]


def test_few_rows_are_isolated_however_many_controls_have_long_tails():
    x = np.random.default_rng(0).pareto(1, (30, 900))
    assert len(isolated_in(*x)) == 15


def test_rows_that_a_fit_needs_are_kept():
    x, rows = np.random.default_rng(0).normal(size=1000), np.arange(1000)
    x[:5] += 500
    assert isolated_in(x) == [0, 1, 2, 3, 4]
    assert isolated_in(x, treatment=1.0 * (rows < 20)) == []
    assert isolated_in(x, absorb=rows // 5) == []


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([-1e6, -1.0, 1e-6, 12.0]), st.floats(-100, 100))
def test_units_origin_and_order_do_not_matter(seed, scale, origin):
    x = np.random.default_rng(seed).standard_t(1.2, (2, 400))
    assert isolated_in(*x) == isolated_in(*(scale * (x[::-1] + origin)))


@pytest.mark.parametrize(("gap", "isolated"), [(0.98, []), (1.02, [0])])
def test_a_large_sample_has_the_same_bar_for_a_gap(gap, isolated):
    n = 50_000
    x = np.random.default_rng(0).uniform(size=n)
    x[0] = 1 + gap * n**0.25 / np.sqrt(12)
    assert isolated_in(x) == isolated
