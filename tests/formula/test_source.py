"""What a result can still ask of the data, also after saving."""

import io
import json
import pickle
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from contbal.exceptions import DataError, DataWarning, FormulaError
from contbal.formula import Source, read_arrays, read_formula
from tests.formula.test_data_kinds import STORAGE

INDEXES = {
    "range": pd.RangeIndex(10, 250, 2, name="row"),
    "shuffled": pd.Index(np.random.default_rng(0).permutation(120) + 1000),
    "duplicated": pd.Index(np.arange(120) % 7),
    "text": pd.Index([f"é{i}" for i in range(120)], name="who"),
    "nullable": pd.Index([None, *range(2**60, 2**60 + 119)], dtype="Int64"),
    "mixed": pd.Index(["a", 1.5, (1, "b"), date(2020, 1, 1), *range(116)], tupleize_cols=False),
    "dates": pd.date_range("2020-01-01", periods=120),
    "zoned": pd.date_range("2020-01-01", periods=120, tz="Europe/Paris"),
    "periods": pd.period_range("2000Q1", periods=120, freq="Q"),
    "durations": pd.to_timedelta(np.arange(120), unit="h"),
    "intervals": pd.interval_range(0, 120),
    "categorical": pd.CategoricalIndex(np.resize(["b", "a"], 120), ["b", "a"], ordered=True),
    "multi": pd.MultiIndex.from_product(
        [list("abc"), pd.date_range("2020", periods=40)], names=["firm", 0]
    ),
}


@pytest.fixture
def gappy(data):
    return data.assign(y=data.y.where(data.index >= 5))


def source_of(data, controls="age + region", **options):
    return read_formula(f"y ~ d | {controls}", data, namespace={}, **options)[1]


def saved_and_loaded(source):
    meta, arrays = source.to_record()
    np.savez(file := io.BytesIO(), **arrays)
    file.seek(0)
    meta = json.loads(json.dumps(meta, allow_nan=False))
    return Source.from_record(meta, dict(np.load(file, allow_pickle=False)))


def test_the_snapshot_ignores_later_edits():
    values, labels = np.random.default_rng(0).normal(size=(50, 3)), np.arange(50) * 2
    index = pd.Index(labels, copy=False)
    data = pd.DataFrame(values, index, ["y", "d", "x"], copy=False)
    before = values.copy()
    sample, source = read_formula("y ~ d | x", data, namespace={})
    values[:] = labels[:] = 0
    np.testing.assert_array_equal(source.frame, before)
    np.testing.assert_array_equal(np.c_[sample.outcome, sample.treatment, sample.controls], before)
    assert list(source.index) == list(range(0, 100, 2))


def test_a_sample_and_its_source_pickle_without_the_namespace(data):
    formula, variables = "np.exp(y) ~ d | f(age) + bs(income, df=4)", {"f": lambda x: x**2}
    sample, source = read_formula(formula, data, namespace=variables)
    payload = pickle.dumps((sample, source))
    assert b"patsy" not in payload
    sample_again, source = pickle.loads(payload)
    np.testing.assert_array_equal(sample_again.controls, sample.controls)
    assert (source.outcome_variables, source.control_variables) == (("y",), ("age", "income"))


@pytest.mark.parametrize("kind", INDEXES)
def test_values_for_all_rows_or_those_used_line_up_before_and_after_saving(gappy, kind):
    index = INDEXES[kind]
    fitted = source_of(gappy.set_axis(index))
    values = pd.Series(np.arange(120), index)
    for source in fitted, saved_and_loaded(fitted):
        assert source.index.equals(index[5:])
        assert source.index.names == index.names
        forms = [values, values.iloc[5:], values.to_numpy(), list(range(5, 120))]
        if index.is_unique:
            forms += [values.iloc[::-1], values.iloc[5:].iloc[::-1].convert_dtypes()]
        for form in forms:
            assert source.align(form, "folds").tolist() == list(range(5, 120))
        assert source.align(values.to_frame(), "folds").shape == (115, 1)


@pytest.mark.parametrize(
    ("kind", "make", "message"),
    [
        ("text", lambda s: s.to_numpy()[1:], "folds has 119 rows.*120, of which 115"),
        ("text", lambda s: s.reset_index(drop=True), "index of folds.*labels differ"),
        ("text", lambda s: s.iloc[:115], "index of folds"),
        ("multi", lambda s: s.reset_index(drop=True), "index of folds"),
        ("duplicated", lambda s: s.sort_index(), "index of folds.*labels repeat"),
    ],
)
def test_values_that_cannot_be_paired_are_refused(gappy, kind, make, message):
    source = source_of(gappy.set_axis(INDEXES[kind]))
    with pytest.raises(DataError, match=message):
        source.align(make(pd.Series(np.arange(120), INDEXES[kind])), "folds")


