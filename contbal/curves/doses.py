"""What a dose's distribution is like: its mass points, gaps and skew, and which doses to report."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.exceptions import DataError, OptionError

_MOST_DOSES, _DEFAULT_DOSES = 200, 25
# A mass point holds this share of the rows, and this many times as much as the values beside it.
_MASS_SHARE, _MASS_RATIO = 0.05, 4
_FEWEST_VALUES, _FEWEST_ROWS = 13, 100
# A dose is skewed if one of its 5th and 95th percentiles is this much farther from the median.
_SKEWED = 1.5
# As a share of the span between those percentiles: the widest gap that a curve may cross.
_WIDEST_GAP, _FEWEST_NEARBY = 0.1, 3
# This keeps round doses off the borders of cells, where rounding would decide.
_NUDGE = 1e-9
# About this share of the doses at each end may be outliers, which must not bend any fit.
_FARTHEST = 0.002


@dataclass(frozen=True)
class Scale:
    """The dose itself or, given an origin, the signed logarithm of its distance from there."""

    origin: float | None = None
    side: float = 1.0

    @classmethod
    def symmetric_for(cls, doses: Floats) -> "Scale":
        """Return the scale on which the 5th and 95th percentiles lie evenly about the median."""
        low, middle, high = np.quantile(doses, [0.05, 0.5, 0.95])
        short, long = sorted([middle - low, high - middle])
        if not 0 < _SKEWED * short < long:
            return cls()
        side = 1.0 if high - middle > middle - low else -1.0
        farthest = np.max(side * (middle - doses))
        return cls(float(middle - side * max(short * long / (long - short), 1.02 * farthest)), side)

    def __call__(self, doses: Floats) -> Floats:
        """Return doses on this scale. Any beyond the origin are far below all the others."""
        if self.origin is None:
            return doses
        return self.side * np.log(np.maximum(self.side * (doses - self.origin), 1e-300))

    def inverse(self, values: Floats) -> Floats:
        """Return the doses at some values of this scale."""
        return (
            values if self.origin is None else self.origin + self.side * np.exp(self.side * values)
        )

    def unit(self, doses: Floats) -> Floats:
        """Return the change in the dose that one unit of this scale stands for, at some doses."""
        return np.ones(len(doses)) if self.origin is None else np.abs(doses - self.origin)


@dataclass(frozen=True, eq=False)
class Support:
    """The doses that were observed. Who is at a mass point has a model of its own.

    Attributes
    ----------
    mass : ndarray of shape (n,)
        Each row's position among the `masses`, or -1.
    jumps : ndarray
        The mass points at either end, such as no dose at all, where the curve may jump.
    smoothed, rest : ndarray
        In order, the doses of the rows that are at no jump, and of those at no mass point.
    """

    masses: Floats
    mass: Ints
    jumps: Floats
    smoothed: Floats
    rest: Floats
    scale: Scale

    @classmethod
    def of(cls, doses: Floats, name: str) -> "Support":
        """Describe a dose, or refuse one that has too few values for a curve."""
        values, position, counts = np.unique(doses, return_inverse=True, return_counts=True)
        beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
        is_mass = (counts >= _MASS_SHARE * len(doses)) & (counts > _MASS_RATIO * beside)
        rest = np.repeat(values[~is_mass], counts[~is_mass])
        is_jump = is_mass & np.isin(values, values[[0, -1]])
        smoothed = np.repeat(values[~is_jump], counts[~is_jump])
        central = smoothed[len(smoothed) // 20 : len(smoothed) - len(smoothed) // 20]
        if len(np.unique(central)) < _FEWEST_VALUES <= len(doses) / 4:
            raise DataError(
                f"nearly all rows have one of a few values of {name!r} ({len(values):,} in all), "
                "so a curve would be a line through nothing. Use by_dose() for slopes between "
                "them, or cb.overlap to compare them as arms."
            )
        if len(rest) < _FEWEST_ROWS:
            raise DataError(
                f"a curve needs at least {_FEWEST_ROWS} rows outside any mass point of {name!r}, "
                f"and there are {len(rest)}. Use fit() for one average slope, or by_dose()."
            )
        mass = np.where(is_mass, np.cumsum(is_mass) - 1, -1)[position]
        return cls(
            values[is_mass], mass, values[is_jump], smoothed, rest, Scale.symmetric_for(smoothed)
        )

    def read(self, doses: Any, observed: Floats) -> Floats:
        """Return the doses asked for; by default, steps from the 5th to the 95th percentile."""
        if doses is not None:
            return read_numbers(doses, "doses", most=_MOST_DOSES)
        ends = np.quantile(observed, [0.05, 0.95])
        if len(self.jumps):
            ends = np.clip(ends, *np.quantile(self.smoothed, [0.02, 0.98]))
            ends = ends if ends[0] < ends[1] else np.quantile(self.smoothed, [0.05, 0.95])
        low, high = self.scale(ends)
        steps = self.scale.inverse(np.linspace(low, high, _DEFAULT_DOSES))
        return np.unique(np.r_[ends, steps[1:-1], self.jumps])

    def is_empty_at(self, doses: Floats) -> Bools:
        """Tell which doses lie outside the data, in a gap, or among very few rows."""
        seen, at = self.scale(self.smoothed), self.scale(doses)
        widest = _WIDEST_GAP * np.ptp(np.quantile(seen, [0.05, 0.95]))
        padded = np.r_[-np.inf, seen, np.inf]
        gap = padded[np.searchsorted(seen, at) + 1] - padded[np.searchsorted(seen, at, "right")]
        nearby = np.searchsorted(seen, at + widest / 2) - np.searchsorted(seen, at - widest / 2)
        return ((gap > widest) | (nearby < _FEWEST_NEARBY)) & ~np.isin(doses, self.jumps)

    def knots(self, count: int) -> Floats:
        """Return the mass points and about `count` other doses, but none of the few farthest."""
        values, places = self._places()
        steps = np.linspace(_FARTHEST, 1 - _FARTHEST, count) + _NUDGE
        nearest = np.searchsorted((places[:-1] + places[1:]) / 2, steps)
        return np.union1d(values[nearest], self.masses)

    def cells(self, doses: Floats, count: int) -> Ints:
        """Return a code from 0 up for the narrow range that holds each of the doses in `rest`."""
        values, places = self._places()
        cells = np.unique(np.floor(count * (places + _NUDGE)), return_inverse=True)[1]
        return cells[np.searchsorted(values, doses)]

    def _places(self) -> tuple[Floats, Floats]:
        """Return the distinct doses, and places from 0 to 1 that follow both rank and distance."""
        values, counts = np.unique(self.rest, return_counts=True)
        low, high = np.quantile(self.scale(self.rest), [2 * _FARTHEST, 1 - 2 * _FARTHEST])
        by_rank = (np.cumsum(counts) - counts / 2) / len(self.rest)
        return values, (np.clip((self.scale(values) - low) / (high - low), 0, 1) + by_rank) / 2


def read_numbers(given: Any, what: str, *, most: int) -> Floats:
    """Return one or more finite numbers, in order and each once."""
    try:
        values = np.array(list(given) if np.iterable(given) else [given], dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if (
        isinstance(given, str | bool)
        or values.ndim != 1
        or not np.isfinite(values).all()
        or not len(values)
    ):
        raise OptionError(
            f"`{what}` must be finite doses, such as [10, 20, 50], not {given!r:.60}."
        )
    if len(values := np.unique(values)) > most:
        raise OptionError(
            f"`{what}` has {len(values):,} values, and the limit is {most}. Give fewer."
        )
    return values


def written(doses: Floats) -> list[str]:
    """Write doses with the fewest digits, from four up, that tell them apart."""
    for digits in range(4, 18):
        texts = [
            np.format_float_positional(dose + 0.0, digits, fractional=False, trim="-")
            if 1e-5 < abs(dose) < 10.0**digits or dose == 0
            else f"{dose:.0f}"
            if 1 < abs(dose) < 1e12
            else f"{dose:.{digits}g}"
            for dose in doses
        ]
        if len(set(texts)) == len(np.unique(doses)):
            break
    return texts
