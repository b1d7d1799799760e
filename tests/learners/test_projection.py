"""The second stage's parts, on arrays: its least squares and its kernel."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import fractional_matrix_power

from contbal.clusters import Clusters
from contbal.learners.basis import Constant, evaluate
from contbal.learners.kernels import Field, Kernel
from contbal.learners.metric import matern
from contbal.learners.projection import project
from contbal.learners.surfaces import Axis, Surface

N = 300


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    a, b, target = rng.normal(size=(3, N))
    basis = {Constant(): 1, Surface((Axis.of_values(a), Axis.of_values(b))): 12}
    return basis, evaluate(basis, np.arange(N)).T, target, rng.uniform(0.5, 2, N)


def test_the_projection_is_weighted_least_squares_with_hc2_residuals(problem):
    basis, x, y, w = problem
    ours = project(basis, y[None], w, Clusters(N))
    theirs = sm.OLS(np.sqrt(w) * y, np.sqrt(w)[:, None] * x).fit()
    residuals, leverage = theirs.resid / np.sqrt(w), theirs.get_influence().hat_matrix_diag
    np.testing.assert_allclose(ours.residuals[0], residuals, atol=1e-5)
    np.testing.assert_allclose(ours.rescaled[0], residuals / np.sqrt(1 - leverage), atol=1e-3)
    gaps = np.abs(ours.left_out[0] - residuals / (1 - leverage))
    assert (gaps <= leverage**2 * np.abs(residuals) + 1e-3).all()


def test_with_clusters_the_residuals_are_bell_and_mccaffreys(problem):
    basis, x, y, _ = problem
    codes = np.arange(N) % 40
    ours, hat = project(basis, y[None], np.ones(N), Clusters(N, codes)), x @ np.linalg.pinv(x)
    for rows in (np.flatnonzero(codes == g) for g in range(40)):
        block = hat[np.ix_(rows, rows)]
        expected = fractional_matrix_power(np.eye(len(rows)) - block, -0.5) @ (y - hat @ y)[rows]
        np.testing.assert_allclose(ours.rescaled[0, rows], expected, atol=1e-3)


def test_a_field_fits_as_a_gaussian_process_does():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(1, N)).astype(np.float32), rng.uniform(0.5, 1.5, N)
    y, field = np.abs(points[0]) + rng.normal(size=N), Field.about(points, weights, 0.5, seed=0)
    distances = np.abs(field.kernel.points - field.kernel.points.T).astype(float)
    prior = 0.5**2 * (1 + distances) * np.exp(-distances)
    expected = prior @ np.linalg.solve(prior + np.diag(weights.mean() / weights), y)
    ours = project({field: field.size}, y[None], weights, Clusters(N))
    among_centres = np.abs(points[0]) < 1.5
    np.testing.assert_allclose((y - ours.residuals[0] - expected)[among_centres], 0, atol=0.02)


@settings(max_examples=20)
@given(st.lists(st.integers(-50, 50), min_size=5, max_size=40, unique=True))
def test_an_axis_depends_on_the_order_alone(values):
    values = np.array(values, dtype=float)
    plain, stretched = Axis.of_values(values), Axis.of_values(3 * values + 7)
    np.testing.assert_array_equal(
        plain.cosines(4, plain.bins), stretched.cosines(4, stretched.bins)
    )
    assert (np.diff(plain.cosines(2, plain.bins)[1, np.argsort(values)]) <= 0).all()


def test_the_kernel_is_materns():
    centres, points = np.random.default_rng(0).normal(size=(2, 3, 6))
    s = np.linalg.norm(centres[:, :, None] - points[:, None], axis=0)
    np.testing.assert_allclose(matern(centres, points)[0], (1 + s) * np.exp(-s))


def test_a_large_sample_is_fitted_nearly_as_least_squares_does_even_in_a_rare_cell():
    rng, n = np.random.default_rng(0), 60_000
    a, b, noise = rng.normal(size=(3, n))
    rare = np.zeros(n, dtype=int)
    rare[rng.choice(n, 12, replace=False)] = np.arange(12) % 4 + 1
    surface = Surface((Axis.of_values(a), Axis.of_values(b)))
    basis = {Constant(): 1, surface: 80, Surface((Axis.of_codes(rare),)): 4}
    y, w = 5 * np.sin(a) * np.tanh(b) + 20 * rare + noise, np.exp(a)
    x = (evaluate(basis, np.arange(n)) * np.sqrt(w)).T
    exact = y - x @ np.linalg.lstsq(x, np.sqrt(w) * y, rcond=None)[0] / np.sqrt(w)
    gap = project(basis, y[None], w, Clusters(n)).residuals[0] - exact
    assert 1e-6 < np.sum(w * gap**2) / np.mean(w * exact**2) < np.sqrt(n)
    assert np.abs(gap[rare > 0]).max() < 0.5 * noise.std()


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_nearly_fit_themselves_get_their_true_leverage_in_a_large_sample(seed):
    """Long tails and uneven weights make such rows. A leverage above one would blow them up."""
    rng, n = np.random.default_rng(seed), 12_000
    points, w = rng.standard_t(1.5, (3, n)).astype(np.float32) / 2, rng.lognormal(0, 2, n)
    basis = {Constant(): 1, Kernel.covering(points, 100, 0, rng): 100}
    exact = np.sum(np.linalg.qr((evaluate(basis, np.arange(n)) * np.sqrt(w)).T)[0] ** 2, axis=1)
    leverage = project(basis, rng.normal(size=(1, n)), w, Clusters(n)).leverage
    assert exact.max() > 0.8
    assert leverage.max() <= 1
    np.testing.assert_allclose(leverage[exact > 0.5], exact[exact > 0.5], rtol=0.2)
