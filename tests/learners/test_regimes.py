"""The search for regimes, on rules whose borders are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contbal.learners.borders import sums_above
from contbal.learners.regimes import find_terms


def inputs_and_noise(n=4000):
    rng = np.random.default_rng(0)
    return rng.normal(size=(6, n)).astype(np.float32), rng.normal(size=(2, n))


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: 1.5 * ((x[0] > 0.3) & (x[1] < -0.2)),
        lambda x: (x[0] > 0) * x[1],
        lambda x: 1.5 * (x[0] < 0.5) * (x[1] - x[2] > 0.2),
    ],
    ids=["box", "slope", "oblique"],
)
def test_the_terms_span_the_rule(rule):
    x, noise = inputs_and_noise()
    terms, truth = find_terms(x, rule(x) + noise), rule(x)
    basis = np.vstack([np.ones(x.shape[1]), x, *(term.values(x) for term in terms)]).T
    assert np.var(truth - basis @ np.linalg.lstsq(basis, truth, rcond=None)[0]) < 0.04 * truth.var()
    assert len(terms) <= 6


def test_linear_targets_get_no_term_however_uneven_their_noise():
    x, noise = inputs_and_noise()
    assert find_terms(x, x[0] + np.exp(x[1]) * noise) == []


@settings(max_examples=30)
@given(st.lists(st.integers(-20, 20), min_size=1, max_size=30))
def test_each_cut_parts_the_values_as_its_sum_says(values):
    index = np.array(values) / 8
    cuts, (counts,) = sums_above(index, np.ones(len(index)))
    assert len(cuts) == len(set(values)) - 1
    assert counts.tolist() == [np.sum(index > cut) for cut in cuts]
