"""The formula language: what it means, and what it refuses."""

import time

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from contbal.exceptions import ContbalError, DataError, DataWarning, FormulaError
from contbal.formula import caller_namespace, read_formula
from contbal.formula.factors import Factor
from contbal.formula.syntax import split_formula
from contbal.formula.terms import parse_terms
from tests.formula.common import assert_same_numbers, make_data, read


@pytest.mark.parametrize(
    "controls",
    [
        "age + region",
        "C(region) * age",
        "region:age",
        "region / age",
        "C(male):region",
        "C(male) * region * income",
        "(age + income + region)**2 - age:income",
        "C(region, Treatment('south')) + np.log(income)",
        "C(region, Sum) + C(male, Helmert):age",
        "C(region, Poly)",
        "C(region, levels=['south', 'east', 'north'])",
        "bs(age, df=5) + cr(income, df=3):male",
        "te(cr(age, df=3), cr(income, df=3))",
        "center(age) + standardize(income, ddof=1) + I(age ** 2)",
    ],
)
def test_controls_equal_patsys_column_for_column(data, controls):
    expected = patsy.dmatrix(controls, data.astype({"male": int}), return_type="dataframe")
    expected = expected.drop(columns="Intercept")
    sample = read(f"y ~ d | {controls}", data)
    assert sorted(sample.control_names) == sorted(expected)
    np.testing.assert_allclose(sample.controls, expected[list(sample.control_names)], atol=1e-10)
    assert sample.controls.flags.f_contiguous


def _terms(text):
    return parse_terms(text, Factor.of_column, lambda factor: False)


_ALGEBRA = st.recursive(
    st.sampled_from("abcde"),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "+", "-", "*", ":", "/"]), inner).map(" ".join)
        | inner.map("({})".format)
        | st.tuples(inner, inner, st.integers(1, 3)).map(lambda x: "({} + {})**{}".format(*x))
    ),
    max_leaves=7,
)


@given(_ALGEBRA)
@settings(max_examples=200)
def test_operators_expand_as_in_patsy(text):
    try:
        ours = _terms(text)
    except FormulaError as error:
        assert any(cause in str(error) for cause in ("would remove", "not a square", "not a power"))  # noqa: PT017
        return
    theirs = patsy.ModelDesc.from_formula(text).rhs_termlist
    expected = {frozenset(factor.code for factor in term.factors) for term in theirs}
    assert {frozenset(f.name for f in term) for term in ours} == expected - {frozenset()}


_PIECES = [*"~|+-*/:^()[]{}'\"`\\.,#\n 01", "**", "y", "d", "age", "C(", "Q(", "I(", "é", "\x00"]


@given(st.text() | st.lists(st.sampled_from(_PIECES), max_size=25).map("".join))
@settings(max_examples=300)
def test_any_string_is_split_or_refused(text):
    try:
        parts = split_formula(text)
    except FormulaError:
        return
    assert all(parts)
    assert split_formula("{} ~ {} | {}".format(*(f"{part} " for part in parts))) == parts


@given(st.lists(st.sampled_from(_PIECES), max_size=10).map("".join))
@settings(max_examples=300)
@pytest.mark.filterwarnings("ignore")
def test_any_controls_are_read_or_refused(text):
    try:
        sample = read(f"y ~ d | {text}", make_data(30))
    except ContbalError:
        return
    assert np.isfinite(sample.controls).all()


