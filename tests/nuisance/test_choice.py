"""The `learner`, `nuisance`, `folds` and `variance_floor` options, and what a fit warns of."""

import builtins
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC

import contbal as cb
from tests.samples import ESTIMANDS, confounded

pytestmark = pytest.mark.filterwarnings("ignore::contbal.NoiseWarning")
DATA = confounded(400)
MODEL = cb.wade("y ~ d | .", DATA)
BINARY = cb.wade("y ~ I(2 + 3 * (d > 0.4)) | x1 + x2 + x3", DATA)


class Spy(RegressorMixin, BaseEstimator):
    """Memorises its training rows, so that an in-sample residual is exactly zero."""

    calls: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        self.calls.append((x, y, sample_weight))
        self.seen_, self.mean_ = dict(zip(x[:, -1], y, strict=True)), np.mean(y)
        return self

    def predict(self, x):
        return np.array([self.seen_.get(key, self.mean_) for key in x[:, -1]])


@pytest.fixture
def calls():
    Spy.calls.clear()
    return Spy.calls


@pytest.mark.parametrize("learner", ["auto", "linear", "lightgbm"])
def test_each_named_learner_finds_a_linear_effect_for_every_estimand(learner):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 2))
    d = x[:, 0] + rng.normal(size=1500)
    y = 2 * d + x[:, 0] + np.exp(0.3 * x[:, 1]) * rng.normal(size=1500)
    fits = cb.WADE(y, d, x).compare(ESTIMANDS, learner=learner, repeats=1)
    assert list(fits) == ESTIMANDS
    np.testing.assert_allclose(fits.params, 2, atol=0.1)


def test_the_variance_is_fitted_to_out_of_sample_residuals(calls):
    MODEL.fit("covariate", learner={"response": Spy(), "variance": Spy()}, folds=2, repeats=1)
    squares = [y for x, y, _ in calls if x.shape == (200, 3)]
    assert len(squares) == 2
    assert min(y.mean() for y in squares) > 0.5 * DATA.y.var()


def test_the_general_means_are_weighted_by_precision(calls):
    variance = pd.DataFrame({"variance": 5 + DATA.d**2})
    MODEL.fit("general", learner={"treatment_mean": Spy()}, nuisance=variance, folds=2)
    weighted = [(d, weights) for _, d, weights in calls if weights is not None]
    assert len(weighted) == 2
    for d, weights in weighted:
        assert np.ptp(weights * (5 + d**2)) < 1e-9


def test_a_comparison_fits_each_shared_nuisance_once(calls):
    estimands = ["homoskedastic", "covariate", "covariate-robust", "within"]
    MODEL.compare(
        estimands, learner={"treatment_mean": Spy(), "variance": Spy()}, folds=2, repeats=1
    )
    on_whole_folds = [y for _, y, _ in calls if len(y) == 200]
    assert len(on_whole_folds) == 2 * 2


def test_a_classifier_gives_probabilities_on_the_treatments_own_scale():
    labels = np.arange(400) % 2
    fit = BINARY.fit(learner={"treatment_mean": LogisticRegression()}, folds=labels)
    x, treated = DATA[["x1", "x2", "x3"]].values, DATA.d > 0.4
    chance = LogisticRegression().fit(x[::2], treated[::2]).predict_proba(x[1::2])[:, 1]
    np.testing.assert_allclose(fit.predictions().treatment_mean[1::2], 2 + 3 * chance)


@pytest.mark.parametrize(
    "wrapped",
    [make_pipeline(StandardScaler(), Ridge(1e-9)), GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=2)],
)
def test_weights_reach_the_estimator_inside_a_pipeline_or_search(wrapped):
    model = cb.wade("y ~ d | .", DATA, weights=np.exp(DATA.x2))
    bare, inside = (model.fit(learner=each, repeats=1) for each in (LinearRegression(), wrapped))
    assert inside.params["d"] == pytest.approx(bare.params["d"], abs=1e-7)
    assert not hasattr(wrapped, "n_features_in_")


