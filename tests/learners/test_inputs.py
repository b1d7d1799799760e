"""The inputs that the second stage learns from."""

import numpy as np

from contbal.learners.columns import prepare
from contbal.learners.importance import importance
from contbal.learners.inputs import Subsample, on_both_scales, standardized, with_gaps
from contbal.learners.surfaces import Axis
from contbal.learners.variables import look_up


def inputs_of(*controls):
    rows = np.arange(len(controls[0]))
    return [look_up(of, rows) for of in with_gaps(*on_both_scales([*map(prepare, controls)]), rows)]


def closeness(one, other):
    return abs(np.corrcoef(one, other)[0, 1])


def targets_of(dose, outcome, x):
    return Subsample(np.arange(len(dose)), dose[None], outcome, np.asarray, True).targets(x)


def test_unrelated_controls_have_no_gaps():
    plain, scores = inputs_of(*np.random.default_rng(0).normal(size=(5, 2000)))
    assert len(plain) == 5
    np.testing.assert_array_equal(plain, scores)


def test_a_history_gives_its_changes_whatever_the_signs_and_units():
    level, first, second = np.random.default_rng(0).normal(size=(3, 5000))
    middle = 0.98 * level + 0.2 * first
    last = 0.98 * middle + 0.2 * second
    gaps = inputs_of(level, -50 * middle, 3 + last)[0][3:]
    assert len(gaps) == 2
    for change in middle - level, last - middle:
        assert max(closeness(gap, change) for gap in gaps) > 0.99


def test_skewed_controls_give_their_ratio_and_their_difference():
    level, change = np.random.default_rng(0).normal(size=(2, 5000))
    before, after = np.exp(0.8 * level), np.exp(0.8 * (0.96 * level + 0.28 * change))
    ratio, difference = inputs_of(before, after)[0][2:]
    assert closeness(ratio, np.log(after / before)) > 0.98
    assert closeness(difference, after - before) > 0.95


def test_a_copy_of_a_control_leaves_no_gap():
    x = np.random.default_rng(0).normal(size=500)
    assert len(inputs_of(x, 2 * x)[0]) == 2


def test_strong_curves_do_not_lower_the_bar_for_pairs():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 20_000))
    targets = np.sin(2 * x + 1).sum(axis=0) / 3.5 + rng.normal(size=(1, 20_000))
    pairs = importance([*map(Axis.of_values, x)], np.arange(20_000), targets)[0]
    assert (pairs.diagonal() > 0).all()
    assert np.count_nonzero(np.triu(pairs, 1)) <= 2


def test_idle_controls_take_no_part_of_a_shape():
    """Least squares on them all would take a fifth of it."""
    rng = np.random.default_rng(0)
    x, (v, noise) = rng.normal(size=(200, 1000)), rng.normal(size=(2, 1000))
    curve = np.cos(2 * x[0]) + v / 2
    targets = targets_of(curve + 3 * x[1], noise, x)
    assert closeness(targets.values[0], curve) > 0.99


def test_many_small_slopes_are_taken_out_together():
    rng = np.random.default_rng(0)
    x, (v, noise) = rng.normal(size=(200, 1000)), rng.normal(size=(2, 1000))
    trend = np.resize([0.08, -0.08], 200) @ x
    assert closeness(v + trend, trend) > 0.7
    assert closeness(targets_of(v + trend, noise, x).values[0], trend) < 0.25


def test_the_targets_stay_uncorrelated_when_a_shape_is_taken_out():
    rng = np.random.default_rng(0)
    x, (v, noise) = rng.normal(size=(3, 2000)), rng.normal(size=(2, 2000))
    shape = 2 * standardized(x[:1] ** 2)
    targets = targets_of(shape[0] + v, shape[0] + noise, x)
    for values in targets.values, targets.without(shape).values:
        assert closeness(*values) < 0.05
