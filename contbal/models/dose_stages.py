"""Take a numeric treatment through the stages: nuisances, scores, inference and results."""

from contbal import fitting, inference
from contbal.diagnostics import findings, grouping
from contbal.diagnostics.noise import dose_dependence_finding
from contbal.estimands import ESTIMANDS
from contbal.exceptions import first_sentence
from contbal.models import supplied
from contbal.models.options import FitOptions, read_floor
from contbal.models.splits import read_splits
from contbal.nuisance.choice import AUTO, choose
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import NUISANCE_NAMES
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
) -> dict[str, tuple[fitting.Fitted, Settings]]:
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
    given, on_floor = supplied.for_dose(own, estimands, floor)
    if (
        any("variance" in of for of in needs.values())
        and all(m is AUTO for m in methods.values())
        and not own
    ):
        wanted = tuple(dict.fromkeys([*wanted, "treatment_mean", "outcome_mean"]))
    if "variance" not in own:
        wanted += tuple(key for name in estimands for key in ESTIMANDS[name].descriptions)
    plan = Plan(sample, methods | {"description": AUTO}, wanted, given, floor, on_floor)
    chosen = [ESTIMANDS[name] for name in estimands]
    fits = fitting.fit_nuisances(
        Regressions, plan, chosen, splits, n_jobs=options.n_jobs, progress=options.progress
    )
    fitted = {}
    for (estimand, regressions), fit in zip(needs.items(), fits, strict=True):
        learners = {name: "supplied" if name in own else methods[name].name for name in regressions}
        settings = options.settings(splits, learners, floor if "variance" in regressions else None)
        fitted[estimand] = fit, settings
    return fitted


def solve(
    model: Specification, estimand: str, fitted: fitting.Fitted, settings: Settings
) -> tuple[WADEResults, list[findings.Finding]]:
    """Return the result, and what looks wrong with it."""
    sample, nuisances = model._sample, fitted.nuisances
    scores = [ESTIMANDS[estimand].score(sample, nuisance) for nuisance in nuisances]
    found = findings.denominator(
        sample, scores, estimand, refuse=settings.learners.get("variance") == "supplied"
    )
    splits = [inference.solve(score, sample) for score in scores]
    found += findings.predictability(sample, nuisances)
    if estimand == "covariate":
        found += dose_dependence_finding(sample, nuisances)
    found += grouping.dummies(sample, nuisances[0].folds, scores[0])
    found += grouping.dominant_clusters(sample, scores)
    if "response" in nuisances[0]:
        noise = [(sample.outcome - split["response"], split["variance"]) for split in nuisances]
        found += findings.undersized_variance(sample, noise, estimand)
        found += findings.oversized_variance(sample, scores, nuisances, estimand)
    found += findings.long_tails(sample, scores, nuisances, estimand, ESTIMANDS[estimand].precision)
    found += findings.shifts(
        inference.combine(splits),
        fitted.leftover,
        fitted.misfit,
        sample,
        estimand,
        fitted.second_stage is not None,
    )
    found += findings.floors(nuisances, estimand)
    found += findings.split_spread(splits, estimand)
    result = WADEResults(
        model=model,
        estimand=estimand,
        _stored=inference.combine(splits),
        _remarks=tuple(finding.text for finding in found),
        _denominator_is_clear=findings.denominator_is_clear(found),
        _short_warnings=tuple(first_sentence(f.text) for f in found),
        _nuisances=nuisances,
        _settings=settings,
        _second_stage=fitted.second_stage,
        _leftover=fitted.leftover,
        _fitted_later=dict(fitted.described),
    )
    return result, found
