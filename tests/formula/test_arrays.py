"""Arrays pass the same door as formulas."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

from contbal.exceptions import DataError
from contbal.formula import read_arrays
from tests.formula.common import assert_same_numbers, read


@pytest.mark.parametrize("missing", ["drop", "indicate"])
def test_pandas_inputs_give_the_formulas_sample_with_names_and_index(data, missing):
    data = data.set_axis([f"r{i % 100}" for i in range(120)]).assign(firm=np.arange(120) // 3)
    data.iloc[2, 0] = data.iloc[5, 2] = np.nan
    options = {"weights": data.income, "cluster": data.firm, "missing": missing}
    sample, source = read_arrays(data.y, data[["d"]], data[["age", "region"]], **options)
    expected = read("y ~ d | age + region", data, **options)
    for field, value in vars(expected).items():
        if field not in ("formula", "clusters"):
            np.testing.assert_equal(getattr(sample, field), value)
    pd.testing.assert_frame_equal(
        source.frame, data[["y", "d", "age", "region"]].iloc[sample.rows], check_column_type=False
    )


@pytest.mark.parametrize(
    "store",
    [
        np.asarray,
        np.ndarray.tolist,
        sparse.csr_matrix,
        np.ma.masked_invalid,
        pd.DataFrame,
        lambda x: x.astype("int8"),
        lambda x: x.astype(object),
        lambda x: {"x1": x[:, 0], "x2": x[:, 1]},
        lambda x: pl.DataFrame({"x1": x[:, 0], "x2": x[:, 1]}),
    ],
)
def test_controls_may_come_in_any_container(data, store):
    controls = store(data[["age", "male"]].to_numpy())
    sample, source = read_arrays(data.y.tolist(), data.d.to_numpy(), controls)
    assert_same_numbers(sample, read("y ~ d | age + male", data))
    assert list(source.frame) == ["y", "d", "x1", "x2"]
    assert sample.control_names == source.control_variables == ("x1", "x2")
    np.testing.assert_array_equal(source.columns("x1", {}).values[:, 0], data.age)


def test_masked_values_and_none_are_missing(data):
    y, arms = np.ma.array(data.y, mask=data.index == 3), [np.nan, *data.region[1:]]
    sample, source = read_arrays(y, arms, [1, None, *data.age[2:]], arms=True)
    assert list(source.index) == [2, *range(4, 120)]
    assert sample.arms == ("east", "north", "south")


def test_a_categorical_keeps_its_order(data):
    arms = pd.Categorical(data.region, ["south", "north", "east"])
    assert read_arrays(data.y, arms, arms=True)[0].arms == ("south", "north", "east")


def test_the_callers_arrays_stay_theirs(data):
    y, d, x = (data[name].to_numpy(copy=True) for name in ["y", "d", ["age", "male"]])
    sample, source = read_arrays(y, d, x)
    y[:] = d[:] = x[:] = 0
    assert_same_numbers(sample, read("y ~ d | age + male", data))
    np.testing.assert_array_equal(source.frame, data[["y", "d", "age", "male"]])


def test_default_names_give_way_to_the_controls(data):
    controls = data[["age", "male"]].set_axis(["c", "d"], axis=1)
    sample, _ = read_arrays(data.y.to_numpy(), data.d.to_numpy(), controls)
    assert (sample.outcome_name, sample.treatment_name) == ("y", "treatment")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda f: (f.y, f.d[::-1], None), "outcome and treatment have different indexes"),
        (lambda f: (f.y, f.d, f[["age"]].set_axis(f.index + 1)), "different indexes"),
        (lambda f: (f.y, f.d.values[1:], None), "120 rows, but treatment has 119"),
        (lambda f: (f.y, f.d, f[["age", "male"]].values.T), "Transpose"),
        (lambda f: (f.y, f[["d", "age"]], None), "treatment must be one column"),
        (lambda f: (f.y, None, None), "treatment must have one value for each row"),
        (lambda f: (f.y, f.d, f[["age", "d"]]), "treatment 'd' is among the controls"),
        (lambda f: (f.y, f.d, f[["age", "y"]].values), "determine the outcome 'y'.*'x2'"),
        (lambda f: (f.y, f.y, None), "same in every row"),
        (lambda f: (f.y, f.d, f[["age", "age"]]), "2 columns named 'age'"),
        (lambda f: (f.y, f.d, [f.age, f.male]), "pd.concat"),
        (lambda f: ("y ~ d | age", f, None), r"cb\.wade\(formula, data\)"),
    ],
)
def test_inputs_that_do_not_fit_together_are_refused(data, make, message):
    with pytest.raises(DataError, match=message):
        read_arrays(*make(data))
