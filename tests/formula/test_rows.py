"""Which rows are used: missing values, weights and clusters."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from contbal.exceptions import ClusterWarning, ContbalError, DataError, DataWarning, OptionError
from contbal.formula import read_formula
from tests.formula.common import assert_same_numbers, read


@pytest.mark.parametrize(
    "term",
    [
        "standardize(age)",
        "center(age)",
        "bs(age, df=5)",
        "cr(np.log(center(age) + 99), df=3)",
        "I(age > 50)",
        "C(age > 50)",
        "np.where(age > 50, 'old', 'young')",
        "age.between(30, 50)",
        "age.isin([30, 31, 32, 33])",
        "C(pd.cut(age, [0, 40, 99]))",
        "C(age // 20):male",
    ],
)
def test_a_missing_value_under_a_transform_drops_that_row_alone(data, term):
    data.loc[3, "age"] = data.loc[[8, 9], "y"] = np.nan
    formula = f"y ~ standardize(d) | {term}"
    sample = read(formula, data)
    assert_same_numbers(sample, read(formula, data.dropna()))
    assert sample.n == 117
    assert sample.treatment.std() == pytest.approx(1)


def test_a_formula_that_handles_missing_values_keeps_their_rows(data):
    data.loc[:4, "age"] = np.nan
    filled = data.age.fillna(0)
    for term in "age.fillna(0)", "np.where(np.isnan(age), 0, age)", "np.nan_to_num(age)":
        np.testing.assert_array_equal(read(f"y ~ d | {term}", data).controls[:, 0], filled)
    sample = read("y ~ d | fill(age)", data, variables={"fill": lambda x: x.fillna(0)})
    assert sample.notes == ("'fill(age)' gave a value for 5 rows with a missing input.",)
    assert sample.n == 120


@pytest.mark.parametrize(
    "term",
    [
        "I(age.replace(np.nan, 0))",
        "I(age.replace({np.nan: 0}))",
        "age.add(0, fill_value=0)",
        "age.where(age == age, 0)",
        "age.mask(~np.isfinite(age), 0)",
        "age.map(lambda v: 0 if pd.isna(v) else int(v))",
        "np.array([0 if v != v else v for v in age])",
        "pd.concat([age, 0 * male], axis=1).max(axis=1)",
        "age.fillna(0).astype(int)",
    ],
)
def test_any_expression_that_fills_the_gaps_keeps_their_rows(data, term):
    data.loc[:4, "age"] = np.nan
    sample = read(f"y ~ d | {term}", data)
    np.testing.assert_array_equal(sample.controls[:, 0], data.age.fillna(0))
    assert "gave a value for 5 rows with a missing input" in sample.notes[0]


@pytest.mark.parametrize(
    ("term", "rows"),
    [
        ("region.fillna('unknown')", 120),
        ("region.replace(np.nan, 'unknown')", 120),
        ("region.map({np.nan: 0, 'east': 1, 'north': 2, 'south': 2})", 120),
        ("region.isna()", 120),
        ("region.str.contains('th', na=False)", 120),
        ("region.astype(str)", 117),
        ("region.str.contains('th')", 117),
        ("region.astype('category').cat.codes", 117),
        ("pd.get_dummies(region)", 117),
        ("np.digitize(age, [30, 50])", 117),
        ("age.gt(50).astype(float)", 117),
        ("age.map(lambda v: 1.0 if v > 50 else 0.0)", 117),
        ("np.where(age.between(0, 200), income, 0)", 117),
        ("age.map(is_old)", 117),
        ("pd.factorize(region)[0]", 117),
        ("np.where(male, income, 0)", 117),
        ("I(male & (income > 2000))", 117),
    ],
)
def test_a_gap_is_not_sorted_into_a_class_unless_the_formula_says_so(data, term, rows):
    data.loc[:2, ["age", "male", "region"]] = np.nan
    variables = {"is_old": lambda age: float(age > 50)}
    assert read(f"y ~ d | {term}", data, variables=variables).n == rows


@pytest.mark.parametrize("form", ["polars", "arrow", "series", "array", "masked", "list"])
def test_long_ids_stay_distinct_beside_a_missing_one(data, form):
    ids = [None, *(2**62 + i // 3 for i in range(1, 120))]
    columns = {name: data[name].tolist() for name in ("y", "d", "age")} | {"id": ids}
    table, cluster = {
        "polars": (pl.DataFrame(columns), "id"),
        "arrow": (pa.table(columns), "id"),
        "series": (data, pl.Series(ids)),
        "array": (data, pa.array(ids, pa.uint64())),
        "masked": (data, np.ma.masked_equal([0, *ids[1:]], 0)),
        "list": (data, [np.nan, *ids[1:]]),
    }[form]
    sample = read("y ~ d | age", table, cluster=cluster)
    np.testing.assert_array_equal(sample.cluster_codes, np.arange(1, 120) // 3)


def test_ids_that_floats_have_already_rounded_draw_a_warning(data):
    with pytest.warns(DataWarning, match="too long for the floats"):
        read("y ~ d | age", data, cluster=1e16 + np.arange(120))


def test_handling_one_columns_gaps_does_not_hide_anothers(data):
    data.loc[:4, "age"] = data.loc[[9], "income"] = np.nan
    sample = read("y ~ d | np.where(age.isna(), 0, (age > 50) & (income > 2000))", data)
    assert set(range(120)) - set(sample.rows) == {9}


def test_a_lag_is_missing_where_its_source_is(data):
    data.loc[5, "age"] = np.nan
    for term in "age.shift(1)", "I(age.shift(1) > 50)":
        assert set(range(120)) - set(read(f"y ~ d | {term}", data).rows) == {0, 6}


def test_each_dropped_row_is_counted_once(data):
    data["w"] = 1.0
    data.loc[0:4, "age"] = data.loc[3:5, "y"] = data.loc[[6], "w"] = np.nan
    data.loc[[0, 10], "w"] = 0
    data.loc[11, "region"] = " "
    sample = read("y ~ d | age + region", data.reindex(range(180)), weights="w")
    assert dict(sample.dropped) == {
        "zero weight": 2,
        "missing all variables": 60,
        "missing age": 4,
        "missing y": 1,
        "missing w": 1,
        "missing region": 1,
    }
    assert (sample.n, sample.n_given) == (111, 180)


def test_a_level_seen_only_in_dropped_rows_gets_no_dummy(data):
    data.loc[0, ["y", "region"]] = np.nan, "abroad"
    assert read("y ~ d | region", data).control_names == ("region[T.north]", "region[T.south]")


def test_losing_over_a_fifth_of_the_rows_is_warned_of(data):
    data.loc[:23, "income"] = np.nan
    assert read("y ~ d | age + income", data).n == 96
    data.loc[24, "age"] = np.nan
    with pytest.warns(DataWarning, match=r"25 of 120 rows.*'income' costs.*24 rows.*indicate"):
        read("y ~ d | age + income", data)


def test_losing_every_row_names_the_costliest_column(data):
    data.loc[:99, "income"] = data.loc[100:, "age"] = np.nan
    with pytest.raises(DataError, match=r"no rows are left.*'income' costs the most.*100 rows"):
        read("y ~ d | age + income", data)


def test_missing_values_can_be_refused(data):
    data.loc[:2, "age"] = np.nan
    assert read("y ~ d | male", data, missing="raise").n == 120
    with pytest.raises(DataError, match="age: 3 rows"):
        read("y ~ d | age", data, missing="raise")
    with pytest.raises(OptionError, match="Did you mean 'indicate'"):
        read("y ~ d | age", data, missing="indicator")


def test_indicators_keep_rows_whose_controls_are_missing(data):
    data.loc[:39, "age"] = data.loc[30:49, "region"] = data.loc[[119], "y"] = np.nan
    sample = read("y ~ d | age + I(age > 50) + region + male", data, missing="indicate")
    used = data[:119]
    expected = {
        "age": used.age.fillna(used.age.median()),
        "I(age > 50)": used.age > 50,
        "region[T.north]": used.region == "north",
        "region[T.south]": used.region == "south",
        "male": used.male,
        "age[missing]": used.age.isna(),
        "region[missing]": used.region.isna(),
    }
    assert sample.control_names == tuple(expected)
    assert sample.control_terms[-2:] == ("age", "region")
    np.testing.assert_array_equal(sample.controls, pd.DataFrame(expected).astype(float))
    assert sample.dropped == (("missing y", 1),)


def test_a_wholly_missing_control_needs_no_indicator(data):
    data = data.assign(a=np.nan, b=pd.Categorical([None] * 120, ["u"]))
    assert read("y ~ d | age + a + b", data, missing="indicate").control_names == ("age",)


@pytest.mark.parametrize(
    ("value", "formula", "message"),
    [
        (np.inf, "y ~ d | income", "'income' is infinite in 2 rows, first at index 4"),
        (-np.inf, "income ~ d | age", "'income' is infinite in 2 rows"),
        (np.inf, "y ~ d | standardize(income)", "in 2 rows"),
        (0, "y ~ np.log(income) | age", r"'np.log\(income\)' is infinite.* 2 rows.*positive"),
        (-5, "y ~ d | np.log(income)", "undefined in 2 rows"),
        (-5, "y ~ d | I(income**0.5)", "undefined in 2 rows"),
        (0, "y ~ d | I(age / income)", "2 rows.*division by zero"),
        (0, "y ~ d | bs(np.log(income), df=4)", "in 2 rows"),
    ],
)
@pytest.mark.parametrize("missing", ["drop", "indicate"])
def test_infinities_are_refused_with_a_count(data, value, formula, message, missing):
    data.loc[[4, 9], "income"] = value
    with pytest.raises(DataError, match=message):
        read(formula, data, missing=missing)
    assert read(formula, data, weights=~data.index.isin([4, 9]), missing=missing).n == 118


def test_weights_have_mean_one_whatever_their_scale_and_form(data):
    data = data.set_axis(data.index[::-1] + 500)
    expected = data.age / data.age.mean()
    for weights in "age", ["age"], data.age.sort_index(), 1e300 * data.age.to_numpy(), [*data.age]:
        np.testing.assert_allclose(read("y ~ d | male", data, weights=weights).weights, expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("Age", "no column 'Age' for weights=. Did you mean 'age'"),
        ("region", "must be numbers"),
        (np.r_[-1, -2, np.ones(118)], "negative in 2 rows"),
        (np.r_[np.inf, np.ones(119)], "infinite in 1 row"),
        (np.zeros(120), "all zero"),
        (np.ones(119), "119 rows, but the data have 120"),
        (np.ones((120, 2)), "one column"),
        (pd.Series(1.0, range(1, 121)), "index of weights="),
        (2.0, "single float"),
    ],
)
def test_bad_weights_are_refused(data, weights, message):
    with pytest.raises(ContbalError, match=message):
        read("y ~ d | male", data, weights=weights)


@pytest.mark.parametrize(
    "store",
    [
        lambda ids: ids,
        lambda ids: ids / 7,
        lambda ids: 2**62 + ids,
        lambda ids: pd.array(2**62 + ids, "Int64"),
        lambda ids: [f"{i:05}" for i in ids],
        lambda ids: pd.Categorical(ids, range(99, -1, -1)),
        lambda ids: pd.to_datetime(ids, unit="D"),
    ],
)
def test_clusters_of_any_type_stay_with_their_rows(data, store):
    ids = np.random.default_rng(0).permutation(120) % 40
    data.loc[:9, "y"] = np.nan
    expected = pd.factorize(ids[10:])[0]
    for cluster in "firm", store(ids):
        sample = read("y ~ d | age", data.assign(firm=store(ids)), cluster=cluster)
        np.testing.assert_array_equal(sample.cluster_codes, expected)


def test_values_computed_from_a_column_do_not_pass_for_it(data):
    data = data[["y", "d", "age", "income"]].assign(cluster=data.male)
    options = {"weights": 1 / data.income, "cluster": np.arange(120) // 2}
    sample, source = read_formula("y ~ d | .", data, namespace={}, **options)
    assert sample.control_names == ("age", "cluster")
    assert (sample.weights_name, source.option_variables) == ("computed from income", ())


def test_a_row_without_a_cluster_is_dropped(data):
    data["firm"] = [None, "", *(f"f{i % 40}" for i in range(118))]
    assert read("y ~ d | age", data, cluster="firm").dropped == (("missing firm", 2),)


def test_fewer_than_thirty_clusters_draw_a_warning(data):
    assert read("y ~ d | age", data, cluster=np.arange(120) % 30).clusters.count == 30
    with pytest.warns(ClusterWarning, match="only 29 clusters"):
        read("y ~ d | age", data, cluster=np.arange(120) % 29)
    with pytest.raises(DataError, match="one cluster"):
        read("y ~ d | age", data, cluster=np.zeros(120))