def test_a_learner_without_weights_serves_every_estimand_that_needs_none():
    estimands = ["homoskedastic", "covariate", "covariate-robust", "within"]
    fits = MODEL.compare(estimands, learner=KNeighborsRegressor(40), repeats=1)
    np.testing.assert_allclose(fits.params, [1] * 4, atol=0.4)


class Broken(DummyRegressor):
    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"estimand": "general", "learner": KNeighborsRegressor()}, "no sample weights"),
        (MODEL, {"learner": Broken()}, "Broken predicted NaN .* 'treatment_mean'"),
        (MODEL, {"learner": LogisticRegression()}, "is a classifier"),
        (BINARY, {"learner": {"treatment_mean": LinearSVC()}}, "no probabilities"),
        (MODEL, {"learner": KNeighborsRegressor(1000)}, "KNeighborsRegressor failed"),
        (MODEL, {"learner": Ridge}, r"Ridge\(\)"),
        (MODEL, {"learner": "Forrest"}, "Did you mean 'forest'"),
        (MODEL, {"learner": {"outcome": "linear"}}, "Did you mean 'outcome_mean'"),
        (MODEL, {"estimand": "homoscedastic"}, "Did you mean 'homoskedastic'"),
        (MODEL, {"estimand": "gps"}, "cb.gps"),
        (MODEL, {"repeat": 2}, "Did you mean 'repeats'"),
        (MODEL, {"random_state": 2}, "'rng'"),
        (MODEL, {"cluster": "x1"}, "to the model"),
        (MODEL, {"folds": 1}, "from 2 up"),
        (MODEL, {"folds": 401}, "too few for 401 folds"),
        (MODEL, {"folds": [0] * 400}, "two labels"),
        (MODEL, {"folds": [0, 1] * 200, "repeats": 3}, "fixes one"),
        (MODEL, {"folds": [0] * 397 + [1] * 3}, "too few rows"),
        (MODEL, {"folds": [([0, 1], [2]), ([2], [0, 1])]}, "one label per row"),
        (MODEL, {"repeats": 0}, "positive whole number"),
        (MODEL, {"rng": -1}, "from 0 up"),
        (MODEL, {"variance_floor": 0}, "positive number"),
        (MODEL, {"nuisance": pd.DataFrame({"slope": [1.0] * 10})}, "slope"),
        (MODEL, {"nuisance": pd.DataFrame({"slope": DATA.d.values}, DATA.index + 1)}, "index"),
        (MODEL, {"nuisance": {"slope": DATA.d.where(DATA.d > 0)}}, "missing or infinite"),
        (MODEL, {"nuisance": {"variance": DATA.d}}, "zero or negative"),
        (MODEL, {"nuisance": DATA.d.values}, "must be a DataFrame"),
    ],
)
def test_a_bad_option_gets_our_error_with_the_remedy(model, options, message):
    with pytest.raises(cb.ContbalError, match=message):
        model.fit(**{"repeats": 1} | options)


