"""The container: a zip of one JSON manifest and NumPy arrays, written whole or not at all."""

import hashlib
import io
import json
import os
import stat
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from contbal.exceptions import FileError

_MANIFEST = "contbal.json"
_ARRAYS = "arrays/"
# The manifest comes first, so its name shows what a file was even when the rest is cut off.
_NAME_IN_HEADER = slice(30, 30 + len(_MANIFEST))


class NewArrays:
    """The arrays of a file that is being written. Equal ones get one name, and are stored once."""

    def __init__(self) -> None:
        self.by_name: dict[str, np.ndarray] = {}
        self._names: dict[object, str] = {}

    def add(self, array: np.ndarray) -> str:
        """Return the array's name in the file."""
        # The order in memory is kept, since it decides the last digit of a sum.
        content = hashlib.sha256(array.ravel("A").view(np.uint8).data).digest()
        key = (array.dtype.str, array.shape, array.flags.fnc, content)
        name = self._names.setdefault(key, f"{_ARRAYS}{len(self._names)}.npy")
        self.by_name.setdefault(name, array)
        return name


def destination(path: Any) -> Path:
    """Return the file to write, behind any link, or say why it can't be written."""
    given = _as_path(path)
    with _reporting("write", given):
        target = Path(os.path.realpath(given))
        if target.is_dir() or os.fsdecode(path).endswith(("/", os.sep)):
            problem = f"it is a folder. Name a file in it, such as {str(given / 'fit.contbal')!r}"
        elif not target.parent.is_dir():
            problem = f"there is no folder {str(target.parent)!r}. Create it first"
        elif target.exists() and not target.is_file():
            problem = "it is not an ordinary file. Choose another name"
        elif target.exists() and not os.access(target, os.W_OK):
            problem = "it is read-only. Choose another name, or change its permissions"
        else:
            return target
    raise FileError(f"can't write {str(given)!r}: {problem}.")


def write(target: Path, manifest: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a file. Equal contents give equal bytes: the zip holds no times."""
    text = json.dumps(manifest, indent=1, allow_nan=False)
    with (
        _reporting("write", target),
        _replacing(target) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_MANIFEST, "w") as member:
            member.write(text.encode("ascii"))
        for name, array in arrays.items():
            archive.compression = zipfile.ZIP_DEFLATED if _repeats(array) else zipfile.ZIP_STORED
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def read(path: Any) -> Iterator[tuple[str, Any, dict[str, np.ndarray]]]:
    """Give a file's quoted name, manifest and arrays. A failure in the block counts as damage."""
    given = _as_path(path)
    shown = repr(str(given))
    with _reporting("read", given):
        if given.is_dir():
            raise FileError(f"{shown} is a folder. Name the file that `save` wrote.")
        if not given.is_file():
            raise FileError(f"there is no file {shown}. Relative paths start at {os.getcwd()!r}.")
        file = given.open("rb")
    with file:
        try:
            start = file.read(_NAME_IN_HEADER.stop)
            ours = start[_NAME_IN_HEADER] == _MANIFEST.encode()
            if not start:
                raise ValueError("it is empty")
            if not zipfile.is_zipfile(file):
                if ours or (start[:2] == b"PK" and len(start) < _NAME_IN_HEADER.stop):
                    raise ValueError("its end is missing")
                raise foreign(shown, pickled=start.startswith(b"\x80"))
            with zipfile.ZipFile(file) as archive:
                if not ours and _MANIFEST not in archive.namelist():
                    raise foreign(shown)
                yield shown, json.loads(archive.read(_MANIFEST)), _StoredArrays(archive)
        except (FileError, MemoryError):
            raise
        except Exception as error:  # Bad bytes raise a dozen kinds, from zipfile, NumPy and pandas.
            reason = f"{error} is missing" if type(error) is KeyError else str(error)
            raise FileError(
                f"{shown} is damaged or incomplete ({reason.rstrip('.')}). Copy it again from "
                "where it was saved, or fit and save again."
            ) from error


def foreign(shown: str, *, pickled: bool = False) -> FileError:
    """Return the error for a file that `save` did not write."""
    hint = " It looks like a pickle: if you trust it, use pickle.load." if pickled else ""
    return FileError(
        f"{shown} is not a saved contbal result. `load` reads what a result's `save` wrote.{hint}"
    )


class _StoredArrays(dict[str, np.ndarray]):
    """Reads each array on first use. Whatever names it then shares it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __missing__(self, name: str) -> np.ndarray:
        if name not in self._archive.NameToInfo:
            raise KeyError(name)
        # Reading the whole member checks its CRC before NumPy believes its header.
        array = np.lib.format.read_array(io.BytesIO(self._archive.read(name)), allow_pickle=False)
        array = self[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        array.flags.writeable = False
        return array


def _repeats(array: np.ndarray) -> bool:
    """Tell whether compression would pay. On continuous values it is slow and saves nothing."""
    some = array.flat[:: array.size // 1000 | 1]
    return array.dtype.kind != "f" or 2 * len(np.unique(some)) < len(some)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in (text := os.fsdecode(path)):
        raise FileError(f"the path must be a file's name, such as 'fit.contbal', not {path!r:.60}.")
    return Path(os.path.expanduser(text))


@contextmanager
def _reporting(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            f"can't {verb} {str(path)!r}: {error.strerror or error}. Check the name, the "
            "permissions and the disk."
        ) from error


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """Give a new file that takes the place of `target` once it is whole and on the disk."""
    # Not tempfile, whose files only their owner can read.
    partial = target.with_name(f".contbal-{os.urandom(8).hex()}.tmp")
    try:
        with partial.open("xb") as file:
            # A file that was kept private stays so. Some file systems have no permissions.
            with suppress(OSError):
                partial.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        with suppress(OSError):
            partial.unlink()
