"""What keeps the GPS from being fitted, and what the summary should say about a fit."""

import numpy as np

from contbal._typing import Floats
from contbal.checks.evidence import Finding
from contbal.exceptions import DataWarning, EstimationError, OverlapWarning
from contbal.formula.sample import Sample
from contbal.gps_model.density import NO_VARIANCE
from contbal.gps_model.outcome import N_TERMS

# A resample holds about 63% of the distinct rows, and must still have more than it has terms.
_ROWS_A_TERM = 2
_FEWEST_CLUSTERS = 5
_FEW_DRAWS = 100

# With D = X + noise and Y = D + X + noise, the estimate tends to 1.39 and not to 1.
CAUTION = Finding(
    "The GPS's interval allows for sampling error only. Its quadratic outcome model can leave a "
    "large bias, even with the right density."
)


def has_density(sample: Sample) -> bool:
    """Tell whether the treatment is a dose with more than two values."""
    dose = sample.treatment
    return not sample.arms and bool(np.any((dose > dose.min()) & (dose < dose.max())))


def require_data(sample: Sample, density: str) -> None:
    """Refuse a dose that has no density, and a sample that is too small to resample."""
    dose, name = sample.treatment, sample.treatment_name
    if not has_density(sample):
        raise EstimationError(
            f"the GPS models the density of a continuous dose, but {name!r} takes only "
            f"{len(np.unique(dose))} values. Use cb.overlap or cb.wade."
        )
    if density == "lognormal" and (count := int(np.sum(dose <= 0))):
        raise EstimationError(
            f"a log-normal density needs a positive dose, but {name!r} is zero or negative in "
            f'{count:,} rows. Use density="normal" or "series".'
        )
    if sample.n < _ROWS_A_TERM * N_TERMS:
        raise EstimationError(
            f"there are {sample.n} rows, too few to bootstrap the {N_TERMS} terms of the GPS's "
            f"outcome model. At least {_ROWS_A_TERM * N_TERMS} are needed."
        )
    if sample.crossed_name is not None:
        raise EstimationError(
            "the GPS resamples whole clusters, so it can't cluster two ways. Pass one column as "
            "cluster=, or use another estimand."
        )
    if sample.clusters and sample.clusters.count < _FEWEST_CLUSTERS:
        raise EstimationError(
            f"there are {sample.clusters.count} clusters, too few to resample. At least "
            f"{_FEWEST_CLUSTERS} are needed: cluster at a finer level."
        )


def require_rows(sample: Sample, rank: int) -> None:
    """Refuse controls that would fit a resample's doses almost exactly."""
    if sample.n < _ROWS_A_TERM * rank:
        raise EstimationError(
            f"the GPS regresses the dose on every control, and {len(sample.control_names):,} "
            f"control columns are too many for {sample.n:,} rows: it needs {_ROWS_A_TERM} rows "
            "a column. Use fewer controls, or cb.wade."
        )


def predictability(sample: Sample, unexplained: float) -> list[Finding]:
    """Check the share of the dose's variance that the controls leave."""
    name, remedy = sample.treatment_name, "Check that no control is derived from the treatment."
    if unexplained <= NO_VARIANCE:
        raise EstimationError(
            f"the controls predict {name!r} exactly, so it has no density given them. {remedy}"
        )
    if unexplained >= 0.01:
        return []
    text = (
        f"In the GPS's density model the controls predict {min(1 - unexplained, 0.999):.1%} of "
        f"the variance of {name!r}, so little is left to estimate from. {remedy}"
    )
    return [Finding(text, OverlapWarning)]


def require_derivative(sample: Sample, derivative: float) -> None:
    """Refuse an outcome model that fits equally well with different slopes."""
    if not np.isfinite(derivative):
        raise EstimationError(
            f"the terms of the GPS's outcome model are collinear, so its slope is not determined: "
            f"{sample.treatment_name!r} has too few distinct values "
            f"({len(np.unique(sample.treatment)):,}) or an extreme outlier. Use cb.wade."
        )


def mass_points(sample: Sample) -> list[Finding]:
    """Say when the dose is too lumpy to have a density."""
    values, position, rows = np.unique(sample.treatment, return_inverse=True, return_counts=True)
    shares = np.bincount(position, sample.row_weights) / sample.row_weights.sum()
    # Rounding alone heaps a few percent on inner values. A heap at zero or at an end is a corner.
    corner = (values == 0) | (values == values[0]) | (values == values[-1])
    stands_out = shares >= max(0.02, 3 * float(np.median(shares)))
    heaped = (rows >= 5) & ((shares >= 0.1) | (corner & stands_out))
    name, top = sample.treatment_name, int(np.argmax(shares * heaped))
    if len(values) < 10:
        cause = f"{name!r} takes only {len(values)} values"
    elif heaped.any():
        cause = f"{shares[top]:.0%} of the sample has {name!r} = {values[top]:g}"
    else:
        return []
    text = (
        f"The GPS's density model does not suit this dose ({cause}), so its estimate can be far "
        "from the truth. A density has no mass points. The estimands of cb.wade need no density."
    )
    return [Finding(text, DataWarning)]


def resamples(derivatives: Floats) -> list[Finding]:
    """Check the bootstrap's estimates, which are NaN where a resample could not be fitted."""
    good = derivatives[np.isfinite(derivatives)]
    draws, failed = len(derivatives), len(derivatives) - len(good)
    lost = (
        f"{failed:,} of {draws:,} bootstrap draws of the GPS had too few distinct doses, or too "
        "little variation given the controls, to be fitted"
    )
    if len(good) < 2 or failed > draws / 4:
        raise EstimationError(f"{lost}. Use more rows or fewer controls, or cb.wade.")
    found = []
    if failed:
        text = f"{lost}, and are left out, which can make the standard error too small."
        found.append(Finding(text, DataWarning if failed > draws / 100 else None))
    # A normal distribution's interquartile range is 1.349 standard deviations.
    bulk = np.ptp(np.quantile(good, [0.25, 0.75])) / 1.349
    if draws < _FEW_DRAWS:
        found.append(
            Finding(f"With {draws} draws the GPS's standard error is rough. Raise `draws`.")
        )
    elif good.std() > 2 * bulk > 1e-10:
        text = (
            "A few extreme bootstrap draws dominate the GPS's standard error, so it depends on "
            'the seed. See its conf_int(method="percentile"), and check the dose for outliers.'
        )
        found.append(Finding(text))
    return found
