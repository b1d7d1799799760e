"""Residuals that are enlarged for the standard error's sake do not pass for the noise."""

import numpy as np
import pytest

import contbal as cb
from contbal.diagnostics.learners import within_r2
from tests.benchmarks.studies import ONE_SPLIT

N = 1500
pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


@pytest.fixture(autouse=True)
def many_functions(force_basis):
    """Take a large basis beside three controls, and a small one beside two."""
    force_basis(lambda stage: 450 if stage.sample.controls.shape[1] == 3 else 10)


def draw():
    rng = np.random.default_rng(0)
    return rng.uniform(size=(N, 3)), *rng.normal(size=(2, N))


@pytest.mark.parametrize("estimand", ["homoskedastic", "within"])
@pytest.mark.parametrize("cluster", [None, np.arange(N) // 10], ids=["rows", "clusters"])
def test_the_bias_bound_has_the_scale_of_the_true_residuals(estimand, cluster):
    """Both residuals have a variance of one, so σ²ν² is one too, and each bound lies ½ away."""
    x, v, noise = draw()
    fit = cb.WADE(v + noise, v, x, cluster=cluster).fit(estimand, **ONE_SPLIT)
    bounds = fit.sensitivity(cf_y=0.25, cf_d=0.5).bounds
    assert (bounds["upper"] - bounds["lower"]).item() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("model", [cb.WADE, cb.Overlap])
def test_a_benchmark_has_its_own_strength_whatever_the_size_of_each_basis(model):
    x, v, noise = draw()
    dose = v if model is cb.WADE else np.digitize(v, [-0.4, 0.4])
    fit = model(dose + 2 * x[:, 2] + noise, dose, x).fit(**ONE_SPLIT)
    gains = fit.sensitivity(benchmark="x3", n_jobs=1).benchmarks()
    np.testing.assert_allclose(gains["cf_y"], 2**2 / 12, atol=0.08)


def test_a_panel_of_pure_noise_has_no_within_r2_and_no_poor_learner():
    x, v, noise = draw()
    fit = cb.WADE(noise, v, x, absorb=np.arange(N) // 5).fit(**ONE_SPLIT)
    assert fit._fit.nuisances[0].inflation.outcome > 1.3
    assert abs(within_r2(fit._fit)) < 0.08
    assert not any("worse than a constant" in note for note in fit.notes)


@pytest.mark.parametrize("estimand", ["homoskedastic", "general", "within"])
def test_the_means_are_judged_by_residuals_of_their_true_size(estimand):
    """The dose's residual has a variance of one, and the outcome's one of two."""
    x, v, noise = draw()
    fit = cb.WADE(v + noise, v, x, cluster=np.arange(N) // 10).fit(estimand, **ONE_SPLIT)
    assert fit._fit.nuisances[0].inflation.outcome > 1.3
    rmse = fit.nuisance_fit()["rmse"]
    assert rmse["treatment_mean"] == pytest.approx(1, abs=0.06)
    assert rmse["outcome_mean"] == pytest.approx(np.sqrt(2), abs=0.08)


def test_the_arms_means_are_judged_by_residuals_of_their_true_size():
    x, v, noise = draw()
    arm = np.digitize(v, [-0.4, 0.4])
    fit = cb.Overlap(arm + noise, arm, x, cluster=np.arange(N) // 10).fit(**ONE_SPLIT)
    assert fit._fit.nuisances[0].inflation.response > 1.3
    np.testing.assert_allclose(fit.nuisance_fit()["rmse"].filter(like="response"), 1, atol=0.12)


@pytest.mark.parametrize("estimand", ["covariate", "general"])
@pytest.mark.parametrize("varying", [0, 4], ids=["one effect", "a refitted response"])
def test_the_fitted_noise_has_its_true_size(estimand, varying):
    """A varying effect has the response refitted, and its residuals are then not enlarged."""
    x, v, noise = draw()
    model = cb.WADE((1 + varying * x[:, 0]) * v + noise, v, x, cluster=np.arange(N) // 10)
    fit = model.fit(estimand, **ONE_SPLIT)
    inflation = fit._fit.nuisances[0].inflation
    assert inflation.outcome > 1.3
    assert inflation.response == (1 if varying else inflation.outcome)
    assert fit.nuisance_fit()["rmse"]["response"] == pytest.approx(1, abs=0.08)
    means = fit.fitted_variance().mean()
    np.testing.assert_allclose(means[["variance", "squared_residual"]], 1, atol=0.2)
    assert fit.bias_bound(1.0)["gap_in_sd"].iloc[-1] == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("varying", [0, 4], ids=["one effect", "refitted means"])
def test_the_arms_bias_bound_has_the_scale_of_the_true_residuals(varying):
    """With three equal arms σ²ν² is 3 + 3, so each bound lies √6 / 2 away."""
    x, v, noise = draw()
    arm = np.digitize(v, [-0.43, 0.43])
    model = cb.Overlap((1 + varying * x[:, 0]) * arm + noise, arm, x, cluster=np.arange(N) // 10)
    bounds = model.fit("general", **ONE_SPLIT).sensitivity(cf_y=0.25, cf_d=0.5).bounds
    np.testing.assert_allclose(bounds["upper"] - bounds["lower"], np.sqrt(6), rtol=0.12)
