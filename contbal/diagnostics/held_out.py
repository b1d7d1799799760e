"""How well the nuisances predict rows that they did not see."""

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.nuisance.values import Nuisance


def rmse_and_r2(target: Floats, prediction: Floats, weights: Floats) -> tuple[float, float]:
    """Return the root mean squared error, and the share of the target's variance explained."""
    error = np.average((target - prediction) ** 2, weights=weights)
    total = np.average((target - np.average(target, weights=weights)) ** 2, weights=weights)
    return float(np.sqrt(error)), float(1 - error / total) if total > 0 else np.nan


def held_out_fit(
    sample: Sample, nuisance: Nuisance, *, weighted: bool
) -> dict[str, tuple[float, float]]:
    """Return each nuisance's RMSE and R². `weighted` means were fitted by precision."""
    y, d, weights = sample.outcome, sample.treatment, sample.row_weights
    v, u = d - nuisance["treatment_mean"], y - nuisance["outcome_mean"]
    of_means = weights / nuisance["variance"] if weighted else weights
    fit = {
        "treatment_mean": rmse_and_r2(d, nuisance["treatment_mean"], of_means),
        "outcome_mean": rmse_and_r2(y, nuisance["outcome_mean"], of_means),
    }
    if "response" in nuisance:
        fit["response"] = rmse_and_r2(y, nuisance["response"], weights)
        squares = (y - nuisance["response"]) ** 2
        fit["variance"] = rmse_and_r2(squares, nuisance["variance"], weights)
    elif "variance" in nuisance:
        slope = (of_means * v) @ u / ((of_means * v) @ v)
        fit["variance"] = rmse_and_r2((u - slope * v) ** 2, nuisance["variance"], weights * v**2)
    if "slope" in nuisance:
        fit["treatment_variance"] = rmse_and_r2(v**2, nuisance["treatment_variance"], weights)
        overall = (weights * v) @ u / ((weights * v) @ v)
        fit["slope"] = rmse_and_r2(u - overall * v, (nuisance["slope"] - overall) * v, weights)
    return fit