def test_pairing_that_could_go_two_ways_is_never_silent(data):
    shuffled = data.sample(frac=1, random_state=0)
    with pytest.warns(DataWarning, match="paired by label"):
        np.testing.assert_array_equal(source_of(shuffled).align(data.age, "folds"), shuffled.age)
    source = read_arrays(shuffled.y.to_numpy(), shuffled.d.to_numpy())[1]
    with pytest.raises(DataError, match="two ways"):
        source.align(shuffled.age, "folds")


def test_columns_are_on_the_rows_used_with_nan_where_missing(gappy):
    gappy.loc[7, ["income", "region"]] = np.nan
    source, used = source_of(gappy.rename(columns={"male": "a + b"}), "age"), gappy[5:]
    columns = source.columns("I(income > cut) + C(region)", {"cut": 2000})
    assert columns.names == ("I(income > cut)", "C(region)[T.north]", "C(region)[T.south]")
    assert columns.variables == ("income", "region")
    expected = np.c_[used.income > 2000, used.region == "north", used.region == "south"] * 1.0
    expected[2] = np.nan
    np.testing.assert_array_equal(columns.values, expected)
    listed = source.columns(["a + b", "region", "age + region"], {}, all_levels=True)
    assert listed.names == ("a + b", "region[east]", "region[north]", "region[south]", "age")
    assert source.columns([], {}).values.shape == (115, 0)
    with pytest.raises(FormulaError, match="Did you mean 'age'"):
        source.columns("Age", {})
    with pytest.raises(DataError, match="infinite"):
        source.columns("np.log(age - age.min())", {})


def test_codes_that_the_model_used_as_categories_can_be_described(data):
    source = source_of(data.assign(zip=np.resize(["01002", "10027"], 120)), "C(zip)")
    names = source.columns(source.control_variables, {}, all_levels=True).names
    assert names == ("zip[01002]", "zip[10027]")


@pytest.mark.parametrize(
    ("expression", "labels", "expected"),
    [
        ("male", ("0", "1"), lambda f: f.male),
        ("C(male)", ("0", "1"), lambda f: f.male),
        ("income > 2000", ("False", "True"), lambda f: f.income > 2000),
        ("male + (income > 2000)", ("0", "1", "2"), lambda f: f.male + (f.income > 2000)),
        (
            "pd.cut(income, [0, 2000, 99999])",
            ("(0, 2000]", "(2000, 99999]"),
            lambda f: f.income > 2000,
        ),
    ],
)
def test_groups_are_codes_with_minus_one_where_missing(gappy, expression, labels, expected):
    gappy.loc[5, ["income", "male"]] = np.nan
    groups = source_of(gappy).groups(expression, {})
    assert groups.labels == labels
    assert groups.codes.tolist() == [-1, *expected(gappy[6:]).astype(int)]


@pytest.mark.parametrize("kind", STORAGE)
def test_a_loaded_source_gives_the_same_columns_and_groups(gappy, kind):
    source = source_of(STORAGE[kind](gappy), "age + male + region + income")
    loaded = saved_and_loaded(source)
    for name in source.variables:
        np.testing.assert_equal(vars(loaded.columns(name, {})), vars(source.columns(name, {})))
        np.testing.assert_equal(vars(loaded.groups(name, {})), vars(source.groups(name, {})))


def test_dates_and_bins_survive_saving(data):
    when = pd.to_datetime(data.age, unit="D")
    arrow = when.dt.date.astype(pd.ArrowDtype(pa.date32()))
    data = data.assign(a=when, b=arrow, c=when.dt.to_period("M"), e=pd.cut(data.age, 3))
    source = source_of(data, "a + b + c + e")
    for name in "abce":
        ours, loaded = (s.groups(name, {}) for s in (source, saved_and_loaded(source)))
        np.testing.assert_equal(vars(ours), vars(loaded))


def test_unused_columns_never_reach_a_record_but_can_be_added_back(gappy):
    gappy = gappy.set_axis(INDEXES["shuffled"]).assign(surname="Confidential")
    source = source_of(gappy, weights="income")
    meta, arrays = source.to_record()
    assert "Confidential" not in str((meta, arrays))
    assert "surname" not in str(meta)
    loaded = saved_and_loaded(source)
    assert list(loaded.frame) == ["y", "d", "age", "region", "income"]
    with pytest.raises(FormulaError, match=r"no column 'male'.*saved result keeps only"):
        loaded.groups("male", {})
    for data in gappy, gappy.sort_index(), gappy.dropna(), gappy.to_dict("list"), gappy[["male"]]:
        codes = loaded.with_data(data).groups("male", {}).codes
        np.testing.assert_array_equal(codes, gappy.male.iloc[5:])
    with pytest.raises(DataError, match="column 'y' of data differs"):
        loaded.with_data(gappy[::-1].set_axis(gappy.index))
