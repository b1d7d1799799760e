"""Take a treatment's arms through the stages: nuisances, scores, inference and results."""

from collections.abc import Mapping
from dataclasses import fields, replace

import pandas as pd

from contbal import inference
from contbal.diagnostics import arm_balance, findings, grouping
from contbal.models import dose_stages, supplied
from contbal.models.options import FitOptions, read_floor
from contbal.models.splits import check_arm_sizes, check_arms_in_folds, read_splits
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.choice import choose
from contbal.nuisance.crossfit import crossfit
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Arms, Nuisance, arm_columns, on_own_floor
from contbal.results.dml import DMLResults, Settings
from contbal.results.overlap.results import OverlapResults
from contbal.results.specification import Specification
from contbal.scores import arm_contrasts

# The nuisances that each estimand's score reads.
NEEDS = {"homoskedastic": ARM_NUISANCES[:2], "general": ARM_NUISANCES}


def fit(model: Specification, estimand: str, options: FitOptions) -> OverlapResults:
    """Estimate all pairwise contrasts, and warn of what looks wrong."""
    sample, source, nuisance = model._sample, model._source, options.nuisance
    check_arm_sizes(sample)
    given = list(nuisance) if isinstance(nuisance, pd.DataFrame | Mapping) else []
    once = any(name != "fold" for name in given)
    splits = read_splits(sample, source, options.folds, options.repeats, options.seed, once=once)
    check_arms_in_folds(sample, splits)
    if len(sample.arms) == 2 and not any("[" in str(name) for name in given):
        return _fit_as_dose(model, estimand, options)
    methods, floor = choose(options.learner, ARM_NUISANCES), read_floor(options.variance_floor)
    own = supplied.read_predictions(source, nuisance, arm_columns(sample, ARM_NUISANCES))
    wanted = arm_columns(sample, NEEDS[estimand])
    plan = Plan(sample, methods, tuple(wanted), supplied.for_arms(sample, own, floor), floor)
    predicted = crossfit(
        ArmRegressions, plan, splits, n_jobs=options.n_jobs, progress=options.progress
    )
    learners = {
        name: "supplied" if name in own else methods[of].name for name, of in wanted.items()
    }
    settings = options.settings(splits, learners, floor if estimand == "general" else None)
    return _solve(model, estimand, tuple(predicted), settings)


def _fit_as_dose(model: Specification, estimand: str, options: FitOptions) -> OverlapResults:
    """Fit two arms as a dose of 0 or 1, whose scores are the same."""
    dose = Specification(replace(model._sample, arms=()), model._source)
    fitted = dose_stages.fit(dose, estimand, options)
    shared = {field.name: getattr(fitted, field.name) for field in fields(DMLResults)}
    result = OverlapResults(**shared | {"model": model, "_fitted_later": {}})
    found = arm_balance.thin_arms(model._sample, result._balancing_weights())
    findings.give_warnings(found)
    return replace(result, _remarks=(*fitted._remarks, *(finding.text for finding in found)))


def _solve(
    model: Specification, estimand: str, nuisances: tuple[Nuisance, ...], settings: Settings
) -> OverlapResults:
    sample = model._sample
    arms = [Arms.read(sample, nuisance) for nuisance in nuisances]
    scores = [arm_contrasts(sample, split) for split in arms]
    found = findings.denominator(sample, scores, estimand)
    splits = [inference.solve(score, sample) for score in scores]
    found += arm_balance.overlap_findings(sample, arms)
    found += arm_balance.poor_predictions(sample, arms)
    found += grouping.dummies(sample, nuisances[0].folds)
    found += grouping.dominant_clusters(sample, scores)
    floored = [replace(n, floored={"variance": on_own_floor(sample, n)}) for n in nuisances]
    found += findings.floors(floored, estimand)
    found += findings.split_spread(splits, estimand)
    findings.give_warnings(found)
    return OverlapResults(
        model=model,
        estimand=estimand,
        _stored=inference.combine_contrasts(splits, len(sample.arms)),
        _remarks=tuple(finding.text for finding in found),
        _denominator_is_clear=findings.denominator_is_clear(found),
        _nuisances=nuisances,
        _settings=settings,
    )
