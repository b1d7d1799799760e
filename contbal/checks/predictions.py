"""Check what the learners made of the means: too good, too poor, or leaving a bias."""

from collections.abc import Sequence

import numpy as np

from contbal._typing import Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.exceptions import ConfoundingWarning, DataWarning, NoiseWarning, OverlapWarning
from contbal.inference import Estimate, Shift
from contbal.nuisance.values import Arms, own_arm
from contbal.second_stage.remainder import Remainder
from contbal.weighted import rmse_and_r2

# An error with this z-statistic is no chance, and a finer basis often leaves too much of it.
_SURELY_SHARED = 3.0
# Chance passes this in one fit of fifty. A true bias is then two standard errors or more.
_CLEAR_TRENDS = 2.3


def of_dose(fit: Evidence) -> list[Finding]:
    """Check for a treatment that the controls determine, and for learners worse than a constant."""
    sample, findings = fit.sample, []
    targets = {"treatment_mean": sample.treatment, "outcome_mean": sample.outcome}
    splits = [split.true_to_size(sample) for split in fit.nuisances]
    for name, target in targets.items():
        effects = target - sample.within(target)
        target, means = target - effects, [split[name] - effects for split in splits]
        r2 = _median_r2(target, [(mean, sample.row_weights) for mean in means])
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
        else:
            if "variance" in splits[0]:
                # A mean that was fitted by precision is judged by it too.
                weights = [sample.row_weights / split["variance"] for split in splits]
                r2 = max(r2, _median_r2(target, list(zip(means, weights, strict=True))))
            findings += _worse_than_a_constant(name, r2)
    return findings


def of_arms(fit: Evidence) -> list[Finding]:
    """Check for means of the outcome that are much worse than a constant."""
    sample, splits = fit.sample, (split.true_to_size(fit.sample) for split in fit.nuisances)
    means = (own_arm(Arms.read(sample, split).means, sample.arm_codes) for split in splits)
    r2 = _median_r2(sample.outcome, [(mean, sample.row_weights) for mean in means])
    return _worse_than_a_constant("response", r2)


def confounding_left(fit: Evidence) -> list[Finding]:
    """Check that projecting out a richer basis does not move the estimate far."""
    if not (size := _clear_shift(fit.estimate, fit.confounding_left, least=1.0, clearly=2.0)):
        return []
    text = (
        "The learners have left confounding by the controls that biases the estimate by about "
        f'{size:.1f} standard errors, so the interval is unreliable. Use learner="auto", which '
        "removes most such bias. See confounding_check()."
    )
    return [Finding(text, ConfoundingWarning)]


def remainder(fit: Evidence) -> list[Finding]:
    """Check what the second stage's own tests found."""
    return left_by_search(fit.remainder)


def left_by_search(left: Remainder | None) -> list[Finding]:
    """Say that a finer basis was needed. Warn if it may not do, or if small effects remain."""
    findings: list[Finding] = []
    if left and left.move is not None:
        moved = f"A finer basis moved the estimate by {left.move:.1f} standard errors"
        if left.z < _SURELY_SHARED:
            text = "The interval is widened for confounding that the learners may have left."
            findings.append(Finding(f"{text} {moved}."))
        else:
            text = (
                "The learners have left confounding by the controls, so the interval is widened, "
                f"but may still be too short. {moved}. Add the terms that you suspect to the "
                "controls."
            )
            findings.append(Finding(text, ConfoundingWarning))
    if left and left.of_trends >= _CLEAR_TRENDS:
        text = (
            "Many controls each confound a little, and the rows are too few to remove that, so the "
            "interval is unreliable. Combine related controls into a few indexes, or name a large "
            "category in cb.wade's absorb=."
        )
        findings.append(Finding(text, ConfoundingWarning))
    return findings


def response_misfit(fit: Evidence) -> list[Finding]:
    """Check that the default learner's response would not move a debiased estimate far."""
    if not (size := _clear_shift(fit.estimate, fit.response_misfit, least=0.75, clearly=1.65)):
        return []
    text = (
        f"Errors in the fitted response pass for noise and move the {fit.name!r} estimate by "
        f'about {size:.1f} standard errors, so the interval is unreliable. Use learner="auto". '
        f"Or keep your learner: use {fit.other_estimands}."
    )
    return [Finding(text, NoiseWarning)]


def _clear_shift(estimate: Estimate, shift: Shift | None, *, least: float, clearly: float) -> float:
    """Return the largest shift in SEs, of those above `least` SEs and `clearly` their own."""
    if shift is None:
        return 0.0
    size, se = np.abs(shift.change), estimate.se
    clear = (size > least * se) & (size > clearly * shift.std_error) & (se > 0)
    return float(np.max(size[clear] / se[clear], initial=0))


def _median_r2(target: Floats, fits: Sequence[tuple[Floats, Floats]]) -> float:
    return float(np.median([rmse_and_r2(target, *fit)[1] for fit in fits]))


def _worse_than_a_constant(name: str, r2: float) -> list[Finding]:
    if not r2 < -0.25:
        return []
    text = (
        f"The held-out predictions of {name!r} are much worse than a constant "
        f"(R² = {r2:.2f}). Check the controls for outliers, or try another learner."
    )
    return [Finding(text, DataWarning if r2 < -1 else None)]
