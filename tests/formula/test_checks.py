"""Faults in the numbers are caught, and ordinary data pass without a word."""

import numpy as np
import pandas as pd
import pytest

from contbal.exceptions import DataError, DataWarning
from tests.formula.common import make_data, read


def test_constant_and_duplicated_controls_are_left_out_with_a_note(data):
    data = data.assign(one=1, noise=np.resize([0.3, 0.1 + 0.2], 120), planet="Earth")
    data = data.assign(years=data.age, man=np.where(data.male, 1, -0.0))
    sample = read("y ~ d | one + age + years + noise + male + planet + man + income", data)
    assert sample.control_names == sample.control_terms == ("age", "male", "income")
    np.testing.assert_array_equal(sample.controls, data[["age", "male", "income"]])
    assert sample.notes == (
        "Constant controls were left out: 'one', 'noise', 'planet'.",
        "Duplicated controls were left out: 'years = age', 'man = male'.",
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (1, 1e12), (1e-9, 1)])
def test_tiny_and_huge_values_are_kept_exactly(data, scale, shift):
    numbers = data[["y", "d", "age", "male"]] * scale + shift
    sample = read("y ~ d | .", numbers)
    np.testing.assert_array_equal(np.c_[sample.outcome, sample.treatment, sample.controls], numbers)


def test_statas_code_for_missing_is_not_a_number(data):
    data.loc[0, "age"] = 8.988e307
    with pytest.raises(DataError, match=r"'age' ranges from 20 to 8\.988e\+307"):
        read("y ~ d | age", data)


@pytest.mark.parametrize("value", [3.0, "yes", True])
@pytest.mark.parametrize(("column", "role"), [("y", "outcome"), ("d", "treatment")])
def test_a_constant_outcome_or_treatment_is_refused(data, column, role, value):
    with pytest.raises(DataError, match=f"the {role} '{column}' is constant.*120 rows"):
        read("y ~ d | age", data.assign(**{column: value}))


@pytest.mark.parametrize(
    ("make", "culprits"),
    [
        (lambda f: f.income, "'income'"),
        (lambda f: 3 - 2 * f.age + f.income / 7, "'age', 'income'"),
        (lambda f: (f.age / 3 + f.male).astype("float32"), "'age', 'male'"),
        (lambda f: 1e-9 * (f.age + f.male), "'age', 'male'"),
        (lambda f: f.region.map({"east": 1, "north": 5, "south": 2}), "'region'"),
    ],
)
@pytest.mark.parametrize("n", [40, 30_000])
def test_a_treatment_that_is_linear_in_the_controls_is_refused(make, culprits, n):
    data = make_data(n)
    with pytest.raises(DataError, match=f"determine the treatment 'x'.* of {culprits}, so"):
        read("y ~ x | age + male + income + region", data.assign(x=make(data)))


def test_a_treatment_that_departs_from_the_controls_in_one_row_is_accepted():
    data = make_data(5000)
    data["d"] = data.age + (data.index == 1)
    assert read("y ~ d | age + male", data).n == 5000


def test_a_column_made_from_the_outcome_is_noticed(data):
    with pytest.raises(DataError, match=r"determine the outcome 'y'.*'cents'"):
        read("y ~ d | .", data.assign(cents=100 * data.y))
    with pytest.warns(DataWarning, match="'log_y' ranks the rows exactly as the outcome 'y'"):
        read("y ~ d | .", data.assign(log_y=np.log(data.y + 10)))


def test_more_controls_than_rows_are_accepted():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 202))).add_prefix("x")
    assert read("x0 ~ x1 | .", wide).controls.shape == (50, 200)


def test_ordinary_data_raise_no_alarm():
    rng = np.random.default_rng(0)
    data = make_data(200).rename(columns={"y": "earn"})
    data = data.assign(
        earn_m1=data.earn + rng.normal(size=200) / 100,
        state=np.arange(200) % 50,
        distinct=rng.normal(size=200),
        **{name: rng.integers(0, 40, 200) for name in ["paid", "firm_size", "year", "school"]},
    )
    controls = "earn_m1 + age + C(state) + distinct + paid + firm_size + year + school + income"
    for left in "earn ~ d", "I(earn - earn_m1) ~ d", "I(earn / income) ~ I(d / income)":
        sample = read(f"{left} | {controls}", data)
        assert (sample.controls.shape, sample.notes) == ((200, 57), ())


@pytest.mark.parametrize("name", ["firm", "state", "firm_id", "personId", "id", "Unnamed: 0"])
def test_a_numeric_id_suggests_fixed_effects_in_fixests_syntax(data, name):
    with pytest.warns(DataWarning, match=rf"'{name}' looks like an identifier.*fixest.*C\("):
        read(f"y ~ d | `{name}`", data.assign(**{name: np.arange(120) // 4}))


def test_a_control_that_identifies_the_rows_is_refused(data):
    data = data.assign(name=[f"p{i}" for i in range(120)], g=data.index // 4)
    for controls in ".", "C(income)":
        with pytest.raises(DataError, match=r"different values in 120 rows.*identifies the rows"):
            read(f"y ~ d | {controls}", data)
    assert read("y ~ d | region", data, cluster="g").clusters.count == 30


def test_a_code_for_missing_and_a_row_of_totals_are_warned_of(data):
    with pytest.warns(DataWarning, match="'age' is -999 in 2 of 120 rows"):
        read("y ~ d | age", data.assign(age=data.age.where(data.index > 1, -999)))
    assert read("y ~ d | x", data.assign(x=np.arange(-99, 21))).n == 120
    data.loc[120] = data.sum(numeric_only=True)
    with pytest.warns(DataWarning, match="row of totals"):
        read("y ~ d | age", data)
