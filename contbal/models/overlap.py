"""Contrasts between the arms of a treatment, under overlap weights."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from contbal import inference
from contbal._typing import Floats, Seed
from contbal.diagnostics import arm_balance, findings
from contbal.exceptions import DataError, DenominatorWarning, OptionError, check_choice
from contbal.formula import Sample
from contbal.inference import combine_contrasts
from contbal.models import options
from contbal.models.base import Model
from contbal.models.wade import FIT_OPTIONS, WADE
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.choice import choose
from contbal.nuisance.crossfit import Split, crossfit
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Arms, Nuisance, arm_column, on_own_floor
from contbal.results.dml import DMLResults, Settings
from contbal.results.overlap.results import OverlapResults
from contbal.results.specification import Specification
from contbal.scores import arm_contrasts

_NEEDS = {"homoskedastic": ARM_NUISANCES[:2], "general": ARM_NUISANCES}
_FEWEST_TRAINING_ROWS = 5
# Predictions that were rounded, or kept in single precision, add up only nearly.
_SUM_TOLERANCE = 0.01


class Overlap(Model):
    """The contrasts between a treatment's arms, among the units that could be in any of them.

    `contbal.overlap` builds the same model from a formula.

    Parameters
    ----------
    outcome : array_like of shape (n,)
    treatment : array_like of shape (n,)
        Each row's arm: text, categories, booleans or a few numbers.
    controls : array_like of shape (n, p), optional
    weights : array_like of shape (n,), optional
        Sampling weights. Their scale doesn't matter.
    cluster : array_like of shape (n,), optional
        Cluster ids.
    missing : {"drop", "raise", "indicate"}, default "drop"
        What to do with rows that have missing values.

    Examples
    --------
    >>> import numpy as np
    >>> import contbal as cb
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=900)
    >>> arm = np.digitize(x + 2 * rng.normal(size=900), [-1, 1])
    >>> y = 2 * arm + x + rng.normal(size=900)
    >>> cb.Overlap(y, np.array(["a", "b", "c"])[arm], x).fit(repeats=1).params.round()
    b - a    2.0
    c - a    4.0
    c - b    2.0
    dtype: float64
    """

    _has_arms = True

    def fit(
        self,
        estimand: str = "homoskedastic",
        *,
        learner: Any = "auto",
        folds: Any = 5,
        repeats: int | str = "auto",
        rng: Seed = 0,
        variance_floor: float | None = None,
        nuisance: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **misspelt: Any,
    ) -> OverlapResults:
        """Estimate all pairwise contrasts by cross-fitted debiased machine learning.

        With two arms the estimate is that of `WADE.fit` on the later arm's indicator, with the
        same options and nuisances, unless `nuisance` has columns by arm.

        Parameters
        ----------
        estimand : {"homoskedastic", "general"}
            The weight of a stratum: Li and Li's 1 / Σ(1 / e_j), or Crump, Hotz, Imbens and
            Mitnik's 1 / Σ(σ_j² / e_j), which also favours units with a precise outcome.
        learner : str, estimator or dict, default "auto"
            As in `WADE.fit`. With three or more arms, a dict's keys are "treatment_mean" (the
            propensities, for which a classifier will do), "response" and "variance".
        folds, repeats, rng, variance_floor, n_jobs, progress
            As in `WADE.fit`.
        nuisance : DataFrame, optional
            Your own out-of-fold predictions for every row, in columns such as
            "treatment_mean[a]", "response[a]" and "variance[a]" for the arm "a". What it lacks is
            fitted, but propensities are given for all arms or none. With two arms it may instead
            have the columns that `WADE.fit` takes.

        Returns
        -------
        OverlapResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> data["arm"] = (data["d"] > data["d"].median()).map({False: "low", True: "raised"})
        >>> list(cb.overlap("y ~ arm | x1 + x2", data).fit("general", repeats=1).params.index)
        ['raised - low']
        """
        options.refuse_unknown(misspelt, FIT_OPTIONS)
        check_choice(estimand, _NEEDS, "overlap estimand")
        sample, seed = self._sample, options.read_seed(rng)
        _check_arm_sizes(sample)
        given = list(nuisance) if isinstance(nuisance, pd.DataFrame | Mapping) else []
        once = any(name != "fold" for name in given)
        splits = options.read_splits(sample, self._source, folds, repeats, seed, once=once)
        _check_training_rows(sample, splits)
        if len(sample.arms) == 2 and not any("[" in str(name) for name in given):
            return self._fit_as_dose(
                estimand,
                learner=learner,
                folds=folds,
                repeats=repeats,
                rng=seed,
                variance_floor=variance_floor,
                nuisance=nuisance,
                n_jobs=n_jobs,
                progress=progress,
            )
        methods, floor = choose(learner, ARM_NUISANCES), options.read_floor(variance_floor)
        own = options.read_predictions(self._source, nuisance, _columns(sample, ARM_NUISANCES))
        wanted = _columns(sample, _NEEDS[estimand])
        plan = Plan(sample, methods, tuple(wanted), _supplied(sample, own, floor), floor)
        predicted = crossfit(ArmRegressions, plan, splits, n_jobs=n_jobs, progress=progress)
        settings = Settings(
            learners={c: "supplied" if c in own else methods[of].name for c, of in wanted.items()},
            folds=int(splits[0].labels.max()) + 1,
            repeats=len(splits),
            seed=seed,
            own_folds=np.ndim(folds) > 0,
            variance_floor=floor if estimand == "general" else None,
        )
        return self._solve(estimand, tuple(predicted), settings)

    def _fit_as_dose(self, estimand: str, **settings: Any) -> OverlapResults:
        """Fit two arms as a dose of 0 or 1, whose scores are the same."""
        dose = WADE.__new__(WADE)
        Specification.__init__(dose, replace(self._sample, arms=()), self._source)
        fit = dose.fit(estimand, **settings)
        shared = {field.name: getattr(fit, field.name) for field in fields(DMLResults)}
        result = OverlapResults(**shared | {"model": self, "_fitted_later": {}})
        found = arm_balance.thin_arms(self._sample, result._balancing_weights())
        findings.give_warnings(found)
        return replace(result, _remarks=(*fit._remarks, *(finding.text for finding in found)))

    def _solve(
        self, estimand: str, nuisances: tuple[Nuisance, ...], settings: Settings
    ) -> OverlapResults:
        sample = self._sample
        arms = [Arms.read(sample, nuisance) for nuisance in nuisances]
        scores = [arm_contrasts(sample, split) for split in arms]
        found = findings.denominator(sample, scores, estimand)
        splits = [inference.solve(score, sample) for score in scores]
        found += arm_balance.overlap_findings(sample, arms)
        found += arm_balance.poor_predictions(sample, arms)
        floored = [replace(n, floored={"variance": on_own_floor(sample, n)}) for n in nuisances]
        found += findings.floors(floored, estimand)
        found += findings.split_spread(splits, estimand)
        findings.give_warnings(found)
        return OverlapResults(
            model=self,
            estimand=estimand,
            _stored=combine_contrasts(splits, len(sample.arms)),
            _remarks=tuple(finding.text for finding in found),
            _denominator_is_clear=all(f.warning is not DenominatorWarning for f in found),
            _nuisances=nuisances,
            _settings=settings,
        )


def _columns(sample: Sample, nuisances: Sequence[str]) -> dict[str, str]:
    """Return each arm's column of each nuisance, with that nuisance."""
    return {arm_column(name, arm): name for name in nuisances for arm in sample.arms}


