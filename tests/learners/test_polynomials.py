"""Polynomials in a learned metric."""

import numpy as np
import pytest
from sklearn.preprocessing import PolynomialFeatures

from contbal.learners.columns import prepare
from contbal.learners.inputs import on_both_scales
from contbal.learners.polynomials import Polynomial
from contbal.learners.variables import look_up

ROWS = np.arange(3000)


def family_of(controls, mapping):
    inputs = on_both_scales([*map(prepare, controls)])[0]
    return Polynomial.in_metric(inputs, mapping, ROWS, 0), look_up(inputs, ROWS)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_in_an_even_metric_the_first_terms_span_the_monomials_of_each_degree(degree):
    controls = np.random.default_rng(0).uniform(size=(5, len(ROWS)))
    family, x = family_of(controls, np.eye(5) / np.sqrt(5))
    monomials = PolynomialFeatures(degree).fit_transform(x.T.astype(float))
    ours = np.vstack([np.ones(len(ROWS)), family.values(monomials.shape[1] - 1, ROWS)]).T
    fitted = ours @ np.linalg.lstsq(ours, monomials, rcond=None)[0]
    np.testing.assert_allclose(fitted, monomials, atol=1e-4)


def test_the_leading_direction_comes_first_within_a_degree():
    controls = np.random.default_rng(0).normal(size=(3, len(ROWS)))
    family, x = family_of(controls, np.array([[0.6, 0.8, 0]]))
    index, values = 0.6 * x[0] + 0.8 * x[1], family.values(4, ROWS)
    assert abs(np.corrcoef(values[0], index)[0, 1]) > 0.999
    assert abs(np.corrcoef(values[3], index**2)[0, 1]) > 0.999


def test_a_far_row_cannot_take_a_function_to_itself():
    controls = np.random.default_rng(0).normal(size=(3, len(ROWS)))
    controls[0, 0] = 12
    family, _ = family_of(controls, np.eye(3) / np.sqrt(3))
    assert np.abs(family.values(9, ROWS)).max() <= 25
