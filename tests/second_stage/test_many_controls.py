"""Many controls and dummies neither bias the estimate, nor hide a shape, nor pass for one."""

import numpy as np
import pytest
import statsmodels.api as sm

import contbal as cb
from contbal._parallel import one_blas_thread
from contbal.learners.basis import Lines
from contbal.learners.dictionary import Dictionary
from contbal.learners.features import Features
from contbal.learners.metric import first_metric, learn_metric
from contbal.learners.selection import Residuals
from contbal.refining import dictionary_of
from contbal.second_stage.lines import shared_trends
from contbal.second_stage.projector import Projector
from tests.benchmarks import many_controls
from tests.benchmarks.studies import ONE_SPLIT, with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def in_a_category(number, n=1500, levels=120):
    rng = np.random.default_rng(number)
    x, e, g = many_controls.LINEAR["a category"](n, levels, rng)
    v, noise = rng.normal(size=(2, n))
    return g + noise, e + v, x.T


def test_a_large_category_gives_what_least_squares_gives():
    """Shrinking its effects would be a bias of over half a standard error."""
    gaps, ratios = [], []
    for y, d, x in map(in_a_category, range(3)):
        fit = cb.WADE(y, d, x).fit(**ONE_SPLIT)
        plain = sm.OLS(y, sm.add_constant(np.c_[d, x])).fit(cov_type="HC2")
        gaps.append((fit.params.item() - plain.params[1]) / plain.bse[1])
        ratios.append(fit.bse.item() / plain.bse[1])
    assert abs(np.mean(gaps)) < 0.4
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


def test_three_controls_to_ten_rows_cost_rows_only_if_they_matter():
    dense, idle = (many_controls.linear_draw(of, 1200, 360, 0)[0] for of in ("dense", "idle"))
    assert abs(dense["bias"]) < 1.5
    assert idle["se/oracle"] < 1.05


def test_a_small_sample_loses_the_bias_of_many_small_effects():
    """Left in, they are a bias of two standard errors."""
    rows = [many_controls.linear_draw("dense", 600, 180, number)[0] for number in range(4)]
    assert abs(np.mean([row["bias"] for row in rows])) < 0.8


def test_slopes_that_were_fitted_beside_a_shape_leave_no_bias(monkeypatch):
    """Those controls confound nothing, but the shape was noise to both means' slopes."""

    def bias():
        rows = [many_controls.beside_draw("unrelated", "growth", 1000, 100, i) for i in range(3)]
        return np.mean([row["bias"] for (row,) in rows])

    assert abs(left := bias()) < 0.4
    monkeypatch.setattr("contbal.second_stage.choosing.with_lines", lambda basis, lines: basis)
    assert bias() > left + 0.3


def trends_z(x, pairs, **options):
    sample = cb.WADE(*pairs[0], x, **options)._sample
    stage, lines = Projector(sample, Dictionary([], [])), Lines(Features(sample.controls))
    residuals = (Residuals(v, r[None]) for v, r in pairs)
    with one_blas_thread():
        return [shared_trends(stage, lines, of, sample.row_weights, 0) for of in residuals]


@pytest.mark.parametrize("p", [40, 200])
def test_the_z_of_trends_is_that_of_a_hat_matrix_without_its_diagonal(p):
    rng = np.random.default_rng(p)
    x, e, g = many_controls.LINEAR["dense"](150, p, rng)
    v, r = (of - of.mean() for of in rng.normal(size=(2, 150)) + np.array([e, g]))
    z = (x.T - x.mean(axis=1)) / x.std(axis=1)
    hat = z @ np.linalg.solve(z.T @ z + p * np.eye(p), z.T)
    np.fill_diagonal(hat, 0)
    by_row = v * (hat @ r) + r * (hat @ v)
    expected = abs(by_row.sum()) / np.sqrt(2 * by_row @ by_row)
    assert trends_z(x.T, [(v, r)]) == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize("kind", ["weights", "cluster"])
