"""All three models stand behind the same door."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import contbal as cb
from contbal.models.gps import GPS
from contbal.models.overlap import Overlap
from tests.formula.common import make_data
from tests.formula.test_data_kinds import STORAGE

CONTROLS = "age + male + region + np.log(income)"
MODELS = {"wade": cb.wade, "gps": GPS.from_formula, "overlap": Overlap.from_formula}


def fit(model, data, controls=CONTROLS, **options):
    treatment = "I(d > 2.5)" if model == "overlap" else "d"
    built = MODELS[model](f"y ~ {treatment} | {controls}", data, **options)
    if model == "gps":
        return built.fit(draws=100, n_jobs=1)
    return built.fit(learner="linear", repeats=1, n_jobs=1)


def numbers(result):
    return np.r_[result.params, result.bse]


@pytest.fixture(autouse=True)
def _warnings_about_the_fit_are_not_at_issue(_a_false_alarm_fails_the_test):
    for category in cb.OverlapWarning, cb.NoiseWarning, cb.DenominatorWarning:
        warnings.simplefilter("ignore", category)


@pytest.mark.parametrize("model", MODELS)
def test_untidy_data_give_the_estimate_of_a_clean_frame(data, model):
    expected = numbers(fit(model, data))
    padded = data.reindex(range(-3, 125)).assign(one=1.0, copy=lambda f: f.age)
    for kind in "arrow", "objects", "polars", "duplicated index":
        result = fit(model, STORAGE[kind](padded), f"{CONTROLS} + one + copy")
        np.testing.assert_allclose(numbers(result), expected, rtol=1e-9)
        assert result.nobs == 120


@pytest.mark.parametrize("model", MODELS)
def test_the_summary_says_how_the_data_were_read(data, model):
    data = data.assign(y=np.where(data.y > 10, "yes", "no"), one=1)
    data.loc[:2, "age"] = np.nan
    text = " ".join(fit(model, data, "age + one").summary().as_text().split())
    for phrase in "3 (missing age)", "'yes' counts as 1", "Constant controls were left out: 'one'":
        assert phrase in text


@pytest.mark.parametrize("model", MODELS)
def test_a_warning_points_at_the_callers_line(data, model):
    with pytest.warns(cb.ClusterWarning) as caught:
        MODELS[model]("y ~ male | 1" if model == "overlap" else "y ~ d | 1", data, cluster="region")
    assert caught[0].filename == __file__


def test_a_model_sees_the_variables_of_the_function_that_calls_it(data):
    def shifted(x):
        return x + 100

    cut = 40  # noqa: F841
    formula = "y ~ d | I(shifted(age) > 100 + cut + step)"
    models = [cb.wade(formula, data) for step in (0, 10)]
    for model, limit in zip(models, (40, 50), strict=True):
        expected = fit("wade", data.assign(old=data.age > limit), "old")
        assert model.fit(learner="linear", repeats=1).params["d"] == expected.params["d"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_extreme_units_only_rescale_the_estimate(data, model, scale):
    scaled = data.assign(y=data.y * scale, age=data.age / scale, income=data.income * scale)
    expected = numbers(fit(model, data, "age + income")) * scale
    np.testing.assert_allclose(numbers(fit(model, scaled, "age + income")), expected, rtol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_level_seen_in_one_row_does_not_upset_the_fit(data, model):
    expected = fit(model, data)
    data.loc[0, "region"] = "abroad"
    assert abs(fit(model, data).params - expected.params).iloc[0] < expected.bse.iloc[0]


_ODD = [None, np.nan, pd.NA, np.inf, 0, -1, 1e12, 1e-9, 1e300, True, "", ".", "1,5", "7", "a"]
_EDITS = st.one_of(
    st.sampled_from(["nullable", "objects", "plain text", "duplicated index"]),
    st.tuples(
        st.sampled_from(["y", "d", "age", "male", "region", "income"]),
        st.sampled_from([slice(1), slice(3), slice(1, None), slice(0, None, 2), slice(None)]),
        st.sampled_from(_ODD),
    ),
)


@pytest.mark.parametrize("model", MODELS)
@given(
    n=st.sampled_from([40, 60, 0, 1, 2, 5, 12, 25]),
    edits=st.lists(_EDITS, max_size=2),
    controls=st.sampled_from([".", "1", CONTROLS, "bs(age, df=3) + C(male):income"]),
    missing=st.sampled_from(["drop", "indicate"]),
    weights=st.sampled_from([None, None, "income"]),
)
@settings(max_examples=60)
def test_any_small_frame_gives_finite_numbers_or_our_error(
    model, n, edits, controls, missing, weights
):
    data = make_data(n)
    for edit in edits:
        if isinstance(edit, str):
            data = STORAGE[edit](data)
        else:
            column, rows, value = edit
            values = data[column].to_numpy(object, copy=True)
            values[rows] = value
            data[column] = pd.Series(values, data.index, object).infer_objects()
    before = data.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ContbalWarning)
        try:
            result = numbers(fit(model, data, controls, missing=missing, weights=weights))
        except cb.ContbalError:
            result = np.zeros(0)
    assert np.isfinite(result).all()
    pd.testing.assert_frame_equal(data, before)
