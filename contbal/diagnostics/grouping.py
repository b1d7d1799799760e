"""Checks on grouped data: dummies that the folds can't learn, and clusters that dominate."""

from collections.abc import Sequence

import numpy as np

from contbal._typing import Ints
from contbal.diagnostics.findings import Finding
from contbal.diagnostics.population import effective_size
from contbal.exceptions import ClusterWarning, DataError, DataWarning
from contbal.formula.sample import Sample
from contbal.scores import Score

_SMALL_LEVEL = 6
_FEW_EFFECTIVE_CLUSTERS = 10
_REMEDY = (
    "For fixed effects, leave the dummies out and subtract the group means from the outcome, the "
    "treatment and the controls first."
)


def dummies(sample: Sample, folds: Ints, score: Score) -> list[Finding]:
    """Check that the training folds hold enough rows of each dummy to adjust for it."""
    unseen, small = np.zeros((2, sample.n), dtype=bool)
    examples = {}
    for name, column in zip(sample.control_names, sample.controls.T, strict=True):
        few = column[:: max(1, sample.n // 200)]
        usual = np.median(few)
        if np.mean(few == usual) < 0.5 or not len(rows := np.flatnonzero(column != usual)):
            continue
        if np.ptp(folds[rows]) == 0:
            unseen[rows], examples["unseen"] = True, name
        if len(rows) < _SMALL_LEVEL:
            small[rows], examples["small"] = True, name
    weights = sample.row_weights * np.abs(score.b)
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
            f"than {_SMALL_LEVEL} rows. Learners adjust only in part for so small a group, which "
            f"can bias the estimate. {_REMEDY}"
        )
        return [Finding(text, DataWarning)]
    return []


def dominant_clusters(sample: Sample, scores: Sequence[Score]) -> list[Finding]:
    """Check that the estimate rests on enough clusters, however many there are in all."""
    if sample.clusters is None or sample.n_clusters is None:
        return []
    weights = sample.row_weights * np.mean([score.b for score in scores], axis=0)
    shares = np.maximum(np.bincount(sample.clusters, weights), 0)
    effective = effective_size(shares)
    if effective >= min(_FEW_EFFECTIVE_CLUSTERS, sample.n_clusters / 3):
        return []
    text = (
        f"The estimate rests on about {effective:.0f} of the {sample.n_clusters:,} clusters, "
        "because those are very large or hold most of the treatment's variation, so its standard "
        "error is likely too small. See most_influential(clusters=True), and refit without each."
    )
    return [Finding(text, ClusterWarning)]