def test_folds_may_not_split_a_cluster_nor_outnumber_the_clusters():
    with pytest.raises(cb.OptionError, match="splits a cluster"):
        cb.wade("y ~ d | .", DATA, cluster=np.arange(400) // 10).fit(folds=np.arange(400) % 2)
    with pytest.warns(cb.ClusterWarning):
        model = cb.wade("y ~ d | .", DATA, cluster=np.arange(400) % 4)
    with pytest.raises(cb.DataError, match="4 clusters, too few for 5 folds"):
        model.fit()


@pytest.mark.parametrize("estimand", ESTIMANDS)
def test_a_fits_own_predictions_give_it_back(estimand):
    fit = MODEL.fit(estimand, learner="linear", repeats=1)
    again = MODEL.fit(estimand, nuisance=fit.predictions(), learner=Broken())
    assert (again.params["d"], again.bse["d"]) == (fit.params["d"], fit.bse["d"])


@pytest.mark.parametrize("learner", ["auto", LinearRegression()])
def test_the_variance_floor_is_in_squared_units_of_the_outcome(learner):
    variance = (
        MODEL.fit("general", learner=learner, variance_floor=1.9, repeats=1).predictions().variance
    )
    assert variance.min() == 1.9


def with_variance(variance):
    own = MODEL.fit("general", learner="linear", repeats=1).predictions()
    return own.assign(
        variance=variance
        * np.average((DATA.y - own.response) ** 2, weights=(DATA.d - own.treatment_mean) ** 2)
    )


def test_a_negative_denominator_is_an_error_and_a_comparison_leaves_it_out():
    with pytest.raises(cb.EstimationError, match="adaptive"):
        MODEL.fit("general", nuisance=with_variance(0.3))
    with pytest.warns(cb.ContbalWarning, match="left out"):
        fits = MODEL.compare(["homoskedastic", "covariate"], nuisance=with_variance(0.3))
    assert list(fits) == ["homoskedastic"]
    assert "left out" in fits.summary().as_text()


def test_a_barely_positive_denominator_never_gets_stars():
    with pytest.warns(cb.DenominatorWarning, match="adaptive"):
        fit = MODEL.fit("general", nuisance=with_variance(0.52))
    assert fit.pvalues.isna().all()
    assert "*" not in fit.summary().as_text() + cb.table([fit]).as_text().split("\n*")[0]


def test_a_variance_that_is_far_too_large_draws_a_warning():
    with pytest.warns(cb.NoiseWarning, match="too short"):
        MODEL.fit("general", nuisance=with_variance(5))


@pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
def test_a_treatment_that_the_controls_determine_draws_a_warning():
    with pytest.warns(cb.OverlapWarning, match="derived from the treatment"):
        cb.wade("y ~ d | .", DATA.assign(d=np.tanh(DATA.x1))).fit(repeats=1)


def test_a_missing_openmp_library_says_what_to_install(monkeypatch):
    real = builtins.__import__

    def without_openmp(name, *rest, **options):
        if name == "lightgbm":
            raise OSError("libgomp.so.1: cannot open shared object file")
        return real(name, *rest, **options)

    monkeypatch.setattr(builtins, "__import__", without_openmp)
    with pytest.raises(cb.LearnerError, match="brew install libomp"):
        MODEL.fit(learner="lightgbm", repeats=1)


@pytest.mark.parametrize("estimand", ["covariate", "covariate-robust", "general"])
def test_a_floor_above_every_variance_gives_the_homoskedastic_estimate_and_error(estimand):
    options = {"learner": "linear", "repeats": 1}
    plain, floored = MODEL.fit(**options), MODEL.fit(estimand, variance_floor=1e3, **options)
    assert floored.params["d"] == pytest.approx(plain.params["d"])
    assert floored.bse["d"] == pytest.approx(plain.bse["d"])


def test_a_floor_above_every_variance_leaves_the_arms_contrasts_as_under_homoskedasticity():
    model = cb.overlap("y ~ arm | x1 + x2", DATA.assign(arm=pd.qcut(DATA.d, 3, labels=[*"abc"])))
    plain = model.fit(learner="linear", repeats=1)
    floored = model.fit("general", learner="linear", repeats=1, variance_floor=1e3)
    np.testing.assert_allclose([floored.params, floored.bse], [plain.params, plain.bse])


def test_a_learner_that_overfits_squares_still_serves_every_estimand(capfd):
    model = cb.wade("y ~ d | .", confounded(1000))
    fits = model.compare(
        ESTIMANDS, learner=LGBMRegressor(n_estimators=60), repeats=1, progress=False
    )
    assert list(fits) == ESTIMANDS
    np.testing.assert_allclose(fits.params, 1, atol=0.2)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("ensemble", [StackingRegressor, VotingRegressor])
def test_scikit_learns_ensembles_are_learners_and_take_weights(ensemble):
    model = cb.wade("y ~ d | .", DATA, weights=np.exp(0.5 * DATA.x2))
    bare, inside = (model.fit(learner=x, repeats=1) for x in (Ridge(), ensemble([("a", Ridge())])))
    assert inside.params["d"] == pytest.approx(bare.params["d"], abs=0.02)


@pytest.mark.parametrize("build", [cb.wade, cb.gps, cb.overlap])
def test_a_misspelt_option_of_a_model_gets_the_near_match(build):
    with pytest.raises(cb.OptionError, match="Did you mean 'cluster'"):
        build("y ~ d | x1", DATA, clusters="x2")
