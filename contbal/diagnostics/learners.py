"""How the learners did: on rows that they did not see, from split to split, and on confounding."""

import numpy as np

from contbal import inference, refining
from contbal._typing import Floats
from contbal.diagnostics.regressions import has_weighted_means
from contbal.fitting import CrossFit
from contbal.inference import Shift
from contbal.nuisance.crossfit import mean_shares
from contbal.nuisance.values import nuisance_of
from contbal.weighted import rmse_and_r2


def held_out_fit(fit: CrossFit) -> dict[str, dict[str, object]]:
    """Return each nuisance's learner, RMSE, R² and members' weights, averaged over the splits."""
    fit, by_precision = fit.without_isolated, has_weighted_means(fit)
    judged = [
        fit.estimand.held_out(fit.sample, split, by_precision=by_precision)
        for split in fit.true_to_size
    ]
    rows: dict[str, dict[str, object]] = {}
    for name in judged[0]:
        rmse, r2 = np.mean([rmse_and_r2(*split[name]) for split in judged], axis=0)
        shares = mean_shares([split.members.get(name, {}) for split in fit.nuisances])
        rows[name] = {"learner": fit.settings.learners[name], "rmse": rmse, "r2": r2, **shares}
    return rows


def splits(fit: CrossFit) -> list[dict[str, Floats | float]]:
    """Return each split's estimates, their standard errors, and its denominator's t statistic."""
    fit = fit.without_isolated
    solved = [
        (inference.solve(s, fit.sample), inference.denominator_t(s, fit.sample)) for s in fit.scores
    ]
    return [{"estimate": of.params, "std_error": of.se, "denominator_t": t} for of, t in solved]


def confounding_left(fit: CrossFit) -> Shift:
    """Return how far a richer basis moves the first split's estimate."""
    fit, seed = fit.without_isolated, fit.settings.split_seeds[0]
    return fit.confounding_left or refining.confounding_left(
        fit.sample, fit.estimand, fit.nuisances[0], seed
    )


def in_errors(fit: CrossFit, shift: Shift) -> Shift:
    """Return a shift in the standard errors of the fit."""
    se = np.where(fit.estimate.se > 0, fit.estimate.se, np.inf)
    return Shift(shift.change / se, shift.std_error / se, shift.functions)


def floored_variances(fit: CrossFit) -> Floats | None:
    """Return the outcome's variances that sit on their floor, or None if there was no floor."""
    floored = [
        split[name][rows]
        for split in fit.nuisances
        for name, rows in split.floored.items()
        if nuisance_of(name) == "variance"
    ]
    return np.concatenate(floored) if floored else None


def within_r2(fit: CrossFit) -> float:
    """Return the share of the demeaned outcome's variance that the dose and controls explain."""
    fit = fit.without_isolated
    sample, shares = fit.sample, []
    outcome = sample.within(sample.outcome)
    for split in fit.true_to_size:
        (v,), u = fit.estimand.residuals(sample, split)
        residuals = sample.within(u - fit.estimate.params[0] * v)
        shares.append(rmse_and_r2(outcome, outcome - residuals, sample.row_weights)[1])
    return float(np.mean(shares))
