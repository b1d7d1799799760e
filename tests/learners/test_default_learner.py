"""Small, seeded versions of the accuracy benchmark."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def test_intervals_cover_on_the_papers_general_design():
    estimands = ["homoskedastic", "covariate-robust", "general", "within"]
    table = cb.simulate.run(3, n=500, draws=60, estimands=estimands, n_jobs=1).table()
    # With true coverage of .95, fewer than 52 of 60 happens once in 350 times.
    assert (table.coverage >= 52 / 60).all()
    assert (table.sd < 1.2 * table.oracle_sd).all()


@pytest.mark.parametrize(
    ("name", "estimand"),
    [
        ("thresholds", "homoskedastic"),
        ("many", "homoskedastic"),
        ("spike", "within"),
        ("hines", "covariate-robust"),
    ],
)
def test_on_harder_designs_the_estimate_stays_near_the_oracles(name, estimand):
    draws = cb.simulate.run(name, n=2000, draws=8, estimands=[estimand], n_jobs=1).draws
    assert abs(((draws.estimate - draws.oracle) / draws.std_error).mean()) < 0.45


def gap_to_oracle(x, dose_mean, outcome_mean, rng):
    """The distance, in standard errors, from the estimate that knows both means."""
    v, noise = rng.normal(size=(2, len(x)))
    fit = cb.WADE(dose_mean + v + outcome_mean + noise, dose_mean + v, x).fit(repeats=1)
    return (fit.params["d"] - 1 - v @ noise / (v @ v)) / fit.bse["d"]


def skewed(rng):
    x = np.exp(1.3 * rng.normal(size=(2000, 3)))
    return x, np.log(x[:, 0]) + 0.3 * x[:, 1], np.log(x[:, 0]) + 0.3 * x[:, 1] + np.sqrt(x[:, 2])


def dummies(rng):
    level = rng.integers(40, size=2000)
    return np.eye(40)[level], np.sin(7.0 * level), np.sin(7.0 * level)


def collinear(rng):
    a, b, jitter = rng.normal(size=(3, 2000))
    return np.c_[a, b, a + b, a + 1e-7 * jitter], a + np.tanh(b), a + np.sin(b)


def more_controls_than_rows(rng):
    x = rng.normal(size=(200, 300))
    return x, x[:, 0] + x[:, 1], x[:, 0] + x[:, 1]


def three_way_threshold(rng):
    x = rng.uniform(-1, 1, (2000, 6))
    inside = 1.0 * ((x[:, 0] > -0.3) & (x[:, 1] > -0.2) & (x[:, 2] < 0.4))
    return x, 1.5 * inside + x[:, 3], 2 * inside + x[:, 3]


@pytest.mark.parametrize(
    "controls", [skewed, dummies, collinear, more_controls_than_rows, three_way_threshold]
)
def test_awkward_controls_leave_the_estimate_near_the_oracles(controls):
    rng = np.random.default_rng(0)
    assert abs(np.mean([gap_to_oracle(*controls(rng), rng) for _ in range(8)])) < 0.45


def test_the_fitted_variance_tracks_the_true_one():
    design = cb.simulate.design("general")
    data = design.draw(5000)
    fitted = cb.wade("y ~ d | .", data).fit("general", repeats=1).predictions().variance
    assert np.log(fitted / design.nuisance(data, "general").variance).abs().mean() < 0.12


def test_clustered_errors_are_as_wide_as_cluster_shocks_make_them():
    design = cb.simulate.Design(
        "clustered", samples.clustered, 1, formula="y ~ d | x1 + x2 + local", cluster="cluster"
    )
    table = cb.simulate.run(design, n=1000, draws=40, estimands="homoskedastic", n_jobs=1).table()
    assert table.coverage.item() >= 0.85
    # Both residuals have a variance of two, so independent rows would give an error of 1/√n.
    assert table.mean_se.item() > 1.5 / np.sqrt(1000)


def test_only_the_weighted_estimate_finds_the_populations_effect():
    data = samples.informatively_sampled(4000, np.random.default_rng(0))
    weighted = cb.wade("y ~ d | x1 + x2", data, weights="w").compare(samples.ESTIMANDS, repeats=1)
    unweighted = cb.wade("y ~ d | x1 + x2", data).fit(repeats=1)
    assert ((weighted.params - 1).abs() < 3 * weighted.bse).all()
    assert unweighted.params["d"] - 1 > 10 * unweighted.bse["d"]


def test_without_controls_the_estimate_is_the_regression_slope():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": rng.normal(size=2000)})
    data["y"] = 2 * data.d + rng.normal(size=2000)
    fits = cb.wade("y ~ d | 1", data).compare(samples.ESTIMANDS, repeats=1)
    np.testing.assert_allclose(fits.params, np.polyfit(data.d, data.y, 1)[0], atol=0.01)
