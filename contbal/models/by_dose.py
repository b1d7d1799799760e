"""Read the options of `by_dose` and `dose_response`, and run them."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np

from contbal import inference
from contbal._arguments import check_number
from contbal.checks.evidence import give_warnings
from contbal.curves import pseudo_outcome, ranges
from contbal.curves.doses import Support
from contbal.curves.fit import Curve, fit_curve
from contbal.curves.ranges import Ranges
from contbal.estimands import ESTIMANDS
from contbal.exceptions import DataError, EstimationError, OptionError
from contbal.fitting import CrossFit, Settings
from contbal.formula import Sample, Source
from contbal.formula.memory import check_copies, within_memory
from contbal.models import pipeline, supplied
from contbal.models.options import FitOptions
from contbal.models.splits import read_splits
from contbal.nuisance.choice import choose
from contbal.nuisance.curve import CURVE_NUISANCES
from contbal.nuisance.folds import default_repeats
from contbal.nuisance.isolated import by_controls
from contbal.scores import Score

# Predictions for the whole sample miss a range's mean dose by far more standard errors than this.
_MOST_IMBALANCE = 5.0


def fit_ranges(
    sample: Sample, source: Source, cuts: Any, estimand: str, options: FitOptions
) -> Ranges:
    """Fit an estimand within each range of the dose, and warn of what looks wrong."""
    if sample.effects:
        raise OptionError(
            "by_dose() can't take absorb=. Among the rows in one range of the dose, a unit's "
            "effect no longer shifts all its doses alike, so demeaning would not give an average "
            "of slopes. Use fit().dose_weights() to see which doses count."
        )
    edges, found = ranges.read_edges(sample, cuts)
    notes, fits = tuple(finding.text for finding in found), []
    own = supplied.read_predictions(source, options.nuisance, ESTIMANDS[estimand].nuisance_names)
    by_label = isinstance(options.folds, Sized) and not isinstance(options.folds, str)
    labels = source.align(options.folds, "folds") if by_label else None
    if (
        isinstance(options.repeats, str)
        and options.repeats == "auto"
        and labels is None
        and not own
    ):
        options = replace(options, repeats=default_repeats(sample.n))
    for name, rows in zip(ranges.names(edges), ranges.rows_of(sample, edges), strict=True):
        of_range = replace(
            options,
            folds=options.folds if labels is None else labels[rows],
            nuisance={key: values[rows] for key, values in own.items()},
        )
        try:
            data = ranges.subsample(sample, rows), source.among(rows)
            fit, of_fit = pipeline.prepare(*data, {estimand: ESTIMANDS[estimand]}, of_range)[
                estimand
            ]()
            if "treatment_mean" in own:
                _check_supplied(fit)
        except (DataError, EstimationError) as error:
            raise type(error)(f"in the range {name}, {error}") from None
        found += [
            replace(finding, text=f"In the range {name}: {finding.text}") for finding in of_fit
        ]
        fits.append(fit)
    give_warnings(found)
    estimate = ranges.join(replace(sample, jackknife=fits[0].sample.jackknife), edges, fits)
    return Ranges(sample=sample, edges=edges, fits=tuple(fits), estimate=estimate, notes=notes)


@within_memory()
def fit_dose_response(
    sample: Sample, source: Source, doses: Any, bandwidth: Any, options: FitOptions
) -> Curve:
    """Fit the curve, and warn of the doses that it leaves blank."""
    if sample.effects:
        raise OptionError(
            "dose_response() can't take absorb=. It needs each row's density of the dose, and a "
            "few rows can't show a unit's own. Use fit() for the average slope."
        )
    if bandwidth is not None:
        wanted = "a positive number in units of the dose, or leave it out"
        bandwidth = check_number("bandwidth", bandwidth, lambda value: value > 0, wanted)
    support = Support.of(sample.treatment, sample.treatment_name)
    doses, methods = support.read(doses, sample.treatment), choose(options.learner)
    check_copies(sample.n, len(doses) + len(sample.control_names), 4, "the curve")
    splits = read_splits(sample, source, options.folds, options.repeats, options.seed)
    stages = pseudo_outcome.predict(
        sample, support, methods, splits, n_jobs=options.n_jobs, progress=options.progress
    )
    settings = Settings(
        learners={name: methods[name].name for name in CURVE_NUISANCES},
        folds=int(splits[0].labels.max()) + 1,
        own_folds=options.has_own_folds,
        repeats=len(splits),
        seed=options.seed,
        split_seeds=tuple(split.seed for split in splits),
    )
    curve, found = fit_curve(sample, support, doses, bandwidth, stages, settings)
    give_warnings(found)
    if far := by_controls(sample, splits):
        # The curve is a mean over everyone, so leaving such a row out could move its level far.
        note = (
            f"{far.counted} {far.reason}, so the curve extrapolates. Correct such a value if it "
            "is an error. Otherwise its logarithm may narrow the band."
        )
        curve = replace(curve, notes=(*curve.notes, note))
    return curve


def _check_supplied(fit: CrossFit) -> None:
    sample = fit.sample
    alpha = fit.estimand.balancing_weights(sample, fit.nuisances[0])
    mean = inference.solve(Score(a=alpha, b=np.ones(sample.n)), sample)
    if abs(mean.params[0]) > _MOST_IMBALANCE * mean.se[0]:
        raise DataError(
            "nuisance['treatment_mean'] is far from the mean dose. Each row needs predictions from "
            "a model of its own range, not of the whole sample. Fit them so, or leave them out."
        )
