"""The second stage removes confounding that the first left, and the check reports any left."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import contbal as cb
from contbal import refining
from contbal.learners.features import Features
from tests.benchmarks import confounding
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


@pytest.mark.parametrize(
    "name", ["oblique", "index", "product", "kang-schafer", "places", "extremes", "decision_tree"]
)
def test_the_estimate_stays_near_the_oracles(name):
    rows = pd.DataFrame([confounding.confounding_draw(name, 2000, "auto", i)[0] for i in range(6)])
    assert abs(((rows.estimate - rows.oracle) / rows.se).mean()) < 1
    # Kang and Schafer's design mostly takes a finer basis, and its mean over many draws is 1.2.
    assert (rows.se / rows.oracle_se).mean() < (1.3 if name == "kang-schafer" else 1.2)


def test_several_interactions_of_two_dummies_and_a_number_are_removed():
    rng, n = np.random.default_rng(0), 2000
    x = np.vstack([rng.choice([-1, 1], (6, n)), rng.normal(size=(6, n))])
    shared, (v, noise) = 0.45 * np.sum(x[:3] * x[3:6] * x[6:9], axis=0), rng.normal(size=(2, n))
    fit = cb.WADE(1.2 * shared + noise, shared + v, x.T).fit(**ONE_SPLIT)
    assert abs(fit.params.item() - v @ noise / (v @ v)) < fit.bse.item()


def tangled(n=3000):
    """Two arms, three arms and a dose, all confounded by a product of three controls."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.5, 1.5, (n, 4))
    shared, town = x[:, 0] * x[:, 1] * x[:, 2], np.arange(n) // 10
    dose = shared + rng.normal(size=n)
    data = pd.DataFrame(x, columns=list("abcf")).assign(town=town, w=rng.uniform(0.5, 2, n))
    arms = {"two": 1 * (dose > 0), "three": np.digitize(dose, [-0.5, 0.5])}
    return data.assign(dose=dose, y=2 * shared + rng.normal(size=n), **arms)


@pytest.mark.parametrize("options", [{}, {"cluster": "town", "weights": "w"}])
@pytest.mark.parametrize(
    ("entry", "treatment"), [(cb.wade, "dose"), (cb.overlap, "two"), (cb.overlap, "three")]
)
def test_every_kind_of_treatment_finds_no_effect_where_least_squares_finds_one(
    entry, treatment, options
):
    model = entry(f"y ~ {treatment} | a + b + c + f", tangled(), **options)
    fit = model.fit(**ONE_SPLIT)
    assert (fit.tvalues.abs() < 3).all()
    assert "Second stage" in fit.summary().as_text()
    with pytest.warns(cb.ConfoundingWarning):
        linear = model.fit(learner="linear", **ONE_SPLIT)
    assert (linear.tvalues > 6).all()
    # The check measures most of the bias.
    np.testing.assert_allclose(-linear.confounding_check()["shift"], linear.tvalues, rtol=0.4)


@pytest.mark.parametrize(
    "estimand", ["covariate", "covariate-robust", "general", "within", "adaptive"]
)
def test_every_estimand_is_served(estimand):
    fit = cb.wade("y ~ dose | a + b + c + f", tangled()).fit(estimand, **ONE_SPLIT)
    assert abs(fit.tvalues.item()) < 3
    assert fit.bse.item() < 0.04


def test_supplied_predictions_are_checked_and_left_as_they_are():
    data = tangled()
    model, shared = cb.wade("y ~ dose | a + b + c + f", data), data.a * data.b * data.c
    with pytest.warns(cb.ConfoundingWarning):
        wrong = model.fit(nuisance={"treatment_mean": 0 * shared, "outcome_mean": 0 * shared})
    assert wrong.params.item() == pytest.approx(data.dose @ data.y / (data.dose @ data.dose))
    with warnings.catch_warnings():
        warnings.simplefilter("error", cb.ConfoundingWarning)
        model.fit(nuisance={"treatment_mean": shared, "outcome_mean": 2 * shared})


def test_a_classifier_that_reweights_its_classes_is_caught():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    d = 1 * (rng.uniform(size=4000) < 1 / (1 + np.exp(2.5 - x)))
    learner = {
        "treatment_mean": LogisticRegression(class_weight="balanced"),
        "outcome_mean": LinearRegression(),
    }
    with pytest.warns(cb.ConfoundingWarning):
        cb.WADE(2 * d + x + rng.normal(size=4000), d, x).fit(learner=learner, **ONE_SPLIT)


def test_the_numbers_do_not_depend_on_the_number_of_jobs():
    model = cb.wade("y ~ dose | a + b + c + f", tangled())
    one, two = (model.fit(repeats=2, n_jobs=jobs) for jobs in (1, 2))
    assert (one.params.item(), one.bse.item()) == (two.params.item(), two.bse.item())


def test_a_fine_wave_whose_height_varies_is_removed():
    row = confounding.confounding_draw("seasons", 20_000, "auto", 0)[0]
    assert abs(row["estimate"] - row["oracle"]) / row["se"] < 0.7
    assert not row["warned"]


@pytest.mark.parametrize("name", ["triple", "checker"])
def test_three_arms_stay_near_the_oracle_when_the_first_stage_misses_the_propensities(name):
    rows = pd.DataFrame([confounding.arms_draw(name, 3000, "three", i)[-1] for i in range(3)])
    assert abs(rows.bias.mean()) < 1.2
    assert rows["se/oracle"].mean() < 1.4


