"""Pair the caller's per-row values with the rows of their data."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Ints
from contbal.exceptions import DataError, DataWarning, warn
from contbal.formula.syntax import count

PANDAS = (pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Rows:
    """The index of all the caller's rows, and the positions of those in use.

    `labelled` is False when the data came without an index, so that `given` merely counts rows.
    """

    given: pd.Index
    used: Ints
    labelled: bool

    @classmethod
    def all_of(cls, index: pd.Index, labelled: bool) -> "Rows":
        """Return the rows of data from which none has been dropped."""
        return cls(index, np.arange(len(index)), labelled)

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self.given if len(self.used) == len(self.given) else self.given[self.used]

    def select(self, values: Any, what: str) -> Any:
        """Return values for all rows, or for those in use, as values for the rows in use."""
        values = as_per_row(values, what)
        whole = len(values) == len(self.given)
        if not whole and len(values) != len(self.used):
            dropped = len(self.used) < len(self.given)
            raise DataError(
                f"{what} has {count(len(values), 'row')}, but the data have {len(self.given):,}"
                + (f", of which {len(self.used):,} are used" if dropped else "")
                + ". Give one value for each row."
            )
        if isinstance(values, PANDAS):
            values = self._ordered(values, self.given if whole else self.index, what)
        if len(values) == len(self.used):
            return values
        return values.take(self.used) if isinstance(values, PANDAS) else values[self.used]

    def _ordered(self, values: Any, index: pd.Index, what: str) -> Any:
        if values.index.equals(index):
            return values
        order = label_order(values.index, index)
        if not self.labelled:
            if order is None:
                return values
            raise DataError(
                f"{what} has a shuffled index, but the data came without one, so the rows could "
                "pair up in two ways. Use .to_numpy() to pair them by position, or .sort_index()."
            )
        if order is None:
            repeats = not (index.is_unique and values.index.is_unique)
            cause = "labels repeat, so they" if repeats else "its labels differ, so they"
            raise DataError(
                f"the index of {what} is not the data's, and {cause} cannot pair the rows. Give "
                "it the data's index or, if its rows are in the data's order, use .to_numpy()."
            )
        if values.index.equals(pd.RangeIndex(len(values))):
            warn(
                f"{what} has the default index 0, 1, 2, ... and the data have these labels in "
                "another order. Rows were paired by label; to pair them by position, use "
                ".to_numpy().",
                DataWarning,
            )
        return values.take(order)


def label_order(labels: pd.Index, wanted: pd.Index) -> Ints | None:
    """Return the position in `labels` of each of `wanted`, if they match one to one."""
    if len(labels) != len(wanted) or labels.nlevels != wanted.nlevels:
        return None
    if not (labels.is_unique and wanted.is_unique):
        return None
    try:
        order = labels.get_indexer(wanted)
    except (TypeError, ValueError, pd.errors.InvalidIndexError):
        return None
    return order if (order >= 0).all() else None


def as_per_row(values: Any, what: str) -> Any:
    """Return a Series, a DataFrame, or an array of one or more dimensions."""
    if isinstance(values, PANDAS):
        return values
    if isinstance(values, np.ma.MaskedArray):
        if values.ndim == 1 and values.dtype.kind in "iu":
            return keep_digits(np.ma.filled(values.astype(float), np.nan), values)
        kind = float if values.dtype.kind in "fiub" else object
        return np.where(np.ma.getmaskarray(values), np.nan, values.data.astype(kind))
    if isinstance(values, pd.Index):
        values = values.to_flat_index().array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values  # As a NumPy array, a Categorical would lose its order.
    try:
        array = np.asarray(values)
        if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
            array = np.array(values, dtype=object)  # Otherwise NaN would become the text "nan".
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} cannot be read as one value for each row: {error}") from error
    if array.ndim == 0:
        raise DataError(
            f"{what} must have one value for each row, but it is a single {type(values).__name__}."
        )
    return keep_digits(array, values)


def keep_digits(converted: Any, original: Any) -> Any:
    """Return a column as it was `converted`, unless that rounded its long integers to floats.

    Polars, Arrow and NumPy all do so to make room for a missing value, which merges ids.
    """
    if converted.ndim > 1 or converted.dtype.kind != "f" or not (abs(converted) >= 2**53).any():
        return converted
    listing = (getattr(original, name, None) for name in ("to_pylist", "to_list", "tolist"))
    items = next(filter(None, listing), lambda: original)()
    if not all(isinstance(item, Integral) or pd.isna(item) for item in items):
        return converted
    return pd.array([None if pd.isna(item) else int(item) for item in items])


def shared_index(inputs: dict[str, Any]) -> pd.Index | None:
    """Return the index of the pandas objects among `inputs`, which must all have the same."""
    indexed = [(what, item.index) for what, item in inputs.items() if isinstance(item, PANDAS)]
    for what, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise DataError(
                f"{indexed[0][0]} and {what} have different indexes, so it is unclear which rows "
                "belong together. Take both from one DataFrame or, if their rows are in the same "
                "order, use .to_numpy()."
            )
    return indexed[0][1] if indexed else None
