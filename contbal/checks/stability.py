"""Check that an estimate rests on a firm denominator, on enough rows, and not on the folds."""

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.exceptions import (
    DataWarning,
    DenominatorWarning,
    EstimationError,
    NoiseWarning,
    OverlapWarning,
)
from contbal.formula.sample import Sample
from contbal.nuisance.binary import has_two_values
from contbal.scores import Score
from contbal.weighted import effective_size, kurtosis

# A denominator is clearly positive at this many standard errors above zero, and firm at that.
CLEARLY_POSITIVE, _FIRM = 2.0, 8.0
_FEW_EFFECTIVE_ROWS = 10
# A normal variable's kurtosis is 3, and an exponential's 9.
_LONG_TAILED = 12.0
# With true nuisances and a log-normal dose, intervals cover .90 at about this many effective rows.
_ENOUGH_EFFECTIVE_ROWS = 300
_TAIL_SHARE, _FEWEST_IN_TAIL, _BAR_FOR_TAIL = 0.02, 10, 2.5
# A row sways an estimate with this share of it, and is far at so many SDs beyond the others.
_MOST_ROW_SHARE, _FAR_BEYOND = 0.1, 10


def denominator(fit: Evidence) -> list[Finding]:
    """Check that the denominator is clearly positive."""
    ts = _denominator_ts(fit)
    median, negative = float(np.median(ts)), int(np.sum(ts <= 0))
    if all(score.b.min() >= 0 for score in fit.scores):
        if negative:
            raise EstimationError(
                f"the controls predict {fit.sample.treatment_name!r} exactly, so nothing is left "
                "to estimate from. Remove the control, or the prediction of your own, that is "
                "derived from the treatment."
            )
        return _concentration(fit)
    cause = (
        "Some rows' squared residuals are far above their fitted variance, as with a long-tailed "
        "outcome or dose."
    )
    if 2 * negative >= len(ts) and fit.variance_is_supplied:
        raise EstimationError(
            f"the denominator of the {fit.name!r} estimate is not positive, so the estimate "
            f"would mean nothing. {cause} Use {fit.other_estimands}."
        )
    if median < CLEARLY_POSITIVE:
        where = f"only {median:.1f} standard errors above zero" if median > 0 else "not positive"
        text = (
            f"The denominator of the {fit.name!r} estimate is {where}, so the interval is "
            f"unreliable and no p-value is given. {cause} Use {fit.other_estimands}."
        )
        return [Finding(text, DenominatorWarning, withholds_pvalue=True)]
    if negative:
        text = (
            f"The denominator of the {fit.name!r} estimate is negative in {negative} of {len(ts)} "
            f"splits, which the median outvotes. {cause}"
        )
        return [Finding(text)]
    return []


def long_tailed_noise(fit: Evidence) -> list[Finding]:
    """Check that enough rows stand behind the squared residuals.

    Intervals fail in the samples that happen to lack the rare extreme rows, so the largest
    influence says little. The tails that are seen must speak for those that are not.
    """
    weights = fit.sample.row_weights
    tails = np.median(
        [kurtosis(n.residuals / n.variance**0.5, weights / n.variance) for n in fit.noises]
    )
    if tails < _LONG_TAILED or not CLEARLY_POSITIVE <= np.median(_denominator_ts(fit)) < _FIRM:
        return []
    text = (
        f"The noise has such long tails (kurtosis {tails:.0f}) that its variance is poorly known, "
        f"so the {fit.name!r} interval may be too short. Use {fit.other_estimands}."
    )
    return [Finding(text, NoiseWarning)]


def extreme_doses(fit: Evidence) -> list[Finding]:
    """Check whether a few far doses hold much of the weight, and have a slope of their own."""
    sample, votes = fit.sample, []
    for split in fit.nuisances:
        v, u = sample.treatment - split["treatment_mean"], sample.outcome - split["outcome_mean"]
        precision = fit.balancing_weights(sample, split) / np.where(v == 0, np.inf, v)
        votes.append(_tail_decides(v, u, sample.row_weights * np.abs(precision)))
    if np.mean(votes) <= 0.5 or has_two_values(sample.treatment):
        return []
    text = (
        f"A few extreme values of {sample.treatment_name!r} hold much of the weight and have a "
        "slope of their own, so the interval may be too short. A skewed treatment may need "
        "its logarithm; see also dose_weights()."
    )
    return [Finding(text, OverlapWarning)]


