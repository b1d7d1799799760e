"""Whose effect a fit is: what the sample looks like under its weights."""

from collections.abc import Sequence

import numpy as np

from contbal import weighted
from contbal._typing import Floats, Ints
from contbal.diagnostics.regressions import diagnostic_fit, raw_weights, stratum_weights
from contbal.fitting import CrossFit, Estimated
from contbal.formula.sample import Sample

# The last rows of every table of target populations, after the means.
SUMMARY_ROWS = ("effective sample size", "top decile's share", "outcome variance")


def describe(fits: Sequence[Estimated], values: Floats) -> Floats:
    """Return the means of `values` and then `SUMMARY_ROWS`, for the sample and for each fit.

    Every column weights one fitted σ²(D, X). Raw squares would leave it to a few outlying doses.
    """
    cross_fits = [fit for fit in fits if isinstance(fit, CrossFit)]
    best = next(iter([f for f in cross_fits if f.estimand.is_debiased] or cross_fits or fits))
    variance, weights = diagnostic_fit(best, "variance_by_dose"), best.sample.row_weights

    def column(tilt: Floats, of_variance: Floats) -> list[float]:
        return [
            *weighted.means(values, weights * tilt),
            weighted.effective_size(weights * tilt),
            top_share(tilt, weights),
            float(np.average(variance, weights=weights * of_variance)),
        ]

    ones = np.ones(len(weights))
    targets = (column(stratum_weights(fit), raw_weights(fit)) for fit in fits)
    return np.column_stack([column(ones, ones), *targets])


def describe_parts(
    sample: Sample, fits: Sequence[Estimated], parts: Sequence[Ints], values: Floats
) -> Floats:
    """Do as `describe` does, for fits to `parts` of the rows that together make up the sample."""
    weights = sample.row_weights
    described = [describe([fit], values[rows]) for fit, rows in zip(fits, parts, strict=True)]
    variance = np.average(
        [of[-1, 0] for of in described], weights=[weights[rows].sum() for rows in parts]
    )
    totals = [weighted.effective_size(weights), top_share(np.ones(sample.n), weights), variance]
    return np.column_stack(
        [[*weighted.means(values, weights), *totals], *(of[:, 1] for of in described)]
    )


def shifts(sample: Sample, described: Floats, values: Floats) -> Floats:
    """Return each fit's distances from the sample's means, in SDs; NaN in `SUMMARY_ROWS`."""
    spreads = np.append(weighted.spreads(values, sample.row_weights), [np.nan] * len(SUMMARY_ROWS))
    return (described[:, 1:] - described[:, :1]) / spreads[:, None]


def top_share(tilt: Floats, weights: Floats, fraction: float = 0.1) -> float:
    """Return the share of all weight held by the `fraction` of the population tilted up most."""
    order = np.argsort(-tilt)
    people, mass = (np.cumsum(np.append(0, w[order])) for w in (weights, weights * tilt))
    return float(np.interp(fraction * people[-1], people, mass) / mass[-1])
