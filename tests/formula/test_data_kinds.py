"""However the values are stored, the sample is that of a clean frame, or the error says why not."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from contbal.exceptions import DataError, DataWarning
from tests.formula.common import assert_same_numbers, read

FORMULA = "y ~ d | age + I(age**2) + male + region + np.log(income)"

STORAGE = {
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda f: f.astype(dict.fromkeys(["y", "d", "age", "income"], "float32")),
    "int8": lambda f: f.astype({"age": "int8", "male": "uint8"}),
    "bool": lambda f: f.astype({"male": bool}),
    "objects": lambda f: f.astype(object),
    "decimals": lambda f: f.assign(income=f.income.map(Decimal)),
    "plain text": lambda f: f.astype(str),
    "mixed": lambda f: f.assign(income=[v if i % 2 else f" {v} " for i, v in enumerate(f.income)]),
    "bytes": lambda f: f.assign(region=[text.encode() for text in f.region]),
    "padded": lambda f: f.assign(region=[v + " " * (i % 2) for i, v in enumerate(f.region)]),
    "sparse": lambda f: f.astype({"male": pd.SparseDtype(float, 0)}),
    "unused levels": lambda f: f.assign(
        region=pd.Categorical(f.region, ["centre", "east", "north", "south", "west"])
    ),
    "dictionary": lambda f: f.assign(
        region=pd.arrays.ArrowExtensionArray(pa.array(pd.Categorical(f.region)))
    ),
    "polars": pl.from_pandas,
    "arrow table": pa.Table.from_pandas,
    "dict of arrays": lambda f: {name: f[name].to_numpy() for name in f},
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of series": lambda f: dict(f.set_axis([0] * len(f)).items()),
    "records": lambda f: f.to_records(index=False),
    "duplicated index": lambda f: f.set_axis(np.arange(len(f)) % 3),
    "unsorted index": lambda f: f.set_axis(np.arange(len(f))[::-1]),
    "multi-level index": lambda f: f.set_index([f.region.rename("a"), f.male.rename("b")]),
    "gaps in other columns": lambda f: f.assign(other=None, lists=[[1]] * len(f)),
}


@pytest.mark.parametrize("kind", STORAGE)
def test_storage_does_not_change_the_sample(data, kind):
    sample, expected = read(FORMULA, STORAGE[kind](data)), read(FORMULA, data)
    assert_same_numbers(sample, expected)
    assert sample.control_names == expected.control_names


@pytest.mark.parametrize("kind", ["nullable", "arrow", "objects", "polars", "arrow table"])
def test_every_kind_of_missing_value_drops_its_row_alone(data, kind):
    gappy = data.astype({"male": bool}).astype(object)
    for row, column in enumerate(["y", "age", "male", "region", "income"]):
        gappy.loc[row, column] = [None, pd.NA, pd.NaT][row % 3] if kind == "objects" else None
    sample = read(FORMULA, STORAGE[kind](gappy))
    assert_same_numbers(sample, read(FORMULA, data[5:]))
    assert sample.rows.tolist() == list(range(5, 120))


@pytest.mark.parametrize(
    "store",
    [
        lambda s: s,
        lambda s: s.astype("datetime64[s]"),
        lambda s: s.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda s: s.dt.date,
        lambda s: s.dt.to_period("D"),
        lambda s: s.dt.strftime("%Y-%m-%d"),
        lambda s: s.dt.date.astype(pd.ArrowDtype(pa.date32())),
    ],
)
def test_dates_are_days_and_keep_their_methods(data, store):
    days = data.income.round().where(data.index > 0)
    dates = pd.to_datetime(days, unit="D")
    sample = read("y ~ d | when + when.dt.year", data.assign(when=store(dates)))
    np.testing.assert_array_equal(sample.controls.T, [days[1:], dates.dt.year[1:]])
    assert "'when' was read as days since 1970." in sample.notes


@pytest.mark.parametrize(
    ("example", "remedy"),
    [
        ("1,234", "thousands=','"),
        ("3,5", "decimal=','"),
        ("1.234,5", r"decimal=',' and thousands='\.'"),
        ("$12", "Remove the other characters"),
        ("12%", "Remove the other characters"),
        ("1 234", "Remove the other characters"),
        ("<5", "Remove the other characters"),
        ("(12)", "negative numbers"),
        ("−12", "negative numbers"),
        ("#DIV/0!", "na_values"),
        (".", r"na_values=\['\.'\]"),
        ("refused", r"na_values=\['refused'\]"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ d | x", "y ~ x | age", "x ~ d | 1", "y ~ d | np.log(x)"])
def test_numbers_stored_as_text_are_refused_with_an_example(data, formula, example, remedy):
    data["x"] = data.income.astype(str).where(data.index != 7, example)
    with pytest.raises(DataError, match=f"'x' holds numbers stored as text: 1 row.*{remedy}") as e:
        read(formula, data)
    assert repr(example) in str(e.value)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["3,5", "4,5"], "stored as text: 120 rows"),
        (["1", ".", ".", "."], "stored as text: 90 rows"),
        ([f"{i} kg" for i in range(30)], "stored as text"),
        (["01002", "10027"], "look like codes"),
        (["01/02/2020", "03/02/2020"], "dates as text"),
        (["2020-02-30", "2020-02-01"], "date that cannot be read"),
        (pd.Categorical([*range(29), "refused"]), "labels such as 'refused'"),
    ],
)
def test_ambiguous_text_is_categorical_only_on_request(data, values, message):
    data["x"] = pd.Series(values).take(np.arange(120) % len(values)).array
    with pytest.raises(DataError, match=message + r".*"):
        read("y ~ d | x", data)
    assert read("y ~ d | C(x)", data).controls.shape[1] == len(set(values)) - 1


@pytest.mark.parametrize(
    "levels",
    [["18-24", "25-34", "65+"], ["1st", "2nd", "3rd"], ["EU", "NA", "SA"], ["2020Q1", "2020Q2"]],
)
def test_ordinary_labels_are_categories(data, levels):
    sample = read("y ~ d | x", data.assign(x=np.resize(levels, 120)))
    assert sample.control_names == tuple(f"x[T.{level}]" for level in levels[1:])
    assert sample.notes == ("Text was read as categories: 'x'.",)


def test_text_can_be_cleaned_or_compared_inside_the_formula(data):
    data = data.assign(price="$" + data.income.astype(str), code=np.resize(["1", "2", "3"], 120))
    sample = read("y ~ d | price.str.lstrip('$').astype(float) + I(code == '2')", data)
    np.testing.assert_array_equal(sample.controls.T, [data.income, data.code == "2"])


def test_ids_too_large_for_floats_stay_distinct(data):
    data["x"] = 2**60 + np.arange(120) % 3
    assert read("y ~ d | C(x)", data).controls.shape[1] == 2


@pytest.mark.parametrize(
    ("store", "one"),
    [
        (lambda b: b, "True"),
        (lambda b: b.astype("boolean"), "True"),
        (lambda b: b.map({True: "Yes", False: "no"}), "'Yes'"),
        (lambda b: b.map({True: "treated", False: "untreated"}), "'treated'"),
        (lambda b: b.map({True: "men", False: "ladies"}), "'men'"),
        (lambda b: pd.Categorical(b.map({True: "yes", False: "no"}), ["yes", "no"]), "'yes'"),
        (lambda b: pd.Categorical(b.map({True: "high", False: "low"}), ["low", "high"]), "'high'"),
    ],
)
def test_two_levels_become_zero_and_one_and_a_note_says_which(data, store, one):
    data["x"] = store(data.male == 1)
    for formula, role in ("y ~ x | age", "treatment"), ("x ~ d | age", "outcome"):
        sample = read(formula, data)
        np.testing.assert_array_equal(getattr(sample, role), data.male)
        assert sample.notes[0].startswith(f"In 'x', {one} counts as 1")


def test_the_formula_can_choose_the_baseline(data):
    data["x"] = data.male.map({1: "yes", 0: "no"})
    for treatment in "C(x, Treatment('yes'))", "C(x, levels=['yes', 'no'])":
        np.testing.assert_array_equal(read(f"y ~ {treatment} | 1", data).treatment, 1 - data.male)


def test_a_treatment_with_three_labels_points_to_overlap(data):
    with pytest.raises(DataError, match=r"'region' has 3 categories.*cb\.overlap"):
        read("y ~ region | age", data)


def test_a_dose_stored_as_categories_keeps_its_amounts(data):
    np.testing.assert_array_equal(
        read("y ~ d | 1", data.astype({"d": "category"})).treatment, data.d
    )


@pytest.mark.parametrize(
    ("treatment", "name", "arms"),
    [
        ("region", "region", ("east", "north", "south")),
        ("own_order", "own_order", ("south", "east", "north")),
        ("C(region, Treatment('north'))", "region", ("north", "east", "south")),
        ("few", "few", ("2", "10", "10.5")),
        ("C(few)", "few", ("2", "10", "10.5")),
        ("I(age > 50)", "I(age > 50)", ("False", "True")),
    ],
)
def test_arms_are_codes_of_ordered_labels(data, treatment, name, arms):
    data["own_order"] = pd.Categorical(data.region, ["south", "unused", "east", "north"])
    data["few"] = np.resize([10.5, 2, 10], 120)
    sample = read(f"y ~ {treatment} | male", data, arms=True)
    assert (sample.treatment_name, sample.arms) == (name, arms)
    values = data.get(name, data.age > 50)
    labels = [str(value).removesuffix(".0") for value in values]
    assert [arms[int(code)] for code in sample.treatment] == labels


def test_a_continuous_treatment_is_not_arms(data):
    with pytest.raises(DataError, match=r"'income' takes \d+ different values.*cb\.wade"):
        read("y ~ income | age", data, arms=True)


@pytest.mark.parametrize("spelling", ["North", "north.", "ｎｏｒｔｈ"])
def test_two_spellings_of_a_level_are_warned_of(data, spelling):
    data.loc[0, "region"] = spelling
    with pytest.warns(DataWarning, match=f"has both .*'{spelling}'"):
        read("y ~ d | region", data)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "not a NoneType"),
        ("data.csv", "Read the file first"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        ({"y": [1, 2], "d": [1], "x": [1, 2]}, "equally long"),
        ({"y": pd.Series([1, 2]), "d": pd.Series([1, 2], [1, 0])}, "different indexes"),
        ({"y": [], "d": [], "x": []}, "no rows"),
        ({"y": [1, 2], "d": [2, 1], "x": [1j, 2]}, "complex"),
        (pd.DataFrame({"y": [1, 2], "d": [2, 1], "x": [[1], [2]]}), "lists"),
        (pd.DataFrame({("y", "a"): [1]}), "several levels"),
    ],
)
def test_what_is_not_a_table_of_values_is_refused(given, message):
    with pytest.raises(DataError, match=message):
        read("y ~ d | x", given)


def test_a_stata_file_with_labels_and_gaps_is_read(reference_data):
    nhefs = pd.read_stata(reference_data / "nhefs.dta")
    controls = "sex + race + age + education + smokeintensity + smokeyrs + exercise + active + wt71"
    sample = read(f"wt82_71 ~ smkintensity82_71 | {controls}", nhefs)
    assert sample.dropped == (("missing wt82_71", 63),)
    complete = nhefs.dropna(subset="wt82_71")
    dummies = pd.get_dummies(complete[controls.split(" + ")], drop_first=True).to_numpy(float)
    assert sorted(map(tuple, sample.controls.T)) == sorted(map(tuple, dummies.T))
