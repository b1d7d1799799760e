"""Check the propensities: that the arms overlap, and keep enough rows after weighting."""

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.clusters import Clusters
from contbal.exceptions import OverlapWarning
from contbal.formula.sample import Sample
from contbal.nuisance.values import Arms
from contbal.scores import balancing_weights
from contbal.weighted import effective_size

_FEW_EFFECTIVE_UNITS = 10
_LEAST_OVERLAP = 0.01
# Intervals cover about .90 at this overconfidence. It must be so many standard errors above one.
_HARMFUL_OVERCONFIDENCE, _CLEARLY_ABOVE = 1.2, 3.0


def effective_sizes(sample: Sample, weights: Floats, units: Clusters) -> Floats:
    """Return Kish's effective number of `units` in each arm."""
    by_arm = weights[:, None] * (sample.treatment[:, None] == np.arange(len(sample.arms)))
    return np.array([effective_size(column) for column in units.sums(by_arm).T])


def separated_arms(fit: Evidence) -> list[Finding]:
    """Check for arms that the controls tell apart."""
    sample = fit.sample
    shares = np.bincount(sample.arm_codes, sample.row_weights) / sample.row_weights.sum()
    # The mean of (h / e_D)² estimates E[h], which is largest when the arms are assigned at random.
    splits = (Arms.read(sample, split) for split in fit.nuisances)
    plain = (balancing_weights(sample, Arms(s.propensities, s.means)) for s in splits)
    mean_tilt = np.median([np.average(w**2, weights=sample.row_weights) for w in plain])
    if not (left := mean_tilt * np.sum(1 / shares)) < _LEAST_OVERLAP:
        return []
    text = (
        f"The controls all but tell the arms of {sample.treatment_name!r} apart: they share "
        f"{max(left, 0.001):.1%} of the overlap that random assignment would give. Check that "
        "no control is derived from the treatment, or compare only arms that overlap."
    )
    return [Finding(text, OverlapWarning)]


def noisy_propensities(fit: Evidence) -> list[Finding]:
    """Check for propensities so noisy that the scores understate the standard error.

    The default learner's second stage has allowed for its own.
    """
    if fit.first_stage:
        return []
    scores = (fit.overconfidence(fit.sample, split) for split in fit.nuisances)
    ratios = [inference.solve(of, fit.sample) for of in scores if of is not None and of.b.any()]
    if not ratios:
        return []
    ratio, se = np.median([(of.params[0], of.se[0]) for of in ratios], axis=0)
    if ratio < max(_HARMFUL_OVERCONFIDENCE, 1 + _CLEARLY_ABOVE * se):
        return []
    text = (
        f"The predictions of {fit.sample.treatment_name!r} are overconfident, so the standard "
        f"error may be about {1 - 1 / ratio:.0%} too small. Use a learner that overfits less, such "
        'as learner="auto".'
    )
    return [Finding(text, OverlapWarning)]


def thin_arms(fit: Evidence) -> list[Finding]:
    """Name the arms whose weight sits on too few rows or clusters to trust an interval."""
    sample = fit.sample
    weights = np.mean([fit.balancing_weights(sample, split) for split in fit.nuisances], axis=0)
    sizes = effective_sizes(sample, sample.row_weights * weights, sample.clusters)
    thin = [
        f"{arm!r} ({size:.1f})"
        for arm, size in zip(sample.arms, sizes, strict=True)
        if not size >= _FEW_EFFECTIVE_UNITS
    ]
    if not thin:
        return []
    text = (
        f"After weighting, fewer than {_FEW_EFFECTIVE_UNITS} effective {sample.clusters.noun} are "
        f"left in {', '.join(thin)}, so the intervals are unreliable. See arm_means(), and merge "
        "or drop a small arm."
    )
    return [Finding(text, OverlapWarning)]
