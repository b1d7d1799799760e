"""The scores and their inference, against formulas by hand, DoubleML and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLData, DoubleMLPLR
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

import contbal as cb
from contbal.estimands import ESTIMANDS as TABLE
from contbal.nuisance.values import Nuisance
from contbal.simulate.truth import bare_sample
from tests.samples import ESTIMANDS, confounded

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


def arbitrary_nuisances(data, seed):
    rng = np.random.default_rng(seed)
    n = len(data)
    return pd.DataFrame(
        {
            "treatment_mean": rng.normal(0.3, 0.2, n),
            "outcome_mean": rng.normal(1, 0.5, n),
            "response": data.y + rng.normal(size=n),
            "variance": rng.uniform(1, 3, n),
            "treatment_variance": rng.uniform(0.5, 2, n),
            "slope": rng.normal(1, 0.3, n),
        }
    )


def by_hand(estimand, data, p):
    v, u, r = data.d - p.treatment_mean, data.y - p.outcome_mean, data.y - p.response
    w, big_v = 1 / p.variance, p.treatment_variance
    w_db = 2 * w - w**2 * r**2
    if estimand == "homoskedastic":
        return v * u, v**2
    if estimand == "adaptive":
        return w * v * u, w * v**2
    if estimand == "within":
        return p.slope + v * (u - p.slope * v) / big_v, 1 + 0 * v
    if estimand == "covariate-robust":
        return w * v * u + (w_db - w) * p.slope * big_v, w * v**2 + (w_db - w) * big_v
    return w_db * v * (p.response - p.outcome_mean) + w * v * r, w_db * v**2


@settings(max_examples=25)
@given(st.sampled_from(ESTIMANDS), st.integers(0, 1000), st.booleans(), st.booleans())
def test_given_nuisances_the_estimate_is_the_ratio_of_the_scores(estimand, seed, weigh, cluster):
    data = confounded(200, seed)
    own = arbitrary_nuisances(data, seed)
    weights = np.random.default_rng(seed).uniform(1, 5, 200) if weigh else np.ones(200)
    groups = np.arange(200) % 40 if cluster else np.arange(200)
    model = cb.wade(
        "y ~ d | .", data, weights=weights if weigh else None, cluster=groups if cluster else None
    )
    fit = model.fit(estimand, nuisance=own)
    a, b = (weights * part for part in by_hand(estimand, data, own))
    estimate = a.sum() / b.sum()
    squares = ((a - estimate * b).groupby(groups).sum() ** 2).sum() * (40 / 39 if cluster else 1)
    se = np.sqrt(squares) / b.sum()
    quantile = stats.t(39).ppf(0.975) if cluster else stats.norm.ppf(0.975)
    assert fit.params["d"] == pytest.approx(estimate, rel=1e-11)
    assert fit.bse["d"] == pytest.approx(se, rel=1e-11)
    assert fit.conf_int().loc["d", 1] == pytest.approx(estimate + quantile * se, rel=1e-11)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    "learner", [LinearRegression(), RandomForestRegressor(10, min_samples_leaf=5, random_state=1)]
)
def test_the_homoskedastic_estimate_is_doublemls_on_the_same_folds(learner, binary):
    data = confounded()
    data = data.assign(d=1.0 * (data.d > 0.5)) if binary else data
    for_dose = LogisticRegression() if binary else learner
    labels = np.random.default_rng(0).integers(4, size=len(data))
    peer = DoubleMLPLR(DoubleMLData(data, "y", "d"), learner, for_dose, draw_sample_splitting=False)
    peer.set_sample_splitting(
        [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(4)]
    )
    peer.fit()
    learners = {"outcome_mean": learner, "treatment_mean": for_dose}
    fit = cb.wade("y ~ d | .", data).fit(learner=learners, folds=labels)
    assert fit.params["d"] == pytest.approx(peer.coef[0], abs=1e-10)
    assert fit.bse["d"] == pytest.approx(peer.se[0], abs=1e-10)


def test_the_linear_learner_matches_weighted_least_squares_by_fold():
    data = confounded().assign(w=np.linspace(1, 4, 400))
    labels, x = np.arange(400) % 2, sm.add_constant(data[["x1", "x2", "x3"]])
    residuals = data[["y", "d"]].copy()
    for name in residuals:
        for k in (0, 1):
            train = labels != k
            fitted = sm.WLS(data[name][train], x[train], data.w[train]).fit()
            residuals.loc[~train, name] -= fitted.predict(x[~train])
    final = sm.WLS(residuals.y, residuals.d, data.w).fit(cov_type="HC0")
    fit = cb.wade("y ~ d | .", data, weights="w").fit(learner="linear", folds=labels)
    assert (fit.params["d"], fit.bse["d"]) == pytest.approx((final.params["d"], final.bse["d"]))


def test_repeats_give_the_median_and_add_the_spread_to_the_error():
    fit = cb.wade("y ~ d | .", confounded()).fit(learner="linear", repeats=4)
    splits = fit.splits()
    median = splits.estimate.median()
    assert splits.estimate.nunique() == 4
    assert fit.params["d"] == pytest.approx(median)
    variance = (splits.std_error**2 + (splits.estimate - median) ** 2).median()
    assert fit.bse["d"] ** 2 == pytest.approx(variance)


def population_estimate(score, estimand, moved, step):
    """The score's ratio over a quadrature grid, with one nuisance moved off the truth."""
    design = cb.simulate.design("covariate" if estimand == "covariate" else "general")
    law, (x, d, mass) = design._law, design._grid
    noise, noise_mass = law.noise_rule()
    y = law.mean(d, x)[..., None] + law.sd(d, x)[..., None] * noise
    true = law.regressions(d, x, effect=1.0)
    values = {name: true[key] for name, key in TABLE[estimand].regressions.items()}
    with_dose = moved == "response" or (moved, estimand) == ("variance", "general")
    direction = 0.3 + x[0] + (d * (1 + x[0]) if with_dose else 0)
    values[moved] = values[moved] * (1 + step * direction)
    flat = {name: np.repeat(value.ravel(), len(noise)) for name, value in values.items()}
    sample = bare_sample(y.ravel(), np.repeat(d.ravel(), len(noise)))
    a, b = score(sample, Nuisance(flat, np.zeros(0, dtype=int)))
    mass = (mass[..., None] * noise_mass).ravel()
    return mass @ a / (mass @ b)


def first_order_error(score, estimand, moved):
    """The derivative of the estimate as one nuisance leaves the truth."""
    up, down = (population_estimate(score, estimand, moved, step) for step in (1e-5, -1e-5))
    return abs(up - down) / 2e-5


@pytest.mark.parametrize(
    ("estimand", "moved"),
    [
        (name, moved)
        for name in ESTIMANDS
        for moved in TABLE[name].regressions
        # The adaptive weights are taken as fitted: other weights are another target.
        if (name, moved) != ("adaptive", "variance")
    ],
)
def test_an_error_in_one_nuisance_matters_only_in_second_order(estimand, moved):
    def ours(sample, nuisance):
        score = TABLE[estimand].score(sample, nuisance)
        return score.a, score.b

    assert first_order_error(ours, estimand, moved) < 1e-6


def test_a_plug_in_score_is_hurt_in_first_order():
    def plug_in(sample, nuisance):
        v = sample.treatment - nuisance["treatment_mean"]
        u = sample.outcome - nuisance["outcome_mean"]
        return v * u / nuisance["variance"], v**2 / nuisance["variance"]

    assert first_order_error(plug_in, "general", "variance") > 0.01