def test_the_z_of_trends_is_standard_under_weights_and_shocks_to_clusters(kind):
    rng, unit = np.random.default_rng(0), np.arange(400) // 4
    x, pairs = rng.normal(size=(400, 60)), rng.normal(size=(150, 2, 400))
    if kind == "cluster":
        x, pairs = x + 2 * x[unit], pairs + pairs[..., unit]
    found = trends_z(x, pairs, **{kind: unit if kind == "cluster" else np.exp(x[:, 0] / 2)})
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("kind", "arms"), [("dense", False), ("dense", True), ("fading", False)])
def test_effects_too_many_to_remove_warn_unless_a_few_hold_nearly_all(kind, arms):
    rng = np.random.default_rng(0)
    x, e, g = many_controls.WIDE[kind](600, 260, rng)
    d, y = rng.normal(size=(2, 600)) + 1.3 * np.array([e, g])
    model = cb.Overlap(y, np.digitize(d, [-0.5, 0.5]), x.T) if arms else cb.WADE(y, d, x.T)
    fit, said = with_warnings(model.fit, folds=3, **ONE_SPLIT)
    found = [type(of) for of in said if "each confound a little" in str(of)]
    assert found == [cb.ConfoundingWarning] * (kind == "dense")
    assert ("each confound a little" in " ".join(str(fit.summary()).split())) == (kind == "dense")


def test_the_units_of_many_controls_change_nothing():
    y, d, x = in_a_category(0)
    units = np.resize([-1, 1e6, 0.3], x.shape[1])
    one, other = (cb.WADE(y, d, of).fit(**ONE_SPLIT) for of in (x, (x + 2) * units))
    assert other.params.item() == pytest.approx(one.params.item(), abs=1e-7)
    assert other.bse.item() == pytest.approx(one.bse.item(), rel=1e-6)


def test_a_dose_that_clusters_share_leaves_no_room_for_as_many_controls():
    rng, cluster, weights = np.random.default_rng(0), np.arange(1200) // 30, np.ones(1200)
    sample = cb.WADE(
        *rng.normal(size=(2, 1200)), rng.normal(size=(1200, 60)), cluster=cluster
    )._sample
    stage = Projector(sample, dictionary_of(sample, Features(sample.controls), 0, 1))
    doses = rng.normal(size=(1, 1200))
    assert stage.lines(doses, weights, 0).size == 60
    assert stage.lines(doses[:, cluster], weights, 0) is None


def test_dummies_with_large_effects_do_not_outrank_the_other_controls():
    rng = np.random.default_rng(0)
    dummies, e, g = many_controls.with_effects(1.0 * (rng.uniform(size=(45, 2000)) < 0.4), 1, rng)
    numbers, (v, noise) = rng.normal(size=(12, 2000)), rng.normal(size=(2, 2000))
    sample = cb.WADE(g + noise, e + v, np.vstack([dummies, numbers]).T)._sample
    leading = dictionary_of(sample, Features(sample.controls), 0, 1).leading
    assert sum(len(of.values) > 2 for of in leading[:15]) == 12


@pytest.mark.parametrize("name", ["checker", "triple"])
def test_an_interaction_is_found_beside_a_category_of_250_levels(name):
    rows = [many_controls.crowded_draw("250 levels", name, 2000, i)[0] for i in range(2)]
    assert abs(np.mean([row["bias"] for row in rows])) < 1.5


def test_a_metric_of_pure_noise_drops_most_of_a_hundred_controls():
    kept = []
    for number in range(4):
        rng = np.random.default_rng(number)
        x, targets = rng.normal(size=(100, 1500)), rng.normal(size=(2, 1500))
        start = first_metric(x, targets, x[:2], np.zeros(10))
        kept.append(np.sum(np.sum(learn_metric(x, targets, start, rng) ** 2, axis=0) > 1e-6))
    assert np.mean(kept) < 25
