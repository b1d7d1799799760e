"""A curve's second stage removes confounding, also at a mass point, and says when some is left."""

import numpy as np
import pytest
from scipy.special import expit

import contbal as cb
from contbal import refining
from tests.benchmarks import curve_designs, curves, many_controls, shapes
from tests.benchmarks.studies import ONE_SPLIT, generator, with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def with_a_mass(where, at=0.0, n=2000):
    """No effect on average. A product of three decides who is at the mass point."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (n, 5))
    product = 5 * x[:, :3].prod(axis=1)
    chance = expit(-0.3 + product)
    at_mass = rng.uniform(size=n) < chance
    d, noise = np.where(at_mass, at, rng.uniform(0.1, 2, n)), rng.normal(size=n)
    y = 1.5 * product * (at_mass if where == "at the mass" else 1) + noise
    return y, d, x, np.mean(1.5 * product + at_mass * noise / chance)


@pytest.mark.parametrize("where", ["everywhere", "at the mass"])
def test_the_level_at_a_mass_point_is_near_the_oracles(where, monkeypatch):
    *data, oracle = with_a_mass(where)
    curve = cb.WADE(*data).dose_response([0], **ONE_SPLIT)
    monkeypatch.setattr(refining, "has_room", lambda _: False)
    first = cb.WADE(*data).dose_response([0], **ONE_SPLIT)
    left, before = ((of.params.item() - oracle) / curve.bse.item() for of in (curve, first))
    assert abs(left) < 1.5
    assert before > 2


def test_an_outcome_that_is_zero_without_a_dose_has_a_level_of_zero_there():
    y, d, x, _ = with_a_mass("everywhere")
    curve = cb.WADE((y + 3 * x[:, 0]) * (d > 0), d, x).dose_response([0, 1], **ONE_SPLIT)
    assert abs(curve.tvalues.iloc[0]) < 3
    assert curve.bse.iloc[0] < curve.bse.iloc[1]


def test_a_heap_inside_the_range_is_corrected_too():
    *data, _ = with_a_mass("everywhere", at=1.0)
    curve = cb.WADE(*data).dose_response([0.3, 1, 1.7], **ONE_SPLIT)
    assert curve.tvalues.abs().max() < 2


def test_another_learner_that_leaves_confounding_at_a_mass_point_draws_a_warning():
    with pytest.warns(cb.ConfoundingWarning, match="biases the curve"):
        cb.WADE(*with_a_mass("at the mass")[:3]).dose_response(learner="linear", **ONE_SPLIT)


def test_a_right_model_draws_no_warning_at_several_mass_points():
    """Chances that were corrected one by one would add up to more than one."""
    (y, d, x), _ = curve_designs.with_mass_points(
        "three heaps", 2000, generator("three heaps", 2000, 11)
    )
    y = y - np.sin(x[:, 0]) - 0.5 * x[:, 1] * x[:, 2]
    assert not cb.WADE(y, d, x).dose_response(learner="linear", **ONE_SPLIT).notes


def test_a_fit_to_the_few_rows_of_a_mass_point_does_not_shrink_its_standard_error(monkeypatch):
    def errors():
        return [curves.mass_draw("rare", 3000, number)[0]["se"] for number in range(4)]

    corrected = errors()
    monkeypatch.setattr(refining, "has_room", lambda _: False)
    assert np.mean(corrected) > 0.9 * np.mean(errors())


def test_units_signs_and_jobs_change_no_correction_at_a_mass_point():
    y, d, x, _ = with_a_mass("at the mass", n=1000)
    one = cb.WADE(y, d, x).dose_response([0, 1], **ONE_SPLIT)
    other = cb.WADE(1e6 * y + 3, 7 - 1000 * d, 2 - 50 * x).dose_response(
        [-993, 7], repeats=1, n_jobs=2
    )
    np.testing.assert_allclose((other.params[::-1] - 3) / 1e6, one.params, atol=1e-5)
    np.testing.assert_allclose(other.bse[::-1] / 1e6, one.bse, rtol=1e-4)


def flat_curve_on_a_landscape(seed):
    rng = np.random.default_rng(seed)
    x, e, g = shapes.landscape(2000, rng)
    v, noise = rng.normal(size=(2, 2000))
    return cb.WADE(3 * g + noise, 0.7 * e / e.std() + v, x.T)


def test_a_finer_basis_removes_much_of_the_rise_that_the_search_left(monkeypatch):
    def rise():
        fits = (flat_curve_on_a_landscape(seed).dose_response for seed in range(4))
        curves = [with_warnings(of, [-1, 1], bandwidth=2, **ONE_SPLIT)[0] for of in fits]
        return np.mean([np.diff(curve.params) for curve in curves])

    fine = rise()
    monkeypatch.setattr(refining, "_finer", lambda *_: (0.0, {}))
    assert abs(fine) < rise() * 2 / 3


def test_the_band_allows_for_as_much_again_as_a_finer_basis_moved(monkeypatch, tmp_path):
    model = flat_curve_on_a_landscape(0)
    curve, said = with_warnings(model.dose_response, [-1, 1], bandwidth=2, **ONE_SPLIT)
    assert cb.ConfoundingWarning in map(type, said)
    curve.save(tmp_path / "curve.contbal")
    assert "widened" in cb.table([cb.load(tmp_path / "curve.contbal")]).as_text()
    monkeypatch.setattr("contbal.curves.fit._widened", lambda fine, _: fine)
    plain = with_warnings(model.dose_response, [-1, 1], bandwidth=2, **ONE_SPLIT)[0]
    monkeypatch.setattr(refining, "_finer", lambda *_: (0.0, {}))
    coarse = model.dose_response([-1, 1], bandwidth=2, **ONE_SPLIT)
    move = curve.params - coarse.params
    assert move.abs().max() > 0
    np.testing.assert_allclose(curve.cov_params() - plain.cov_params(), np.outer(move, move))


def test_many_small_effects_draw_a_warning():
    rng = np.random.default_rng(0)
    x, e, g = many_controls.WIDE["dense"](600, 260, rng)
    d, y = rng.normal(size=(2, 600)) + 1.3 * np.array([e, g])
    with pytest.warns(cb.ConfoundingWarning, match="each confound a little"):
        cb.WADE(y, d, x.T).dose_response([0], **ONE_SPLIT)
