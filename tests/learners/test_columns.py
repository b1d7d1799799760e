"""A control's bins keep its order and its ties."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from contbal.learners.columns import prepare


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 99), st.integers(2, 3000), st.integers(0, 6), st.floats(0.1, 4))
def test_bins_are_runs_of_the_sorted_values(seed, n, decimals, skew):
    values = np.exp(skew * np.random.default_rng(seed).normal(size=n)).round(decimals)
    column = prepare(values)
    order = np.argsort(values / column.spread)
    steps, distinct = np.diff(column.bins[order].astype(int)), np.diff(values[order]) != 0
    assert column.bins.min() == 0
    assert set(steps) <= {0, 1}
    assert not steps[~distinct].any()
    if distinct.sum() < 2 * np.sqrt(n):
        assert steps[distinct].all()
