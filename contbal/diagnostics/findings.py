"""What is checked at every fit, and becomes an error, a warning or a note in the summary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.diagnostics.calibration import worst_ratio
from contbal.diagnostics.held_out import rmse_and_r2
from contbal.diagnostics.population import effective_size
from contbal.diagnostics.tails import LONG_TAILED, extreme_doses_decide, kurtosis
from contbal.exceptions import (
    ConfoundingWarning,
    ContbalWarning,
    DataWarning,
    DenominatorWarning,
    EstimationError,
    NoiseWarning,
    OverlapWarning,
    warn,
)
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.nuisance.values import Nuisance
from contbal.scores import Score

# A denominator is clearly positive when it lies this many standard errors above zero.
CLEARLY_POSITIVE = 2.0
_FEW_EFFECTIVE_ROWS = 10
_FIRM_DENOMINATOR = 8.0


@dataclass(frozen=True)
class Finding:
    """A sentence for the summary, and the warning to give with it, if any."""

    text: str
    warning: type[ContbalWarning] | None = None
    withholds_pvalue: bool = False


def give_warnings(findings: Sequence[Finding]) -> None:
    """Give each distinct warning once."""
    for finding in dict.fromkeys(findings):
        if finding.warning is not None:
            warn(finding.text, finding.warning)


def denominator(
    sample: Sample, scores: Sequence[Score], estimand: str, *, refuse: bool = False
) -> list[Finding]:
    """Check that the denominator is clearly positive. With `refuse`, a negative one is an error."""
    ts = np.array([inference.denominator_t(score, sample) for score in scores])
    median, negative = float(np.median(ts)), int(np.sum(ts <= 0))
    if all(score.b.min() >= 0 for score in scores):
        if negative:
            raise EstimationError(
                f"the controls predict {sample.treatment_name!r} exactly, so nothing is left to "
                "estimate from. Remove the control, or the prediction of your own, that is derived "
                "from the treatment."
            )
        return _concentration(sample, scores)
    cause = (
        "Some rows' squared residuals are far above their fitted variance, as with a long-tailed "
        "outcome or dose."
    )
    if 2 * negative >= len(ts) and refuse:
        raise EstimationError(
            f"the denominator of the {estimand!r} estimate is not positive, so the estimate "
            f"would mean nothing. {cause} {_other_estimands(sample)}"
        )
    if median < CLEARLY_POSITIVE:
        where = f"only {median:.1f} standard errors above zero" if median > 0 else "not positive"
        text = (
            f"The denominator of the {estimand!r} estimate is {where}, so the interval is "
            f"unreliable and no p-value is given. {cause} {_other_estimands(sample)}"
        )
        return [Finding(text, DenominatorWarning, withholds_pvalue=True)]
    if negative:
        text = (
            f"The denominator of the {estimand!r} estimate is negative in {negative} of {len(ts)} "
            f"splits, which the median outvotes. {cause}"
        )
        return [Finding(text)]
    return []


def _other_estimands(sample: Sample) -> str:
    if len(sample.arms) > 2:
        return 'Use the "homoskedastic" estimand.'
    return 'Use the "adaptive" estimand, which also favours precise rows, or "homoskedastic".'


def denominator_is_clear(findings: Sequence[Finding]) -> bool:
    """Tell whether no finding doubts the denominator."""
    return not any(finding.withholds_pvalue for finding in findings)


def _concentration(sample: Sample, scores: Sequence[Score]) -> list[Finding]:
    effective = np.median([effective_size(sample.row_weights * score.b) for score in scores])
    if effective >= min(_FEW_EFFECTIVE_ROWS, sample.n / 10):
        return []
    weighted = "" if sample.weights is None else " or whose sampling weight is large"
    text = (
        f"The estimate rests on about {effective:.0f} of the {sample.n:,} rows, whose treatment "
        f"is far from its prediction{weighted}, so the interval is unreliable. See "
        "most_influential(), and check those rows."
    ) + ("" if sample.arms else " A skewed treatment may need its logarithm.")
    return [Finding(text, OverlapWarning)]


def predictability(sample: Sample, nuisances: Sequence[Nuisance]) -> list[Finding]:
    """Check for a treatment that the controls determine, and for learners worse than a constant."""
    findings = []
    for name, target in (("treatment_mean", sample.treatment), ("outcome_mean", sample.outcome)):
        r2 = np.median([rmse_and_r2(target, n[name], sample.row_weights)[1] for n in nuisances])
        if name == "treatment_mean" and r2 > 0.99:
            text = (
                f"The controls predict {min(r2, 0.999):.1%} of the variance of "
                f"{sample.treatment_name!r}, so little is left to estimate from. Check that no "
                "control is derived from the treatment. If it varies only by group, pass the "
                "groups' id as cluster=."
            )
            findings.append(Finding(text, OverlapWarning))
        elif r2 > 1 - 1e-12:
            text = (
                f"The predictions of {name!r} match {sample.outcome_name!r} exactly. If they are "
                "your own, make them with a model that did not see the row."
            )
            findings.append(Finding(text, DataWarning))
        elif (r2 := max(r2, _weighted_r2(sample, target, name, nuisances))) < -0.25:
            text = (
                f"The held-out predictions of {name!r} are much worse than a constant "
                f"(R² = {r2:.2f}). Check the controls for outliers, or try another learner."
            )
            findings.append(Finding(text, DataWarning if r2 < -1 else None))
    return findings


def _weighted_r2(sample: Sample, target: Floats, name: str, nuisances: Sequence[Nuisance]) -> float:
    """Judge a mean by precision too, since it may have been fitted so."""
    if "variance" not in nuisances[0]:
        return -np.inf
    fits = [rmse_and_r2(target, n[name], sample.row_weights / n["variance"]) for n in nuisances]
    return float(np.median([r2 for _, r2 in fits]))


def undersized_variance(
    sample: Sample, splits: Sequence[tuple[Floats, Floats]], estimand: str
) -> list[Finding]:
    """Check that r²/σ̂² stays below 2 at every level of σ̂², given each split's r and σ̂²."""
    ratio, limit = worst_ratio(sample, splits)
    if limit <= 2:
        return []
    text = (
        f"For {estimand!r}, some rows' squared residuals are {ratio:.3g} times their fitted "
        "variance, so their slopes can count negatively and no p-value is given. "
        + _other_estimands(sample)
    )
    return [Finding(text, NoiseWarning, withholds_pvalue=True)]


