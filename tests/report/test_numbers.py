import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from contbal.report import numbers
from contbal.report.panel import NUMBER

sizes = st.builds(lambda m, p: m * 10.0**p, st.floats(1, 10), st.integers(-14, 14))
signed = st.builds(lambda size, sign: size * sign, sizes, st.sampled_from([-1, 1]))


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (0.0, "0.00"),
        (-0.0, "0.00"),
        (0.99996, "1.00"),
        (-0.000123456, "-0.000123"),
        (1.23456e-9, "1.23e-09"),
        (123456.7, "123457"),
        (-1.5e12, "-1.50e+12"),
        (1e-310, "1.00e-310"),
        (math.nan, "n/a"),
        (-math.inf, "-inf"),
    ],
)
def test_a_number_is_written_as_a_reader_expects(value, written):
    assert numbers.format_number(value) == written


@given(signed)
def test_three_significant_digits_survive_in_any_unit(value):
    written = numbers.format_number(value)
    assert NUMBER.fullmatch(written)
    assert float(written) == pytest.approx(value, rel=0.00501, abs=0)


@given(st.lists(st.tuples(signed, sizes), min_size=1, max_size=4))
def test_an_estimate_keeps_its_sign_and_is_exact_to_a_twentieth_of_its_error(rows):
    for (estimate, se), written in zip(rows, numbers.format_estimates(rows), strict=True):
        assert float(written[0]) * estimate > 0
        assert float(written[0]) == pytest.approx(estimate, abs=0.0501 * se, rel=1e-11)
        assert float(written[1]) == pytest.approx(se, rel=0.0501, abs=0)
        assert max(map(len, written)) <= 22


@given(signed, st.integers(0, 6))
def test_fixed_decimals_never_turn_a_number_into_zero(value, decimals):
    assert float(numbers.format_fixed(value, decimals)) * value > 0


def test_the_papers_lottery_estimates_get_the_papers_decimals():
    rows = [(-0.06507, 0.13101), (-0.02403, 0.01094), (-0.00062, 0.00188)]
    assert numbers.format_estimates(rows) == [
        ["-0.0651", "0.1310"],
        ["-0.0240", "0.0109"],
        ["-0.0006", "0.0019"],
    ]


def test_an_estimate_is_still_shown_when_its_error_is_zero_or_missing():
    assert numbers.format_estimates([(2.5, 0.0), (-1e-9, math.nan)]) == [
        ["2.50", "0.00"],
        ["-1.00e-09", "n/a"],
    ]


def test_a_star_needs_a_p_value_strictly_below_its_level():
    found = [numbers.stars(p) for p in (0.1, 0.099, 0.05, 0.049, 0.01, 0.009, math.nan)]
    assert found == ["", "*", "*", "**", "**", "***", ""]
