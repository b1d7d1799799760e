"""The estimands that weight by the noise reach their targets, or say that they don't."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal.nuisance.adaptive import outvoted
from tests.benchmarks import noises, outcomes, precision
from tests.benchmarks.studies import ONE_SPLIT, with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def drawn(design, n):
    return design.draw(n, np.random.default_rng(0))


def true_nuisances(data, variance):
    zero = 0 * data.d
    return {
        "treatment_mean": zero,
        "outcome_mean": zero,
        "response": data.x0 * data.d,
        "variance": variance,
    }


@pytest.mark.parametrize("quiet", [0.02, 0.1, 0.4])
def test_two_groups_give_the_precision_weighted_slope(quiet):
    model = cb.wade("y ~ d | x0", drawn(noises.two_groups(quiet), 4000))
    fits = model.compare(["covariate", "covariate-robust", "general"], **ONE_SPLIT)
    # The quiet half has slope 0, and the other has slope 1 and variance 4.
    assert ((fits.params - 0.25 / (0.25 + quiet**-2)).abs() < 3 * fits.bse).all()
    np.testing.assert_allclose(fits.bse, quiet / np.sqrt(2000), rtol=0.25)
    assert fits.pvalues.notna().all()


def test_three_arms_give_the_precision_weighted_contrasts():
    design = noises.ThreeArms(0.2)
    fit = cb.overlap("y ~ d | x", drawn(design, 20_000)).fit("general", **ONE_SPLIT)
    assert ((fit.params - design.target).abs() < 3 * fit.bse).all()
    assert (fit.bse < 0.006).all()


def test_a_floor_is_part_of_the_estimand_and_of_the_printed_population():
    data = drawn(noises.two_groups(0.1), 4000)
    nuisance = true_nuisances(data, np.where(data.x0, 4, 0.01))
    fit = cb.wade("y ~ d | x0", data).fit("general", nuisance=nuisance, variance_floor=1.0)
    assert fit.params["d"] == pytest.approx(0.2, abs=3 * fit.bse["d"])
    assert fit.target_population().loc["x0", "target"] == pytest.approx(0.2, abs=0.03)
    assert "Variance floor" in fit.summary().as_text()


def test_a_variance_that_the_residuals_belie_costs_the_p_value():
    data = drawn(noises.two_groups(0.1), 4000)
    nuisance = true_nuisances(data, np.where(data.x0, 1.5, 0.01))
    with pytest.warns(cb.ContbalWarning, match='"adaptive"'):
        fit = cb.wade("y ~ d | x0", data).fit("general", nuisance=nuisance)
    assert fit.pvalues.isna().all()


def test_sensitivity_uses_the_measured_weighted_residuals():
    data = drawn(noises.two_groups(0.1), 4000)
    # Twice the true variance, so that the mean of ω·r² is a half and not 1.
    variance = np.where(data.x0, 8, 0.02)
    fit = cb.wade("y ~ d | x0", data).fit("general", nuisance=true_nuisances(data, variance))
    bounds = fit.sensitivity(cf_y=0.1, cf_d=0.1).bounds.iloc[0]
    by_hand = np.sqrt(0.01 / 0.9 * np.mean(data.y**2 / variance) / np.mean(data.d**2 / variance))
    assert (bounds.upper - bounds.lower) / 2 == pytest.approx(by_hand, rel=0.03)


def test_adaptive_is_weighted_least_squares_with_its_weights_taken_as_fitted():
    data = drawn(noises.two_groups(0.1), 2000)
    w = np.where(data.x0, 0.5, 20)
    nuisance = {"treatment_mean": 0 * w, "outcome_mean": 0 * w, "variance": 1 / w}
    fit = cb.wade("y ~ d | x0", data).fit("adaptive", nuisance=nuisance)
    slope = (w * data.d) @ data.y / (w @ data.d**2)
    se = np.linalg.norm(w * data.d * (data.y - slope * data.d)) / (w @ data.d**2)
    assert (fit.params["d"], fit.bse["d"]) == pytest.approx((slope, se))


@pytest.mark.parametrize("options", [{}, {"cluster": "town"}, {"weights": "w"}])
@pytest.mark.parametrize("entry", [cb.wade, cb.overlap])
def test_adaptive_buys_precision_where_the_noise_is_unequal(entry, options):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 3000)
    d = 1 * (0.4 * x + rng.normal(size=3000) > 0)
    data = pd.DataFrame({"y": d + x + np.exp(x) * rng.normal(size=3000), "d": d, "x": x})
    data = data.assign(town=np.arange(3000) // 10, w=rng.uniform(0.5, 2, 3000))
    model = entry("y ~ d | x", data, **options)
    default, adaptive = (model.fit(of, **ONE_SPLIT) for of in ("homoskedastic", "adaptive"))
    assert abs(adaptive.params.item() - 1) < 3 * adaptive.bse.item()
    assert adaptive.bse.item() < 0.25 * default.bse.item()
    assert adaptive.target_population().loc["x", "target"] < -1


def test_adaptive_stays_with_the_default_where_the_noise_is_equal():
    model = cb.wade("y ~ d | .", drawn(noises.DESIGNS["constant, equal noise"], 2000))
    fits = model.compare(["homoskedastic", "adaptive"], **ONE_SPLIT)
    assert abs(fits.params.diff().iloc[1]) < 0.5 * fits.bse.iloc[0]
    assert fits.bse.iloc[1] < 1.03 * fits.bse.iloc[0]


def test_adaptive_refuses_three_arms():
    with pytest.raises(cb.OptionError, match="two arms"):
        cb.overlap("y ~ d | x", drawn(noises.ThreeArms(0.2), 300)).fit("adaptive")


@pytest.mark.parametrize("name", ["few are quiet", "U shape"])
def test_errors_in_the_response_do_not_take_weight_from_the_quiet_rows(name):
    design = noises.DESIGNS[name]
    data = drawn(design, 6000)
    x = data.filter(like="x").to_numpy().T
    noise = data.y - design.slope(x) * data.d - design.curve(data.d) - design.means(x)[1]
    fit = cb.wade("y ~ d | .", data).fit("covariate", **ONE_SPLIT)
    squares = ((data.y - fit.predictions().response) ** 2 / design.sd(x) ** 2).mean()
    assert squares / (noise**2 / design.sd(x) ** 2).mean() < 1.02
    assert abs(fit.params.item() - design.target) < 2.5 * fit.bse.item()


def test_a_slope_that_jumps_at_a_sphere_leaves_the_intervals_near_the_target():
    rows = pd.DataFrame(
        precision.precision_draw("ball", 2000, ["covariate"], "auto", i)[0] for i in range(8)
    )
    assert abs((rows.error / rows.se).mean()) < 1.2


def test_adaptive_does_not_take_a_stretch_of_zeros_for_quiet_rows():
    """The variance is the same everywhere, so any spread in the weights is lost precision."""
    losses = []
    for seed in range(4):
        data = noises.DESIGNS["constant, equal zeros"].draw(2000, np.random.default_rng(seed))
        weights = 1 / cb.wade("y ~ d | .", data).fit("adaptive", **ONE_SPLIT).predictions().variance
        losses.append(np.sqrt((weights**2).mean()) / weights.mean())
    assert np.mean(losses) < 1.05


def test_adaptive_follows_noise_that_grows_with_the_dose_in_one_group():
    """Both groups have the same variance, but in one it sits at the doses that count most."""
    rng = np.random.default_rng(0)
    group, (d, noise) = rng.integers(2, size=20_000), rng.normal(size=(2, 20_000))
    y = d + noise * np.where(group, d**2 / np.sqrt(3), 1)
    variance = cb.WADE(y, d, group).fit("adaptive", **ONE_SPLIT).predictions().variance
    # E[d²·d⁴/3] = 5.
    assert variance[group == 1].mean() / variance[group == 0].mean() == pytest.approx(5, rel=0.3)


def test_one_folds_uneven_weights_are_flattened_to_the_others_at_the_same_mean():
    folds, z = np.repeat(np.arange(5), 100), np.tile(np.linspace(-1, 1, 100), 5)
    variance = np.exp(z * np.array([0.9, 1, 1, 1.2, 6])[folds])
    after, last = outvoted(variance, folds), folds == 4
    np.testing.assert_array_equal(after[~last], variance[~last])
    np.testing.assert_allclose(np.diff(np.log(after[last])), 1.5 * np.diff(z[last]))
    assert np.mean(1 / after[last]) == pytest.approx(np.mean(1 / variance[last]))


def test_quiet_rows_that_a_hard_response_drowns_draw_a_warning():
    """The same noise under plain means draws none."""
    plain, hard = noises.DESIGNS["smooth ratio 100"], noises.HARD_MEANS["smooth ratio 100, bent"]
    options = {"repeats": 1, "progress": False}
    model = cb.wade("y ~ d | .", drawn(plain, 2000))
    assert cb.NoiseWarning not in map(type, with_warnings(model.fit, "general", **options)[1])
    with pytest.warns(cb.NoiseWarning, match="too hard to fit"):
        fit = cb.wade("y ~ d | .", drawn(hard, 2000)).fit("general", **options)
    assert abs(fit.params.item() - hard.target) < 3 * fit.bse.item()


def test_variances_that_held_the_first_stages_errors_are_fitted_again(monkeypatch):
    design = noises.HARD_MEANS["smooth ratio 100, bent"]
    data = drawn(design, 2000)
    truth = design.sd(data.filter(like="x").to_numpy().T) ** 2

    def overstated():
        variance = cb.wade("y ~ d | .", data).fit("covariate", **ONE_SPLIT).predictions().variance
        return np.average(np.log(variance / truth), weights=1 / truth)

    refitted = overstated()
    monkeypatch.setattr("contbal.second_stage.noise._MOST_REFITS", 0)
    assert abs(refitted) < 0.8 * overstated()


@pytest.mark.parametrize("name", ["ring, three arms", "U shape, hard means"])
def test_the_arms_quiet_rows_get_their_weight(name):
    """Without a correction of the noise, the mean error is 2.5 standard errors or more."""
    rows = pd.DataFrame(
        precision.precision_draw(name, 2000, ["general"], "auto", i)[1] for i in range(5)
    )
    assert abs((rows.error / rows.se).mean()) < 1.5


@pytest.fixture(scope="module")
def ring_in_arms():
    data = drawn(noises.ARMS["three arms"]["ring"], 3000)
    return data, cb.overlap("y ~ d | .", data).fit("general", **ONE_SPLIT)


def test_every_arms_refitted_mean_is_a_prediction_for_every_row(ring_in_arms):
    data, fit = ring_in_arms
    means, design = fit.predictions(), noises.DESIGNS["ring"]
    x = data.filter(like="x").to_numpy().T
    errors = (means["response[c]"] - means["response[a]"] - 2 * design.slope(x)) / design.sd(x)
    assert (errors[data.d == "b"] ** 2).mean() < 0.5**2
    again = cb.overlap("y ~ d | .", data).fit("general", nuisance=means)
    np.testing.assert_allclose(again.params, fit.params)
    assert (fit.bse > 1.01 * again.bse).all()


def test_the_arms_noise_correction_ignores_labels_units_and_constant_effects(ring_in_arms):
    data, fit = ring_in_arms
    labels = data.d.map({"a": "z", "b": "y", "c": "x"})
    other = data.assign(y=1000 * (data.y + 5 * (data.d == "c")) + 7, d=labels)
    again = cb.overlap("y ~ d | .", other).fit("general", **ONE_SPLIT)
    assert again.params["z - x"] == pytest.approx(-1000 * (fit.params["c - a"] + 5), abs=0.01)
    assert again.bse["z - x"] == pytest.approx(1000 * fit.bse["c - a"], rel=1e-4)


@pytest.mark.parametrize(("tail", "refitted"), [(0.1, False), (1.0, True)])
def test_a_constant_effect_needs_no_new_response_unless_the_dose_has_a_long_tail(tail, refitted):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 1000))
    d = np.exp(tail * z) / tail
    fit = cb.WADE(d + x + noise, d, x).fit("general", **ONE_SPLIT)
    assert ("SE widened" in fit.summary().as_text()) == refitted


def variance_error(design, data, fit):
    truth = design.law(design.index(data.d, data.filter(like="x").to_numpy().T))[1]
    return np.average((truth / fit.predictions().variance - 1) ** 2, weights=1 / truth)


@pytest.mark.parametrize("name", ["logit", "logit, binary dose", "low counts", "two parts"])
def test_a_stretch_of_zeros_is_not_taken_for_free_of_noise(name):
    design = outcomes.DESIGNS[name]
    data = drawn(design, 5000)
    fits = cb.wade("y ~ d | .", data).compare(list(design.targets), **ONE_SPLIT)
    targets = pd.Series(design.targets)
    assert ((fits.params - targets).abs() < 3 * fits.bse).all()
    # On low counts, the standard error runs from 0.1 to 0.27 of the target between draws.
    assert (fits.bse < 0.3 * targets).all()
    errors = [variance_error(design, data, fits["general"])]
    # In about one draw of six, a fine basis makes the variances of two parts far noisier.
    for number in range(1, 5 if name == "two parts" else 1):
        data = design.draw(5000, np.random.default_rng(number))
        fit = cb.wade("y ~ d | .", data).fit("general", **ONE_SPLIT)
        errors.append(variance_error(design, data, fit))
    assert np.median(errors) < 0.2


@pytest.mark.parametrize("arms", [False, True])
def test_a_binary_outcomes_variance_follows_from_its_chance_in_any_units(arms, monkeypatch):
    """That is the first stage's chance, which the second may go on to correct."""
    monkeypatch.setattr("contbal.refining.has_room", lambda _: False)
    x, d, u = np.random.default_rng(0).uniform(-1, 1, (3, 1500))
    data = pd.DataFrame({"y": 2 + 10 * (u < 0.6 * x), "d": np.round(1.4 * d), "x": x})
    fit = (cb.overlap if arms else cb.wade)("y ~ d | x", data).fit("general", **ONE_SPLIT)
    mean, variance = (fit.predictions().filter(like=of) for of in ("response", "variance"))
    np.testing.assert_allclose(variance, (mean - 2) * (12 - mean))


def test_long_tails_do_not_leave_the_variances_to_a_few_squares(monkeypatch):
    """The noise is the same everywhere, so all that the fitted variances vary by is error."""

    def error():
        x, d, z = np.random.default_rng(0).normal(size=(3, 4, 3000))
        models = (cb.WADE(np.exp(1.3 * z[k]), d[k], x.T) for k in range(4))
        fits = (model.fit("covariate", **ONE_SPLIT) for model in models)
        return np.mean([np.log(fit.predictions().variance).std() for fit in fits])

    averaged = error()
    monkeypatch.setattr("contbal.nuisance.noise.WILD_KURTOSIS", np.inf)
    assert averaged < 0.9 * error()
