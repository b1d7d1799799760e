"""What each row, or each cluster, contributes to a fit. Values are averaged over the splits."""

from functools import partial
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.diagnostics import regressions
from contbal.diagnostics.weighting import normalized
from contbal.fitting import CrossFit


def balancing_weights(fit: CrossFit) -> Floats:
    """Return each row's balancing weight, on any scale."""
    return fit.averaged(partial(fit.estimand.balancing_weights, fit.sample))


def scaled_balancing_weights(fit: CrossFit) -> Floats:
    """Return α with mean 1 in each arm, or else with mean 0 and mean(α·D) = 1."""
    sample, sampling, alpha = fit.sample, fit.sample.row_weights, balancing_weights(fit)
    if sample.arms:
        arm = sample.arm_codes
        return alpha / (np.bincount(arm, sampling * alpha) / np.bincount(arm, sampling))[arm]
    # Centred among the other rows first, so that isolated rows stay at zero.
    return normalized(sample, fit.kept(normalized(fit.kept_sample, alpha)))


def weights(fit: CrossFit) -> dict[str, Floats]:
    """Return the balancing, stratum, debiased and sampling weights, each on its usual scale."""
    sampling, alpha = fit.sample.row_weights, scaled_balancing_weights(fit)
    g, b = regressions.stratum_weights(fit), _denominators(fit)
    return {
        "balancing": alpha,
        "stratum": g / np.average(g, weights=sampling),
        "debiased": b / np.average(b, weights=sampling),
        "sampling": sampling,
    }


def influence(fit: CrossFit) -> Floats:
    """Return how far, to first order, each estimate falls without each row, as (n, k)."""
    return fit.estimand.influence(fit.sample, fit.scores)


def influence_in_errors(fit: CrossFit) -> Floats:
    """Return `influence` in standard errors."""
    return influence(fit) / np.where(fit.estimate.se > 0, fit.estimate.se, 1)


class Influential(NamedTuple):
    """The units that pull hardest, in order. `pulls` and `without` have a column by estimate."""

    units: Ints
    sizes: Ints
    pulls: Floats
    variance_share: Floats
    without: Floats


def most_influential(fit: CrossFit, count: int, units: Clusters) -> Influential:
    """Rank `units` by the largest share of an estimate's variance that each accounts for."""
    pulls, b = units.sums(influence(fit)), units.sums(fit.sample.row_weights * _denominators(fit))
    totals = np.sum(pulls**2, axis=0)
    shares = np.max(pulls**2 / np.where(totals > 0, totals, 1), axis=1)
    top = np.argsort(-shares, kind="stable")[:count]
    moves = pulls[top] / np.mean([score.widening for score in fit.scores])
    with np.errstate(divide="ignore", invalid="ignore"):
        without = fit.estimate.params - moves / (1 - b[top] / b.sum())[:, None]
    return Influential(top, np.bincount(units.of_rows)[top], pulls[top], shares[top], without)


def weight_shares(fit: CrossFit) -> dict[str, list[float]]:
    """Return the share of the rows, and of the weight, on a floor or with a negative B."""
    sample, splits, none = fit.sample, fit.nuisances, np.zeros(fit.sample.n, dtype=bool)
    on_floor = [split.floored.get("variance", none) for split in splits]
    if "variance" not in splits[0].floored and (floor := fit.settings.variance_floor) is not None:
        # Format 1 kept no record of the floor under a supplied variance.
        on_floor = [split["variance"] <= floor for split in splits]
    marks = {
        "on the variance floor": on_floor,
        "on the treatment variance floor": [
            s.floored.get("treatment_variance", none) for s in splits
        ],
        "negative debiased weight": [score.b < 0 for score in fit.scores],
    }
    raw = np.array([sample.row_weights * fit.estimand.raw_weights(sample, s) for s in splits])
    both = np.broadcast_to(sample.row_weights, raw.shape), raw
    return {name: [np.average(of, weights=w) for w in both] for name, of in marks.items()}


def variances(fit: CrossFit) -> dict[str, Floats]:
    """Return the outcome's variance, the fit's own if it debiases one, and the squared residual."""
    if fit.estimand.is_debiased:
        variance = regressions.own_variance(fit)
    else:
        variance = regressions.diagnostic_fit(fit, "variance_by_dose")
    return {"variance": variance, "squared_residual": regressions.squared_residuals(fit)}


def _denominators(fit: CrossFit) -> Floats:
    return np.mean([score.b for score in fit.scores], axis=0)
