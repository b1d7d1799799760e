"""Codes for missing are noticed by their spelling and their distance; top codes are not."""

import numpy as np
import pytest

from contbal.exceptions import DataWarning
from tests.formula.common import make_data, read

N = 600
RNG = np.random.default_rng(1)
NORMAL, AGE = RNG.normal(3, 1, N), RNG.integers(18, 66, N).astype(float)
INCOME = RNG.lognormal(10.5, 0.7, N).round()
DATA = make_data(N)


def coded(values, *codes, rows=12):
    values = np.array(values)
    values[: rows * len(codes)] = np.repeat(codes, rows)
    return values


@pytest.mark.parametrize("role", ["y", "d"])
@pytest.mark.parametrize(
    ("values", "spelt"),
    [
        (coded(NORMAL, 999, rows=1), "999 in 1 of 600 rows, far above"),
        (coded(NORMAL, -99, -98), "-99 or -98 in 24 of 600 rows, far below"),
        (coded(NORMAL, 999.9).astype("f4"), "999.9 in"),
        (coded(NORMAL, 9999, 8888, 7777), "9999 or 8888 or 7777 in"),
        (coded(AGE, 99), "99 in"),
        (coded(AGE + 23, 999), "999 in 12"),
        (coded(INCOME, 9999999, 9999998), "9999999 or 9999998 in"),
        (coded(np.minimum(INCOME, 85_000), 99999), "99999 in"),
        (coded(INCOME, -1, -9), "-9 or -1 in"),
        (coded(AGE % 5 + 1, 8, 9), "9 or 8 in"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_code_is_named(role, values, spelt):
    with pytest.warns(DataWarning, match=f"'{role}' is {spelt}.*code for missing"):
        read("y ~ d | income", DATA.assign(**{role: values}))


def test_codes_at_both_ends_are_both_named():
    with pytest.warns(DataWarning) as caught:
        read("y ~ d | income", DATA.assign(d=coded(NORMAL, -999, 99)))
    assert [str(w.message).split()[2] for w in caught] == ["-999", "99"]


def test_a_logarithm_does_not_hide_a_code_but_the_formula_may_deal_with_it():
    data = DATA.assign(d=coded(INCOME, 9999999))
    with pytest.warns(DataWarning, match="'d' is 9999999"):
        read("y ~ np.log(d) | income", data)
    assert read("y ~ d.replace(9999999, 0) | income", data).n == N
    assert read("y ~ d.where(d < 1e6) | income", data).n == N - 12


@pytest.mark.parametrize(
    "values",
    [
        np.minimum(INCOME, 99999),
        np.minimum(INCOME.round(-4), 99999),
        np.minimum(RNG.normal(70, 15, N).round(), 99),
        np.maximum(RNG.normal(0, 9000, N).round(), -9999),
        np.where(AGE < 40, 0, INCOME),
        RNG.choice([99, 199, 499, 999], N),
        RNG.choice([0, 1, 3, 9], N),
        RNG.choice([-1, 0, 1], N),
        RNG.integers(-1, 40, N),
        RNG.integers(94, 100, N),
        RNG.integers(-9, 10, N),
    ],
)
def test_top_codes_mass_points_and_prices_draw_no_warning(values):
    np.testing.assert_array_equal(read("y ~ d | income", DATA.assign(d=values)).treatment, values)
