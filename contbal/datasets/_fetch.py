"""Find a data file that does not ship with the package, downloading it at most once."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from contbal.exceptions import FileError

_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Source:
    """One exact version of a published file."""

    name: str
    url: str
    sha256: str


def fetch(source: Source) -> Path:
    """Return the path of a copy with the right checksum, from CONTBAL_DATA or else the cache."""
    folder = os.environ.get("CONTBAL_DATA")
    return _from_folder(source, Path(folder).expanduser()) if folder else _from_cache(source)


def _from_folder(source: Source, folder: Path) -> Path:
    """Read the user's own folder, which is never written to."""
    path = folder / source.name
    remedy = f"Save {source.url} as {path}, or unset CONTBAL_DATA to have it downloaded."
    try:
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise FileError(
            f"CONTBAL_DATA is set, but {path} cannot be read ({error.strerror}). {remedy}"
        ) from None
    if digest != source.sha256:
        raise FileError(f"{path} is not the published file: its checksum differs. {remedy}")
    return path


def _from_cache(source: Source) -> Path:
    import pooch

    cache = pooch.os_cache("contbal")
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        return Path(pooch.retrieve(source.url, source.sha256, source.name, cache, None, downloader))
    except (OSError, ValueError) as error:
        # The errors of requests are all OSErrors; pooch reports a checksum by ValueError.
        cause = (
            f"{source.name} could not be downloaded and stored ({type(error).__name__})"
            if isinstance(error, OSError)
            else f"the download of {source.name} has the wrong checksum and was discarded"
        )
        raise FileError(
            f"{cause}. Fetch {source.url} by other means and save it as {cache / source.name}, "
            "or put it in any folder and set the environment variable CONTBAL_DATA to that folder."
        ) from error
