"""A link bends the shape that a search has fitted."""

import numpy as np
import pytest

import contbal as cb
from contbal.clusters import Clusters
from contbal.learners.basis import Constant, Link, evaluate
from contbal.learners.link import shared_link
from contbal.learners.projection import project
from contbal.learners.surfaces import Axis, Surface
from tests.benchmarks import confounding, links
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

N = 3000
ROWS = np.arange(N)


def fitted_link(x, targets):
    """Return a sum of curves with the link of its fit, and what both leave of the targets."""
    basis = {Constant(): 1} | {Surface((Axis.of_values(of),)): 6 for of in x}
    left = project(basis, np.vstack([targets, 0 * targets]), np.ones(N), Clusters(N))
    link = shared_link(basis, left.coefficients.T, left.residuals, 0 * targets, ROWS)
    after = project(basis | {link: link.size}, targets, np.ones(N), Clusters(N))
    return link, left.residuals[: len(targets)], after.residuals


def test_a_link_removes_the_bend_in_a_squashed_sum_of_curves():
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(-1, 1, (4, N)), 0.1 * rng.normal(size=(2, N))
    mean = np.tanh(1.5 * np.sin(3 * x).sum(axis=0))
    link, before, after = fitted_link(x, np.outer([1, -2], mean) + noise)
    assert np.std(after - noise) < 0.3 * np.std(before - noise)
    np.testing.assert_allclose(evaluate({link.tabulated(): 5}, ROWS), evaluate({link: 5}, ROWS))


def test_a_link_of_pure_noise_explains_no_more_than_any_other_functions():
    """Tukey's result: the fall in the sum of squares is a χ² with a degree for each function."""
    rng, falls = np.random.default_rng(0), []
    for _ in range(30):
        _, before, after = fitted_link(rng.uniform(size=(4, N)), rng.normal(size=(2, N)))
        falls += [*np.sum(before**2 - after**2, axis=1)]
    assert np.mean(falls) == pytest.approx(Link.size, abs=2)


def test_constant_means_have_no_link():
    zeros = np.zeros((4, N))
    assert shared_link({Constant(): 1}, np.zeros((4, 1)), zeros, zeros[:2], ROWS) is None


def test_a_link_cuts_the_bias_that_the_search_leaves_in_saturating_products(monkeypatch):
    def bias():
        rows = (confounding.confounding_draw("saturating_products", N, "auto", k) for k in range(6))
        return np.mean([of["estimate"] - of["oracle"] for (of,) in rows])

    monkeypatch.setattr("contbal.refining._finer", lambda *_: (0.0, {}))
    with_link = bias()
    monkeypatch.setattr("contbal.learners.selection.shared_link", lambda *_: None)
    assert abs(with_link) < 0.7 * bias()


@pytest.mark.parametrize("absorb", [None, np.arange(N) // 10], ids=["rows", "panel"])
def test_a_fit_with_a_link_follows_units_and_ignores_the_jobs(absorb, monkeypatch):
    rng, taken, tabulated = np.random.default_rng(0), [], Link.tabulated
    monkeypatch.setattr(Link, "tabulated", lambda link: taken.append(link) or tabulated(link))
    x, e, g = links.saturating_products(N, rng)
    d, y = np.array([e, g]) + rng.normal(size=(2, N))
    fit = cb.WADE(y, d, x.T, absorb=absorb).fit(**ONE_SPLIT)
    other = cb.WADE(7 - 100 * (y + 3 * d), d / 5, 2 + 9 * x.T, absorb=absorb)
    other = other.fit(**ONE_SPLIT | {"n_jobs": 2})
    assert taken
    assert other.params.item() / -500 - 3 == pytest.approx(fit.params.item(), abs=1e-6)
    assert other.bse.item() / 500 == pytest.approx(fit.bse.item(), rel=1e-5)
