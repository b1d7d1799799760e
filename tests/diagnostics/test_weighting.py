import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.weightstats import DescrStatsW

import contbal as cb
from contbal.diagnostics.weighting import dose_weights, normalize
from tests.diagnostics.common import (
    ESTIMANDS,
    FORMULA,
    draw,
    oracle,
    paper_grid,
    quietly,
    true_weight,
    truth,
)


def integral(table):
    return table["weight"].to_numpy()[:-1] @ np.diff(table.index)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_dose_weights_match_quadrature(estimand):
    *_, d, mass, variance = paper_grid(10, 20)
    true = -np.cumsum((mass * true_weight(estimand, d, mass, variance)).mean(axis=0))
    found = oracle(3, 12_000, estimand).dose_weights()["weight"].asof(d + 0.5 / len(d)).fillna(0)
    assert np.abs(found - true).max() < 0.04 * true.max()


def test_a_mass_at_zero_puts_flat_weight_across_the_gap():
    design = cb.simulate.design("spike")
    data = design.draw(20_000)
    fit = cb.wade("y ~ d | .", data).fit(nuisance=design.nuisance(data, "homoskedastic"))
    table = fit.dose_weights()
    x1, x2 = np.meshgrid(*[np.linspace(-0.995, 0.995, 200)] * 2)
    p, mean = 0.5 + 0.35 * np.sin(np.pi * x1), np.exp(0.5 * x2 + 0.125)
    first, second = p * (1 + mean), p * (1 + 2 * mean + np.exp(x2 + 0.5))
    assert (table.index[0], table.index[1] > 1) == (0, True)
    expected = ((1 - p) * first).mean() / (second - first**2).mean()
    assert table["weight"].iloc[0] == pytest.approx(expected, rel=0.02)
    assert table["sample_share"].iloc[0] == pytest.approx((data["d"] == 0).mean())


@given(st.integers(0, 10_000), st.integers(2, 30))
def test_dose_weights_average_the_slopes_of_any_response(seed, values):
    rng = np.random.default_rng(seed)
    dose, weights = np.append(rng.integers(values, size=40), [0, 1]) ** 2.0, rng.uniform(1, 5, 42)
    alpha = normalize(dose + rng.normal(size=42), dose, weights)
    found = dose_weights(alpha, dose, weights)
    assert found.cumulative[-1] == pytest.approx(1)
    by_slopes = found.weight[:-1] @ np.diff(np.sin(found.doses))
    assert by_slopes == pytest.approx(np.average(alpha * np.sin(dose), weights=weights))


def test_each_group_has_the_curve_of_its_own_rows():
    data, nuisance = draw(3, 600), truth(3, 600, "general")
    table = oracle(3, 600, "general").dose_weights("x1 > 0.5")
    high = data["x1"] > 0.5
    alone = cb.wade(FORMULA, data[high]).fit("general", nuisance=nuisance[high])
    pd.testing.assert_frame_equal(table.loc["True"], alone.dose_weights())
    assert integral(table.loc["False"]) == pytest.approx(1)


def test_groups_must_come_from_the_controls():
    fit = oracle(3, 600, "general")
    for by, message in [("d > 0.5", "treatment"), ("y > 1", "outcome"), ("x1", "600 values")]:
        with pytest.raises(cb.OptionError, match=message):
            fit.dose_weights(by)
    with pytest.warns(cb.DataWarning, match="not among the controls"):
        fit.dose_weights("odd", data=draw(3, 600).assign(odd=np.arange(600) % 2))
    with pytest.warns(cb.DataWarning, match="left out"):
        assert len(fit.dose_weights("x1 == x1.max()")) == 599


def test_balance_is_a_weighted_correlation(fits, survey):
    used, fit = survey.dropna(), fits["covariate"]
    columns = np.column_stack([used["x1"], used["$dose_$"], fit.row_weights()["balancing"]])
    expected = DescrStatsW(columns, used["w"]).corrcoef[0, 1:]
    np.testing.assert_allclose(fit.balance().loc["x1", ["before", "after"]], expected)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_true_weights_remove_the_association_with_the_controls(estimand):
    table = oracle(3, 12_000, estimand).balance()
    assert table.loc["x1", "before"] > 0.1
    assert (table["after"].abs() < 3 * table["std_error"]).all()
    # Nothing depends on x3 or x4, so theirs is the textbook error of a zero correlation.
    np.testing.assert_allclose(table.loc[["x3", "x4"], "std_error"], 12_000**-0.5, rtol=0.05)


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_sampling_weights_act_as_copies_and_copies_in_a_cluster_add_nothing(estimand):
    data = draw(3, 300).assign(w=1 + np.arange(300) % 3, id=np.arange(300))
    nuisance, copies = truth(3, 300, estimand), np.repeat(np.arange(300), data["w"])
    weighted = quietly(
        cb.wade(FORMULA, data, weights="w", cluster="id").fit, estimand, nuisance=nuisance
    )
    copied = quietly(
        cb.wade(FORMULA, data.iloc[copies].reset_index(), cluster="id").fit,
        estimand,
        nuisance=nuisance.iloc[copies].reset_index(drop=True),
    )
    for name in ("dose_weights", "balance", "weight_shares"):
        pd.testing.assert_frame_equal(getattr(weighted, name)(), getattr(copied, name)())
    pd.testing.assert_frame_equal(
        *(fit.most_influential(clusters=True).drop(columns="rows") for fit in (weighted, copied))
    )
    if "response" in nuisance:
        pd.testing.assert_frame_equal(weighted.bias_bound(0.1), copied.bias_bound(0.1))
        assert weighted.efficiency()["noise"].item() == pytest.approx(
            copied.efficiency()["noise"].item()
        )
