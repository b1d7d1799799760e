"""What a balancing weight α does: over which doses it averages, and what it balances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal import inference
from contbal._typing import Floats, Ints
from contbal.exceptions import DataWarning, EstimationError, OptionError, warn
from contbal.formula import Groups, Namespace, Sample, Source

_MOST_GROUPS = 60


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


def normalized(sample: Sample, alpha: Floats, rows: Ints | slice = slice(None)) -> Floats:
    """Return α on some rows, centred and scaled so that mean(α·D) = 1."""
    scaled = normalize(alpha[rows], sample.treatment[rows], sample.row_weights[rows])
    if scaled is None:
        raise EstimationError(
            f"the weight does not vary with {sample.treatment_name!r}, so it averages no slopes. "
            "A balancing weight is negative at low doses and positive at high ones."
        )
    return scaled


def of_rows(sample: Sample, alpha: Floats, rows: Ints | slice = slice(None)) -> DoseWeights:
    """Return the dose weights of α, on any scale, among some rows."""
    return dose_weights(
        normalized(sample, alpha, rows), sample.treatment[rows], sample.row_weights[rows]
    )


def read_groups(sample: Sample, source: Source, by: str, namespace: Namespace) -> Groups:
    """Return groups within which a weight is balanced, or else refuse or warn."""
    groups = source.groups(by, namespace)
    others = [name for name in groups.variables if name not in source.control_variables]
    if set(others) & {*source.treatment_variables, *source.outcome_variables}:
        raise OptionError(
            f"{by!r} depends on the treatment or the outcome, and the weight is not balanced "
            "within such groups. Form them from the controls."
        )
    if len(groups.labels) > _MOST_GROUPS:
        raise OptionError(
            f"{by!r} takes {len(groups.labels):,} values, and at most {_MOST_GROUPS} groups can "
            "have dose weights. Cut it into groups, as in 'age > 50'."
        )
    if others and not sample.effects.determine(groups.codes):
        warn(
            f"{others[0]!r} is not among the controls, so the weight need not be balanced within "
            "its groups and their curves may mislead. Add it to the controls.",
            DataWarning,
        )
    if count := int(np.sum(groups.codes < 0)):
        warn(f"{by!r} is missing in {count:,} rows, which are in no group.", DataWarning)
    return groups


def of_groups(sample: Sample, alpha: Floats, groups: Groups) -> dict[Any, DoseWeights]:
    """Return the dose weights in each group where the weight varies."""
    tables, flat = {}, []
    for code, label in enumerate(groups.labels):
        try:
            tables[label] = of_rows(sample, alpha, np.flatnonzero(groups.codes == code))
        except EstimationError:
            flat.append(label)
    cause = f"the weight does not vary with {sample.treatment_name!r}"
    if not tables:
        raise EstimationError(f"{cause} in any group of {groups.name!r}. Use wider groups.")
    if flat:
        warn(f"Groups {flat} of {groups.name!r} are left out: there {cause}.", DataWarning)
    return tables


def balance(sample: Sample, alpha: Floats, values: Floats) -> list[tuple[float, float, float]]:
    """Return each column's correlation with the dose, that with α, and the latter's error."""
    return [
        (correlation(sample, sample.treatment, x)[0], *correlation(sample, alpha, x))
        for x in values.T
    ]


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
