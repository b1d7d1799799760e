"""Regressions that only a diagnostic needs, always by the default learner.

Those of the outcome or the dose start from the data within each fold, as a fit's own do. A target
made of other folds' residuals would carry a row's outcome back into its own prediction.
"""

import hashlib
from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from contbal._typing import Floats, Ints
from contbal.formula.sample import Sample
from contbal.learners.task import Fit
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.choice import AUTO, choose
from contbal.nuisance.crossfit import Split, crossfit
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.folds import strata
from contbal.nuisance.isolated import Isolated
from contbal.nuisance.panel import WithinRegressions
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import Arms, Nuisance, arm_columns, own_arm

# Above this many rows, two folds describe as well as five, at a quarter of the cost.
_MANY_ROWS = 10_000
# Each group is fitted in one go, since its later members need the earlier ones.
_GROUPS = (
    ("treatment_mean", "treatment_variance"),
    ("outcome_mean", "response", "variance", "variance_by_dose"),
)
# Each sample's latest fits, so that the estimands of a comparison share them.
_LATEST: "WeakKeyDictionary[Sample, dict[object, tuple[bytes, Nuisance]]]" = WeakKeyDictionary()


class _OnControls(FoldFit):
    """Regresses a supplied target on the controls."""

    def any_number(self) -> Fit:
        """Fit by squared error."""
        return self.regress("target", self["target"].train)

    def square(self) -> Fit:
        """Fit by relative error."""
        return self.regress("target", self["target"].train, kind="variance")


def regression(sample: Sample, name: str, split: Split) -> Floats:
    """Return out-of-fold predictions of one of the `Regressions`.

    Three or more arms have only "response" and "variance_by_dose", each in the row's own arm.
    """
    by_arm = len(sample.arms) > 2
    group = ARM_NUISANCES if by_arm else next(group for group in _GROUPS if name in group)
    key, latest = hashlib.sha256(split.labels.tobytes()), _LATEST.setdefault(sample, {})
    key.update(str(split.seed).encode())
    key.update(b"" if split.isolated is None else split.isolated.tobytes())
    if (held := latest.get(group)) is None or held[0] != key.digest():
        if by_arm:
            plan = Plan(sample, choose("auto", group), tuple(arm_columns(sample, group)))
        else:
            plan = Plan(sample, choose("auto"), group)
        of_dose = WithinRegressions if sample.effects else Regressions
        fitted = _crossfit(ArmRegressions if by_arm else of_dose, plan, split)
        held = latest[group] = key.digest(), fitted
    if not by_arm:
        return held[1][name]
    arms = Arms.read(sample, held[1])
    values = arms.means if name == "response" or arms.variances is None else arms.variances
    return own_arm(values, sample.arm_codes)


def arm_means(sample: Sample, propensity: Floats, split: Split) -> Mapping[str, Floats]:
    """Return out-of-fold predictions of the outcome under each of two arms, by column."""
    e = np.clip(propensity, 1e-3, 1 - 1e-3)
    supplied = dict(zip(arm_columns(sample, ["treatment_mean"]), (1 - e, e), strict=True))
    wanted = tuple(arm_columns(sample, ["response"]))
    plan = Plan(sample, choose("auto", ARM_NUISANCES), wanted, supplied)
    return _crossfit(ArmRegressions, plan, split).predictions


def on_controls(sample: Sample, target: Floats, split: Split, *, square: bool = False) -> Floats:
    """Return out-of-fold predictions of a target that the user's own values make."""
    name = "square" if square else "any_number"
    plan = Plan(sample, {"target": AUTO}, (name,), {"target": target})
    return _crossfit(_OnControls, plan, split)[name]


def descriptive_split(sample: Sample, seed: int, folds: Ints | None = None) -> Split:
    """Return a fit's own folds merged into a few, or else new ones."""
    rng = np.random.default_rng(seed)
    learners_seed = int(rng.integers(2**30))
    k = min(2 if sample.n > _MANY_ROWS else 5, sample.clusters.count)
    if folds is None:
        folds = sample.clusters.folds(k, rng, strata(sample))
    return Split((folds % k).astype(np.int32), learners_seed)


def _crossfit(regressions: type[FoldFit], plan: Plan, split: Split) -> Nuisance:
    n_jobs = None if plan.sample.n > _MANY_ROWS else 1
    isolated = None if split.isolated is None else Isolated(plan.sample, split.isolated)
    rest, folds = isolated.without(plan, [split]) if isolated else (plan, [split])
    (fitted,) = crossfit(regressions, rest, folds, n_jobs=n_jobs, progress=False)
    return isolated.restored(fitted, split) if isolated else fitted