@pytest.mark.parametrize(
    "controls",
    [
        "(" * 20_000,
        "(" * 10_000 + "a" + ")" * 10_000,
        "'" + "\\'" * 20_000,
        "1" * 50_000 + "x",
        "age" + "[0]" * 10_000,
        "I(" + "age+" * 5_000 + "1)",
        "(" + "+".join(f"age[{i}]" for i in range(60)) + ")**30",
    ],
    ids=range(7),
)
def test_a_pathological_formula_is_refused_quickly(data, controls):
    start = time.process_time()
    with pytest.raises(FormulaError) as caught:
        read(f"y ~ d | {controls}", data)
    assert time.process_time() - start < 3
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ d + age + male", r"write 'y ~ d \| age \+ male'"),
        ("y ~ d", r"write 'y ~ d \| 1'"),
        ("y = d | age", "does not have the form"),
        ("~ d | age", "no outcome"),
        ("y ~ | age", "no treatment"),
        ("y ~ d |", "nothing follows"),
        ("y ~ 1 | age", "treatment must be a column"),
        ("y + income ~ d | age", "one outcome"),
        ("y ~ d + age | region", r"one treatment.*move 'age' after"),
        ("y ~ d * male | age", "one treatment"),
        ("y ~ bs(d, df=4) | age", "must be one column"),
        ("y ~ d | age | region", r"fixest.*'y ~ d \| age', data, absorb=\['region'\]"),
        ("y ~ d | age ~ income", "second '~'"),
        ("y ~ d | age + (1 | region)", r"C\(name\)"),
        ("y ~ d | Age", r"no column 'Age'\. Did you mean 'age'\?"),
        ("y ~ d | np.log(incme)", r"no column 'incme'\. Did you mean 'income'\?"),
        ("y ~ d | Q('incme')", "Did you mean 'income'"),
        ("y ~ d | id", "no column 'id'"),
        ("y ~ d | . - idd", "no column 'idd'"),
        ("y ~ d | age**2", r"I\(age\*\*2\)"),
        ("y ~ d | age^3", r"I\(age\*\*3\)"),
        ("y ~ d | I(age^2)", r"I\(age \*\* 2\)"),
        ("y ~ d | age*age", r"I\(age\*\*2\)"),
        ("y ~ d | (age + male)^2", r"\(age \+ male\)\*\*2"),
        ("y ~ d**2 | age", r"I\(d\*\*2\)"),
        ("y ~ d / 1000 | age", r"I\(x / 1000\)"),
        ("y - income ~ d | age", r"I\(a - b\)"),
        ("y ~ d | income - age", r"I\(a - b\)"),
        ("y ~ d | age + d", "treatment 'd' is among the controls"),
        ("y ~ d | age + age:d", "treatment 'd' is among the controls"),
        ("y ~ np.exp(d) | I(d**2)", r"through 'I\(d \*\* 2\)'"),
        ("y ~ d | np.abs(y)", "outcome 'y' is among the controls"),
        ("y ~ y | age", "computed from the outcome"),
        ("y ~ d | log(income)", r"np\.log"),
        ("y ~ d | factor(region)", r"Write C\(\)"),
        ("y ~ d | i.region", r"C\(region\)"),
        ("y ~ d | age male", "neither a column"),
        ("y ~ d | age # + male", "neither a column"),
        ("y ~ d | age +", "term is missing"),
        ("y ~ d | np.log(age", "closing"),
        ("y ~ d | np.log(region)", "'region' holds text"),
        ("y ~ d | C(region, Treatment('west'))", "'west' not found"),
        ("y ~ d | bs(age, df=1)", "too small"),
        ("y ~ . | age", "only among"),
    ],
)
def test_a_faulty_formula_is_told_the_cause_and_the_remedy(data, formula, message):
    with pytest.raises(FormulaError, match=message):
        read(formula, data)


def test_a_ratio_without_i_is_warned_of(data):
    with pytest.warns(DataWarning, match=r"I\(income / age\)"):
        read("y ~ d | income / age", data)


