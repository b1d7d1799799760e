"""Read linear restrictions on named estimates, in any form that statsmodels takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.exceptions import OptionError, did_you_mean

_MOST_NAMES_LISTED = 12


def read_restrictions(given: Any, names: Sequence[str]) -> tuple[Floats, Floats]:
    """Return R and q of the hypothesis R·params = q."""
    from patsy import DesignInfo, PatsyError

    # patsy reads "(20, 30]" or "-1 - 0" as arithmetic, so it only ever sees stand-ins.
    stand_ins = [f"\0{j}\0" for j in range(len(names))]
    try:
        read = DesignInfo(stand_ins).linear_constraint(_anonymous(given, names, stand_ins))
    except OptionError:
        raise
    except (PatsyError, ValueError, TypeError, IndexError, ZeroDivisionError) as error:
        reason = error.message if isinstance(error, PatsyError) else str(error)
        raise OptionError(
            f"the hypothesis can't be read ({reason}). Write linear equations such as "
            f"{names[0] + ' = 0'!r}, or pass a matrix R or a tuple (R, q) with a column of R for "
            f"each estimate. {_known(names)}"
        ) from None
    matrix, values = read.coefs, read.constants.ravel()
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise OptionError("the hypothesis holds NaN or infinity. Use finite numbers.")
    return matrix, values


def describe_restriction(row: Floats, value: float, names: Sequence[str]) -> str:
    """Write one restriction as an equation."""
    used = np.flatnonzero(row).tolist()
    text = ""
    for j in used:
        alone = len(used) == 1 and row[j] == 1
        name = f"({names[j]})" if " " in names[j] and not alone else names[j]
        factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):g} * "
        text += f" {'-' if row[j] < 0 else '+'} {factor}{name}"
    return f"{text.removeprefix(' + ').strip() or 0} = {value + 0.0:g}"


def _anonymous(given: Any, names: Sequence[str], stand_ins: list[str]) -> Any:
    from patsy import LinearConstraint

    if isinstance(given, LinearConstraint):
        given = pd.DataFrame(given.coefs, columns=given.variable_names), given.constants
    if isinstance(given, str):
        return _substitute(given, names, stand_ins)
    if isinstance(given, list | tuple) and given and all(isinstance(g, str) for g in given):
        return [_substitute(text, names, stand_ins) for text in given]
    if isinstance(given, Mapping):
        return {_position(k, names) if isinstance(k, str) else k: v for k, v in given.items()}
    if isinstance(given, tuple) and len(given) == 2:
        matrix, values = np.atleast_2d(_by_name(given[0], names)), np.ravel(given[1])
        return matrix, np.repeat(values, len(matrix)) if len(values) == 1 else values
    return _by_name(given, names)


def _by_name(matrix: Any, names: Sequence[str]) -> Any:
    """Put the columns of a labelled matrix in the order of the estimates."""
    frame = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if not (isinstance(frame, pd.DataFrame) and all(isinstance(c, str) for c in frame.columns)):
        return matrix
    places = np.eye(len(names))[[_position(name, names) for name in frame.columns]]
    return frame.to_numpy(float) @ places


def _position(name: str, names: Sequence[str]) -> int:
    if name not in names:
        raise OptionError(
            f"there is no estimate {name!r}.{did_you_mean(name, names)} {_known(names)}"
        )
    return names.index(name)


def _substitute(text: str, names: Sequence[str], stand_ins: list[str]) -> str:
    """Replace each name, longest first and however it is spaced, by its stand-in."""
    meanings = dict(zip(names, stand_ins, strict=True))
    for name, stand_in in zip(names, stand_ins, strict=True):
        # Otherwise the contrast "0 - 1" would silently be read as a number.
        if len(arms := name.split(" - ")) == 2:
            meanings.setdefault(f"{arms[1]} - {arms[0]}", f"(-{stand_in})")
    # A name that is itself a number counts only in backticks.
    bare = sorted((n for n in meanings if not re.fullmatch(r"[-+]?[\d.]+", n)), key=len)[::-1]
    options = "|".join("(" + r"\s*".join(map(re.escape, name.split())) + ")" for name in bare)

    def stand_in_for(match: re.Match[str]) -> str:
        if match[1] is not None:
            return stand_ins[_position(match[1], names)]
        return meanings[match[0] if match[0] in meanings else bare[(match.lastindex or 0) - 2]]

    pattern = "`([^`]*)`" + rf"|(?<![\w.])(?:{options})(?![\w.])" * bool(bare)
    replaced = re.sub(pattern, stand_in_for, text)
    if unknown := re.search(r"(?<![\w.])[^\W\d][\w.]*(\[[^\]]*\])?", replaced):
        _position(unknown[0], names)
    return replaced


def _known(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:_MOST_NAMES_LISTED]))
    return f"The estimates are {listed}{', …' * (len(names) > _MOST_NAMES_LISTED)}."
