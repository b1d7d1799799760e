"""A shape that only the second stage finds is not taken for noise."""

import numpy as np
import pytest

import contbal as cb
from contbal import refining
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def fitted(spread=0.0, n=1500):
    """The dose bends the outcome, and a product of three controls confounds them."""
    rng = np.random.default_rng(0)
    x, (v, noise) = rng.uniform(-1.7, 1.7, (n, 4)), rng.normal(size=(2, n))
    shape = x[:, :3].prod(axis=1)
    dose = 0.3 * shape + v
    outcome = 0.25 * dose**2 + shape + np.exp(spread * x[:, 3]) * noise
    return cb.WADE(outcome, dose, x).fit(**ONE_SPLIT)


def test_constant_noise_passes_the_noise_test(monkeypatch):
    assert fitted().noise_test()["pvalue"].min() > 0.01
    monkeypatch.setattr(refining, "noise_left", lambda stage, r, *_: r)
    assert fitted().noise_test().loc["controls", "pvalue"] < 1e-4


def test_unequal_noise_is_still_found():
    found = fitted(spread=0.2).noise_test().loc["controls"]
    assert found["pvalue"] < 1e-4
    assert found["strongest"] == "x4"
