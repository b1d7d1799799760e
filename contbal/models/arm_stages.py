"""Take a treatment's arms through the stages: nuisances, scores, inference and results."""

from collections.abc import Mapping
from dataclasses import fields, replace

import pandas as pd

from contbal import fitting, inference
from contbal.diagnostics import arm_balance, findings, grouping
from contbal.estimands import ARM_ESTIMANDS
from contbal.exceptions import OptionError, first_sentence
from contbal.models import dose_stages, supplied
from contbal.models.options import FitOptions, read_floor
from contbal.models.splits import check_arm_sizes, check_arms_in_folds, read_splits
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.choice import choose
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Arms, arm_columns, on_own_floor, own_arm
from contbal.results.dml import DMLResults, Settings
from contbal.results.overlap.results import OverlapResults
from contbal.results.specification import Specification
from contbal.scores import arm_contrasts

# The nuisances that each estimand's score reads.
NEEDS = {"homoskedastic": ARM_NUISANCES[:2], "general": ARM_NUISANCES, "adaptive": ()}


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
    if estimand == "adaptive":
        raise OptionError(
            'the "adaptive" estimand is for two arms, with the nuisances that a dose has. Choose '
            '"homoskedastic" or "general", or keep only two arms.'
        )
    methods, floor = choose(options.learner, ARM_NUISANCES), read_floor(options.variance_floor)
    own = supplied.read_predictions(source, nuisance, arm_columns(sample, ARM_NUISANCES))
    wanted = arm_columns(sample, NEEDS[estimand])
    predictions, on_floor = supplied.for_arms(sample, own, floor)
    plan = Plan(sample, methods, tuple(wanted), predictions, floor, on_floor)
    (fitted,) = fitting.fit_nuisances(
        ArmRegressions,
        plan,
        [ARM_ESTIMANDS[estimand]],
        splits,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )
    learners = {
        name: "supplied" if name in own else methods[of].name for name, of in wanted.items()
    }
    settings = options.settings(splits, learners, floor if estimand == "general" else None)
    return _solve(model, estimand, fitted, settings)


def _fit_as_dose(model: Specification, estimand: str, options: FitOptions) -> OverlapResults:
    """Fit two arms as a dose of 0 or 1, whose scores are the same."""
    dose = Specification(replace(model._sample, arms=()), model._source)
    fitted = dose_stages.fit(dose, estimand, options)
    shared = {field.name: getattr(fitted, field.name) for field in fields(DMLResults)}
    result = OverlapResults(
        **shared
        | {
            "model": model,
            "_fitted_later": {
                k: v for k, v in fitted._fitted_later.items() if k == "stratum_weight"
            },
        }
    )
    found = arm_balance.thin_arms(model._sample, result._balancing_weights())
    findings.give_warnings(found)
    return replace(
        result,
        _remarks=(*fitted._remarks, *(finding.text for finding in found)),
        _short_warnings=(*fitted._short_warnings, *(first_sentence(f.text) for f in found)),
    )


def _solve(
    model: Specification, estimand: str, fitted: fitting.Fitted, settings: Settings
) -> OverlapResults:
    sample, nuisances = model._sample, fitted.nuisances
    arms = [Arms.read(sample, nuisance) for nuisance in nuisances]
    scores = [arm_contrasts(sample, split) for split in arms]
    found = findings.denominator(
        sample,
        scores,
        estimand,
        refuse=any(
            k.startswith("variance") and v == "supplied" for k, v in settings.learners.items()
        ),
    )
    splits = [inference.solve(score, sample) for score in scores]
    found += arm_balance.overlap_findings(sample, arms)
    found += arm_balance.poor_predictions(sample, arms)
    found += grouping.dummies(sample, nuisances[0].folds, scores[0])
    found += grouping.dominant_clusters(sample, scores)
    if arms[0].variances is not None:
        own = [[own_arm(of, sample.arm_codes) for of in (a.means, a.variances)] for a in arms]
        noise = [(sample.outcome - mean, variance) for mean, variance in own]
        found += findings.undersized_variance(sample, noise, estimand)
        found += findings.long_tailed_noise(sample, scores, noise, estimand)
    estimate = inference.combine_contrasts(splits, len(sample.arms))
    found += findings.shifts(
        estimate, fitted.leftover, fitted.misfit, sample, estimand, fitted.second_stage is not None
    )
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
        _short_warnings=tuple(first_sentence(f.text) for f in found),
        _nuisances=nuisances,
        _settings=settings,
        _second_stage=fitted.second_stage,
        _leftover=fitted.leftover,
    )
