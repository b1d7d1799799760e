"""Check fitted variances against the squared residuals of the rows that they did not see.

The debiased weight of a row has mean ω·(2 − σ²/σ̂²). So where the true variance is more than twice
the fitted one, slopes count negatively, and the estimate is no average of slopes.
"""

from dataclasses import replace

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.exceptions import NoiseWarning, OverlapWarning
from contbal.formula.sample import Sample
from contbal.nuisance.values import Noise, Nuisance
from contbal.scores import Score

_MOST_LEVELS, _ROWS_PER_LEVEL = 10, 50
# Ratios are cut off here. That only lowers their mean, and makes its standard error usable.
_LARGEST_RATIO = 30.0
# Oversized variances may inflate the denominator by this factor, or pull by so many SEs.
_MOST_INFLATION, _MOST_PULL = 1.25, 0.75
# A correction of the variances is in doubt if it lowers them by this factor, and moves the
# estimate by so many SEs.
_MOST_FALL, _MOST_MOVE = 2.0, 1.0


def undersized(fit: Evidence) -> list[Finding]:
    """Check that r²/σ̂² stays below 2 at every level of σ̂², in the median split."""
    ratio, limit = np.median([_worst_ratio(fit.sample, noise) for noise in fit.noises], axis=0)
    if limit <= 2:
        return []
    text = (
        f"For {fit.name!r}, some rows' squared residuals are {ratio:.3g} times their fitted "
        "variance, so their slopes can count negatively and no p-value is given. "
        f"Use {fit.other_estimands}."
    )
    return [Finding(text, NoiseWarning, withholds_pvalue=True)]


def oversized(fit: Evidence) -> list[Finding]:
    """Check that debiasing has not inflated a dose's denominator.

    That shrinks the standard error, and pulls the estimate toward the slope in μ or λ.
    """
    splits = zip(fit.scores, fit.nuisances, strict=True)
    inflation, pull = np.median([_inflation(fit.sample, *split) for split in splits], axis=0)
    if inflation < _MOST_INFLATION and pull < _MOST_PULL:
        return []
    text = (
        f"For {fit.name!r}, the fitted variances exceed the squared residuals of the rows that "
        "count most, so the estimate leans on the outcome model and its interval may be too "
        f"short. Use {fit.other_estimands}."
    )
    return [Finding(text, NoiseWarning)]


def swamped(fit: Evidence) -> list[Finding]:
    """Check that errors in the fitted response do not drown the quiet rows' noise."""
    if not fit.first_stage:
        return []
    pairs = [
        (final.replacing({name: first[name] for name in first.columns_of("variance")}), final)
        for first, final in zip(fit.first_stage, fit.nuisances, strict=True)
    ]
    if np.median([_fall(fit, *pair) for pair in pairs]) < _MOST_FALL:
        return []
    if not (move := np.median([_move(fit, *pair) for pair in pairs])) > _MOST_MOVE:
        return []
    text = (
        f"For {fit.name!r}, the response is too hard to fit for the quietest rows to get their "
        "full weight, so the interval may miss the target. Correcting their variances moved the "
        f"estimate by {move:.1f} standard errors, and some of that error may remain. "
        f"Use {fit.other_estimands}."
    )
    return [Finding(text, NoiseWarning)]


def outcome_floor(fit: Evidence) -> list[Finding]:
    """Say when many rows' fitted variances of the outcome were raised to their floor."""
    marks = [noise.on_floor for noise in fit.noises]
    none = np.zeros(fit.sample.n, dtype=bool)
    share = np.mean(marks or [split.floored.get("variance", none) for split in fit.nuisances])
    if share <= 0.1:
        return []
    text = (
        f"For {fit.name!r}, {share:.0%} of rows sit on the variance floor and share one "
        "precision, so the target population depends on `variance_floor`."
    )
    return [Finding(text)]


def treatment_floor(fit: Evidence) -> list[Finding]:
    """Check for rows whose dose hardly varies, when every row is to count equally."""
    share = np.mean([split.floored.get("treatment_variance", False) for split in fit.nuisances])
    if share <= 0.05:
        return []
    text = (
        f"For {share:.0%} of rows the treatment hardly varies given the controls, so the "
        f'"{fit.name}" estimate extrapolates their slopes. The other estimands do not need to.'
    )
    return [Finding(text, OverlapWarning)]


def _worst_ratio(sample: Sample, noise: Noise) -> tuple[float, float]:
    """Return the mean of r²/σ̂² at the worst level of σ̂², and a lower confidence limit for it."""
    count = int(np.clip(sample.n // _ROWS_PER_LEVEL, 1, _MOST_LEVELS))
    cuts = np.quantile(noise.variance, np.arange(1, count + 1) / count, method="lower")
    level = np.searchsorted(cuts * (1 + 1e-9), noise.variance)
    ratios, found = noise.residuals**2 / noise.variance, []
    # Each level is also tested together with all below it, which carry more of the weight.
    for rows in [test for k in np.unique(level) for test in (level == k, level <= k)]:
        if rows.sum() >= _ROWS_PER_LEVEL / 5:
            shares = sample.row_weights * rows / (sample.row_weights @ rows)
            bounded = np.minimum(ratios, _LARGEST_RATIO)
            error = np.linalg.norm(sample.clusters.sums(shares * (bounded - shares @ bounded)))
            found.append((float(shares @ ratios), float(shares @ bounded - 2 * error)))
    return max(found, key=lambda pair: pair[1], default=(1.0, 0.0))


def _fall(fit: Evidence, before: Nuisance, after: Nuisance) -> float:
    """Return the factor by which the quiet rows' variances fell."""
    old, new = (fit.noise(fit.sample, of).variance for of in (before, after))
    return float(np.exp(np.average(np.log(old / new), weights=fit.sample.row_weights / new)))


def _move(fit: Evidence, before: Nuisance, after: Nuisance) -> float:
    """Return the most standard errors by which the new variances moved an estimate."""
    move = np.abs(_fitted_effect(fit, after) - _fitted_effect(fit, before))
    return float(np.max(move / np.where(fit.estimate.se > 0, fit.estimate.se, np.inf)))


def _fitted_effect(fit: Evidence, nuisance: Nuisance) -> Floats:
    """Return the estimate if every residual were σ or −σ, which leaves nothing to debias."""
    noise = fit.noise(fit.sample, nuisance)
    fitted, sd = fit.sample.outcome - noise.residuals, np.sqrt(noise.variance)
    samples = (replace(fit.sample, outcome=fitted + sign * sd) for sign in (1, -1))
    return np.mean([inference.solve_ratio(fit.score(of, nuisance), of)[0] for of in samples], 0)


def _inflation(sample: Sample, score: Score, nuisance: Nuisance) -> tuple[float, float]:
    """Return a lower bound on ΣB / Σωv², and the pull of its excess in standard errors."""
    v, w = sample.treatment - nuisance["treatment_mean"], 1 / nuisance["variance"]
    ratio = inference.solve(Score(a=score.b, b=w * v**2), sample)
    fitted = nuisance["response"] - nuisance["outcome_mean"]
    if "slope" in nuisance:
        fitted = nuisance["slope"] * v
    unexplained = sample.outcome - nuisance["outcome_mean"] - fitted
    gap = inference.solve(Score(a=w * v * unexplained, b=w * v**2), sample).params[0]
    se = inference.solve(score, sample).se[0] or np.inf
    pull = (1 - 1 / max(ratio.params[0], 1)) * abs(gap) / se
    return float(ratio.params[0] - 2 * ratio.se[0]), float(pull)
