"""Checks on the numbers themselves, for faults that a formula's text does not show."""

import re
import unicodedata
import zlib
from collections.abc import Sequence

import numpy as np

from contbal._typing import Floats
from contbal.exceptions import DataError, DataWarning, warn
from contbal.formula.codes import warn_of_codes
from contbal.formula.design import Design
from contbal.formula.roles import is_constant
from contbal.formula.syntax import as_written, listing
from contbal.formula.variable import Variable, columns_of

LARGEST = 1e50  # Scores hold fourth powers, which must not overflow.
MAX_LINEAR_CHECK = 500
_EXACT = 1e-6  # Of a standard deviation: a little above the rounding error of float32.
_UNITS = (
    "firm|company|state|county|country|city|village|district|municipality|province|industry|"
    "household|person|individual|cluster|entity|region"
)
_ID_NAME = re.compile(
    rf"(?:.* )?(?:id|code|fips|zip|zipcode|cusip|gvkey|permno)|id .*|index|unnamed \d+"
    rf"|(?:{_UNITS})(?:id|code|fip)?|(?:p|hh|case|school|user|unit)id|idcode"
)


def drop_redundant(design: Design) -> tuple[Design, list[str], list[str]]:
    """Remove constant and duplicated columns in place, and list each kind."""
    values = design.values
    low, high = values.min(axis=0), values.max(axis=0)
    constant = is_constant(low, high)
    kept: list[int] = []
    copies: list[str] = []
    by_checksum: dict[int, list[int]] = {}
    for j, name in enumerate(design.names):
        if constant[j]:
            continue
        column = values[:, j]
        check_scale(name, low[j], high[j])
        warn_of_codes(name, column, short=False)
        column += 0.0  # Turns -0.0 into 0.0, whose bytes differ.
        rivals = by_checksum.setdefault(zlib.crc32(column.data), [])
        twin = next((k for k in rivals if np.array_equal(values[:, k], column)), None)
        if twin is not None:
            copies.append(f"{name} = {design.names[kept[twin]]}")
            continue
        if len(kept) < j:
            values[:, len(kept)] = column
        rivals.append(len(kept))
        kept.append(j)
    constants = [design.names[j] for j in np.flatnonzero(constant)]
    names, terms = (tuple(labels[j] for j in kept) for labels in (design.names, design.terms))
    return Design(values[:, : len(kept)], names, terms), constants, copies


def check_scale(name: str, low: float, high: float) -> None:
    """Refuse a column of absurd scale."""
    if not max(-low, high) <= LARGEST or high - low < 1 / LARGEST:
        raise DataError(
            f"{name!r} ranges from {low:g} to {high:g}, a scale too extreme to compute with. "
            "Change its units or, if such a value is a code for missing, replace it with NaN."
        )


def warn_of_total(outcome: Floats, treatment: Floats) -> None:
    """Notice a spreadsheet's last row of sums."""
    if len(outcome) > 10 and all(
        v[-1] != 0 and abs(v[:-1].sum() - v[-1]) < 1e-6 * abs(v[-1]) for v in (outcome, treatment)
    ):
        warn(
            "in the last row, the outcome and the treatment equal the sums of all the other rows. "
            "If it is a row of totals, remove it with data.iloc[:-1].",
            DataWarning,
        )


