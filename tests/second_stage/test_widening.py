"""The standard error counts each row's pull on the other rows' fitted μ and σ²."""

import numpy as np
import pytest

import contbal as cb
from contbal import scores
from contbal.learners.basis import Constant, evaluate
from contbal.learners.dictionary import Dictionary
from contbal.learners.surfaces import Axis, Surface
from contbal.nuisance.values import Noise, Nuisance
from contbal.second_stage.projector import Projector
from contbal.second_stage.response import Refit
from contbal.second_stage.widening import widening
from tests.benchmarks import noises
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")

DATA = noises.DESIGNS["valley"].draw(1500, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return cb.wade("y ~ d | .", DATA).fit("general", **ONE_SPLIT)


@pytest.mark.parametrize("name", ["response", "variance"])
def test_the_widening_is_that_of_the_hat_matrix_and_the_scores_derivative(name):
    rng, n = np.random.default_rng(0), 200
    x, v, noise = rng.normal(size=(3, n))
    mean, variance = x * v, np.exp(x)
    r = np.sqrt(variance) * noise
    sample = cb.WADE(mean + r, v, x)._sample
    known = {"treatment_mean": 0 * x, "outcome_mean": 0 * x, "response": mean, "variance": variance}
    basis, w = {Surface((Axis.of_values(x),)): 8}, 1 / variance
    debiased = 2 * w - w**2 * r**2
    a, b = debiased * v * mean + w * v * r, debiased * v**2
    gap = mean - v * a.sum() / b.sum()
    gradient = {
        "response": 2 * w**2 * r * v * gap,
        "variance": -2 * (w - w**2 * r**2) * v * gap - w * v * r,
    }[name]
    design = evaluate({Constant(): 1, **basis}, np.arange(n))
    hat = design.T @ np.linalg.solve((design * w) @ design.T, design * w)
    pulls = gradient @ (hat - np.diag(hat.diagonal())) * noise
    bias = gradient * hat.diagonal() @ noise / 2
    expected = np.sqrt(1 + (np.sum(pulls**2) + bias**2) / np.sum((a - b * a.sum() / b.sum()) ** 2))

    def score(precision):
        nuisance = Nuisance(known | {"variance": variance / precision}, np.zeros(n, int))
        return scores.precision_weighted(sample, nuisance)

    stage, fits = Projector(sample, Dictionary((), ())), {name: Refit(basis, w, noise)}
    ours = widening(stage, score, Noise(r, variance, np.zeros(n, bool)), fits)
    assert ours - 1 == pytest.approx(expected - 1, rel=0.01)


def test_only_the_standard_errors_are_widened(fit):
    factor = fit._fit.nuisances[0].widening
    plain = cb.wade("y ~ d | .", DATA).fit("general", nuisance=fit.predictions())
    assert factor > 1.02
    assert f"SE widened by {factor - 1:.0%}" in " ".join(fit.summary().as_text().split())
    for ours, theirs in (fit, plain), (fit.by("x0"), plain.by("x0")):
        np.testing.assert_allclose(ours.params, theirs.params)
        np.testing.assert_allclose(ours.bse, factor * theirs.bse)
    assert (fit.influence()["influence"] ** 2).sum() == pytest.approx(fit.bse.item() ** 2)


def test_a_saved_result_keeps_its_widening(fit, tmp_path):
    fit.save(tmp_path / "fit.contbal")
    np.testing.assert_array_equal(cb.load(tmp_path / "fit.contbal").by("x0").bse, fit.by("x0").bse)


def test_the_widening_ignores_units_and_a_constant_effect(fit):
    data = DATA.assign(y=1000 * (DATA.y + 3 * DATA.d) + 7, d=DATA.d / 50)
    other = cb.wade("y ~ d | .", data).fit("general", **ONE_SPLIT)
    assert other.bse.item() == pytest.approx(50_000 * fit.bse.item(), rel=1e-5)


def test_the_estimate_without_a_row_is_not_widened(fit):
    top = fit.most_influential(1)
    rest = DATA.drop(top.index)
    known = fit.predictions().drop(top.index)
    again = cb.wade("y ~ d | .", rest).fit("general", nuisance=known)
    assert top["estimate_without"].item() == pytest.approx(again.params.item(), rel=1e-9)
