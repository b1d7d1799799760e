"""What a balancing weight α does: over which doses it averages, and what it balances."""

from dataclasses import dataclass

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.formula.sample import Sample


@dataclass(frozen=True, eq=False)
class DoseWeights:
    """At each distinct dose: W until the next one, its integral so far, and the sample's mass."""

    doses: Floats
    weight: Floats
    cumulative: Floats
    sample_share: Floats


def normalize(alpha: Floats, dose: Floats, weights: Floats) -> Floats | None:
    """Return α centred and scaled so that mean(α·D) = 1, or None if α is unrelated to the dose."""
    if np.ptp(dose) == 0 or np.ptp(alpha) == 0:
        return None
    alpha = alpha - np.average(alpha, weights=weights)
    products = alpha * (dose - np.average(dose, weights=weights))
    scale = np.average(products, weights=weights)
    return alpha / scale if abs(scale) > 1e-10 * np.abs(products).mean() else None


def dose_weights(alpha: Floats, dose: Floats, weights: Floats) -> DoseWeights:
    """Return W(d) = −mean(α·1{D ≤ d}) for a normalised α. No density enters it."""
    doses, position = np.unique(dose, return_inverse=True)
    shares = weights / weights.sum()
    weight = -np.cumsum(np.bincount(position, shares * alpha), dtype=float)
    weight[-1] = 0.0
    cumulative = np.append(0.0, np.cumsum(weight[:-1] * np.diff(doses)))
    return DoseWeights(doses, weight, cumulative, np.bincount(position, shares).astype(float))


def correlation(sample: Sample, first: Floats, second: Floats) -> tuple[float, float]:
    """Return a weighted correlation over the rows that have `second`, and its standard error."""
    seen = ~np.isnan(second)
    if not seen.any() or np.ptp(first[seen]) == 0 or np.ptp(second[seen]) == 0:
        return np.nan, np.nan
    shares = sample.row_weights * seen
    shares = shares / shares.sum()

    def standardized(values: Floats) -> Floats:
        centred = values - shares @ values
        return centred / np.sqrt(shares @ centred**2)

    a, b = standardized(first), standardized(np.where(seen, second, 0.0))
    rho = shares @ (a * b)
    influence = shares * (a * b - rho * (a**2 + b**2) / 2)
    estimate = inference.from_influence(np.array([rho]), influence[:, None], sample)
    return float(rho), float(estimate.se[0])
