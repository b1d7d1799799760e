"""Notice numbers such as 999 or -98 that stand for a missing value.

A code has a telltale spelling and stands apart from the other values. An honest top code can have
the spelling too, but the other values run right up to it.
"""

import re
from itertools import takewhile

import numpy as np

from contbal._typing import Floats
from contbal.exceptions import DataWarning, warn

# Rows of one digit, the few numbers below a row of nines, and the ends of the integer types.
_LONG_CODE = re.compile(
    r"9+[6-9]|99+[0-5]|9{2,}\.(?:9+[0-9]?|25)|([6-8])\1+|3276[78]|65535|214748364[78]"
)
_FEW_ROWS = 5


def warn_of_codes(name: str, values: Floats, *, short: bool, handled: str = "") -> None:
    """Warn of likely codes at either end of a column.

    Codes of one digit count only with `short`. Those that the text `handled` names are passed over.
    """
    if not any(_looks_coded(end, short) for end in (values.min(), values.max())):
        return
    levels, rows = np.unique(values, return_counts=True)
    low, high = (_count_coded(levels, side, short) for side in (-1, 1))
    ends = (-1, "below", low, high), (1, "above", high, low)
    for side, where, candidates, opposite in ends:
        # Mirrored, so that the codes are last, and without those that the other end may hold.
        start = opposite if len(levels) - opposite - candidates > 1 else 0
        ladder, counts = side * levels[::side][start:], rows[::side][start:]
        for cut in range(max(len(ladder) - candidates, 2), len(ladder)):
            codes, coded = side * ladder[cut:][::-1], int(counts[cut:].sum())
            if not _stands_apart(ladder[:cut], ladder[cut:], coded, side):
                continue
            spelt = [_spell(code) for code in codes]
            if not all(code.lstrip("-") in re.findall(r"\d+(?:\.\d+)?", handled) for code in spelt):
                found = f"{name!r} is {' or '.join(spelt)} in {coded:,} of {len(values):,} rows"
                warn(
                    f"{found}, far {where} its other values. If that is a code for missing, "
                    "replace it with NaN.",
                    DataWarning,
                    caution=f"{found}, which may be a code for missing.",
                )
            break


def _count_coded(levels: Floats, side: int, short: bool) -> int:
    """Count the levels at one end that have that end's sign and are spelt like codes."""
    return len(list(takewhile(lambda v: side * v > 0 and _looks_coded(v, short), levels[::-side])))


def _stands_apart(rest: Floats, codes: Floats, coded_rows: int, side: int) -> bool:
    """Judge the largest distinct values, `codes`, against the `rest`, both in rising order."""
    code, edge = codes[0], rest[-1]
    gap, span, many = code - edge, edge - rest[0], coded_rows >= _FEW_ROWS
    only_negatives = side < 0 and edge <= 0
    if code < 10:
        if only_negatives and len(rest) >= 20:
            # A count that happens to go down to -1 has its 0 and its 1 as well.
            return many and not (gap == 1 and edge - rest[-2] == 1)
        on_a_scale = (np.diff(rest) == 1).all() or (rest != rest.round()).mean() > 0.9
        return many and codes[-1] >= 9 and gap >= max(span * (len(rest) > 5), 3) and on_a_scale
    if np.mean([_spell(value).endswith("9") for value in rest[-20:]]) > 0.6:
        return False  # Prices
    if only_negatives or edge < code / 10 or gap > max(span / 2, code / 5):
        return True
    # Many rows on a top code mean a dense tail, whose last steps add up to more than the gap.
    return code > 900 and coded_rows >= 2 * _FEW_ROWS and len(rest) > 50 and gap > edge - rest[-16]


def _looks_coded(value: float, short: bool) -> bool:
    if abs(value) < 10:
        return short and value in (7, 8, 9, *range(-9, 0))
    return _LONG_CODE.fullmatch(_spell(abs(value))) is not None


def _spell(value: float) -> str:
    """Write a value as it was typed, even if it has been through single precision."""
    if value == round(value):
        return f"{value:.0f}"
    return str(np.float32(value) if float(np.float32(value)) == value else value)
