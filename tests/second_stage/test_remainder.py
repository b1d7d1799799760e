"""An error that the search leaves in both means brings a finer basis and a wider interval."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal import refining
from contbal.learners.features import Features
from contbal.learners.selection import Residuals
from contbal.second_stage import remainder
from contbal.second_stage.finer import finer_basis
from contbal.second_stage.projector import Projector
from tests.benchmarks import confounding, shapes
from tests.benchmarks.studies import ONE_SPLIT, with_warnings


def landscape(n=1500, height=2.0):
    """No effect, under a shape in ten controls that needs more functions than there is room for."""
    rng = np.random.default_rng(0)
    x, e, g = shapes.landscape(n, rng)
    v, noise = rng.normal(size=(2, n))
    data = pd.DataFrame(x.T).add_prefix("x").assign(d=height * e + v, y=height * g + noise)
    return data, v @ noise / (v @ v)


def without_the_test(monkeypatch, fit):
    with monkeypatch.context() as patch:
        patch.setattr(refining, "_finer", lambda *_: (0.0, {}))
        return with_warnings(fit)[0]


def stage_on(x, rng, **options):
    """A stage whose metric has seen none of the residuals."""
    sample = cb.WADE(*rng.normal(size=(2, len(x))), x, **options)._sample
    return Projector(sample, refining.dictionary_of(sample, Features(sample.controls), 0, 1))


def z_of(stage, v, r):
    return remainder.shared_error(stage, {}, Residuals(v, r[None]), np.ones(len(v)), 0)


def test_the_estimate_moves_toward_the_oracle_and_the_error_allows_for_as_much_again(monkeypatch):
    data, oracle = landscape()
    model = cb.wade("y ~ d | .", data)
    coarse = without_the_test(monkeypatch, lambda: model.fit(**ONE_SPLIT))
    with pytest.warns(cb.ConfoundingWarning, match="interval is widened"):
        fit = model.fit(**ONE_SPLIT)
    assert coarse.params.item() - oracle > 6 * coarse.bse.item()
    assert 0 < fit.params.item() - oracle < 0.8 * (coarse.params.item() - oracle)
    v, u = (data[["d", "y"]].to_numpy() - fit.predictions().iloc[:, :2].to_numpy()).T
    sandwich = np.linalg.norm(v * (u - fit.params.item() * v)) / (v @ v)
    move = fit.params.item() - coarse.params.item()
    assert fit.bse.item() == pytest.approx(np.hypot(sandwich, move))
    assert "SE widened by" in fit.summary().as_text()


@pytest.mark.parametrize(
    ("entry", "treatment", "estimand", "options"),
    [
        (cb.wade, "d", "general", {}),
        (cb.wade, "d", "within", {}),
        (cb.wade, "d", "adaptive", {}),
        (cb.wade, "d", "homoskedastic", {"cluster": "unit", "weights": "w"}),
        (cb.wade, "d", "homoskedastic", {"absorb": "unit"}),
        (cb.overlap, "arm", "homoskedastic", {}),
    ],
)
def test_every_kind_of_fit_is_served(monkeypatch, entry, treatment, estimand, options):
    data = landscape()[0].assign(unit=np.arange(1500) // 10, w=1 + np.arange(1500) % 2)
    data["arm"] = pd.qcut(data.d, 3, labels=list("abc"))
    controls = " + ".join(data.filter(like="x"))
    model = entry(f"y ~ {treatment} | {controls}", data, **options)
    coarse = without_the_test(monkeypatch, lambda: model.fit(estimand, **ONE_SPLIT))
    fit = with_warnings(model.fit, estimand, **ONE_SPLIT)[0]
    assert any("A finer basis moved" in note for note in fit.notes)
    assert fit.params.abs().max() < coarse.params.abs().max()
    assert (fit.bse > 1.1 * coarse.bse).all()


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
@pytest.mark.parametrize("options", [{}, {"absorb": "unit"}])
def test_subgroups_inherit_the_widening(options):
    data = landscape()[0].assign(unit=np.arange(1500) // 10)
    fit = cb.wade("y ~ d | . - unit", data, **options).fit(**ONE_SPLIT)
    assert fit._fit.nuisances[0].widening > 1.5
    halves = fit.by("odd", data=data.assign(odd=data.unit % 2))
    np.testing.assert_allclose(halves.bse, np.sqrt(2) * fit.bse.item(), rtol=0.2)


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_a_widened_default_fit_is_worth_its_own_rows():
    fit = cb.wade("y ~ d | .", landscape()[0]).fit(**ONE_SPLIT)
    assert fit._fit.nuisances[0].widening > 1.5
    assert fit.efficiency()["equivalent_rows"].item() == pytest.approx(fit.nobs)


@pytest.mark.filterwarnings("ignore::contbal.ConfoundingWarning")
def test_units_jobs_and_a_saved_file_leave_a_widened_fit_as_it_is(tmp_path):
    data = landscape(800, 3)[0]
    other = (7 - 1000 * data).assign(d=10 * data.d, y=data.y + 3 * data.d)
    one = cb.wade("y ~ d | .", data).fit(repeats=2, n_jobs=1)
    two = cb.wade("y ~ d | .", other).fit(repeats=2, n_jobs=2)
    assert "SE widened by" in one.summary().as_text()
    assert 10 * two.params.item() - 3 == pytest.approx(one.params.item(), rel=1e-6)
    assert 10 * two.bse.item() == pytest.approx(one.bse.item(), rel=1e-6)
    one.save(tmp_path / "fit.contbal")
    assert cb.load(tmp_path / "fit.contbal").summary().as_text() == one.summary().as_text()


def drawn(shape, height, n=2000):
    """No effect, and the estimate of one who knows both means."""
    rng = np.random.default_rng(0)
    x, e, g = shape(n, rng)
    v, noise = rng.normal(size=(2, n))
    return cb.WADE(height * g + noise, height * e + v, x.T), v @ noise / (v @ v)


@pytest.mark.parametrize("shape", [shapes.best_of_ten, shapes.segments])
def test_most_of_an_error_along_many_borders_is_removed(monkeypatch, shape):
    model, oracle = drawn(shape, 2)
    coarse = without_the_test(monkeypatch, lambda: model.fit(**ONE_SPLIT))
    fit = with_warnings(model.fit, **ONE_SPLIT)[0]
    assert abs(fit.params.item() - oracle) < 0.4 * abs(coarse.params.item() - oracle)
    assert abs(fit.params.item() - oracle) < fit.bse.item()


@pytest.mark.parametrize("clustered", [False, True])
def test_a_rough_switching_regression_tells_the_bias_of_a_shared_fold(clustered):
    rng, n = np.random.default_rng(0), 2000
    x, (v, r) = rng.normal(size=(n, 5)), rng.normal(size=(2, n))
    shape = np.abs(x[:, 0] + x[:, 1]) / 2 - np.sqrt(1 / np.pi)
    options = {"cluster": np.arange(n) // 5} if clustered else {}
    sample = cb.WADE(r + shape, v + shape, x, **options)._sample
    stage = Projector(sample, refining.dictionary_of(sample, Features(sample.controls), 0, 1))

    def move(left):
        residuals = Residuals(v + left, (r + left)[None])
        return remainder.switching_move(stage, {}, residuals, np.ones(n), 0)

    bias = shape.var() / (1 + shape.var())
    assert move(shape) == pytest.approx(bias * np.sqrt(n), rel=0.25)
    assert move(0) < 1


@pytest.mark.parametrize("n", [600, 9000], ids=["all pairs", "in cells"])
def test_a_shared_shape_is_found_and_two_unrelated_ones_are_not(n):
    rng = np.random.default_rng(0)
    x, (v, r) = rng.normal(size=(n, 4)), rng.normal(size=(2, n))
    stage, (shape, other) = stage_on(x, rng), 0.7 * np.sin(x[:, :2] * x[:, 2:]).T
    assert z_of(stage, v + shape, r - shape) > 3
    assert z_of(stage, v + shape, r + other) == 0


def test_a_doubtful_error_in_a_large_sample_gets_a_closer_look(monkeypatch):
    rng = np.random.default_rng(0)
    x, (v, r) = rng.normal(size=(20_000, 4)), rng.normal(size=(2, 20_000))
    stage, shape = stage_on(x, rng), 0.2 * np.sin(x[:, 0] * x[:, 1])
    closer = z_of(stage, v + shape, r + shape)
    monkeypatch.setattr(remainder, "_DOUBTFUL", np.inf)
    assert closer > 1.2 * z_of(stage, v + shape, r + shape) > 0


def test_slopes_that_vary_are_not_taken_for_a_shared_error():
    """The level is one in √400, so 100 draws should raise about five alarms."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 3))
    stage, slope = stage_on(x, rng), 2 * (np.sum(x**2, axis=1) - 3)
    alarms = [z_of(stage, v, slope * v + r) > 0 for v, r in rng.normal(size=(100, 2, 400))]
    assert sum(alarms) <= 10


