"""Name a time zone so that another machine reads the same clock times from it."""

import re
import zoneinfo
from collections.abc import Iterator
from contextlib import suppress
from datetime import timezone

import pandas as pd

from contbal.exceptions import DataWarning, warn

_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)")


def zone_name(times: pd.Series) -> str:
    """Return the first name under which every one of these times keeps its clock time."""
    times = times.dropna().drop_duplicates()
    few = times.iloc[:: len(times) // 50 + 1]
    for name in _candidates(times):
        with suppress(KeyError, ValueError, OSError):
            if all(_clock(some.dt.tz_convert(name)).equals(_clock(some)) for some in (few, times)):
                return name
    warn(
        f"the time zone {times.dt.tz} has no name that can be saved, so its times will load in "
        "UTC. Convert them first, as with .dt.tz_convert('Europe/Paris').",
        DataWarning,
    )
    return "UTC"


def in_zone(instants: pd.Series, name: str) -> pd.Series:
    """Return times in UTC as times in the named zone."""
    try:
        return instants.dt.tz_convert(_ZONE_FILE.sub(r"\1", name))
    except (KeyError, ValueError, OSError):
        warn(
            f"the time zone {name!r} is not known here, so its times are given in UTC, whose hours "
            "and dates differ. Install the package tzdata, or convert them with .dt.tz_convert().",
            DataWarning,
        )
        return instants


def _candidates(times: pd.Series) -> Iterator[str]:
    # pandas reads "tzlocal()" too, but as the zone of whichever machine loads it.
    if "(" not in (own := _ZONE_FILE.sub(r"\1", str(times.dt.tz))):
        yield own
    yield str(timezone(times.iloc[0].utcoffset())) if len(times) else "UTC"
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def _clock(times: pd.Series) -> pd.Series:
    return times.dt.tz_localize(None)
