"""Regressions that only a diagnostic needs, always by the default learner."""

import hashlib
from dataclasses import replace
from typing import Literal
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from contbal._typing import Floats, Ints
from contbal.formula.sample import Sample
from contbal.learners.task import Fit
from contbal.nuisance.choice import AUTO
from contbal.nuisance.crossfit import Split, crossfit
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.folds import assign, strata

Regression = Literal["mean_by_controls", "mean_by_dose", "square_by_controls", "square_by_dose"]

# Above this many rows, two folds describe as well as five, at a quarter of the cost.
_MANY_ROWS = 10_000
# Predictions that some result still holds, so that estimands with the same residuals share a fit.
_HELD: "WeakKeyDictionary[Sample, WeakValueDictionary[bytes, Floats]]" = WeakKeyDictionary()


class Descriptive(FoldFit):
    """Regresses a supplied target on the controls, or on the dose and the controls."""

    def mean_by_controls(self) -> Fit:
        """Fit any number on X."""
        return self.regress("target", self["target"].train)

    def mean_by_dose(self) -> Fit:
        """Fit any number on D and X."""
        return self.regress("target", self["target"].train, features=self.dose_and_controls)

    def square_by_controls(self) -> Fit:
        """Fit a square on X."""
        return self.regress("target", self["target"].train, kind="variance")

    def square_by_dose(self) -> Fit:
        """Fit a square on D and X."""
        features = self.dose_and_controls
        return self.regress("target", self["target"].train, kind="variance", features=features)


def predict(sample: Sample, regression: Regression, target: Floats, split: Split) -> Floats:
    """Return read-only, out-of-fold predictions of `target`."""
    digest = hashlib.sha256(f"{regression} {split.seed}".encode())
    for values in (target, split.labels):
        digest.update(values.tobytes())
    held = _HELD.setdefault(sample, WeakValueDictionary())
    if (predictions := held.get(digest.digest())) is None:
        if regression.endswith("dose") and len(sample.arms) > 2:
            # Arms have no order, so each gets a column of its own.
            arms = sample.treatment[:, None] == np.arange(1, len(sample.arms) - 1)
            sample = replace(sample, controls=np.column_stack([arms, sample.controls]))
        plan = Plan(sample, {"target": AUTO}, (regression,), {"target": target})
        n_jobs = None if sample.n > _MANY_ROWS else 1
        (nuisance,) = crossfit(Descriptive, plan, [split], n_jobs=n_jobs, progress=False)
        predictions = held[digest.digest()] = nuisance[regression]
    return predictions


def descriptive_split(sample: Sample, seed: int, folds: Ints | None = None) -> Split:
    """Return a fit's own folds merged into a few, or else new ones."""
    rng = np.random.default_rng(seed)
    learners_seed = int(rng.integers(2**30))
    k = min(2 if sample.n > _MANY_ROWS else 5, sample.n_clusters or sample.n)
    if folds is None:
        folds = assign(sample.n, k, rng, sample.clusters, strata(sample))
    return Split((folds % k).astype(np.int32), learners_seed)
