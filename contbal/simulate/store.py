"""Finished draws, kept in a file of JSON lines so that a study can be resumed."""

import json
import os
from pathlib import Path
from typing import IO, NamedTuple

from contbal.exceptions import FileError

_HEADER = '{"format": "contbal-draws", "version": 1}\n'

# The digest of the settings, the sample size, and the draw's number.
Key = tuple[str, int, int]


class Record(NamedTuple):
    """One estimate with its 95% interval, and the oracle's. NaN marks what could not be had."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    oracle: float


class Store(dict[Key, Record]):
    """Records by key. With a path, they are read from that file and appended to it."""

    def __init__(self, path: "str | os.PathLike[str] | None") -> None:
        self._file: IO[str] | None = None
        if path is not None:
            try:
                self._open(Path(path).expanduser())
            except OSError as error:
                raise FileError(f"can't keep draws in {path}: {error.strerror}.") from error

    def add(self, records: dict[Key, Record]) -> None:
        """Keep some records."""
        self.update(records)
        if self._file is not None:
            self._file.writelines(json.dumps([*key, *row]) + "\n" for key, row in records.items())
            self._file.flush()

    def close(self) -> None:
        """Close the file."""
        if self._file is not None:
            self._file.close()

    def _open(self, path: Path) -> None:
        text = path.read_text("ascii", errors="replace") if path.exists() else ""
        if text and not text.startswith(_HEADER):
            raise FileError(
                f"{path} is not a file of contbal's draws, so it was left alone. Choose "
                "another path."
            )
        for line in text.splitlines()[1:]:
            try:
                digest, n, number, *values = json.loads(line)
                self[digest, n, number] = Record(*values)
            except (ValueError, TypeError):
                # An interrupted write leaves half a line, whose draw is simply made again.
                continue
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("a", encoding="ascii")
        self._file.write(_HEADER if not text else "" if text.endswith("\n") else "\n")
