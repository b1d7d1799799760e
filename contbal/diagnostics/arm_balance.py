"""How alike the arms are, before and after weighting, and whether they overlap at all."""

from collections.abc import Sequence

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.diagnostics import population
from contbal.diagnostics.findings import Finding
from contbal.diagnostics.held_out import rmse_and_r2
from contbal.exceptions import DataWarning, OverlapWarning
from contbal.formula.sample import Sample
from contbal.nuisance.values import Arms, arm_column, own_arm
from contbal.scores import balancing_weights

_FEW_EFFECTIVE_UNITS = 10
_LEAST_OVERLAP = 0.01


def means_by_arm(sample: Sample, values: Floats, weights: Floats) -> Floats:
    """Return each column's weighted mean in each arm, as (k, J)."""
    inside = (sample.treatment == j for j in range(len(sample.arms)))
    return np.column_stack([population.means(values[rows], weights[rows]) for rows in inside])


def spreads_within_arms(sample: Sample, values: Floats) -> Floats:
    """Return the root of each column's mean variance within the arms, before any balancing.

    A column that varies only between the arms gets its overall spread, and a constant one NaN.
    """
    weights = sample.row_weights
    centred = values - means_by_arm(sample, values, weights)[:, sample.arm_codes].T
    within = np.sqrt(means_by_arm(sample, centred**2, weights).mean(axis=1))
    overall = population.spreads(values, weights)
    return np.where(within > 1e-9 * overall, within, overall)


def effective_sizes(sample: Sample, weights: Floats, *, of_clusters: bool = False) -> Floats:
    """Return Kish's effective number of rows, or of clusters, in each arm."""
    by_arm = weights[:, None] * (sample.treatment[:, None] == np.arange(len(sample.arms)))
    by_arm = inference.sum_by_cluster(by_arm, sample.clusters if of_clusters else None)
    return np.array([population.effective_size(column) for column in by_arm.T])


def held_out_fit(sample: Sample, arms: Arms) -> dict[str, tuple[float, float]]:
    """Return each column's RMSE and R²; a mean or a variance is judged on its own arm's rows."""
    predictions = {"treatment_mean": arms.propensities, "response": arms.means}
    predictions |= {} if arms.variances is None else {"variance": arms.variances}
    fit = {}
    for name, values in predictions.items():
        for j, arm in enumerate(sample.arms):
            inside = sample.treatment == j
            target, weights = sample.outcome, sample.row_weights * inside
            if name == "treatment_mean":
                target, weights = inside.astype(float), sample.row_weights
            elif name == "variance":
                target = (target - arms.means[:, j]) ** 2
            fit[arm_column(name, arm)] = rmse_and_r2(target, values[:, j], weights)
    return fit


def overlap_findings(sample: Sample, splits: Sequence[Arms]) -> list[Finding]:
    """Check for arms that the controls tell apart, or whose weight sits on a few rows."""
    shares = np.bincount(sample.arm_codes, sample.row_weights) / sample.row_weights.sum()
    # The mean of (h / e_D)² estimates E[h], which is largest when the arms are assigned at random.
    plain = (balancing_weights(sample, Arms(s.propensities, s.means)) for s in splits)
    mean_tilt = np.median([np.average(w**2, weights=sample.row_weights) for w in plain])
    findings = []
    if (left := mean_tilt * np.sum(1 / shares)) < _LEAST_OVERLAP:
        text = (
            f"The controls all but tell the arms of {sample.treatment_name!r} apart: they share "
            f"{max(left, 0.001):.1%} of the overlap that random assignment would give. Check that "
            "no control is derived from the treatment, or compare only arms that overlap."
        )
        findings.append(Finding(text, OverlapWarning))
    weights = np.mean([balancing_weights(sample, s) for s in splits], axis=0)
    return findings + thin_arms(sample, weights)


def thin_arms(sample: Sample, balancing_weights: Floats) -> list[Finding]:
    """Name the arms whose weight sits on too few rows or clusters to trust an interval."""
    sizes = effective_sizes(sample, sample.row_weights * balancing_weights, of_clusters=True)
    thin = [
        f"{arm!r} ({size:.1f})"
        for arm, size in zip(sample.arms, sizes, strict=True)
        if not size >= _FEW_EFFECTIVE_UNITS
    ]
    if not thin:
        return []
    units = "rows" if sample.clusters is None else "clusters"
    text = (
        f"After weighting, fewer than {_FEW_EFFECTIVE_UNITS} effective {units} are left in "
        f"{', '.join(thin)}, so the intervals are unreliable. See arm_means(), and merge or drop "
        "a small arm."
    )
    return [Finding(text, OverlapWarning)]


def poor_predictions(sample: Sample, splits: Sequence[Arms]) -> list[Finding]:
    """Check for means of the outcome that are much worse than a constant."""
    arm, weights = sample.arm_codes, sample.row_weights
    fitted = (own_arm(split.means, arm) for split in splits)
    r2 = np.median([rmse_and_r2(sample.outcome, means, weights)[1] for means in fitted])
    if not r2 < -0.25:
        return []
    text = (
        f"The held-out predictions of 'response' are much worse than a constant (R² = {r2:.2f}). "
        "Check the controls for outliers, or try another learner."
    )
    return [Finding(text, DataWarning if r2 < -1 else None)]
