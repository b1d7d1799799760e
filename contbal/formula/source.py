"""The pandas side of a sample: the caller's columns and index on the rows used."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from contbal._typing import Floats, Ints
from contbal.exceptions import DataError
from contbal.formula.namespace import Namespace


@dataclass(frozen=True, eq=False)
class Columns:
    """Numeric columns on the rows used, with NaN where missing and no intercept."""

    values: Floats
    names: tuple[str, ...]
    variables: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Groups:
    """Categories on the rows used; `codes` index `labels`, with -1 where missing."""

    codes: Ints
    labels: tuple[str, ...]
    name: str
    variables: tuple[str, ...]


def used(expression: str, frame: pd.DataFrame) -> tuple[str, ...]:
    """Return the columns that an expression names."""
    return tuple(w for w in dict.fromkeys(re.findall(r"\w+", expression)) if w in frame)


def design(expression: str, frame: pd.DataFrame, namespace: Namespace) -> pd.DataFrame:
    """Evaluate a right-hand side, keeping rows with missing numbers."""
    env = patsy.EvalEnvironment([dict(namespace), {"np": np}])
    keep = patsy.NAAction(NA_types=[])
    built = patsy.dmatrix(expression, frame, env, keep, return_type="dataframe")
    return built.drop(columns="Intercept", errors="ignore")


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """A private copy of the caller's table on the rows used."""

    frame: pd.DataFrame
    control_variables: tuple[str, ...]
    outcome_variables: tuple[str, ...]
    treatment_variables: tuple[str, ...]
    rows: Ints
    n_given: int

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows used."""
        return self.frame.index

    def align(self, values: Any, what: str) -> np.ndarray:
        """Return per-row values on the rows used."""
        if isinstance(values, pd.Series | pd.DataFrame) and self.index.is_unique:
            if not self.index.isin(values.index).all():
                raise DataError(f"the index of {what} does not match the data's.")
            values = values.loc[self.index]
        array = np.asarray(values)
        if len(array) not in (self.n_given, len(self.rows)):
            raise DataError(f"{what} has {len(array)} rows, but the data have {self.n_given}.")
        return array[self.rows] if len(array) == self.n_given else array

    def columns(
        self, expression: str | Sequence[str], namespace: Namespace, *, all_levels: bool = False
    ) -> Columns:
        """Evaluate a right-hand side, or a list of terms, on the rows used."""
        terms = [expression] if isinstance(expression, str) else list(expression)
        start = "0 + " if all_levels else "1 + "
        built = pd.concat([design(start + t, self.frame, namespace) for t in terms], axis=1)
        variables = used(" ".join(terms), self.frame)
        return Columns(built.to_numpy(float), tuple(built.columns), variables)

    def groups(self, expression: str, namespace: Namespace) -> Groups:
        """Read one column or expression as categories."""
        values = eval(expression, {"np": np, **namespace, **dict(self.frame.items())})
        codes, labels = pd.factorize(values, sort=True)
        return Groups(codes, tuple(map(str, labels)), expression, used(expression, self.frame))

    def with_data(self, data: Any) -> "Source":
        """Add the other columns of the caller's table."""
        return replace(self, frame=pd.DataFrame(data).iloc[self.rows].copy())