@pytest.mark.parametrize("kind", ["five", "one rare", "varying effects", "unequal noise"])
def test_other_kinds_of_arms_stay_near_the_oracle(kind):
    rows = pd.DataFrame(confounding.arms_draw("places", 3000, kind, 0))
    assert rows.bias.abs().max() < 1.5
    assert rows["se/oracle"].between(0.8, 1.5).all()


def test_no_family_takes_all_the_room_of_a_large_sample():
    """The wave alone would fill the basis, and leave out the change in its height."""
    row = confounding.confounding_draw("seasons", 150_000, "auto", 0)[0]
    assert row["functions"] <= 900
    assert abs(row["estimate"] - row["oracle"]) / row["se"] < 1


def test_a_curve_that_switches_on_at_an_oblique_border_gets_that_border_as_an_axis():
    (y, d, x), _ = confounding.draw("switching", 8000, np.random.default_rng(0))
    sample = cb.WADE(y, d, x)._sample
    axes = refining.dictionary_of(sample, Features(sample.controls), 0, 1).axes
    side = x[:, 0] + 0.5 * x[:, 1] > 0
    assert max(abs(np.corrcoef(axis.bins, side)[0, 1]) for axis in axes) > 0.95


def bias_on(name, n, draws):
    """The mean distance from the oracle in standard errors, and the largest basis."""
    rows = pd.DataFrame([confounding.confounding_draw(name, n, "auto", i)[0] for i in range(draws)])
    return abs(((rows.estimate - rows.oracle) / rows.se).mean()), rows.functions.max()


def bias_with(setting, name):
    draws = [confounding.setting_draw(name, 2000, setting, i)[0] for i in range(3)]
    return abs(np.mean([draw["bias"] for draw in draws]))


@pytest.mark.parametrize("name", ["radial", "checker", "triple"])
def test_an_interaction_is_found_among_sixty_idle_controls(name):
    """None of its controls has a linear effect. Left in, it is a bias of 7 standard errors."""
    assert bias_with("idle controls", name) < 1.5


@pytest.mark.parametrize("name", ["oblique", "kinked", "cutoff"])
def test_an_index_of_the_logs_of_skewed_controls_is_removed(name):
    assert bias_with("skewed controls", name) < 1


@pytest.mark.parametrize("name", ["places", "spiral"])
def test_confounding_in_the_gaps_between_close_controls_is_removed(name):
    assert bias_with("a common factor", name) < 1.5


@pytest.mark.parametrize("name", ["wide_wave", "wide_dummies", "wide_step", "three_ridges"])
def test_a_shape_along_indexes_of_many_controls_is_removed(name):
    """No control or pair shows much of it. Left in, it is a bias of up to 8 standard errors."""
    assert bias_on(name, 2000, 4)[0] < 1


@pytest.mark.parametrize("name", ["wide_dummies", "wide_product"])
def test_the_doses_noise_in_the_outcomes_first_fit_is_no_bias(name):
    """Left there, it pulls the estimate for a quiet outcome down by over 2 standard errors."""
    assert bias_with("a quiet outcome", name) < 1


def test_the_shrinkage_of_curves_that_dwarf_the_noise_is_no_bias():
    """No family of the search shows it. Left in, it is a bias of over 3 standard errors."""
    assert bias_with("a quiet dose", "many_curves") < 1.2


def test_a_hundred_small_products_are_removed_together():
    assert bias_on("quadratic", 2000, 4)[0] < 1


def test_the_spread_of_a_persistent_history_is_removed():
    assert bias_on("instability", 2000, 4)[0] < 1


def test_twenty_curves_that_each_lack_a_little_are_refined_together():
    assert bias_on("many_curves", 2000, 4)[0] < 1


@pytest.mark.parametrize("name", ["many_curves", "curves_and_a_map"])
def test_pairs_do_not_crowd_out_many_curves_in_a_large_sample(name, monkeypatch):
    """The search alone must do, without the slow finer basis."""
    monkeypatch.setattr(refining, "_finer", lambda *_: (0.0, {}))
    assert bias_on(name, 20_000, 1)[0] < 1


def test_a_small_sample_has_room_for_a_surface_that_needs_many_functions():
    bias, functions = bias_on("places", 500, 4)
    assert functions > 500 / 7
    assert bias < 1


@pytest.mark.parametrize(
    ("name", "skew", "scales"),
    [("kinked", lambda z: np.exp(1.5 * z), [-1000]), ("growth", np.asarray, [1000, -0.01, 3])],
    ids=["skewed", "close"],
)
def test_skewed_or_close_controls_in_other_units_give_the_same_numbers(name, skew, scales):
    (y, d, z), _ = confounding.draw(name, 1500, np.random.default_rng(0))
    x = skew(z)
    rescaled = 7 + np.resize(scales, x.shape[1]) * x
    one, other = (cb.WADE(y, d, of).fit(**ONE_SPLIT) for of in (x, rescaled))
    assert one._fit.second_stage.functions > 0
    assert other.params.item() == pytest.approx(one.params.item(), rel=1e-6)
    assert other.bse.item() == pytest.approx(one.bse.item(), rel=1e-6)


def test_a_weaker_shape_in_other_controls_is_removed_too():
    errors = []
    for number in range(4):
        rng = np.random.default_rng(number)
        parts = [confounding.controls_and_means(of, 3000, rng) for of in ("hinges", "cutoff")]
        x, (e, g) = np.vstack([of[0] for of in parts]), np.sum([of[1:] for of in parts], axis=0)
        v, noise = rng.normal(size=(2, 3000))
        fit = cb.WADE(0.7 * g + noise, 0.7 * e + v, x.T).fit(**ONE_SPLIT)
        errors.append((fit.params.item() - v @ noise / (v @ v)) / fit.bse.item())
    assert abs(np.mean(errors)) < 1.3
