"""Controls that do nothing neither hide a shape nor bring a bias of their own."""

import numpy as np
import pytest

import contbal as cb
from contbal.learners.features import Features
from contbal.learners.variables import look_up
from contbal.refining import dictionary_of
from tests.benchmarks import many_controls, shapes

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def biases(name, n, p, draws):
    return [many_controls.beside_draw("idle", name, n, p, i)[0]["bias"] for i in range(draws)]


@pytest.mark.parametrize(("name", "p"), [("wide_wave", 260), ("wide_dummies", 170)])
def test_an_index_of_thirty_controls_is_found_though_none_shows_alone(name, p):
    """Missed, either is a bias of over ten standard errors."""
    assert np.max(np.abs(biases(name, 2000, p, 2))) < 2.5


def test_a_second_metric_does_not_fit_the_noise_that_the_first_leaves():
    assert np.mean(np.abs(biases("extremes", 2000, 190, 3))) < 1


def test_the_leading_controls_are_those_of_the_shape_and_few_others():
    rng = np.random.default_rng(0)
    x, e, g = shapes.segments(2000, rng)
    x, (v, noise) = np.vstack([x, rng.normal(size=(100, 2000))]), rng.normal(size=(2, 2000))
    sample = cb.WADE(g + noise, e + v, x.T)._sample
    leading = dictionary_of(sample, Features(sample.controls), 0, 1).leading
    found = np.abs(look_up(leading, slice(None)) @ x.T).argmax(axis=1)
    assert {0, 1, 2, 3} <= set(found)
    assert len(found) < 9
