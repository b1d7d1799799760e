"""Least squares on the means' own terms removes the shrinkage that no search can see."""

import numpy as np
import pytest
import statsmodels.api as sm

import contbal as cb
from contbal.learners.basis import Lines, Terms
from contbal.learners.dictionary import Dictionary
from contbal.learners.features import Features
from contbal.learners.terms import Linear
from contbal.learners.variables import look_up
from contbal.refining import dictionary_of
from contbal.second_stage import choosing, dose
from contbal.second_stage.own_terms import LinearModel, effects_past
from contbal.second_stage.projector import Projector
from tests.benchmarks import confounding, sums
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def without_own_terms(monkeypatch):
    monkeypatch.setattr(choosing, "own_terms", lambda *_: {})


def test_a_sum_of_ordinary_curves_leaves_no_bias(monkeypatch):
    def bias():
        return np.mean([sums.sums_draw("development", 500, 5, i)[0]["bias"] for i in range(12)])

    assert abs(left := bias()) < 0.5
    without_own_terms(monkeypatch)
    assert bias() > left + 0.3


def test_it_leaves_less_between_arms(monkeypatch):
    def curves(_, n, rng):
        return sums.means(sums.development, n, 5, rng)

    def bias():
        draws = (confounding.arms_draw("sums", 600, "three", i) for i in range(6))
        return np.mean([row["bias"] for rows in draws for row in rows])

    monkeypatch.setattr(confounding, "controls_and_means", curves)
    left = bias()
    without_own_terms(monkeypatch)
    assert bias() > abs(left) + 0.15


def test_the_effect_past_a_basis_is_that_of_weighted_least_squares():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(300, 4)), rng.uniform(0.5, 2, 300)
    doses, r = np.split(x[:, 0] + rng.normal(size=(3, 300)), [2])
    sample = cb.WADE(r[0], doses[0], x)._sample
    lines = Lines(Features(sample.controls))
    leading = dictionary_of(sample, lines.controls, 0, 1).leading[:1]
    stage = Projector(sample, Dictionary([], [], leading))
    ours = effects_past(stage, {lines: 4}, LinearModel(doses, doses, *r, *r), weights, 0)
    held = np.c_[doses.T, x[:, :2], look_up(leading, slice(None)).T]
    coarse = sm.WLS(r[0], sm.add_constant(held), weights).fit()
    np.testing.assert_allclose(ours, coarse.params[1:3], atol=1e-4)


def test_the_outcomes_terms_are_chosen_net_of_an_effect_that_an_index_has_not_biased(monkeypatch):
    """The first stage's estimate is about 0.8. Net of that, the terms follow the dose's noise."""
    (y, d, x), _ = confounding.draw("wide_wave", 2000, np.random.default_rng(0))
    seen, choose = [], Terms.chosen_for
    monkeypatch.setattr(
        Terms, "chosen_for", lambda *of, **o: seen.append(of[1]) or choose(*of, **o)
    )
    cb.WADE(y, d, x).fit(**ONE_SPLIT)
    assert np.polyfit(d, y - seen[1], 1)[0] == pytest.approx(0.5, abs=0.1)


def test_few_clusters_are_not_used_up_by_the_terms_of_their_own_controls(monkeypatch):
    rng = np.random.default_rng(0)
    cluster = np.arange(1500) // 50
    x = np.vstack([rng.normal(size=(20, 30))[:, cluster], own := rng.normal(size=1500)])
    d = rng.normal(size=30)[cluster] + 0.3 * own**2 + 0.1 * rng.normal(size=1500)
    bases, projected = [], dose._projected
    monkeypatch.setattr(choosing, "search_past_lines", lambda *_: {})
    monkeypatch.setattr(dose, "_projected", lambda *of: bases.append(of[2]) or projected(*of))
    cb.WADE(d + 2 * own**2 + rng.normal(size=1500), d, x.T, cluster=cluster).fit(**ONE_SPLIT)
    counts = [count for of in bases for family, count in of.items() if isinstance(family, Terms)]
    assert counts
    assert max(counts) < 20


def test_idle_controls_beside_two_curves_join_whole_and_are_not_picked_by_size(monkeypatch):
    """Picking them would add noise, and leaving them out a bias of 0.4 standard errors."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 600))
    d, noise = x[0] ** 2 + np.abs(x[1]) + rng.normal(size=(2, 600))
    bases, projected = [], dose._projected
    monkeypatch.setattr(choosing, "search_past_lines", lambda *_: {})
    monkeypatch.setattr(dose, "_projected", lambda *of: bases.append(of[2]) or projected(*of))
    cb.WADE(d + 2 * x[0] ** 2 + noise, d, x.T).fit(**ONE_SPLIT)
    (lines, p), (own, _) = bases[0].items()
    assert (type(lines), p) == (Lines, 40)
    assert {(0,), (1,)} <= {term.columns for term in own.terms}
    assert not any(isinstance(term, Linear) for term in own.terms)


def test_a_straight_dose_needs_no_terms_however_the_outcome_curves():
    x, v, noise = np.random.default_rng(0).normal(size=(3, 1000))
    fit = cb.WADE(x + v + x**2 + noise, x + v, x).fit(**ONE_SPLIT)
    assert "found nothing" in fit.summary().as_text()
