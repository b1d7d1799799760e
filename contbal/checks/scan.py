"""Test whether a variable moves with any of many others, allowing for their number."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from contbal._typing import Floats
from contbal.clusters import Clusters
from contbal.formula.sample import Sample

_MOST_DEVIATIONS = 3.0


@dataclass(frozen=True, eq=False)
class Scan:
    """A z-statistic for each direction tried. With one side, only positive ones count."""

    statistics: Mapping[str, float]
    sides: int = 2

    @property
    def ranked(self) -> list[str]:
        """The directions, from the most evidence to the least."""
        return sorted(self.statistics, key=self._evidence, reverse=True)

    @property
    def strongest(self) -> str:
        """The direction with the most evidence, or "" if there was none to try."""
        return max(self.statistics, key=self._evidence, default="")

    @property
    def statistic(self) -> float:
        """The strongest direction's statistic."""
        return self.statistics.get(self.strongest, np.nan)

    @property
    def pvalue(self) -> float:
        """Bonferroni's p-value, which holds however the directions are correlated."""
        if not self.statistics:
            return np.nan
        return min(1.0, self._tails * float(special.ndtr(-self._evidence(self.strongest))))

    def critical(self, level: float) -> float:
        """Return the statistic beyond which the test rejects."""
        return -float(special.ndtri(level / max(self._tails, 1)))

    @property
    def _tails(self) -> int:
        return self.sides * len(self.statistics)

    def _evidence(self, name: str) -> float:
        return abs(self.statistics[name]) if self.sides == 2 else self.statistics[name]


def association(
    target: Floats, direction: Floats, weights: Floats, clusters: Clusters | None = None
) -> float:
    """Return the z-statistic of a weighted covariance.

    Its variance is the larger of the sandwich and the one that holds under independence. The
    first alone is too small for a rare direction, and the second for a heteroskedastic target.
    """
    if np.ptp(target) == 0 or np.ptp(direction) == 0:
        return 0.0
    mass = weights.sum()
    target = target - weights @ target / mass
    direction = weights * (direction - weights @ direction / mass)
    total, spread = target @ direction, weights @ target**2 / mass
    terms = target * direction - weights * (total / mass)
    independent = spread * (direction @ direction)
    if not clusters:
        return float(total / np.sqrt(max(terms @ terms, independent)))

    def across(values: Floats) -> float:
        """Sum the products of distinct rows in the same cluster."""
        sums = clusters.sums(values)
        return float(sums @ sums - values @ values)

    g = clusters.count
    if g < 2:
        return 0.0
    if g < len(target):
        shared = np.clip(across(weights * target) / across(weights), 0, spread)
        independent += shared * across(direction)
    sandwich = (terms @ terms + across(terms)) * clusters.correction
    variance = max(sandwich, independent)
    return as_normal(total / np.sqrt(variance), clusters.df) if variance > 0 else 0.0


def as_normal(t: float, df: int | None) -> float:
    """Return the normal score with the tail area of a t-statistic."""
    if df is None:
        return float(t)
    return float(np.copysign(min(abs(t), -special.ndtri(special.stdtr(df, -abs(t)))), t))


def learned(statistic: float) -> float:
    """Discount the statistic of a direction that was cross-fitted to the target itself.

    Each fold then both teaches and tests the others, which can double the variance. A negative
    value only says that the fit predicts nothing.
    """
    return max(statistic, 0.0) / np.sqrt(2)


def shapes(name: str, values: Floats) -> Iterator[tuple[str, Floats]]:
    """Yield a variable and its square, both clipped so that no outlier decides a test."""
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return
    z = (values - values.mean()) / values.std()
    if ((values == low) | (values == high)).all():
        yield name, z
        return
    z = np.clip(z, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    yield name, z
    yield f"{name}, squared", z**2


def scan_controls(
    sample: Sample, target: Floats, indices: Mapping[str, Floats]
) -> dict[str, float]:
    """Return the target's statistic against each control, each of `indices`, and their squares."""
    if not sample.control_names:
        return {}
    variables = [*zip(sample.control_names, sample.controls.T, strict=True), *indices.items()]
    return {
        name: association(target, direction, sample.row_weights, sample.clusters)
        for variable in variables
        for name, direction in shapes(*variable)
    }