def check_not_determined(targets: dict[str, Floats], design: Design) -> None:
    """Refuse a target that the controls give exactly, and warn of a control that ranks it exactly.

    `targets` are keyed by how a message names them. A few evenly spaced rows clear nearly all data
    sets, since what is exact in all rows is exact in those.
    """
    n, p = design.values.shape
    if p == 0 or n < 10:
        return
    linear = p <= MAX_LINEAR_CHECK and n >= 2 * p + 10
    few = slice(None, None, max(1, n // (100 + 2 * p * linear)))
    controls = design.values[few]
    if linear:
        screened = np.column_stack([target[few] for target in targets.values()])
        suspect = _regress(controls, screened)[1] < 100 * _EXACT
    for position, (what, target) in enumerate(targets.items()):
        alike = np.flatnonzero((controls == target[few, None]).all(axis=0))
        culprits = [j for j in alike if np.array_equal(design.values[:, j], target)][:1]
        if not culprits and linear and suspect[position] and n * p**2 < 2e10:
            slopes, unexplained = _regress(design.values, target[:, None])
            if unexplained[0] < _EXACT:
                culprits = list(np.flatnonzero(abs(slopes[:, 0]) > 1e-4 * abs(slopes).max()))
        if culprits:
            terms = listing(dict.fromkeys(design.terms[j] for j in culprits))
            raise DataError(
                f"the controls determine {what}: it is an exact linear function of {terms}, so "
                "nothing is left to estimate an effect from. Remove the control that is derived "
                "from it, or within whose levels it never varies. Groups that were treated as a "
                "whole belong in cluster=, not among the controls."
            )
        for j in np.flatnonzero(_same_ranking(controls, target[few])):
            if _same_ranking(design.values[:, [j]], target)[0]:
                warn(
                    f"the control {design.names[j]!r} ranks the rows exactly as {what} does, or "
                    "exactly in reverse. If it is a transform of it, remove it from the controls.",
                    DataWarning,
                )


def _regress(controls: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return standardised slopes, and each target's residual SD as a share of its own."""
    chunks = [slice(start, start + 20_000) for start in range(0, len(controls), 20_000)]
    mean, scale = controls.mean(axis=0), np.ptp(controls, axis=0)
    scale[scale == 0] = 1
    residuals = targets - targets.mean(axis=0)
    total = (residuals**2).sum(axis=0)
    gram = sum((x := (controls[rows] - mean) / scale).T @ x for rows in chunks)
    inverse = np.linalg.pinv(gram, 1e-13, hermitian=True)
    slopes = np.zeros((len(mean), targets.shape[1]))
    for _ in range(2):  # The second pass recovers the digits that the normal equations lose.
        step = inverse @ sum(((controls[r] - mean) / scale).T @ residuals[r] for r in chunks)
        slopes += step
        for rows in chunks:
            residuals[rows] -= ((controls[rows] - mean) / scale) @ step
    return slopes, np.sqrt((residuals**2).sum(axis=0) / np.where(total > 0, total, 1))


def _same_ranking(controls: Floats, target: Floats) -> np.ndarray:
    """Tell which columns are monotone functions of the target with many distinct values."""
    order = np.argsort(target)
    steps, moves = np.diff(controls[order], axis=0), np.diff(target[order]) > 0
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    monotone = (np.minimum(rises, falls) == 0) & (np.maximum(rises, falls) >= 15)
    return monotone & ~steps[~moves].any(axis=0)


def warn_of_identifiers(
    controls: Sequence[Variable], clusters: Sequence[Variable], absorb: Sequence[Variable]
) -> None:
    """Warn of numeric controls that seem meant as fixed effects."""
    for variable in controls:
        name = variable.name
        if variable.levels is None and _is_numeric_id(variable) and name not in columns_of(absorb):
            # The folds hold whole clusters, so no learner could fit a dummy for each.
            dummies = (
                f" With many rows to a level, C({as_written(name)}) among the controls also works."
            )
            warn(
                f"the control {name!r} looks like an identifier, but is used as a number. Unlike "
                "in fixest, what follows '|' are controls, not fixed effects. Leave it out, and "
                f"for its fixed effects pass absorb={name!r} to cb.wade."
                + ("" if name in columns_of(clusters) else dummies),
                DataWarning,
            )


def warn_of_spellings(variable: Variable) -> None:
    """Warn of levels that differ only in letter case, letter width or a final point."""
    if variable.kind != "text":
        return
    seen: dict[str, str] = {}
    for label in variable.labels:
        spelling = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        if (other := seen.setdefault(spelling, label)) != label:
            warn(
                f"{variable.name!r} has both {other!r} and {label!r}, which count as different "
                "levels. If they mean the same, unify them with .str.lower() or .replace().",
                DataWarning,
            )
            return


def _is_numeric_id(variable: Variable) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", variable.name).lower().strip()
    if variable.values.ndim > 1 or not _ID_NAME.fullmatch(words):
        return False
    values = variable.values[~variable.missing]
    return bool((values == values.round()).all()) and len(np.unique(values)) >= 10
