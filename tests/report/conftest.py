import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import contbal as cb


@pytest.fixture(scope="session")
def survey():
    rng = np.random.default_rng(0)
    n = 900
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, n),
            "male": rng.integers(2, size=n),
            "region": rng.choice(["east", "north", "west"], n),
            "town": rng.integers(45, size=n),
        }
    )
    frame["dose"] = 0.02 * frame["age"] + (1 + frame["male"]) * rng.normal(size=n)
    frame["pay"] = 0.5 * frame["dose"] + frame["male"] + frame["age"] / 30 * rng.normal(size=n)
    return frame


@pytest.fixture(scope="session")
def fits(survey):
    model = cb.wade("pay ~ dose | age + male + C(region)", survey)
    estimands = ["homoskedastic", "within", "general"]
    return model.compare(estimands, learner="linear", repeats=1, n_jobs=1)


@pytest.fixture(scope="session")
def clustered(survey):
    model = cb.wade("pay ~ dose | age + male", survey, cluster="town")
    return model.fit(learner="linear", repeats=1, n_jobs=1)


@pytest.fixture(scope="session")
def ols(survey):
    return smf.ols("pay ~ dose + age + male + C(region)", survey).fit(cov_type="HC1")
