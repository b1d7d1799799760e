"""The search for the directions in which the targets vary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contbal.learners.inputs import standardized
from contbal.learners.metric import _pruned, curved, learn_metric, whitening
from contbal.learners.pursuit import pursue

N = 2000


def noisy(shape, rng):
    return standardized(shape + rng.normal(size=(2, N)))


def closeness(one, other):
    return abs(np.corrcoef(one, other)[0, 1])


def test_the_metric_finds_an_oblique_index():
    rng = np.random.default_rng(0)
    x, direction = rng.normal(size=(8, N)), np.array([1, -1, 1, 1, 0, 0, 0, 0]) / 2
    mapping = learn_metric(x, noisy(2 * np.abs(direction @ x), rng), np.eye(8), rng)
    assert closeness(mapping[0] @ x, direction @ x) > 0.99


def test_the_metric_takes_in_inputs_that_it_did_not_start_from_and_leaves_out_idle_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, N))
    index = x[:10].sum(axis=0) / np.sqrt(10)
    mapping = learn_metric(x, noisy(2 * np.abs(index), rng), np.eye(6, 40), rng)
    assert closeness(mapping[0] @ x, index) > 0.99
    assert np.sum(np.abs(mapping[:, 10:]).max(axis=0) > 1e-3) < 10


def test_the_metric_takes_in_one_weak_input_among_three_hundred():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, N))
    index = x[0] + x[1] + 0.07 * x[-1]
    mapping = learn_metric(x, noisy(np.abs(index), rng), np.ones((1, 2)) @ np.eye(2, 300), rng)
    assert mapping[0, -1] / mapping[0, 0] == pytest.approx(0.07, abs=0.04)
    assert np.sum(np.abs(mapping).max(axis=0) > 1e-3) < 8


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_inputs_that_stay_take_over_the_part_of_the_others_as_in_a_regression(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 300)) + rng.normal(size=300)
    signal = rng.normal(size=(2, 12)) * np.resize([8, 0.5, 0.5], 12)
    pruned = _pruned(signal, np.linalg.inv(x @ x.T / 300))
    kept = pruned.any(axis=0)
    assert 0 < kept.sum() < 12
    expected = np.linalg.lstsq(x[kept].T, (signal @ x).T, rcond=None)[0].T
    np.testing.assert_allclose(pruned[:, kept], expected, atol=1e-9)


@pytest.mark.parametrize("common", [0, 3])
def test_a_hill_along_thirty_inputs_is_seen_however_they_correlate(common):
    rng = np.random.default_rng(0)
    own = rng.normal(size=(30, N))
    x = standardized(own + common * rng.normal(size=N))
    index = np.resize([1, -1], 30) @ own / np.sqrt(30)
    assert closeness(curved(x, noisy(np.cos(1.5 * index), rng))[-1] @ x, index) > 0.9


@pytest.mark.parametrize("kind", ["normal", "long tails", "rare dummies"])
def test_noise_seldom_curves(kind):
    rng = np.random.default_rng(0)
    x = {
        "normal": rng.normal(size=(30, N)),
        "long tails": rng.standard_t(3, (30, N)),
        "rare dummies": 1.0 * (rng.uniform(size=(30, N)) < 0.02),
    }[kind]
    x = standardized(x)
    found = [np.var(curved(x, noisy(0, rng)) @ x, axis=1).sum() for _ in range(20)]
    # A sure direction has a variance of one.
    assert np.mean(found) < 0.3


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_whitening_leaves_one_unit_of_variance_for_each_distinct_variable(seed, count):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 500)) + rng.normal(size=500)
    x = np.vstack([x, x.sum(axis=0), np.ones(500)])
    expected = np.diag([0, 0, *[1] * count])
    np.testing.assert_allclose(np.cov(whitening(x) @ x), expected, atol=0.01)


def test_pursuit_sharpens_the_direction_of_a_jump():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, N)).astype(np.float32)
    true, rough = np.array([[1, 1, 1, 1, 0, 0], [1.3, 0.7, 1, 1, 0.3, 0]], np.float32)
    direction = pursue(x, noisy(4.0 * (true @ x > 0), rng), rough)[0]
    assert closeness(rough @ x, true @ x) < 0.97 < 0.995 < closeness(direction @ x, true @ x)
