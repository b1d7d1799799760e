"""Numbers as text. No estimate but zero is ever written as zero, whatever the units."""

import math
from collections.abc import Iterable, Sequence

STAR_LEVELS = (0.1, 0.05, 0.01)
MISSING = "n/a"
ERRORS_LEGEND = "Standard errors in parentheses."

# Beyond these powers of ten, a reader has to count zeros.
_SMALLEST, _LARGEST = -5, 8
_MOST_DIGITS = 12
_MOST_EXTRA_PLACES = 6


def format_number(value: float, digits: int = 3) -> str:
    """Write a number with at least `digits` significant digits.

    Examples
    --------
    >>> [format_number(x) for x in (0.5, -0.00123456, 8845.2, 1.5e-9, 2e12, float("nan"))]
    ['0.500', '-0.00123', '8845', '1.50e-09', '2.00e+12', 'n/a']
    """
    return format_numbers([value], digits)[0]


def format_numbers(
    values: Iterable[float],
    digits: int = 3,
    *,
    scale: float | None = None,
    allow_zero: bool = False,
) -> list[str]:
    """Write numbers that share a unit, all to the same decimal place.

    That place gives `scale`, by default the largest value, `digits` significant digits.
    A value that would round to zero there keeps two digits of its own, unless `allow_zero`.

    Examples
    --------
    >>> format_numbers([12.83, 3.91, -0.004])
    ['12.8', '3.9', '-0.0040']
    """
    values = [float(value) for value in values]
    if scale is None or not _has_digits(scale):
        scale = max((abs(value) for value in values if _has_digits(value)), default=1.0)
    power = _power(scale, digits)
    place = power - digits + 1
    if allow_zero:
        values = [0.0 if abs(value) <= 0.5 * 10.0**place else value for value in values]
    return [_write(value, place, power) for value in values]


def format_estimate(estimate: float, se: float, *bounds: float, digits: int = 3) -> list[str]:
    """Write an estimate, its standard error and any bounds, to the precision of the error.

    Examples
    --------
    >>> format_estimate(-0.02403, 0.01091, -0.04541, -0.00265)
    ['-0.0240', '0.0109', '-0.0454', '-0.0027']
    """
    return format_numbers([estimate, se, *bounds], digits, scale=se)


def format_estimates(rows: Iterable[Sequence[float]]) -> list[list[str]]:
    """Write several (estimate, error, *bounds) to one decimal place, so that they line up.

    The largest error gets at least three digits and the smallest at least two. An error that
    dwarfs the others stops at five.

    Examples
    --------
    >>> format_estimates([(-0.06507, 0.131), (-0.00062, 0.00191)])
    [['-0.0651', '0.1310'], ['-0.0006', '0.0019']]
    """
    rows = list(rows)
    powers = [_power(row[1], 3) for row in rows if _has_digits(row[1])] or [0]
    place = min(max(powers) - 2, min(powers) - 1)
    written = []
    for row in rows:
        if _has_digits(row[1]):
            power = _power(row[1], 3)
            written.append([_write(value, max(place, power - 4), power) for value in row])
        else:
            written.append(format_numbers(row))
    return written


def format_fixed(value: float, decimals: int) -> str:
    """Write `decimals` decimal places, or two significant digits if those would show zero.

    Examples
    --------
    >>> format_fixed(0.5, 2), format_fixed(0.00012, 2)
    ('0.50', '0.00012')
    """
    return _write(float(value), -decimals, 0)


def format_interval(low: str, high: str) -> str:
    """Join two formatted bounds.

    Examples
    --------
    >>> format_interval("-0.045", "0.003")
    '[-0.045, 0.003]'
    """
    return f"[{low}, {high}]"


def format_pvalue(value: float) -> str:
    """Write a p-value, never as zero.

    Examples
    --------
    >>> format_pvalue(0.0274), format_pvalue(1e-12)
    ('0.027', '<0.001')
    """
    if math.isnan(value):
        return MISSING
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def format_count(value: float) -> str:
    """Write a whole number, with thousands marked.

    Examples
    --------
    >>> format_count(20190.0)
    '20,190'
    """
    return f"{value:,.0f}" if math.isfinite(value) else MISSING


def format_percent(share: float, decimals: int = 0) -> str:
    """Write a share as a percentage.

    Examples
    --------
    >>> format_percent(0.416)
    '42%'
    """
    return f"{share:.{decimals}%}" if math.isfinite(share) else MISSING


def format_level(alpha: float) -> str:
    """Write the level of an interval.

    Examples
    --------
    >>> format_level(0.05), format_level(0.001)
    ('95%', '99.9%')
    """
    return f"{100 * (1 - alpha):.10g}%"


def stars(pvalue: float, levels: Sequence[float] = STAR_LEVELS) -> str:
    """Give one star for each level that the p-value is below.

    Examples
    --------
    >>> stars(0.03), stars(float("nan"))
    ('**', '')
    """
    return "*" * sum(bool(pvalue < level) for level in levels)


def star_legend(levels: Sequence[float] = STAR_LEVELS) -> str:
    """Say what the stars mean.

    Examples
    --------
    >>> star_legend()
    '* p<0.1, ** p<0.05, *** p<0.01.'
    """
    ordered = enumerate(sorted(levels, reverse=True), start=1)
    return ", ".join(f"{'*' * count} p<{level:g}" for count, level in ordered) + "."


def _has_digits(value: float) -> bool:
    return math.isfinite(value) and value != 0


def _power(value: float, digits: int) -> int:
    """Return the power of ten of the leading digit, once rounded: 0.9996 counts as 1.00."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def _write(value: float, place: int, scale_power: int) -> str:
    """Write `value` down to the digit of 10**place."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(value)
    if value == 0:
        return f"{0:.{max(-place, 0)}f}" if scale_power >= _SMALLEST else "0"
    power = _power(value, _MOST_DIGITS)
    if power < place and abs(value) <= 0.5 * 10.0**place:
        # Among plain decimals, a lone power of ten is easily overlooked.
        among_decimals = scale_power >= _SMALLEST and place - power <= _MOST_EXTRA_PLACES
        if among_decimals and power < 0:
            return f"{value:.{1 - _power(value, 2)}f}"
        return format_number(value, 2)
    place = max(place, power - _MOST_DIGITS + 1)
    if max(power, scale_power) < _SMALLEST or power > _LARGEST:
        return f"{value:.{max(power - place, 1)}e}"
    return f"{value:.{max(-place, 0)}f}"