def test_a_basis_that_fits_every_cell_leaves_nothing_to_find():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=300)
    stage = stage_on(group[:, None], rng)
    assert not any(z_of(stage, v + group, r + group) for v, r in rng.normal(size=(60, 2, 300)))


def test_the_finer_basis_shrinks_where_few_units_hold_the_information():
    rng, town = np.random.default_rng(0), np.arange(1500) // 30
    stage, v = stage_on(rng.normal(size=(1500, 4)), rng, cluster=town), rng.normal(size=(1, 1500))

    def size(doses, weights):
        basis = finer_basis(stage, stage.dictionary.kernels[0], doses, weights, 0)
        return sum(basis.values())

    assert 200 < size(v, np.ones(1500)) <= 300
    assert 0 < size(v[:, town], np.ones(1500)) <= 50 / 5
    assert 0 < size(v, np.where(np.arange(1500) < 100, 1e4, 1)) <= 100 / 5


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_a_weight_of_ones_own_inherits_the_widening():
    data = landscape(height=3)[0]
    model = cb.wade("y ~ d | .", data)
    fit = model.fit(**ONE_SPLIT)
    v = data.d - fit.predictions()["treatment_mean"]
    own = model.evaluate_weights(v / v.var(), **ONE_SPLIT)
    assert fit._fit.nuisances[0].widening > 1.5
    assert own.bse.iloc[0] == pytest.approx(fit.bse.item(), rel=0.1)


def test_a_search_that_fills_its_room_gets_a_finer_basis_though_no_test_asks(monkeypatch):
    monkeypatch.setattr(refining, "shared_error", lambda *_: 0.0)
    monkeypatch.setattr(refining, "is_intricate", lambda *_: False)
    full, roomy = (
        confounding.confounding_draw(name, 2000, "auto", 0)[0]
        for name in ("curves_and_a_map", "product")
    )
    assert full["widened"]
    assert abs(full["estimate"] - full["oracle"]) < 1.5 * full["se"]
    assert not roomy["widened"]


def test_three_arms_get_the_slow_tests_after_a_small_move(monkeypatch):
    def bias():
        rows = [confounding.arms_draw("segments", 3000, "three", number) for number in range(2)]
        return np.mean([of[1]["bias"] for of in rows])

    assert abs(bias()) < 1.5
    monkeypatch.setattr(refining, "is_intricate", lambda *_: False)
    assert bias() > 2
