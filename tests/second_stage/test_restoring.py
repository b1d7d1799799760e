"""Heavy rows keep their weight through the second stage."""

import numpy as np
import pytest

import contbal as cb
from contbal.clusters import Clusters
from contbal.learners.basis import Constant, evaluate
from contbal.learners.projection import project
from contbal.learners.surfaces import Axis, Surface
from contbal.second_stage import arms, dose
from contbal.second_stage.restoring import factor_on_both
from tests.benchmarks.studies import ONE_SPLIT

N = 500


def projected(weights):
    """Return the factor, and the matrix that leaves the residuals of weighted values."""
    rng = np.random.default_rng(0)
    axes = tuple(map(Axis.of_values, rng.uniform(size=(2, N))))
    basis = {Constant(): 1, Surface(axes): 30}
    left = project(basis, rng.normal(size=(1, N)), weights, Clusters(N))
    q = np.linalg.qr((evaluate(basis, np.arange(N)) * np.sqrt(weights)).T)[0]
    return factor_on_both(left, weights, Clusters(N)), np.eye(N) - q @ q.T


def test_each_rows_slope_keeps_its_weight():
    """Row i's slope enters the residuals' product with its weight times Σ f_k² M_ki²."""
    weights = np.exp(1.3 * np.random.default_rng(1).normal(size=N))
    factor, maker = projected(weights)
    heaviest = np.argsort(weights)[-10:]
    usual, restored = (of @ maker[:, heaviest] ** 2 for of in (1 / maker.diagonal(), factor**2))
    assert usual.mean() < 0.85
    assert restored.mean() == pytest.approx(1, abs=0.05)


def test_with_equal_weights_the_factor_is_about_the_usual_one():
    factor, maker = projected(np.ones(N))
    np.testing.assert_allclose(factor, maker.diagonal() ** -0.5, rtol=0.05)


def drift(setting, n=3000):
    """Return how far the estimate lies from the weighted effect, toward the unweighted one."""
    rng = np.random.default_rng(0)
    x, size, d = rng.uniform(size=(n, 2)), rng.normal(size=n), rng.integers(3, size=n)
    weights, model, options = np.exp(size), cb.WADE, {}
    if setting == "arms":
        model = cb.Overlap
    else:
        d = 2 * rng.integers(2, size=n)
        options = {"clusters": {"cluster": np.arange(n) % 100}}.get(setting, {})
    fit = model(size * (d - 1), d, x, weights=weights, **options).fit(**ONE_SPLIT)
    estimate = fit.params.iloc[1] / 2 if setting == "arms" else fit.params.item()
    return 1 - estimate / np.average(size, weights=weights * (d != 1))


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
@pytest.mark.parametrize("setting", ["rows", "clusters", "arms"])
def test_the_estimate_stays_with_the_heavy_rows_beside_many_functions(
    monkeypatch, force_basis, setting
):
    force_basis(lambda _: 200)
    left = drift(setting)
    monkeypatch.setattr(dose, "factor_on_both", lambda *_: None)
    monkeypatch.setattr(arms, "factor_on_one", lambda _: 1.0)
    assert abs(left) < 0.07
    assert drift(setting) > 2 * abs(left)
