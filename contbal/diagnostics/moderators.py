"""Check that moderators are functions of the controls, within which the scores are balanced."""

import re
from collections.abc import Mapping, Sequence, Sized
from functools import cached_property

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.checks.evidence import Finding
from contbal.diagnostics import dependence
from contbal.exceptions import DataWarning, FormulaError
from contbal.formula import Namespace, Sample, Source

_MOST_ROWS = 20_000
_NEARLY_EXACT = 0.9


def check_moderators(
    sample: Sample,
    source: Source,
    moderators: Mapping[str, Floats],
    variables: Sequence[str],
    *,
    uses_only_columns: bool,
) -> list[Finding]:
    """Refuse moderators made from the treatment or outcome, and flag others beyond the controls.

    `moderators` holds their values by name, and `variables` the columns that they were made from.
    """
    for role in ("treatment", "outcome"):
        for name in getattr(source, f"{role}_variables"):
            if name in variables and name not in source.control_variables:
                raise _refusal(name, role)
    controls = _Controls(sample, source)
    if uses_only_columns and all(map(controls.hold, variables)):
        return []
    # Where the formula keeps only part of a column, such as I(age > 50), no doubt remains.
    coarsened = any(v in source.control_variables and not controls.hold(v) for v in variables)
    loose, findings = [], []
    for name, given in moderators.items():
        values = _filled(given[controls.rows])
        if controls.determine(values) or sample.effects.determine(_filled(given)):
            continue
        for role in ("treatment", "outcome"):
            if dependence.is_function_of(values, getattr(sample, role)[controls.rows, None]):
                raise _refusal(name, role)
        share = 0.0 if coarsened else dependence.explained_share(values, controls.known[0])
        if share < _NEARLY_EXACT:
            loose.append(name)
        elif share < 1:
            text = (
                f"{name!r} is not a control, but the controls predict {min(share, 0.999):.1%} of "
                "its variance, so it is taken to be a function of them. If not, add it."
            )
            findings.append(Finding(text))
    if loose:
        text = (
            f"The controls don't appear to determine {', '.join(map(repr, loose))}, so the "
            "estimates may be biased. A moderator must be a function of the controls. Add it to "
            "the controls and fit again."
        )
        findings.append(Finding(text, DataWarning))
    return findings


def uses_only_columns(
    expression: str | Sequence[str], source: Source, namespace: Namespace
) -> bool:
    """Tell whether an expression names none of the caller's own arrays or tables."""
    text = expression if isinstance(expression, str) else " ".join(expression)
    words = set(re.findall(r"[^\W\d]\w*", text)) - set(source.frame.columns)
    outside = (namespace.get(word) for word in words)
    return not any(
        isinstance(value, Mapping)
        or (isinstance(value, Sized) and np.iterable(value) and len(value) >= len(source.frame))
        for value in outside
    )


class _Controls:
    """What the controls reveal, judged on a bounded number of rows."""

    def __init__(self, sample: Sample, source: Source) -> None:
        self._sample, self._source = sample, source
        self.rows = np.random.default_rng(0).permutation(sample.n)[:_MOST_ROWS]

    def hold(self, variable: str) -> bool:
        """Tell whether a column of the data can be recovered from the controls."""
        return self._is_a_term(variable) or self.determine(self._column(variable))

    def determine(self, values: Floats) -> bool:
        """Tell whether values on `rows` are a function of the controls."""
        return dependence.is_function_of_any(values, *self.known)

    @cached_property
    def known(self) -> tuple[Floats, list[str]]:
        """The controls, and columns that they encode whole, as bs(age) does, with their terms."""
        columns, terms = self._sample.controls[self.rows], list(self._sample.control_terms)
        encoded = {
            name: values
            for name in self._source.control_variables
            if not self._is_a_term(name)
            and dependence.is_function_of_any(values := self._column(name), columns, terms)
        }
        return np.column_stack([columns, *encoded.values()]), [*terms, *encoded]

    def _is_a_term(self, variable: str) -> bool:
        return not {variable, f"C({variable})"}.isdisjoint(self._sample.control_terms)

    def _column(self, variable: str) -> Floats:
        column = self._source.frame[variable].iloc[self.rows]
        if column.dtype.kind in "fiub":
            return _filled(column.to_numpy(float, na_value=np.nan))
        return pd.factorize(column, sort=column.dtype.kind in "mM")[0].astype(float)


def _filled(values: Floats) -> Floats:
    """Make being missing one more value, since it too decides which rows are used."""
    seen = np.isfinite(values)
    return np.where(seen, values, values[seen].min(initial=0) - 1)


def _refusal(name: str, role: str) -> FormulaError:
    remedy = "For the doses behind the estimate, see dose_weights(). " * (role == "treatment")
    return FormulaError(
        f"{name!r} is tied to the {role}, and comparing rows chosen by their {role} does not give "
        f"a causal effect. {remedy}Choose a moderator among the controls."
    )
