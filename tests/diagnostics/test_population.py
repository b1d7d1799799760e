import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import contbal as cb
from contbal.datasets import load_lottery
from contbal.diagnostics.population import top_share
from contbal.diagnostics.regressions import fit_remaining
from contbal.nuisance import descriptive
from contbal.weighted import effective_size
from tests.diagnostics.common import (
    ESTIMANDS,
    FORMULA,
    draw,
    oracle,
    paper_grid,
    quietly,
    true_weight,
)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_target_population_matches_quadrature(estimand):
    x1, _, d, mass, variance = paper_grid(10, 20)
    alpha = true_weight(estimand, d, mass, variance)
    g = (mass * alpha * d).sum(axis=1)
    table = oracle(3, 12_000, estimand).target_population()
    assert table.loc["x1", "target"] == pytest.approx(g @ x1[:, 0] / g.sum(), abs=0.02)
    size = table.loc["effective sample size", "target"] / 12_000
    assert size == pytest.approx(g.mean() ** 2 / (g**2).mean(), abs=0.05)
    omega = 1 / variance if estimand == "general" else 1.0
    v = d - (mass * omega * d).sum(axis=1, keepdims=True) / (mass * omega).sum(1, keepdims=True)
    tilt = mass if estimand == "within" else mass * alpha * v
    implied = (tilt * variance).sum() / tilt.sum()
    assert table.loc["outcome variance", "target"] == pytest.approx(implied, rel=0.06)


def test_means_and_shifts_are_under_the_sampling_weights(fits, survey):
    used, fit = survey.dropna(), fits["general"]
    g = fit.row_weights()["stratum"]
    sample, target = (np.average(used["x1"], weights=used["w"] * tilt) for tilt in (1, g))
    sd = np.sqrt(np.cov(used["x1"], aweights=used["w"], ddof=0))
    expected = [sample, target, (target - sample) / sd]
    np.testing.assert_allclose(fit.target_population().loc["x1"], expected)


def test_within_has_the_sample_as_its_target(fits):
    table = fits.target_population()
    np.testing.assert_allclose(table["within"], table["sample"])
    assert table.loc["top decile's share", "sample"] == pytest.approx(0.1)


def test_a_comparison_shows_each_fits_own_population(fits):
    table, shifts = fits.target_population(), fits.target_population(standardize=True)
    for name, fit in fits.items():
        own = fit.target_population()
        np.testing.assert_allclose(table[name].iloc[:-1], own["target"].iloc[:-1])
        np.testing.assert_allclose(shifts[name], own["shift"].iloc[:-3])


def test_any_column_or_expression_can_be_described(fits):
    cut = 0.5  # noqa: F841  The formula reads it.
    table = fits["covariate"].target_population(["region", "I(1.0 * (x1 > cut))"])
    assert table["target"].iloc[:2].sum() == pytest.approx(1)
    assert table["shift"].iloc[2] < 0


def test_a_variable_with_gaps_is_described_by_the_rows_that_have_it(fits, survey):
    data = survey.assign(extra=survey["x4"].where(survey["x1"] > 0.5))
    with pytest.warns(cb.DataWarning, match="no value of 'extra'"):
        table = fits["within"].target_population("extra", data=data)
    seen = data.dropna()
    assert table.loc["extra", "target"] == pytest.approx(np.average(seen.extra, weights=seen.w))


@given(st.lists(st.tuples(st.floats(0.01, 100), st.integers(1, 4)), min_size=1, max_size=20))
def test_a_weight_counts_as_that_many_copies_in_the_top_decile(rows):
    tilt, copies = (np.array(column) for column in zip(*rows, strict=True))
    repeated = np.sort(np.repeat(tilt, 10 * copies))
    assert top_share(tilt, copies) == pytest.approx(
        repeated[-copies.sum() :].sum() / repeated.sum()
    )
    assert 1 - 1e-9 <= effective_size(tilt) <= len(tilt) + 1e-9


@pytest.fixture
def regressions(monkeypatch):
    calls, crossfit = [], descriptive.crossfit

    def counted(fit, plan, splits, **options):
        calls.append((plan, splits))
        return crossfit(fit, plan, splits, **options)

    monkeypatch.setattr(descriptive, "crossfit", counted)
    return calls


def test_later_fits_are_lazy_shared_and_keep_clusters_whole(regressions):
    data = draw(2, 200).assign(town=np.arange(200) % 40)
    model = cb.wade(FORMULA, data, cluster="town")
    fits = quietly(model.compare, ["homoskedastic", "covariate"], learner="linear", repeats=4)
    assert not regressions
    fits.target_population(), fits.target_population("x1")
    # One V for both estimands, and one σ²(D, X).
    assert len(regressions) == 2
    for _, (split,) in regressions:
        assert pd.Series(split.labels).groupby(data["town"]).nunique().max() == 1


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_a_completed_result_never_refits(fits, estimand, regressions):
    fit_remaining(fits[estimand]._fit)
    copy = pickle.loads(pickle.dumps(fits[estimand]))
    regressions.clear()
    for name in (
        *("target_population", "dose_weights", "balance", "row_weights", "most_influential"),
        *("weight_shares", "fitted_variance", "efficiency", "noise_test", "bias_bound"),
    ):
        pd.testing.assert_frame_equal(getattr(copy, name)(), getattr(fits[estimand], name)())
    assert not regressions


def test_later_fits_are_reproducible_and_free_of_units():
    data = draw(3, 300)
    first, second = (
        quietly(cb.wade(FORMULA, rows).fit, "general", learner="linear", repeats=1)
        for rows in (data, data.assign(y=1000 * data.y + 5, d=data.d / 100 - 3))
    )
    pd.testing.assert_series_equal(*(f.target_population()["shift"] for f in (first, second)))
    pd.testing.assert_frame_equal(first.noise_test(), second.noise_test())


def test_precision_weights_favour_older_lottery_winners_who_earned_less(reference_data):
    model = cb.wade("earn ~ prize | .", load_lottery())
    fits = quietly(model.compare, ["homoskedastic", "covariate-robust"], repeats=2)
    table = fits.target_population()
    assert table.loc["male", "sample"] == pytest.approx(0.58, abs=0.005)
    assert table.loc["male", "homoskedastic"] > 0.65
    assert table.loc["age"].is_monotonic_increasing
    assert table.loc[["earn_m1", "outcome variance"]].idxmin(axis=1).eq("covariate-robust").all()
