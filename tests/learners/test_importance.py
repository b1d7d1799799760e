"""The search for the controls that matter, and the family that is made of its finds."""

import numpy as np
import pytest

from contbal.learners.importance import importance, interacting
from contbal.learners.surfaces import Additive, Axis

N = 3000


def found(shape, seed=0, search=importance, p=30):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (p, N))
    targets = shape(x) + rng.normal(size=(2, N))
    return search([Axis.of_values(of) for of in x], np.arange(N), targets)


def test_a_curve_and_a_pair_are_told_apart():
    pairs, _ = found(lambda x: np.abs(x[3]) + x[7] * x[20])
    assert np.argwhere(np.triu(pairs) > 15).tolist() == [[3, 3], [7, 20]]


def test_three_controls_that_act_only_together_show_in_the_squares():
    pairs, bends = found(lambda x: 4 * x[1] * x[5] * x[9])
    assert pairs.max() < 15
    assert np.flatnonzero(bends > 15).tolist() == [1, 5, 9]


def test_noise_seldom_makes_any_control_matter():
    counts = [np.count_nonzero(found(lambda x: 0, seed)[1]) for seed in range(10)]
    assert np.mean(counts) < 2


def test_groups_of_three_and_four_are_named_strongest_first():
    groups = found(lambda x: 2 * x[:3].prod(axis=0) + 6 * x[4:8].prod(axis=0), 0, interacting, 12)
    assert groups == [(4, 5, 6, 7), (0, 1, 2)]


def test_curves_and_pairs_seldom_pass_for_a_larger_group():
    def shape(x):
        return np.abs(x[3]) - 0.5 + x[7] * x[2]

    assert sum(bool(found(shape, seed, interacting, 12)) for seed in range(40)) <= 4


def test_a_group_of_dummies_gets_a_function_for_each_of_its_cells_but_one():
    codes = np.random.default_rng(0).integers(2, size=(5, N))
    family = Additive.of([Axis.of_codes(of) for of in codes], [(0, 2, 4)])
    values = np.vstack([np.ones(N), family.values(family.size, np.arange(N))])
    cells = np.eye(8)[:, 4 * codes[0] + 2 * codes[2] + codes[4]]
    assert len(values) == np.linalg.matrix_rank(values, 1e-2) == 8
    assert np.linalg.matrix_rank(np.vstack([values, cells]), 1e-2) == 8


@pytest.mark.parametrize("count", [5, 40])
def test_an_additive_family_holds_the_slowest_cosines_of_its_curves_and_pairs(count):
    rng, levels = np.random.default_rng(0), (9, 2, 6, 30)
    codes = [rng.integers(of, size=N) for of in levels]
    family = Additive.of([Axis.of_codes(of) for of in codes], [(0, 0), (1, 2)])
    assert family.size == 8 + 1 + 5 + 5

    def wave(j, frequency):
        return np.cos(np.pi * frequency * (codes[j] + 0.5) / levels[j])

    slowest = [wave(0, 1), wave(1, 1), wave(2, 1), wave(1, 1) * wave(2, 1), wave(0, 2)]
    np.testing.assert_allclose(family.values(count, np.arange(N))[:5], slowest, atol=1e-5)
