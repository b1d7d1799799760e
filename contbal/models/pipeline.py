"""Read a cross-fitted model's options into a plan, and run it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from contbal import fitting, predicting
from contbal.checks.evidence import Finding
from contbal.estimands import Dose, Estimand
from contbal.exceptions import OptionError
from contbal.fitting import SUPPLIED, CrossFit, Settings
from contbal.formula import Sample, Source
from contbal.formula.memory import check_copies, within_memory
from contbal.models import supplied
from contbal.models.options import FitOptions, read_floor
from contbal.models.splits import check_arms_in_folds, read_splits
from contbal.nuisance.choice import AUTO, choose
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import arm_columns, nuisance_of

# Even least squares holds this many copies of the controls.
_COPIES_OF_THE_CONTROLS = 3

Solver = Callable[[], tuple[CrossFit, list[Finding]]]


@within_memory()
def prepare(
    sample: Sample, source: Source, estimands: Mapping[str, Estimand], options: FitOptions
) -> dict[str, Solver]:
    """Fit the nuisances of estimands of one family, and return what solves and checks each."""
    if not estimands:
        return {}
    records = list(estimands.values())
    doses = {name: record for name, record in estimands.items() if isinstance(record, Dose)}
    names = records[0].nuisance_names
    methods, floor = choose(options.learner, names), read_floor(options.variance_floor)
    own = supplied.read_predictions(
        source, options.nuisance, names if doses else arm_columns(sample, names)
    )
    by_default = not own and all(method is AUTO for method in methods.values())
    if not (options.jackknife is None or isinstance(options.jackknife, bool | np.bool_)):
        raise OptionError(
            f"jackknife is {options.jackknife!r}. Give True or False, or leave it out."
        )
    if options.jackknife or (options.jackknife is None and by_default and sample.clusters):
        sample = replace(sample, jackknife=True)
    splits = read_splits(
        sample, source, options.folds, options.repeats, options.seed, once=bool(own)
    )
    if sample.arms:
        check_arms_in_folds(sample, splits)
    check_copies(sample.n, len(sample.control_names), _COPIES_OF_THE_CONTROLS, "the fit")
    given, on_floor = (
        supplied.for_dose(own, doses, floor) if doses else supplied.for_arms(sample, own, floor)
    )
    wanted = [key for record in records for key in record.columns(sample).values()]
    if doses and by_default:
        # The default learner fits the plain means anyway, and diagnostics want them.
        wanted += ["treatment_mean", "outcome_mean"]
    if "variance" not in own:
        wanted += [key for record in records for key in record.describing]
    methods |= {"description": AUTO}
    plan = Plan(sample, methods, tuple(dict.fromkeys(wanted)), given, floor, on_floor)
    predictions = predicting.predict(
        plan, records, splits, n_jobs=options.n_jobs, progress=options.progress
    )
    solvers: dict[str, Solver] = {}
    for (name, record), predicted in zip(estimands.items(), predictions, strict=True):
        settings = Settings(
            learners={
                column: SUPPLIED if column in own else methods[nuisance_of(column)].name
                for column in record.columns(sample)
            },
            folds=int(splits[0].labels.max()) + 1,
            own_folds=options.has_own_folds,
            repeats=len(splits),
            seed=options.seed,
            split_seeds=tuple(split.seed for split in splits),
            variance_floor=floor if "variance" in record.regressions else None,
        )
        solvers[name] = partial(fitting.solve, sample, name, record, predicted, settings)
    return solvers
