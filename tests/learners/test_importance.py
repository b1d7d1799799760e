"""The search for the controls that matter, and the family that is made of its finds."""

import numpy as np
import pytest

from contbal.learners.importance import importance
from contbal.learners.surfaces import Additive, Axis

N = 3000


def found(shape, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (30, N))
    targets = shape(x) + rng.normal(size=(2, N))
    return importance([Axis.of_values(of) for of in x], np.arange(N), targets)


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
