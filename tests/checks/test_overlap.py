"""Noisy propensities shorten an interval, and other learners than the default are told so."""

import numpy as np
import pytest
from scipy.special import softmax

import contbal as cb
from tests.benchmarks.studies import ONE_SPLIT, with_warnings


def draw(arms, n, p, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    e = softmax(np.outer(0.4 * x[:, 0], np.arange(arms)), axis=1)
    arm = np.sum(rng.uniform(size=(n, 1)) > e.cumsum(axis=1), axis=1)
    return 0.5 * arm + x[:, 0] + rng.normal(size=n), arm, x


def complaints(fit, **options):
    said = with_warnings(fit, **ONE_SPLIT, **options)[1]
    return [of for of in said if "overconfident" in str(of)]


@pytest.mark.parametrize("estimand", ["homoskedastic", "general"])
def test_a_learner_that_overfits_the_arms_is_reported_and_the_remedy_works(estimand):
    model = cb.Overlap(*draw(3, 500, 50))
    (said,) = complaints(model.fit, estimand=estimand, learner="linear")
    assert isinstance(said, cb.OverlapWarning)
    assert not complaints(model.fit, estimand=estimand)


@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("n", [60, 1000])
def test_a_correct_model_of_few_controls_is_not(arms, n):
    for seed in range(5):
        assert not complaints(cb.Overlap(*draw(arms, n, 2, seed)).fit, learner="linear")


def test_the_stated_shortfall_is_that_of_the_noise_in_the_predictions():
    """In a fair trial, errors of ±0.3 give E[v²] = 0.34 against an arm's weight of 0.25."""
    rng, n = np.random.default_rng(0), 20_000
    treated, x = rng.integers(2, size=n), rng.normal(size=(n, 1))
    e = 0.5 + rng.choice([-0.3, 0.3], n)
    model = cb.WADE(rng.normal(size=n), 7 - 3 * treated, x)
    known = {"treatment_mean": 7 - 3 * e, "outcome_mean": np.zeros(n)}
    (said,) = complaints(model.fit, nuisance=known)
    stated = int(str(said).split("about ")[1][:2]) / 100
    assert stated == pytest.approx(1 - 0.25 / 0.34, abs=0.015)
