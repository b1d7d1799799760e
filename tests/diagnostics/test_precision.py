import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import contbal as cb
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


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_the_noise_bound_and_the_gain_match_quadrature(estimand):
    # "covariate" assumes that the noise is free of the dose.
    number, by_dose = (2, 0) if estimand == "covariate" else (3, 20)
    *_, d, mass, variance = paper_grid(10, by_dose)
    bound = (mass * true_weight(estimand, d, mass, variance) ** 2 * variance).sum(axis=1).mean()
    fit, design = oracle(number, 12_000, estimand), cb.simulate.design(number)
    row = fit.efficiency().iloc[0]
    assert row["noise"] + row["rest"] == pytest.approx(fit.bse["d"] ** 2)
    assert 12_000 * row["noise"] == pytest.approx(bound, rel=0.1)
    gain = (design.oracle_sd("homoskedastic", 1) / design.oracle_sd(estimand, 1)) ** 2
    assert row["equivalent_rows"] / 12_000 == pytest.approx(gain, rel=0.1)


def test_a_comparison_measures_gains_against_its_homoskedastic_fit(fits):
    table = fits.efficiency()
    np.testing.assert_allclose(table["variance"], fits.bse**2)
    expected = fits.nobs * (fits.bse["homoskedastic"] / fits.bse) ** 2
    np.testing.assert_allclose(table["equivalent_rows"], expected)
    pd.testing.assert_frame_equal(fits["within"].efficiency(), table.loc[["within"]])


def test_the_error_of_a_difference_is_that_of_a_stacked_regression():
    data = draw(2, 600).assign(town=np.arange(600) % 70, w=1 + np.arange(600) % 4)
    true = truth(2, 600, "within")
    model = cb.wade(FORMULA, data, cluster="town", weights="w")
    row = model.compare(["homoskedastic", "within"], nuisance=true).differences().iloc[0]
    v, u = data.d - true.treatment_mean, data.y - true.outcome_mean
    pseudo = true.slope + v * (u - true.slope * v) / true.treatment_variance
    x = np.block([[v.to_numpy()[:, None], np.zeros((600, 1))], [np.ones((600, 2))]])
    stacked = sm.WLS(np.append(u, pseudo), x, np.tile(data.w, 2)).fit(
        cov_type="cluster", cov_kwds={"groups": np.tile(data.town, 2), "use_correction": False}
    )
    assert row["difference"] == pytest.approx(stacked.params[1])
    assert row["std_error"] == pytest.approx(stacked.bse[1] * np.sqrt(70 / 69))


def test_differences_over_repeats_add_up_and_beat_independent_errors(fits):
    table = fits.differences()
    assert len(table) == 10
    for pair, row in table.iterrows():
        later, earlier = pair.split(" - ")
        assert row["difference"] == pytest.approx(fits.params[later] - fits.params[earlier])
        assert row["std_error"] < np.hypot(fits.bse[later], fits.bse[earlier])


def test_a_difference_needs_two_estimands(model):
    with pytest.raises(cb.OptionError, match="at least 2"):
        model.compare(["homoskedastic"], learner="linear", repeats=1).differences()


@pytest.mark.parametrize("estimand", ["homoskedastic", "covariate-robust", "general", "within"])
def test_the_bias_bound_is_the_bias_of_the_worst_confounding(estimand):
    *_, d, mass, variance = paper_grid(10, 20)
    alpha = true_weight(estimand, d, mass, variance)
    worst = 0.1 * variance * np.sign(alpha)
    bias = oracle(3, 12_000, estimand).bias_bound(0.1).loc["c = 0.1", "bias"]
    assert bias == pytest.approx((mass * alpha * worst).sum(axis=1).mean(), rel=0.05)


def test_a_curved_response_does_not_count_as_noise_in_the_bias_bound():
    d, x, noise = np.random.default_rng(0).normal(size=(3, 2000))
    fit = cb.WADE(d + 2 * np.abs(d) + noise, d, x).fit(repeats=1)
    # With unit noise the bound is E|D|. Residuals from a line would give 3.2 times as much.
    assert fit.bias_bound(1).loc["c = 1", "bias"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_conclusion_flips_at_the_reported_c(sign):
    data = draw(1, 600)
    fit = quietly(
        cb.wade(FORMULA, data.assign(y=sign * data.y)).fit, "general", learner="linear", repeats=3
    )
    table, near = fit.bias_bound(alpha=0.1), "lower" if sign > 0 else "upper"
    np.testing.assert_allclose(table.iloc[0][["ci_lower", "ci_upper"]], fit.conf_int(0.1).iloc[0])
    _, interval, estimate = table["c"]
    assert 0 < interval < estimate
    for c, column in [(interval, f"ci_{near}"), (estimate, near)]:
        around = fit.bias_bound([0.99 * c, 1.01 * c], alpha=0.1)[column].iloc[3:]
        assert list(np.sign(around)) == [sign, -sign]


def test_an_insignificant_estimate_flips_at_zero():
    data = draw(1, 600)
    fit = cb.wade(FORMULA, data.assign(y=data.x4[::-1].to_numpy())).fit(learner="linear", repeats=1)
    assert fit.bias_bound(alpha=1e-6).loc["interval reaches zero", "c"] == 0


@pytest.mark.parametrize("c", [-1, np.nan, "12", [[1, 2]], [1, "a"], object()])
def test_c_must_be_a_number_of_zero_or_more(c):
    with pytest.raises(cb.OptionError, match="zero or more"):
        oracle(3, 600, "general").bias_bound(c)
