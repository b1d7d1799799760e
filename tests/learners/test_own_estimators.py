"""Seeds, weights and scikit-learn's settings reach every part of a user's estimator."""

import joblib
import numpy as np
import pytest
import sklearn
from lightgbm import LGBMRegressor
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.tree import ExtraTreeRegressor

import contbal as cb
from tests.samples import confounded

DATA = confounded(200)
FOLDS = np.arange(200) % 2
WEIGHTS = np.exp(DATA.x2.to_numpy())
PLAIN, WEIGHTED = (cb.wade("y ~ d | .", DATA, weights=w) for w in (None, WEIGHTS))


def predicted(model, learner, n_jobs=1):
    fit = model.fit(learner=learner, folds=FOLDS, n_jobs=n_jobs)
    return fit.predictions().treatment_mean.to_numpy()


def slot():
    return Pipeline([("model", Ridge())])


@pytest.mark.parametrize(
    "learner",
    [
        RidgeCV(np.geomspace(1, 300, 8), cv=ShuffleSplit(1)),
        StackingRegressor([("a", Ridge())], cv=KFold(2, shuffle=True)),
        GridSearchCV(slot(), [{"model": [ExtraTreeRegressor(max_depth=2)]}], cv=2),
        RandomizedSearchCV(
            slot(), {"model": [make_pipeline(ExtraTreeRegressor(max_depth=2))]}, n_iter=1, cv=2
        ),
    ],
)
def test_every_unset_seed_is_set_and_the_users_object_is_left_alone(learner):
    before = joblib.hash(learner)
    np.testing.assert_array_equal(predicted(PLAIN, learner), predicted(PLAIN, learner))
    assert joblib.hash(learner) == before


@pytest.mark.skipif(sklearn.__version__.startswith("1.6."), reason="its searches score unweighted")
def test_a_search_over_a_pipeline_picks_by_the_weighted_error():
    # Each candidate is the best constant under one of the two scores.
    plain, weighted = DATA.d.mean(), np.average(DATA.d, weights=np.exp(DATA.x1))
    pipeline = make_pipeline(StandardScaler(), DummyRegressor(strategy="constant"))
    grid = {"dummyregressor__constant": [plain, weighted]}
    search = GridSearchCV(pipeline, grid, scoring="neg_mean_squared_error", cv=2)
    model = cb.wade("y ~ d | .", DATA, weights=np.exp(DATA.x1))
    np.testing.assert_allclose(predicted(model, search), weighted)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), make_pipeline(MinMaxScaler(), LinearRegression())),
        GridSearchCV(slot(), {"model": [make_pipeline(StandardScaler(), Ridge(0))]}, cv=2),
        VotingRegressor(
            [("a", make_pipeline(MinMaxScaler(), Ridge(0))), ("b", Ridge(0)), ("c", "drop")]
        ),
    ],
)
def test_any_wrapping_of_least_squares_gives_weighted_least_squares(learner, routing):
    x, root = np.c_[np.ones(200), DATA[["x1", "x2", "x3"]]], np.sqrt(WEIGHTS[::2])
    slopes = np.linalg.lstsq(x[::2] * root[:, None], DATA.d[::2] * root, rcond=None)[0]
    with sklearn.config_context(enable_metadata_routing=routing):
        np.testing.assert_allclose(predicted(WEIGHTED, learner, 2)[1::2], x[1::2] @ slopes)


def test_the_users_own_routing_is_followed():
    x, weights = DATA[["x1", "x2", "x3"]].to_numpy(), WEIGHTS[::2] / WEIGHTS[::2].mean()
    with sklearn.config_context(enable_metadata_routing=True):
        steps = (s.set_fit_request(sample_weight=True) for s in (StandardScaler(), Ridge(50)))
        pipeline = make_pipeline(*steps)
        found = predicted(WEIGHTED, pipeline, 2)
        expected = pipeline.fit(x[::2], DATA.d[::2], sample_weight=weights).predict(x[1::2])
    np.testing.assert_allclose(found[1::2], expected)


class Reporter(RegressorMixin, BaseEstimator):
    """Predicts one of scikit-learn's settings."""

    def fit(self, x, y):
        return self

    def predict(self, x):
        return np.full(len(x), sklearn.get_config()["working_memory"] / 1000)


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_scikit_learns_settings_reach_the_workers(backend):
    with sklearn.config_context(working_memory=123), joblib.parallel_config(backend=backend):
        np.testing.assert_allclose(predicted(PLAIN, Reporter(), 2), 0.123)


def test_lightgbm_is_quiet_inside_a_wrapper(capfd):
    predicted(PLAIN, VotingRegressor([("trees", LGBMRegressor(n_estimators=3))]))
    assert capfd.readouterr().out == ""
