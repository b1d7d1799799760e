"""The second stage sharpens adaptive weights where the first could not follow the noise."""

import numpy as np
import pytest

import contbal as cb
from contbal import refining
from contbal.second_stage import adaptive
from tests.benchmarks import noises
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def drawn(name, seed=0):
    data = noises.DESIGNS[name].draw(2000, np.random.default_rng(seed))
    return data, noises.DESIGNS[name].sd(data.filter(like="x").to_numpy().T)


def loss(fit, sd):
    """The SD of a slope under the fitted weights, over that under the true ones."""
    weights = 1 / fit.predictions()["variance"].to_numpy()
    return np.sqrt(np.mean((weights * sd) ** 2) * np.mean(sd**-2.0)) / weights.mean()


@pytest.mark.parametrize("name", ["constant, wide valley", "constant, ring"])
def test_noise_that_is_no_sum_of_curves_gets_nearly_its_true_weights(name):
    """The first stage alone loses over 30%."""
    draws = [drawn(name, seed) for seed in range(3)]
    fits = [(cb.wade("y ~ d | .", data).fit("adaptive", **ONE_SPLIT), sd) for data, sd in draws]
    assert np.mean([loss(*of) for of in fits]) < 1.2
    assert all(abs(fit.params.item() - 1) < 3 * fit.bse.item() for fit, _ in fits)


@pytest.mark.parametrize("name", ["constant, equal zeros", "constant, equal log-normal"])
def test_equal_noise_keeps_equal_weights(name):
    draws = [drawn(name, seed) for seed in range(3)]
    losses = [loss(cb.wade("y ~ d | .", of).fit("adaptive", **ONE_SPLIT), sd) for of, sd in draws]
    assert np.mean(losses) < 1.03


def test_a_rows_own_residual_does_not_lower_its_weight(monkeypatch):
    """Give one fold other outcomes: only the other folds' weights may change."""
    seen = []
    monkeypatch.setattr(refining, "variance_factor", lambda *arguments: seen.append(arguments))
    monkeypatch.setattr(adaptive, "_MOST_STEPS", 1)
    cb.wade("y ~ d | .", drawn("constant, ring")[0]).fit("adaptive", **ONE_SPLIT)
    ((stage, by_fold, v, u, variance, seed),) = seen
    folds = np.argmin([of.training for of in by_fold], axis=0)

    def factor(residuals):
        # With no dose in the fold, its outcomes can't move the slope.
        dose = np.where(folds == 0, 0, v)
        stages = adaptive.stages_by_fold(stage, dose, residuals, folds, seed)
        factors = adaptive.variance_factor(stage, stages, dose, residuals, variance, seed)
        return factors / factors[folds == 0].mean()

    r = u - v
    one, two = factor(r), factor(np.where(folds == 0, r * (1 + np.sin(np.arange(2000)) / 2), r))
    assert one[folds == 0] == pytest.approx(two[folds == 0], rel=1e-6)
    assert np.abs(one - two)[folds != 0].max() > 0.05


def test_clusters_sampling_weights_and_two_arms_are_served():
    data, sd = drawn("constant, wide valley")
    rng, arm = np.random.default_rng(1), 1.0 * (data.d > 0)
    options = {"cluster": np.arange(2000) // 5, "weights": rng.uniform(0.5, 2, 2000)}
    data = data.assign(y=data.y - data.d + arm, d=arm)
    fit = cb.overlap("y ~ d | .", data, **options).fit("adaptive", **ONE_SPLIT)
    assert loss(fit, sd) < 1.3
    assert abs(fit.params.item() - 1) < 3 * fit.bse.item()


def test_sharpened_weights_keep_the_equivariances_and_the_floor():
    data, _ = drawn("constant, wide valley")
    other = data.assign(y=5 + 100 * (data.y + 3 * data.d), x2=-7 * data.x2)
    one, two = (
        cb.wade("y ~ d | .", of).fit("adaptive", variance_floor=0.2 * unit**2, **ONE_SPLIT)
        for of, unit in ((data, 1), (other, 100))
    )
    assert two.params.item() == pytest.approx(100 * (one.params.item() + 3), rel=1e-6)
    assert two.bse.item() == pytest.approx(100 * one.bse.item(), rel=1e-5)
    assert one.predictions()["variance"].min() >= 0.2
