"""Checks on grouped data: dummies that the folds can't learn, and clusters that dominate."""

import numpy as np

from contbal.checks.evidence import Evidence, Finding
from contbal.exceptions import ClusterWarning, DataError, DataWarning
from contbal.weighted import effective_size

_SMALL_LEVEL, _SMALL_LEVEL_AMONG_MANY, _MANY = 6, 10, 100
_FEW_EFFECTIVE_CLUSTERS = 10
# A standard error that is short by this factor covers about .93.
_MOST_SHORTFALL = 1.08
_REMEDY = "For fixed effects, leave the dummies out and name the groups in cb.wade's absorb=."


def dummies(fit: Evidence) -> list[Finding]:
    """Check that the training folds hold enough rows of each dummy to adjust for it."""
    sample, folds = fit.sample, fit.nuisances[0].folds
    # The more dummies there are, the more the learners shrink each.
    fewest = _SMALL_LEVEL_AMONG_MANY if len(sample.control_names) > _MANY else _SMALL_LEVEL
    unseen, small = np.zeros((2, sample.n), dtype=bool)
    examples = {}
    for name, column in zip(sample.control_names, sample.controls.T, strict=True):
        few = column[:: max(1, sample.n // 200)]
        usual = np.median(few)
        if np.mean(few == usual) < 0.5 or not len(rows := np.flatnonzero(column != usual)):
            continue
        if sample.effects.determine(column):
            continue
        if np.ptp(folds[rows]) == 0:
            unseen[rows], examples["unseen"] = True, name
        if len(rows) < fewest:
            small[rows], examples["small"] = True, name
    weights = sample.row_weights * np.abs(fit.scores[0].b)
    # A row whose dummy was never seen has a large residual, and so more than its share of weight.
    share = weights[unseen].sum() / weights.sum()
    if max(unseen.mean(), share) > 0.1:
        text = (
            f"{unseen.mean():.0%} of rows, with {share:.0%} of the weight, have a dummy such as "
            f"{examples['unseen']!r} that "
            "occurs in no other fold, as when the dummies are for the clusters or for single "
            "rows. No learner can adjust for it, so any confounding by it stays in the estimate. "
            f"{_REMEDY}"
        )
        if unseen.mean() > 0.5:
            raise DataError(text)
        return [Finding(text, DataWarning)]
    if small.mean() > 0.2:
        text = (
            f"{small.mean():.0%} of rows have a dummy, such as {examples['small']!r}, with fewer "
            f"than {fewest} rows. Learners adjust only in part for so small a group, which "
            f"can bias the estimate. {_REMEDY}"
        )
        return [Finding(text, DataWarning)]
    return []


def dominant_clusters(fit: Evidence) -> list[Finding]:
    """Check that the estimate rests on enough clusters, however many there are in all."""
    sample, clusters = fit.sample, fit.sample.clusters
    if not clusters:
        return []
    weights = sample.row_weights * np.mean([score.b for score in fit.scores], axis=0)
    shares = np.maximum(clusters.sums(weights), 0)
    effective = effective_size(shares)
    if effective >= min(_FEW_EFFECTIVE_CLUSTERS, clusters.count / 3):
        return []
    text = (
        f"The estimate rests on about {effective:.0f} of the {clusters.count:,} clusters, "
        "because those are very large or hold most of the treatment's variation, so its standard "
        "error is likely too small. See most_influential(clusters=True), and refit without each."
    )
    return [Finding(text, ClusterWarning)]


def small_blocks(fit: Evidence) -> list[Finding]:
    """Check that the usual variance has not lost the clusters' shocks to the fixed effects."""
    clusters = fit.sample.clusters
    if clusters.jackknife or (factor := clusters.visible**-0.5) < _MOST_SHORTFALL:
        return []
    text = (
        "The fixed effects' levels hold few clusters each, and absorb part of their shocks, so "
        f"the standard error should be about {factor:.1f} times as large. Pass jackknife=True, "
        "which allows for that."
    )
    return [Finding(text, ClusterWarning)]