def isolated_rows(fit: Evidence) -> list[Finding]:
    """Say which rows the default learner gave no weight, since they are not in the population."""
    if fit.isolated is None:
        return []
    text = (
        f"{fit.isolated.counted} no weight, because of {fit.isolated.reason}. Correct such a value "
        "if it is an error. Otherwise a logarithm may bring the row in."
    )
    return [Finding(text)]


def far_control(fit: Evidence) -> list[Finding]:
    """Check whether one row counts for much, and has a control far beyond every other row's.

    The learners must extrapolate to such a row, and their error there passes for its own.
    """
    sample = fit.sample
    shares = np.mean([_row_shares(score, sample) for score in fit.scores], axis=0)
    if shares[row := int(shares.argmax())] < _MOST_ROW_SHARE or not sample.control_names:
        return []
    beyond = [_beyond_the_rest(control, row) for control in sample.controls.T]
    if beyond[j := int(np.argmax(beyond))] < _FAR_BEYOND:
        return []
    text = (
        f"One row sways the estimate, and its {sample.control_names[j]!r} lies {beyond[j]:,.0f} "
        "standard deviations beyond all the others, so the interval is unreliable. Its value is "
        f"{sample.controls[row, j]:.6g}. If that is an error, correct it. If not, take the "
        "control's logarithm or rank."
    )
    return [Finding(text, DataWarning)]


def split_spread(fit: Evidence) -> list[Finding]:
    """Say when the random folds move the estimate by more than its standard error."""
    spread = np.std([split.params for split in fit.splits], axis=0)
    if len(fit.splits) < 3 or (spread <= np.median([s.se for s in fit.splits], axis=0)).all():
        return []
    text = (
        f"The {fit.name!r} estimate varies over the splits by more than its standard error, "
        "which has been widened to match. See splits(), and raise `repeats`."
    )
    return [Finding(text)]


def _denominator_ts(fit: Evidence) -> Floats:
    return np.array([inference.denominator_t(score, fit.sample) for score in fit.scores])


def _concentration(fit: Evidence) -> list[Finding]:
    sample = fit.sample
    effective = np.median([effective_size(sample.row_weights * score.b) for score in fit.scores])
    if effective >= min(_FEW_EFFECTIVE_ROWS, sample.n / 10):
        return []
    weighted = "" if sample.weights is None else " or whose sampling weight is large"
    text = (
        f"The estimate rests on about {effective:.0f} of the {sample.n:,} rows, whose treatment "
        f"is far from its prediction{weighted}, so the interval is unreliable. See "
        "most_influential(), and check those rows."
    ) + ("" if sample.arms else " A skewed treatment may need its logarithm.")
    return [Finding(text, OverlapWarning)]


def _row_shares(score: Score, sample: Sample) -> Floats:
    """Return each row's share of a variance or of the denominator, whichever is larger."""
    squares = inference.solve_ratio(score, sample)[1] ** 2
    parts = np.column_stack([squares, np.abs(sample.row_weights * score.b)])
    return np.max(parts / np.maximum(parts.sum(axis=0), np.finfo(float).tiny), axis=1)


def _beyond_the_rest(values: Floats, row: int) -> float:
    """Return how far a row lies outside the others' range, in their SDs if they vary."""
    rest = np.delete(values, row)
    gap = max(values[row] - rest.max(), rest.min() - values[row])
    return float(gap / rest.std()) if np.ptp(rest) else 0.0


def _tail_decides(v: Floats, u: Floats, weights: Floats) -> bool:
    leverage = weights * v**2
    if kurtosis(v, weights) < _LONG_TAILED or effective_size(leverage) > _ENOUGH_EFFECTIVE_ROWS:
        return False
    tail, rest = np.split(np.argsort(-leverage), [max(int(_TAIL_SHARE * len(v)), _FEWEST_IN_TAIL)])
    if not leverage[rest].any():
        return False
    gaps = u[tail] / v[tail] - (weights * v * u)[rest].sum() / leverage[rest].sum()
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) > _BAR_FOR_TAIL * gaps.std())
