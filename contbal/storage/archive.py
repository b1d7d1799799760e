"""The container: a zip of one JSON manifest and NumPy arrays, written whole or not at all."""

import hashlib
import json
import math
import os
import stat
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from contbal.exceptions import FileError
from contbal.formula.memory import memory_limit

_MANIFEST = "contbal.json"
_ARRAYS = "arrays/"
# The manifest comes first, so its name shows what a file was even when the rest is cut off.
_NAME_IN_HEADER = slice(30, 30 + len(_MANIFEST))
# Labels and keys shrink by far less than this, so a large manifest that does is only padding.
_MOST_SHRINKAGE = 100
_SMALL_MANIFEST = 2**22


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
def read(path: Any) -> Iterator[tuple[str, Any, "StoredArrays"]]:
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
                yield shown, _read_manifest(archive), StoredArrays(archive)
        except FileError:
            raise
        except MemoryError as error:
            raise FileError(
                f"{shown} is too large to load: {str(error) or 'memory ran out'}. Load it on a "
                "machine with more memory or, if it should be small, copy it again."
            ) from None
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


def _read_manifest(archive: zipfile.ZipFile) -> Any:
    info = archive.getinfo(_MANIFEST)
    if info.file_size > max(_SMALL_MANIFEST, _MOST_SHRINKAGE * info.compress_size):
        raise ValueError(f"its manifest would swell to {info.file_size:,} bytes")
    with _open(archive, _MANIFEST) as member:
        # Without a size, zipfile inflates all that is there, whatever its directory says.
        return json.loads(member.read(info.file_size))


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    if name not in archive.NameToInfo:
        raise KeyError(name)
    # zipfile can't stop the other methods part of the way through.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is compressed by a method other than deflate")
    return archive.open(name)


class StoredArrays(dict[str, np.ndarray]):
    """Reads each array on first use. Whatever names it then shares it."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __missing__(self, name: str) -> np.ndarray:
        self.outline(name)
        with _open(self._archive, name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        array = self[name] = array.astype(array.dtype.newbyteorder("="), copy=False)
        array.flags.writeable = False
        return array

    def outline(self, name: str) -> np.ndarray:
        """Return a stand-in with the array's type and shape, having read only its header."""
        if name in self:
            return self[name]
        with _open(self._archive, name) as member:
            if np.lib.format.read_magic(member) != (1, 0):
                raise ValueError(f"{name} has an unknown kind of header")
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            held = self._archive.getinfo(name).file_size - member.tell()
        if dtype.hasobject or math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{name} does not hold the numbers that its header describes")
        return np.broadcast_to(np.empty((), dtype), shape)


class Outlines(dict[str, np.ndarray]):
    """Stand-ins for a file's arrays, on which its shapes can be checked before any is read."""

    def __init__(self, arrays: StoredArrays) -> None:
        self._arrays = arrays

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._arrays.outline(name))

    def check_room(self) -> None:
        """Raise if the arrays that have been asked for would not fit in memory."""
        if (size := sum(array.nbytes for array in self.values())) > (room := memory_limit()):
            raise MemoryError(f"it holds {size / 1e9:,.1f} GB, and there are {room / 1e9:,.1f}")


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
