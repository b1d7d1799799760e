"""The caller's table: turn it into a DataFrame, tidy its names, and find its columns."""

import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from contbal.exceptions import DataError, DataWarning, FormulaError, did_you_mean, warn
from contbal.formula.alignment import PANDAS, Rows, as_per_row, keep_digits, shared_index
from contbal.formula.syntax import as_written, listing, shorten

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_MARK_AS_LATIN_1 = "\ufeff".encode().decode("latin-1")


def tidy(text: str) -> str:
    """Remove differences that a reader cannot see: stray spaces, a byte-order mark and the like."""
    if not text.isascii():
        if text.startswith(_MARK_AS_LATIN_1):
            text = text.removeprefix(_MARK_AS_LATIN_1).strip('"')
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def as_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """Return a DataFrame with tidy names, sharing memory with `data`, and if it had an index."""
    labelled = isinstance(data, pd.DataFrame)
    if isinstance(data, Mapping):
        columns = {name: as_per_row(values, f"{name!r}") for name, values in data.items()}
        index = shared_index({repr(name): values for name, values in columns.items()})
        labelled = index is not None
        try:
            data = pd.DataFrame(columns, index=index, copy=False)
        except ValueError as error:
            shapes = listing(f"{name}: {values.shape}" for name, values in columns.items())
            raise DataError(
                f"the data's columns must be one-dimensional and equally long, but are {shapes}."
            ) from error
    elif not labelled and hasattr(data, "to_pandas"):
        data = _to_pandas(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        return as_frame({name: data[name] for name in data.dtype.names})
    if not isinstance(data, pd.DataFrame):
        advice = " Call its .collect() first." if hasattr(data, "collect") else ""
        if isinstance(data, str) or hasattr(data, "__fspath__"):
            advice = " Read the file first, as with pd.read_csv()."
        raise DataError(
            "the data must be a pandas or Polars DataFrame, an Arrow table or a dict of columns, "
            f"not a {type(data).__name__}.{advice}"
        )
    if data.columns.nlevels > 1:
        raise DataError(
            "the data's columns have names on several levels. Give each one name, as with "
            "data.columns = ['_'.join(map(str, name)) for name in data.columns]."
        )
    frame = data.copy(deep=False)
    frame.columns = pd.Index([tidy(str(name)) for name in data.columns], dtype=object)
    return frame, labelled


def _to_pandas(table: Any) -> Any:
    try:
        frame = table.to_pandas()
    except ImportError:  # Polars converts through pyarrow, which it does not require.
        frame = pd.DataFrame({name: table[name].to_numpy() for name in table.columns})
    if isinstance(frame, pd.DataFrame) and frame.columns.is_unique:
        for name, column in frame.select_dtypes(float).items():
            if column.hasnans and (exact := keep_digits(column, table[name])) is not column:
                frame[name] = exact
    return frame


class Table:
    """Columns by name: those of `frame`, and those borrowed from the caller's variables."""

    def __init__(self, frame: pd.DataFrame, rows: Rows, *, partial: bool = False) -> None:
        self.frame, self.rows, self.partial = frame, rows, partial
        self.counts = Counter(frame.columns)
        self.borrowed: dict[str, pd.Series] = {}

    def find(self, name: str) -> str | None:
        """Return the table's own spelling of a column's name, or None."""
        name = tidy(name)
        return name if name in self.counts else None

    def require(self, name: str) -> str:
        """Return the table's own spelling of a column that must exist."""
        if (found := self.find(name)) is None:
            raise self.unknown(name)
        return found

    def column(self, name: str) -> pd.Series:
        """Return a column, which must not be changed."""
        if self.counts[name] > 1:
            raise DataError(
                f"the data have {self.counts[name]} columns named {name!r}, stray spaces aside. "
                "Rename or drop all but one, as with data.loc[:, ~data.columns.duplicated()]."
            )
        return self.borrowed[name] if name in self.borrowed else self.frame[name]

    def borrow(self, name: str, value: Any) -> bool:
        """Adopt a variable of the caller's as a column, if it has one value for each row."""
        if not isinstance(value, np.ndarray | pd.Series) or value.ndim != 1:
            return False
        if name not in self.borrowed:
            try:
                value = self.rows.select(value, f"your variable {name!r}")
            except DataError:
                return False  # It may be a list of knots or a look-up table.
            values = value.array if isinstance(value, PANDAS) else value
            self.borrowed[name] = pd.Series(values, index=self.frame.index, name=name)
        return True

    def unknown(self, name: str) -> FormulaError:
        """Return the error for a column that does not exist."""
        return FormulaError(f"there is no column {shorten(name)}.{self.advice(name)}")

    def advice(self, name: str) -> str:
        """Say why a column may be absent, in sentences that each start with a space."""
        names = list(self.counts)
        if self.partial:
            return (
                f"{did_you_mean(name, names)} A saved result keeps only the columns that its "
                f"model used: {listing(names)}. For others, pass the data again with data=."
            )
        if misread := _misread_file(self.frame, name):
            return f" {misread}"
        if name in self.frame.index.names:
            return " It is in the index; make it a column with data.reset_index()."
        near = did_you_mean(name[:100], names)
        odd = [column for column in names if not column.isidentifier()]
        for column in odd:
            if near.endswith(f" {column!r}?") or (not near and name in column):
                return f" Did you mean {column!r}? In a formula, write {as_written(column)}."
        return near or (f" The columns are {listing(names, 12)}." if names else "")

    def warn_if_shifted(self) -> None:
        """Notice a file whose rows, but not its header, end with a separator.

        pandas makes the first column of such a file the index, and gives every other column the
        name of its left neighbour.
        """
        frame, index = self.frame, self.frame.index
        if frame.empty or index.names != [None] or frame.columns[-1].startswith("Unnamed"):
            return
        row_numbers = index.dtype.kind == "i" and index.is_unique
        if row_numbers and not index.equals(pd.RangeIndex(1, len(index) + 1)):
            return
        if frame.iloc[:, -1].isna().all():
            warn(
                f"the last column, {frame.columns[-1]!r}, is empty and the index is not the row "
                "numbers. If the file's rows end with a separator, every column has the wrong "
                "name: read it with pd.read_csv(..., index_col=False).",
                DataWarning,
            )


def _misread_file(frame: pd.DataFrame, wanted: str) -> str:
    """Recognise a file that was read with the wrong separator, header row or encoding."""
    names = list(frame.columns)
    if any(name.startswith(("ÿþ", "þÿ")) or "\x00" in name for name in names):
        return "The file seems to be in UTF-16. Read it with encoding='utf-16'."
    if names and names[0].startswith("sep="):
        return f"The file starts with the line {names[0]!r}. Read it with that sep and skiprows=1."
    for name in names:
        if _repaired(name) == wanted:
            return f"There is {name!r}, so the encoding is wrong. Read it with encoding='utf-8'."
    # Tidying has turned tabs into spaces.
    for mark, sep in {";": ";", "|": "|", ",": ",", " ": r"\t"}.items():
        if len(names) == 1 and wanted in (part.strip('" ') for part in names[0].split(mark)):
            comma = " (and decimal=',' for numbers like 3,5)" if mark == ";" else ""
            return (
                f"The only column is {shorten(names[0])}, so the file was read with the wrong "
                f"separator. Read it with sep='{sep}'{comma}."
            )
    for row in frame.iloc[:20, :200].itertuples(name=None):
        cells = [*(row[0] if isinstance(row[0], tuple) else row[:1]), *row[1:]]
        texts = [tidy(cell) for cell in cells if isinstance(cell, str)]
        if any(wanted in map(str.strip, text.split(";")) for text in texts):
            mostly_text = 2 * len(texts) > len(cells)
            if mostly_text and (len(names) == 1 or any(n.startswith("Unnamed") for n in names)):
                return (
                    "That name is in a row of the data, so the file has lines above its header. "
                    "Skip them with skiprows= when you read it."
                )
    return ""


def _repaired(name: str) -> str | None:
    """Undo the reading of UTF-8 in a Western code page."""
    for encoding in ("cp1252", "latin-1"):
        try:
            return name.encode(encoding).decode()
        except UnicodeError:
            continue
    return None
