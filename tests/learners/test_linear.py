"""The linear learner is least squares on the training rows, whatever levels they lack."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

import contbal as cb

FOLDS = np.arange(300) % 3


def survey():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"age": rng.uniform(20, 60, 300), "town": rng.choice([*"bcd"], 300)})
    data["d"] = 40 + 0.1 * data.age + (data.town == "c") + rng.normal(size=300)
    data["y"] = 500 + data.d + data.age + np.exp(data.age / 60) * rng.normal(size=300)
    return data.assign(w=rng.uniform(0.5, 3, 300))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("column", "value"), [("town", "z"), ("town", "a"), ("age", np.nan)], ids=str
)
def test_a_level_of_one_row_is_predicted_as_by_scikit_learn(column, value, weights):
    data = survey()
    data.loc[0, column] = value
    model = cb.wade("y ~ d | age + town", data, weights=weights, missing="indicate")
    ours, theirs = (model.fit(learner=x, folds=FOLDS) for x in ("linear", LinearRegression()))
    np.testing.assert_allclose(ours.predictions(), theirs.predictions(), rtol=1e-9)


@pytest.mark.parametrize("estimand", ["homoskedastic", "general", "within"])
def test_the_origins_do_not_matter_when_a_level_is_unseen(estimand):
    data = survey()
    data.loc[0, "town"] = "z"
    far, near = (
        cb.wade("y ~ d | age + town", frame).fit(estimand, learner="linear", folds=FOLDS)
        for frame in (data, data.assign(y=data.y - 580, d=data.d - 44))
    )
    assert far.params["d"] == pytest.approx(near.params["d"], rel=1e-7)


def test_the_log_linear_fit_is_statsmodels_gamma_regression():
    from contbal.learners.least_squares import LeastSquares
    from contbal.learners.recipes import _log_linear

    data = survey()
    squares = np.exp(data.age / 30) * np.random.default_rng(0).chisquare(3, 300) / 10
    family = sm.families.Gamma(sm.families.links.Log())
    glm = sm.GLM(squares, sm.add_constant(data.age), family, var_weights=data.w).fit()
    model = LeastSquares(np.array([data.age]), data.w.to_numpy())
    np.testing.assert_allclose(np.exp(_log_linear(model, squares.to_numpy())), glm.mu, rtol=1e-3)