def test_the_dot_is_every_column_that_has_no_other_role(data):
    data = data.assign(w=data.age / 10, firm=np.arange(120) // 2, id=np.arange(120))
    expected = read("y ~ d | age + male + region", data)
    for options in {"weights": "w", "cluster": "firm"}, {"weights": data.w, "cluster": data.firm}:
        sample = read("I(y / income) ~ d | . - id - y", data, **options)
        assert sample.control_names == expected.control_names
    assert read("y ~ d | (.)**2", data[["y", "d", "age", "male"]]).control_names[2] == "age:male"


def test_one_means_no_controls_and_the_intercept_is_immaterial(data):
    assert read("y ~ d | 1", data).controls.shape == (120, 0)
    assert_same_numbers(read("y ~ d | 0 + region - 1", data), read("y ~ 1 + d | region", data))


@pytest.mark.parametrize(
    "name",
    [
        "my var",
        "a.b",
        "âge",
        "年齢",
        "उम्र",
        "a|b",
        "a~b",
        "a+b (%)",
        "it's",
        "2019",
        "x²",
        "µg",
        "#",
    ],
)
def test_any_name_can_be_quoted_and_is_shown_bare(data, name):
    renamed = data.rename(columns={"age": name})
    for quoted in f"`{name}`", f"Q({name!r})":
        sample = read(f"y ~ d | {quoted} + np.log({quoted})", renamed)
        assert sample.control_names == (name, f"np.log({name})")
        assert_same_numbers(sample, read("y ~ d | age + np.log(age)", data))


@pytest.mark.parametrize("name", ["C", "I", "Q", "np", "bs", "yield", "x.1", "µg", "उम्र", "id"])
def test_a_column_may_have_the_name_of_a_function_or_keyword(data, name):
    formula = "y ~ d | {0} + np.log({0}) + I({0}**2) + C(region) + Q('male') + bs({0}, df=3)"
    sample = read(formula.format(name), data.rename(columns={"income": name}))
    assert_same_numbers(sample, read(formula.format("income"), data))


def test_headers_are_found_despite_what_cannot_be_seen(data):
    dirty = data.set_axis(["\ufeffy", " d ", "a\u0302ge\xa0", "male\n", 5, "region"], axis=1)
    sample = read("y ~ d | âge + male + `5`", dirty)
    assert_same_numbers(sample, read("y ~ d | age + male + income", data))
    assert dirty.columns[0] == "\ufeffy"


def test_a_duplicated_name_matters_only_if_it_is_used(data):
    doubled = pd.concat([data, data[["income"]].add_suffix(" ") + 1], axis=1)
    assert read("y ~ d | age", doubled).n == 120
    for controls in "income", ".", "np.log(income)":
        with pytest.raises(DataError, match="2 columns named 'income'"):
            read(f"y ~ d | {controls}", doubled)


def test_a_formula_may_span_lines_and_hold_bars_in_brackets_and_quotes(data):
    formula = """
        y ~ d
          | I((age > 50) | (region == "a|b~c"))
          + np.log(
              income)
    """
    expected = np.column_stack([data.age > 50, np.log(data.income)])
    np.testing.assert_array_equal(read(formula, data).controls, expected)


def test_logic_and_sums_of_conditions_mean_what_they_say(data):
    data["old"] = data.age > 50
    old, male = data.old.to_numpy(), data.male.to_numpy() == 1
    controls = "I(old & male) + I(~male) + I(old + male) + I((age > 50) + (age > 30))"
    expected = [old & male, ~male, 1.0 * old + male, 1.0 * old + (data.age > 30)]
    np.testing.assert_array_equal(read(f"y ~ d | {controls}", data).controls.T, expected)


def test_a_flag_selects_rows(data):
    data["old"] = data.age > 50
    sample = read("y ~ d | I(income - income[old].mean()) + income.where(old, 0)", data)
    expected = [data.income - data.income[data.old].mean(), data.income * data.old]
    np.testing.assert_allclose(sample.controls.T, expected)


def test_a_product_can_be_the_treatment(data):
    sample = read("y ~ d:male | age + male", data)
    assert sample.treatment_name == "d:male"
    np.testing.assert_array_equal(sample.treatment, data.d * data.male)


def test_variables_are_found_in_functions_and_comprehensions(data):
    def double(x):
        return 2 * x

    cut, C = 50, "not patsy's"  # noqa: F841
    formula = "y ~ d | double(age) + I(age > cut + step) + C(region)"
    samples = [read_formula(formula, data, namespace=caller_namespace())[0] for step in (0, 10)]
    for sample, limit in zip(samples, (50, 60), strict=True):
        np.testing.assert_array_equal(sample.controls[:, 0], 2 * data.age)
        np.testing.assert_array_equal(sample.controls[:, 1], data.age > limit)


def test_a_column_wins_over_a_variable_and_a_borrowed_variable_is_noted(data):
    noise = pd.Series(np.random.default_rng(1).normal(size=120))
    variables = {"age": np.zeros(120), "z": noise[::-1]}
    sample, source = read_formula("y ~ d | age + z", data, namespace=variables)
    np.testing.assert_array_equal(sample.controls.T, [data.age, noise])
    assert sample.notes == ("Taken from your variables, not from the data: 'z'.",)
    np.testing.assert_array_equal(source.frame.z, noise)


@pytest.mark.parametrize("stale", [3, "text", np.ones(7), len])
def test_a_stale_variable_does_not_hide_a_misspelt_column(data, stale):
    with pytest.raises(ContbalError, match=r"no column 'Age'\. Did you mean 'age'"):
        read("y ~ d | Age", data, variables={"Age": stale})


def test_a_function_that_works_in_place_cannot_change_the_data(data):
    def clip(x):
        x[x > 50] = 50
        return x

    before = data.copy()
    assert read("y ~ d | clip(age)", data, variables={"clip": clip}).controls.max() == 50
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ age | male | d ~ income",
        "y ~ age | d ~ income",
        "y ~ 1 + age + [d ~ income]",
        "y ~ age | 0 | (d ~ income) | region",
        "y ~ age + (d = income)",
    ],
)
def test_a_formula_with_instruments_is_told_that_there_are_none(data, formula):
    with pytest.raises(FormulaError, match="takes no instruments") as caught:
        read(formula, data)
    assert "C(" not in str(caught.value)