def long_tailed_noise(
    sample: Sample, scores: Sequence[Score], splits: Sequence[tuple[Floats, Floats]], estimand: str
) -> list[Finding]:
    """Check that enough rows stand behind the squared residuals, given each split's r and σ̂²."""
    tails = np.median([kurtosis(r / np.sqrt(of), sample.row_weights / of) for r, of in splits])
    strength = np.median([inference.denominator_t(score, sample) for score in scores])
    if tails < LONG_TAILED or not CLEARLY_POSITIVE <= strength < _FIRM_DENOMINATOR:
        return []
    text = (
        f"The noise has such long tails (kurtosis {tails:.0f}) that its variance is poorly known, so "
        f"the {estimand!r} interval may be too short. {_other_estimands(sample)}"
    )
    return [Finding(text, NoiseWarning)]


def long_tails(sample, scores, nuisances, estimand, precision):
    """Check for long tails in the dose and, where the precision is debiased, in the noise."""
    found = []
    if "response" in nuisances[0]:
        noise = [(sample.outcome - split["response"], split["variance"]) for split in nuisances]
        found += long_tailed_noise(sample, scores, noise, estimand)
    votes = [
        extreme_doses_decide(
            sample.treatment - split["treatment_mean"],
            sample.outcome - split["outcome_mean"],
            sample.row_weights * precision(split),
        )
        for split in nuisances
    ]
    if np.mean(votes) > 0.5 and len(np.unique(sample.treatment)) > 2:
        text = (
            f"A few extreme values of {sample.treatment_name!r} hold much of the weight and have a "
            "slope of their own, so the interval may be too short. A skewed treatment may need "
            "its logarithm; see also dose_weights()."
        )
        found.append(Finding(text, OverlapWarning))
    return found


