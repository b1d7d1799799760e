"""How a fit was made and what its second stage found, in a summary's words."""

import numpy as np

from contbal.curves.fit import Curve
from contbal.diagnostics import learners
from contbal.effects import varies_within
from contbal.fitting import CrossFit, Settings
from contbal.gps_model.fit import GPSFit
from contbal.report.entries import EQUAL_WEIGHTS, About
from contbal.report.numbers import format_percent


def about_cross_fit(fit: CrossFit, cov_type: str) -> About:
    """Describe a fit by debiased machine learning."""
    settings = fit.settings
    options = _options(settings)
    if settings.variance_floor is not None:
        options["Variance floor"] = f"{settings.variance_floor:g}"
    elif (floored := learners.floored_variances(fit)) is not None:
        options["Variance floor"] = (
            f"{np.median(floored):.3g} (default)" if floored.size else "not reached"
        )
    return About(
        sample=fit.sample,
        label=fit.estimand.label,
        description=fit.estimand.description,
        stratum_weight=fit.estimand.stratum_text,
        method="DML",
        cov_type=cov_type,
        options=options,
        findings=_findings(fit),
        notes=fit.plain_notes,
    )


def about_curve(curve: Curve, cov_type: str) -> About:
    """Describe a dose-response curve, or its slope."""
    widths = curve.shown.bandwidth[curve.shown.bandwidth > 0]
    ends = (
        dict.fromkeys(f"{width:.3g}" for width in np.sort(widths)[[0, -1]])
        if len(widths)
        else ["none"]
    )
    mean = "the mean outcome if everyone had the same dose"
    return About(
        sample=curve.sample,
        label="Marginal effect" if curve.shows_slope else "Dose response",
        description=f"the slope of {mean}" if curve.shows_slope else mean,
        stratum_weight=EQUAL_WEIGHTS,
        method="DML",
        cov_type=cov_type,
        options=_options(curve.settings) | {"Bandwidth": " to ".join(ends)},
        notes=curve.sample.plain_notes,
    )


def about_gps(fit: GPSFit, cov_type: str) -> About:
    """Describe a generalized propensity score."""
    options = {
        "Density": f"{fit.density.name} ({fit.density_reason})",
        "Draws": f"{fit.draws:,}",
        "Seed": str(fit.seed),
    }
    return About(
        sample=fit.sample,
        label="Average derivative",
        description="the mean slope of the fitted response, at each row's own dose",
        stratum_weight=EQUAL_WEIGHTS,
        method="GPS",
        cov_type=cov_type,
        options=options,
        notes=fit.plain_notes,
    )


def _options(settings: Settings) -> dict[str, str]:
    return {
        "Learner": ", ".join(dict.fromkeys(settings.learners.values())),
        "Folds": f"{settings.folds} (given)" if settings.own_folds else str(settings.folds),
        "Repeats": str(settings.repeats),
        "Seed": str(settings.seed),
    }


def _findings(fit: CrossFit) -> dict[str, str]:
    """Describe any panel, and the largest move by the second stage and the largest bias left."""
    findings, sample = {}, fit.sample
    if sample.effects:
        still = ~varies_within(sample.effects.codes[0], sample.treatment)
        findings["Within R²"] = f"{learners.within_r2(fit):.3f}"
        findings["Dose never moves"] = (
            f"{format_percent(still.mean(), 1)} of units ({still.sum():,})"
        )
    if fit.second_stage is not None:
        moves = learners.in_errors(fit, fit.second_stage).change
        moved = f"moved it {moves[np.abs(moves).argmax()]:+.1f} SE"
        findings["Second stage"] = moved if moves.any() else "found nothing"
    if (widening := np.median([split.widening for split in fit.nuisances])) >= 1.005:
        findings["SE widened by"] = format_percent(widening - 1, 0)
    if fit.confounding_left is not None:
        shift = learners.in_errors(fit, fit.confounding_left)
        j = np.abs(shift.change).argmax()
        left = f"{-shift.change[j]:+.1f} SE ({shift.std_error[j]:.1f})"
        findings["Confounding left"] = left if shift.functions else "none found"
    return findings
