"""A switching regression follows folds and jumps with few functions, and noise with fewer."""

import numpy as np
import pytest

from contbal.learners.inputs import Targets, standardized
from contbal.learners.switching import Switching
from contbal.learners.variables import Input, look_up

N = 1500
ROWS = np.arange(N)


def fitted(x, *targets, worth=1.0):
    inputs = [Input(ROWS, row.astype(np.float32), np.full(N, 1 / N)) for row in x]
    values = standardized(left_by(x, np.array(targets))).astype(np.float32)
    targets = Targets(ROWS, values, 0 * values, np.zeros(len(x)))
    return Switching.fitted_to(inputs, targets, worth, np.random.default_rng(0))


def left_by(functions, values):
    design = np.vstack([np.ones(N), functions]).T
    return values - (design @ np.linalg.lstsq(design, values.T, rcond=1e-6)[0]).T


def functions_of(switching):
    return switching.values(switching.size, ROWS)


@pytest.fixture(scope="module")
def x():
    return np.random.default_rng(0).normal(size=(8, N))


@pytest.fixture(scope="module")
def noise():
    return np.random.default_rng(1).normal(size=(2, N))


@pytest.mark.parametrize(
    "shape",
    [
        lambda x: 2 * x[:6].max(axis=0),
        lambda x: 2.0 * (x[0] + x[1] > 0.3) * (x[2] - x[3] < 0.5),
    ],
    ids=["the largest of six", "two oblique borders"],
)
def test_a_shape_that_only_the_second_target_has_is_followed(x, noise, shape):
    truth = shape(x)
    switching = fitted(x, noise[0], truth + 0.5 * noise[1])
    assert switching.size < 100
    assert left_by(functions_of(switching), truth).var() < 0.1 * left_by(x, truth).var()


def test_the_functions_are_the_derivatives_of_the_fit(x, noise):
    switching = fitted(x, np.abs(x[0] - x[1]) + 0.5 * noise[0])
    inputs = np.vstack([np.ones(N), look_up(switching.inputs, ROWS)])

    def fit(coefficients):
        logits, lines = coefficients @ inputs
        return np.average(lines, axis=0, weights=np.exp(logits))

    derivatives = functions_of(switching)[len(switching.inputs) :]
    assert len(derivatives) > 3
    for index, derivative in zip(switching.free.T, derivatives, strict=True):
        step = np.zeros(switching.coefficients.shape)
        step[tuple(index)] = 1e-5
        change = fit(switching.coefficients + step) - fit(switching.coefficients - step)
        np.testing.assert_allclose(derivative, change / 2e-5, atol=1e-4)


def test_rows_that_are_worth_less_support_fewer_functions(x, noise):
    target = np.sin(x[0] * x[1]) + np.abs(x[2] + x[3]) + noise[0]
    assert fitted(x, target, worth=0.05).size < 0.6 * fitted(x, target).size


def test_negating_an_input_or_a_target_changes_only_signs(x, noise):
    target = x[:3].max(axis=0) + noise[0]
    one = fitted(x, target, noise[1])
    other = fitted(x * np.resize([1, -1], (8, 1)), -target, noise[1])
    np.testing.assert_allclose(*(np.abs(functions_of(of)) for of in (one, other)), atol=1e-6)