def shifts(estimate, leftover, misfit, sample, estimand, staged):
    """Check that neither a richer basis nor a better response moves the estimate far."""
    found = []
    if size := _clear_shift(estimate, leftover, 1.0, 2.0):
        remedy = (
            "Add the terms that you suspect to the controls."
            if staged
            else 'Use learner="auto", which removes most such bias.'
        )
        text = (
            "The learners have left confounding by the controls that biases the estimate by about "
            f"{size:.1f} standard errors, so the interval is unreliable. {remedy} See "
            "confounding_check()."
        )
        found.append(Finding(text, ConfoundingWarning))
    if size := _clear_shift(estimate, misfit, 0.75, 1.65):
        text = (
            f"Errors in the fitted response pass for noise and move the {estimand!r} estimate by "
            f'about {size:.1f} standard errors, so the interval is unreliable. Use learner="auto". '
            f"Or keep your learner: {_other_estimands(sample)[0].lower()}{_other_estimands(sample)[1:]}"
        )
        found.append(Finding(text, NoiseWarning))
    return found


def _clear_shift(estimate, shift, least, clearly):
    if shift is None:
        return 0.0
    size = np.abs(shift.change)
    clear = (size > least * estimate.se) & (size > clearly * shift.std_error) & (estimate.se > 0)
    return float(np.max(size[clear] / estimate.se[clear], initial=0))


def oversized_variance(
    sample: Sample, scores: Sequence[Score], nuisances: Sequence[Nuisance], estimand: str
) -> list[Finding]:
    """Check that debiasing has not inflated the denominator.

    That shrinks the standard error, and pulls the estimate toward the slope in μ or λ.
    """
    if "variance" not in nuisances[0]:
        return []
    inflation, pull = np.median(
        [_inflation(sample, *split) for split in zip(scores, nuisances, strict=True)], axis=0
    )
    if inflation < 1.25 and pull < 0.75:
        return []
    text = (
        f"For {estimand!r}, the fitted variances exceed the squared residuals of the rows that "
        "count most, so the estimate leans on the outcome model and its interval may be too "
        "short. " + _other_estimands(sample)
    )
    return [Finding(text, NoiseWarning)]


def _inflation(sample: Sample, score: Score, nuisance: Nuisance) -> tuple[float, float]:
    """Return a lower bound on ΣB / Σωv², and the pull of its excess in standard errors."""
    v, w = sample.treatment - nuisance["treatment_mean"], 1 / nuisance["variance"]
    ratio = inference.solve(Score(a=score.b, b=w * v**2), sample)
    fitted = nuisance["response"] - nuisance["outcome_mean"]
    if "slope" in nuisance:
        fitted = nuisance["slope"] * v
    unexplained = sample.outcome - nuisance["outcome_mean"] - fitted
    gap = inference.solve(Score(a=w * v * unexplained, b=w * v**2), sample).params[0]
    pull = (
        (1 - 1 / max(ratio.params[0], 1))
        * abs(gap)
        / (inference.solve(score, sample).se[0] or np.inf)
    )
    return float(ratio.params[0] - 2 * ratio.se[0]), float(pull)


def floors(nuisances: Sequence[Nuisance], estimand: str) -> list[Finding]:
    """Say when many rows' fitted variances were raised to their floor."""
    shares = {
        name: float(np.mean([nuisance.floored[name].mean() for nuisance in nuisances]))
        for name in nuisances[0].floored
    }
    findings = []
    if (share := shares.get("variance", 0)) > 0.1:
        text = (
            f"For {estimand!r}, {share:.0%} of rows sit on the variance floor and share one "
            "precision, so the target population depends on `variance_floor`."
        )
        findings.append(Finding(text))
    if estimand == "within" and (share := shares.get("treatment_variance", 0)) > 0.05:
        text = (
            f"For {share:.0%} of rows the treatment hardly varies given the controls, so the "
            '"within" estimate extrapolates their slopes. The other estimands do not need to.'
        )
        findings.append(Finding(text, OverlapWarning))
    return findings


def split_spread(splits: Sequence[Estimate], estimand: str) -> list[Finding]:
    """Say when the random folds move the estimate by more than its standard error."""
    spread = np.std([split.params for split in splits], axis=0)
    if len(splits) < 3 or (spread <= np.median([split.se for split in splits], axis=0)).all():
        return []
    text = (
        f"The {estimand!r} estimate varies over the splits by more than its standard error, "
        "which has been widened to match. See splits(), and raise `repeats`."
    )
    return [Finding(text)]
