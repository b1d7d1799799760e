"""A dose that is given to whole clusters, beside controls that describe those clusters."""

import numpy as np
import pytest

import contbal as cb
from contbal.learners.basis import Terms, evaluate
from contbal.learners.dictionary import Dictionary
from contbal.learners.features import Features
from contbal.learners.surfaces import Axis, Surface
from contbal.learners.terms import Curve, Linear, Product
from contbal.refining import dictionary_of
from contbal.second_stage import choosing
from contbal.second_stage.projector import Projector
from contbal.second_stage.sparing import sparing
from tests.benchmarks import villages
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def fits(design, count, draws):
    return [villages.village_draw(design, count, number)[0] for number in range(draws)]


@pytest.mark.parametrize(("shared", "kept"), [(True, range(19, 23)), (False, [50])])
def test_functions_of_sixty_villages_take_a_third_of_them_if_they_share_the_dose(shared, kept):
    rng, village = np.random.default_rng(0), np.arange(1800) // 30
    of_village, shock = rng.normal(size=(2, 60))[:, village]
    own, dose, outcome = rng.normal(size=(3, 1800))
    sample = cb.WADE(outcome, dose, np.c_[of_village, own], cluster=village)._sample
    dear, cheap = (Surface((Axis.of_values(of),)) for of in (of_village, own))
    residual = shock if shared else dose
    stage = Projector(sample, Dictionary([], []))
    basis = sparing(stage, {dear: 50, cheap: 100}, residual[None], np.ones(1800), 0)
    assert basis[dear] in kept
    assert basis[cheap] == 100


def test_a_shape_among_villages_leaves_some_of_the_dose(monkeypatch):
    """The search is made to take more functions of the villages than there are villages."""

    def too_fine(stage, *_):
        return {Surface(tuple(stage.dictionary.axes[:2])): 60}

    monkeypatch.setattr(choosing, "search_past_lines", too_fine)
    assert max(fit["se"] for fit in fits("trial", 36, 3)) < 3
    monkeypatch.setattr(choosing, "sparing", lambda _, basis, *__: basis)
    assert min(fit["se"] for fit in fits("trial", 36, 3)) > 100


def test_three_arms_that_were_drawn_by_village_keep_a_usable_interval():
    for number in range(3):
        (y, d, x), options, _ = villages.draw("curved", 45, number)
        arm = np.digitize(d, [0, 0.8])
        fit = cb.Overlap(y - 0.5 * d + arm, arm, x, **options).fit(**ONE_SPLIT)
        assert (fit.bse < 2).all()
        assert (abs(fit.params - [1, 2, 1]) < 3 * fit.bse).all()


def test_a_few_dozen_villages_show_a_strong_product():
    """Left in, it is a bias of three of the oracle's standard errors."""
    assert abs(np.mean([fit["gap"] for fit in fits("product", 36, 8)])) < 1


@pytest.mark.parametrize("design", ["crossed_widely", "absorbed_pairs"])
def test_other_ways_of_grouping_the_villages_keep_near_the_oracle(design):
    rows = fits(design, 72, 5)
    assert np.mean([abs(fit["gap"]) for fit in rows]) < 1
    assert 0.8 < np.mean([fit["se"] for fit in rows]) < 1.8


def test_terms_that_are_cut_short_lose_their_finest_parts():
    features, rows = Features(np.random.default_rng(0).normal(size=(200, 2))), np.arange(200)
    whole = Terms(features, [Curve(0, 0, 5), Curve(1, 0, 5), Product(0, 1, False), Linear(1)])
    coarse = Terms(features, [Linear(1), Curve(0, 0, 1), Curve(1, 0, 1), Product(0, 1, False)])
    np.testing.assert_array_equal(evaluate({whole: 4}, rows), evaluate({coarse: 4}, rows))


def test_a_dose_that_clusters_share_is_learned_from_each_once_and_any_effect_is_added_exactly():
    (y, d, x), options, _ = villages.draw("curved", 100, 0)
    d = d + 0.1 * x[:, -1]
    model = cb.WADE(y, d, x, **options)
    rows = dictionary_of(model._sample, Features(model._sample.controls), 0, 1).targets.rows
    assert sorted(options["cluster"][rows]) == [*range(100)]
    plain, shifted = (of.fit(**ONE_SPLIT) for of in (model, cb.WADE(y + 3 * d, d, x, **options)))
    assert shifted.params.item() - plain.params.item() == pytest.approx(3, abs=1e-6)
