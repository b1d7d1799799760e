"""A control's value so far out that a learner must extrapolate to it."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from tests.benchmarks.studies import ONE_SPLIT, with_warnings


def sample(confounds):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["age", "income"])
    data["d"] = 0.5 * data.age + confounds * data.income + rng.normal(size=1500)
    data["y"] = 0.5 * data.d + confounds * data.income + rng.normal(size=1500)
    return data


def swaying(data):
    warned = with_warnings(
        cb.wade("y ~ d | age + income", data).fit, **ONE_SPLIT, learner="linear"
    )[1]
    return [of for of in warned if "One row sways" in str(of)]


@pytest.mark.parametrize("value", [47.5, -47.5])
def test_the_warning_names_the_control_and_its_value(value):
    data = sample(confounds=0.7)
    assert not swaying(data)
    data.loc[10, "income"] = value
    (warning,) = swaying(data)
    assert isinstance(warning, cb.DataWarning)
    assert "'income'" in str(warning)
    assert f"Its value is {value}." in str(warning)


def test_the_rank_that_the_warning_suggests_restores_the_estimate():
    data = sample(confounds=0.7)
    clean = cb.wade("y ~ d | age + income", data).fit(**ONE_SPLIT)
    data.loc[10, "income"] = 47.5
    ranked = cb.wade("y ~ d | age + income", data.assign(income=data.income.rank()))
    fit = ranked.fit(**ONE_SPLIT)
    assert fit.params.item() == pytest.approx(clean.params.item(), abs=0.5 * clean.bse.item())
    assert fit.bse.item() == pytest.approx(clean.bse.item(), rel=0.1)


def test_a_far_value_that_does_no_harm_draws_no_warning():
    data = sample(confounds=0)
    data.loc[10, "income"] = 20
    assert not swaying(data)


def test_a_far_outcome_is_not_blamed_on_a_control():
    data = sample(confounds=0.7)
    data.loc[10, "y"] = 200
    assert not swaying(data)
