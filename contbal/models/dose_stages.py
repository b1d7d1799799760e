"""Take a numeric treatment through the stages: nuisances, scores, inference and results."""

from contbal import inference
from contbal.diagnostics import findings, grouping
from contbal.diagnostics.noise import dose_dependence_finding
from contbal.estimands import ESTIMANDS
from contbal.models import supplied
from contbal.models.options import FitOptions, read_floor
from contbal.models.splits import read_splits
from contbal.nuisance.choice import choose
from contbal.nuisance.crossfit import crossfit, select
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import NUISANCE_NAMES, Nuisance
from contbal.results.dml import Settings
from contbal.results.specification import Specification
from contbal.results.wade.results import WADEResults


def fit(model: Specification, estimand: str, options: FitOptions) -> WADEResults:
    """Estimate one estimand, and warn of what looks wrong."""
    result, found = solve(model, estimand, *fit_nuisances(model, [estimand], options)[estimand])
    findings.give_warnings(found)
    return result


def fit_nuisances(
    model: Specification, estimands: list[str], options: FitOptions
) -> dict[str, tuple[tuple[Nuisance, ...], Settings]]:
    """Return each estimand's predictions by split, fitting each shared regression once."""
    if not estimands:
        return {}
    sample, source = model._sample, model._source
    methods, floor = choose(options.learner), read_floor(options.variance_floor)
    own = supplied.read_predictions(source, options.nuisance, NUISANCE_NAMES)
    splits = read_splits(
        sample, source, options.folds, options.repeats, options.seed, once=bool(own)
    )
    needs = {name: ESTIMANDS[name].regressions for name in estimands}
    wanted = tuple(dict.fromkeys(key for of in needs.values() for key in of.values()))
    plan = Plan(sample, methods, wanted, supplied.for_dose(own, estimands, floor), floor)
    predicted = crossfit(
        Regressions, plan, splits, n_jobs=options.n_jobs, progress=options.progress
    )
    fitted = {}
    for estimand, regressions in needs.items():
        learners = {name: "supplied" if name in own else methods[name].name for name in regressions}
        settings = options.settings(splits, learners, floor if "variance" in regressions else None)
        fitted[estimand] = tuple(select(split, regressions) for split in predicted), settings
    return fitted


def solve(
    model: Specification, estimand: str, nuisances: tuple[Nuisance, ...], settings: Settings
) -> tuple[WADEResults, list[findings.Finding]]:
    """Return the result, and what looks wrong with it."""
    sample = model._sample
    scores = [ESTIMANDS[estimand].score(sample, nuisance) for nuisance in nuisances]
    found = findings.denominator(sample, scores, estimand)
    splits = [inference.solve(score, sample) for score in scores]
    found += findings.predictability(sample, nuisances)
    if estimand == "covariate":
        found += dose_dependence_finding(sample, nuisances)
    found += grouping.dummies(sample, nuisances[0].folds)
    found += grouping.dominant_clusters(sample, scores)
    found += findings.oversized_variance(sample, scores, nuisances, estimand)
    found += findings.floors(nuisances, estimand)
    found += findings.split_spread(splits, estimand)
    result = WADEResults(
        model=model,
        estimand=estimand,
        _stored=inference.combine(splits),
        _remarks=tuple(finding.text for finding in found),
        _denominator_is_clear=findings.denominator_is_clear(found),
        _nuisances=nuisances,
        _settings=settings,
    )
    return result, found
