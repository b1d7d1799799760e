"""Choose the rows to use, count those that are dropped, and flag missing controls."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from contbal._typing import Bools, Floats
from contbal.exceptions import DataError, DataWarning, warn
from contbal.formula.design import Product
from contbal.formula.syntax import count, listing
from contbal.formula.variable import Variable

POLICIES = ("drop", "raise", "indicate")
_MAX_REASONS = 4


def choose_rows(
    needed: Sequence[Variable], controls: Sequence[Variable], weights: Variable | None, policy: str
) -> tuple[Bools, tuple[tuple[str, int], ...]]:
    """Return which rows to keep, and each reason for dropping the others with its count."""
    n_given = len(needed[0].values)
    if n_given == 0:
        raise DataError("the data have no rows. Check how they were read and filtered.")
    keep = np.ones(n_given, bool) if weights is None else weights.values != 0
    n_wanted = int(keep.sum())
    if weights is not None and n_wanted == 0:
        raise DataError(f"no rows are left: the weights {weights.name!r} are all zero.")
    dropped = [("zero weight", n_given - n_wanted)] if n_wanted < n_given else []

    required = needed if policy == "indicate" else [*needed, *controls]
    gaps = {v.name: gap for v in required if (gap := v.missing & keep).any()}
    if not gaps:
        return keep, tuple(dropped)
    costs = dict(sorted(((name, int(gap.sum())) for name, gap in gaps.items()), key=_largest))
    worst, cost = next(iter(costs.items()))
    if policy == "raise":
        counted = listing(f"{name}: {count(cost, 'row')}" for name, cost in costs.items())
        raise DataError(
            f"there are missing values ({counted}), which missing='raise' refuses. Fill them in, "
            "or use missing='drop'."
        )

    # Blank lines at the end of a spreadsheet are no loss of data.
    empty = keep.copy()
    for variable in [*needed, *controls]:
        empty &= variable.missing
    if (n_empty := int(empty.sum())) and n_empty < n_wanted:
        dropped.append(("missing all variables", n_empty))
        keep &= ~empty
        n_wanted, cost = n_wanted - n_empty, cost - n_empty
    reasons = []
    for name in costs:
        if lost := int((gaps[name] & keep).sum()):
            reasons.append((f"missing {name}", lost))
            keep &= ~gaps[name]
    if len(reasons) > _MAX_REASONS:
        others = sum(lost for _, lost in reasons[_MAX_REASONS - 1 :])
        reasons[_MAX_REASONS - 1 :] = [("missing other variables", others)]

    n_lost = n_wanted - int(keep.sum())
    cause = f"{worst!r} costs the most: it is missing in {count(cost, 'row')} of {n_wanted:,}."
    remedy = "Check how it was read and coded."
    if all(variable.name != worst for variable in needed):
        remedy = "Leave it out, or keep those rows with missing='indicate'."
    if n_lost == n_wanted:
        raise DataError(f"no rows are left once missing values are dropped. {cause} {remedy}")
    if 5 * n_lost > n_wanted:
        warn(
            f"{n_lost:,} of {n_wanted:,} rows ({n_lost / n_wanted:.0%}) were dropped for missing "
            f"values, so the estimate describes only the rest. {cause} {remedy}",
            DataWarning,
        )
    return keep, (*dropped, *reasons)


def indicate(terms: Sequence[Product]) -> tuple[list[Product], list[str]]:
    """Fill the gaps in each incomplete control, and add a term that marks them."""
    filled: dict[Variable, Variable] = {}
    flags: dict[bytes, Variable] = {}
    incomplete = []
    for variable in dict.fromkeys(variable for term in terms for variable in term):
        gap = variable.missing
        if not gap.any():
            continue
        incomplete.append(variable.name)
        if variable.levels is not None:
            filled[variable] = replace(variable.filled(gap, 0), levels=variable.levels or ("",))
        else:
            filled[variable] = variable.filled(gap, 0 if gap.all() else _median(variable, gap))
        flag = Variable(name=variable.name, values=gap.astype(float), suffixes=("[missing]",))
        flags.setdefault(gap.tobytes(), flag)
    if not incomplete:
        return list(terms), []
    note = (
        f"Rows with missing values in {listing(incomplete)} were kept and marked by indicators; "
        "the gaps hold the median or the first level."
    )
    complete = [tuple(filled.get(variable, variable) for variable in term) for term in terms]
    return [*complete, *((flag,) for flag in flags.values())], [note]


def refuse_infinite(variable: Variable, index: pd.Index) -> None:
    """Raise if a variable is infinite in any row. `index` labels the rows."""
    if variable.levels is not None or not (infinite := np.isinf(variable.values)).any():
        return
    rows = infinite if infinite.ndim == 1 else infinite.any(axis=1)
    where = f"{count(int(rows.sum()), 'row')}, first at index {index[rows].tolist()[0]!r}"
    if variable.columns in ((), (variable.name,)):
        raise DataError(
            f"{variable.name!r} is infinite in {where}. Correct those values, or mark them as "
            "missing with .replace([np.inf, -np.inf], np.nan)."
        )
    advice = "Look for a division by zero, a root of a negative number or an infinite input."
    if "log" in variable.name:
        advice = "The logarithm needs positive numbers: consider levels, np.log1p or np.arcsinh."
    raise DataError(
        f"{variable.name!r} is infinite or undefined in {where}. {advice} Otherwise drop those "
        "rows yourself."
    )


def _largest(item: tuple[str, int]) -> int:
    return -item[1]


def _median(variable: Variable, gap: Bools) -> Floats:
    return np.median(variable.values[~gap], axis=0)
