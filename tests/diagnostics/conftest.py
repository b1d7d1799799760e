import matplotlib.pyplot as plt
import numpy as np
import pytest

import contbal as cb
from tests.diagnostics.common import ESTIMANDS, draw, quietly


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def survey():
    """Weighted, clustered rows with text labels, awkward names and one incomplete row."""
    rng = np.random.default_rng(0)
    data = draw(3, 500).rename(columns={"y": "$pay$", "d": "$dose_$", "x2": "$x^$"})
    data = data.assign(w=rng.uniform(0.5, 2, 500), town=[f"t{i % 60}" for i in range(500)])
    data["region"] = rng.choice(["north", "south"], 500)
    data.index = [f"id{i}" for i in rng.permutation(500)]
    data.iloc[3, 0] = np.nan
    return data


@pytest.fixture(scope="session")
def model(survey):
    formula = "Q('$pay$') ~ Q('$dose_$') | x1 + Q('$x^$') + x3"
    return cb.wade(formula, survey, weights="w", cluster="town")


@pytest.fixture(scope="session")
def fits(model):
    return quietly(model.compare, ESTIMANDS, learner="linear", repeats=3, n_jobs=1)
