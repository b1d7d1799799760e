"""Removing fixed effects is least squares on their dummies, by either solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import contbal as cb
from contbal import effects
from contbal.effects import Effects


def drawn(seed, sizes, n=120):
    rng = np.random.default_rng(seed)
    codes = np.array([np.unique(rng.integers(k, size=n), return_inverse=True)[1] for k in sizes])
    return codes, rng.uniform(0.01, 5, n), rng.normal(size=(3, n))


def by_dummies(codes, weights, values):
    dummies = np.hstack([np.eye(of.max() + 1)[of] for of in codes])
    root = np.sqrt(weights)[:, None]
    return values - (dummies @ np.linalg.lstsq(dummies * root, values.T * root, 1e-10)[0]).T


@settings(max_examples=40)
@given(st.integers(0, 1000), st.lists(st.integers(1, 30), min_size=1, max_size=3))
def test_the_residuals_are_those_of_a_regression_on_dummies(seed, sizes):
    codes, weights, values = drawn(seed, sizes)
    left = Effects(codes).absorber(weights)(values)
    np.testing.assert_allclose(left, by_dummies(codes, weights, values), atol=1e-8)


@pytest.mark.parametrize("direct", [True, False])
def test_nested_and_unlinked_effects_are_removed_by_both_solvers(direct, monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DIRECT_LEVELS", 1000 * direct)
    (unit, period), weights, values = drawn(0, [24, 4], n=300)
    codes = np.array([unit // 6, unit, unit // 6 * 4 + period])
    left = Effects(codes).absorber(weights)(values)
    np.testing.assert_allclose(left, by_dummies(codes, weights, values), atol=1e-7)


def test_a_solver_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(effects, "_MOST_DIRECT_LEVELS", 0)
    monkeypatch.setattr(effects, "_MOST_ITERATIONS", 1)
    codes, weights, values = drawn(0, [30, 20, 10])
    with pytest.raises(cb.EstimationError, match="did not converge"):
        Effects(codes).absorber(weights)(values)


@pytest.mark.parametrize("cells", [50, 10_000])
def test_blocks_of_rows_give_the_same_as_the_whole(monkeypatch, cells):
    monkeypatch.setattr("contbal.effects._CELLS_AT_ONCE", cells)
    monkeypatch.setattr("contbal.effects._CELLS_IN_CACHE", cells)
    codes, weights, values = drawn(1, [20, 5])
    absorb = Effects(codes).absorber(weights)
    totals, blocks = np.zeros((absorb.n_levels, 3)), np.array_split(np.arange(120), 4)
    for rows in blocks:
        levels, sums = absorb.sums(values[:, rows], rows)
        totals[levels] += sums
    coefficients, parts = absorb.into_coefficients(totals), [values[:, rows] for rows in blocks]
    for rows, part in zip(blocks, parts, strict=True):
        absorb.subtract(coefficients, part, rows)
    np.testing.assert_allclose(np.hstack(parts), absorb(values), atol=1e-10)


def test_a_subsample_keeps_a_units_rows_together():
    unit = np.arange(6000) // 6
    rows = Effects(unit[None]).subsample(np.arange(6000), 600, np.random.default_rng(0))
    assert (len(rows), len(np.unique(unit[rows]))) == (600, 100)
