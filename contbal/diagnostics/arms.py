"""The arms in the target population: their mean outcomes, and how alike their controls are."""

from dataclasses import replace

import numpy as np

from contbal import inference, weighted
from contbal._typing import Floats
from contbal.checks.overlap import effective_sizes
from contbal.clusters import Clusters
from contbal.diagnostics import regressions, rows
from contbal.fitting import CrossFit
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.nuisance.values import own_arm
from contbal.scores import pairwise


def tilted_means(fit: CrossFit) -> Estimate:
    """Return the arms' means in the target population, whose differences are the estimates."""
    sample, n_arms = fit.sample, len(fit.sample.arms)
    to_centred = pairwise(n_arms).T / n_arms
    splits = []
    for split, contrasts in zip(fit.nuisances, fit.scores, strict=True):
        # The score of the mean of the arms' means, to which each arm's departure is added.
        means = regressions.arm_means(fit, split)
        residual = sample.outcome - own_arm(means, sample.arm_codes)
        noise = fit.estimand.balancing_weights(sample, split) * residual
        level = contrasts.b * means.mean(axis=1) + noise / n_arms
        a = level[:, None] + contrasts.a.reshape(sample.n, -1) @ to_centred.T
        splits.append(inference.solve(replace(contrasts, a=a), sample))
    params = np.median([s.params.mean() for s in splits]) + to_centred @ fit.estimate.params
    variances = np.median([s.se**2 + (s.params - params) ** 2 for s in splits], axis=0)
    return Estimate(params, np.diag(variances), fit.estimate.df)


def sizes(fit: CrossFit) -> dict[str, np.ndarray]:
    """Return each arm's rows, and Kish's effective number of them after weighting."""
    sample, weights = fit.sample, fit.sample.row_weights * rows.balancing_weights(fit)
    effective = effective_sizes(sample, weights, Clusters(sample.n))
    return {"rows": np.bincount(sample.arm_codes), "effective_rows": effective}


def against(estimate: Estimate, n_arms: int, reference: int) -> Estimate:
    """Return each other arm's contrast with one arm, from all the pairwise contrasts."""
    earlier, later = np.triu_indices(n_arms, 1)
    # The pairs that hold the reference already come in the order of their other arm.
    signs = 1.0 * (earlier == reference) - (later == reference)
    return estimate.transform(signs * (np.flatnonzero(signs)[:, None] == np.arange(len(signs))))


def balance(fit: CrossFit, values: Floats) -> dict[str, Floats]:
    """Return each column's means by arm and their standardised distances, before and after."""
    sample = fit.kept_sample
    spreads = _spreads_within_arms(sample, values)[:, None]
    means = {
        when: _means_by_arm(sample, values, sample.row_weights * weights)
        for when, weights in (("before", 1.0), ("after", rows.balancing_weights(fit)))
    }
    table = {f"mean_{when}": of.ravel() for when, of in means.items()}
    for when, of in means.items():
        table[when] = ((of - of.mean(axis=1, keepdims=True)) / spreads).ravel()
    return table


def _means_by_arm(sample: Sample, values: Floats, weights: Floats) -> Floats:
    inside = (sample.treatment == j for j in range(len(sample.arms)))
    return np.column_stack([weighted.means(values[of], weights[of]) for of in inside])


def _spreads_within_arms(sample: Sample, values: Floats) -> Floats:
    """Return the root of each column's mean variance within the arms, before any balancing.

    A column that varies only between the arms gets its overall spread, and a constant one NaN.
    """
    weights = sample.row_weights
    centred = values - _means_by_arm(sample, values, weights)[:, sample.arm_codes].T
    within = np.sqrt(_means_by_arm(sample, centred**2, weights).mean(axis=1))
    overall = weighted.spreads(values, weights)
    return np.where(within > 1e-9 * overall, within, overall)
