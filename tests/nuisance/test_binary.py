"""A binary outcome is recognised whatever constant effect has been added to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from contbal.nuisance.binary import as_binary

DOSES = {
    "continuous": lambda rng: rng.lognormal(size=60),
    "few values": lambda rng: rng.integers(4, size=60) / 3,
    "two values": lambda rng: 5.0 * rng.integers(2, size=60),
}


@given(st.integers(0, 10**6), st.sampled_from(list(DOSES)), st.floats(-100, 100))
def test_the_lower_line_and_the_gap_are_found(seed, kind, effect):
    rng = np.random.default_rng(seed)
    dose = DOSES[kind](rng)
    lower = 3 + effect * dose
    binary = as_binary(lower + 0.5 * rng.integers(2, size=60), dose, 0)
    np.testing.assert_allclose(binary.lower(dose), lower, atol=1e-7)
    assert binary.gap == pytest.approx(0.5)


def test_each_arm_may_have_a_level_of_its_own():
    arm, is_high = np.repeat([0.0, 1, 2], 4), np.tile([0, 1], 6)
    binary = as_binary(2 * is_high + arm**2, arm, 3)
    assert (binary.gap, *binary.lower(np.array([2.0, 0, 1]))) == (2, 4, 0, 1)


@pytest.mark.parametrize("kind", DOSES)
@pytest.mark.parametrize("levels", [1, 3, 1000])
def test_a_line_or_more_values_are_not_binary(kind, levels):
    rng = np.random.default_rng(0)
    dose = DOSES[kind](rng)
    assert as_binary(0.7 * dose + rng.integers(levels, size=60), dose, 0) is None
