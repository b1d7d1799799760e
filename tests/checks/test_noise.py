import warnings
from dataclasses import replace

import numpy as np
import pytest

import contbal as cb
from contbal.checks import noise
from contbal.checks.scan import association
from contbal.simulate.truth import bare_sample
from tests.diagnostics.common import ESTIMANDS, oracle


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_every_estimand_finds_what_the_noise_depends_on(estimand):
    table = oracle(3, 12_000, estimand).noise_test()
    assert list(table["strongest"]) == ["x1", "d"]
    assert (table["pvalue"] < 1e-6).all()


def test_covariate_is_warned_about_only_when_the_noise_depends_on_the_dose():
    with pytest.warns(cb.NoiseWarning, match='"covariate-robust"'):
        fit_with_true_nuisances(3)
    with warnings.catch_warnings():
        warnings.simplefilter("error", cb.NoiseWarning)
        fit_with_true_nuisances(2)


def fit_with_true_nuisances(number):
    design = cb.simulate.design(number)
    data = design.draw(2000)
    return cb.wade("y ~ d | .", data).fit("covariate", nuisance=design.nuisance(data, "covariate"))


def world(rng, n=1000, *, spread=lambda x, v: 1.0, clusters=None, weights=None):
    """A control, and a dose that it strongly predicts. Clusters share shocks to both."""
    x, v, scale = rng.uniform(-1, 1, n), rng.normal(size=n), 1.0
    if clusters is not None:
        v = (v + rng.normal(size=n)[clusters]) / np.sqrt(2)
        x, scale = x[clusters], rng.uniform(0.3, 2, n)[clusters]
    r = scale * spread(x, v) * rng.normal(size=n)
    sample = replace(
        bare_sample(r, 2 * x + v),
        controls=x[:, None],
        control_names=("x",),
        cluster_codes=clusters,
        weights=weights,
    )
    return sample, r**2, np.ones(n), 2 * x


def rejections(test, draws=300, **options):
    rng = np.random.default_rng(0)
    return np.mean([test(*world(rng, **options)).pvalue < 0.05 for _ in range(draws)])


def on_controls(sample, squares, variance, e):
    return noise.depends_on_controls(sample, squares, variance, e, 0 * e)


def test_noise_that_follows_a_confounder_is_not_blamed_on_the_dose():
    # The fitted variance is a constant here, so the test cannot lean on it.
    assert rejections(noise.depends_on_dose, spread=lambda x, v: np.exp(x)) < 0.08
    assert rejections(on_controls, 20, spread=lambda x, v: np.exp(x)) == 1


def test_noise_that_rises_toward_both_ends_of_the_dose_is_found():
    assert rejections(noise.depends_on_dose, 20, spread=lambda x, v: np.sqrt(1 + v**2)) == 1


@pytest.mark.parametrize("test", [noise.depends_on_dose, on_controls])
def test_the_size_holds_with_clusters_and_uneven_weights(test):
    clusters, weights = np.arange(1000) % 50, np.random.default_rng(1).exponential(size=1000)
    assert rejections(test, clusters=clusters, weights=weights) < 0.08

    def unclustered(sample, *rest):
        return test(replace(sample, cluster_codes=None), *rest)

    assert rejections(unclustered, 100, clusters=clusters) > 0.15


def test_a_rare_category_does_not_look_less_noisy_by_chance():
    rng, rare = np.random.default_rng(0), 1.0 * (np.arange(500) < 4)
    z = [association(rng.normal(size=500) ** 2, rare, np.ones(500)) for _ in range(500)]
    assert np.mean(np.abs(z) > 1.96) < 0.03