def _check_arm_sizes(sample: Sample) -> None:
    counts = np.bincount(sample.arm_codes)
    if counts.min() <= _FEWEST_TRAINING_ROWS:
        raise _too_small(sample, int(counts.argmin()), "Merge it with another arm, or drop it.")


def _check_training_rows(sample: Sample, splits: Sequence[Split]) -> None:
    arm, n_arms = sample.arm_codes, len(sample.arms)
    for split in splits:
        held_out = np.zeros((int(split.labels.max()) + 1, n_arms), dtype=int)
        np.add.at(held_out, (split.labels, arm), 1)
        left = held_out.sum(axis=0) - held_out.max(axis=0)
        if left.min() < _FEWEST_TRAINING_ROWS:
            remedy = (
                f"One fold leaves {left.min()}. Use more folds, or folds that spread the arm more "
                "evenly; or else merge it with another arm, or drop it."
            )
            raise _too_small(sample, int(left.argmin()), remedy)


def _too_small(sample: Sample, j: int, remedy: str) -> DataError:
    inside = sample.treatment == j
    size = f"rows: {inside.sum():,}"
    if sample.clusters is not None:
        size += f"; clusters: {len(np.unique(sample.clusters[inside])):,}"
    return DataError(
        f"the arm {sample.arms[j]!r} of {sample.treatment_name!r} is too small to cross-fit "
        f"({size}). Every fold must leave {_FEWEST_TRAINING_ROWS} of its rows to learn from. "
        + remedy
    )


def _supplied(sample: Sample, own: dict[str, Floats], floor: float | None) -> dict[str, Floats]:
    """Check the user's predictions. They get no floor but one that is asked for."""
    own = dict(own)
    for name in own.keys() & _columns(sample, ["variance"]):
        own[name] = own[name] if floor is None else np.maximum(own[name], floor)
    for name in _columns(sample, ["treatment_mean", "variance"]):
        if name in own and (count := int(np.sum(own[name] <= 0))):
            raise DataError(
                f"nuisance[{name!r}] is zero or negative in {count:,} rows, and the score divides "
                "by it. Raise those predictions to a small positive floor."
            )
    propensities = list(_columns(sample, ["treatment_mean"]))
    lacking = [name for name in propensities if name not in own]
    if len(lacking) == len(propensities):
        return own
    if lacking:
        raise OptionError(
            f"`nuisance` lacks {', '.join(map(repr, lacking))}. Propensities must add up to one, "
            "so give them for all the arms or for none."
        )
    total = np.sum([own[name] for name in propensities], axis=0)
    if (gap := np.abs(total - 1)).max() > _SUM_TOLERANCE:
        raise DataError(
            f"the propensities in `nuisance` must add up to one in each row, but in one they add "
            f"up to {total[gap.argmax()]:.3g}. Divide them by their sum."
        )
    return own
