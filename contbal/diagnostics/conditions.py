"""Test a weight against Yu's Definition 1 and Lemma 1: balance, scale and non-negativity."""

from collections.abc import Iterator

import numpy as np

from contbal import inference
from contbal._typing import Bools, Floats
from contbal.checks.scan import Scan, as_normal, association, learned, scan_controls
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.nuisance import descriptive
from contbal.nuisance.crossfit import Split
from contbal.scores import Score

_QUANTILES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
_FEWEST_IN_CELL, _FEWEST_ON_A_SIDE = 30, 5


def mean_of(sample: Sample, values: Floats) -> Estimate:
    """Return a weighted mean and its variance."""
    return inference.solve(Score(a=values, b=np.ones(sample.n)), sample)


def balance(sample: Sample, alpha: Floats, dose_mean: Floats, fitted: Floats) -> Scan:
    """Test E[α | X] = 0, given the out-of-fold regression of α on the controls."""
    statistics = {"the mean": _distance(mean_of(sample, alpha), 0.0)}
    statistics |= scan_controls(sample, alpha, {f"predicted {sample.treatment_name}": dose_mean})
    if sample.control_names:
        found = association(alpha, fitted, sample.row_weights, sample.clusters)
        statistics["a fitted function of the controls"] = learned(found)
    return Scan(statistics)


def normalization(sample: Sample, alpha: Floats) -> Scan:
    """Test E[α·D] = 1."""
    return Scan({"the scale": _distance(scale(sample, alpha), 1.0)})


def scale(sample: Sample, alpha: Floats) -> Estimate:
    """Return Cov(α, D). It is E[α·D] under balance, with an error free of the dose's origin."""
    dose, weights = sample.treatment, sample.row_weights
    centred = (values - np.average(values, weights=weights) for values in (alpha, dose))
    return mean_of(sample, np.multiply(*centred))


def non_negativity(sample: Sample, alpha: Floats, dose_mean: Floats, split: Split) -> Scan:
    """Test E[α·1{D ≤ d} | X] ≤ 0, at many doses and in many cells of the controls.

    Under balance this is a covariance, which has the smaller error at high doses. The cut may
    depend on the controls, so it is also placed relative to the predicted dose.
    """
    name, dose, weights = sample.treatment_name, sample.treatment, sample.row_weights
    v = dose - dose_mean
    cuts = dict(_cuts(name, dose))
    if sample.control_names:
        cuts |= _cuts(f"residual {name}", v)
    statistics = {}
    for where, cell, is_learned in _cells(sample, alpha, dose_mean, split):
        rows = np.flatnonzero(cell)
        if len(rows) < min(_FEWEST_IN_CELL, sample.n):
            continue
        cell_alpha, cell_weights = alpha[rows], weights[rows]
        clusters = sample.clusters.among(rows)
        for cut, below in cuts.items():
            below = below[rows]
            if _FEWEST_ON_A_SIDE <= below.sum() <= len(rows) - _FEWEST_ON_A_SIDE:
                z = association(cell_alpha, below.astype(float), cell_weights, clusters)
                statistics[f"{cut}{where}"] = learned(z) if is_learned and z > 0 else z
    return Scan(statistics, sides=1)


def _cuts(name: str, values: Floats) -> Iterator[tuple[str, Bools]]:
    for cut in np.unique(np.quantile(values, _QUANTILES, method="lower")):
        yield f"{name} = {cut:.4g}", values <= cut


def _cells(
    sample: Sample, alpha: Floats, dose_mean: Floats, split: Split
) -> Iterator[tuple[str, Bools, bool]]:
    """Yield everyone, the ends and halves of each control, and where a fit finds W negative."""
    yield "", np.ones(sample.n, dtype=bool), False
    if not sample.control_names:
        return
    variables = dict(zip(sample.control_names, sample.controls.T, strict=True))
    variables[f"predicted {sample.treatment_name}"] = dose_mean
    for name, values in variables.items():
        low, middle, high = np.quantile(values, (0.2, 0.5, 0.8), method="lower")
        top = values.max()
        below_top = values[values < top].max(initial=-np.inf)
        for cut in np.unique(np.minimum([low, middle], below_top)):
            yield f", where {name} ≤ {cut:.4g}", values <= cut, False
        for cut in np.unique(np.minimum([middle, high], below_top)):
            yield f", where {name} > {cut:.4g}", values > cut, False
    v = sample.treatment - dose_mean
    low, high = np.quantile(v, (0.2, 0.8))
    # The means of these, given X, are the integral of W and its values at a low and a high dose.
    targets = {"all": alpha * v, "low": -alpha * (v <= low), "high": alpha * (v > high)}
    for doses, target in targets.items():
        fitted = descriptive.on_controls(sample, target, split)
        yield f", where the fitted weight on {doses} doses is negative", fitted < 0, True


def _distance(estimate: Estimate, null: float) -> float:
    gap, se = estimate.params[0] - null, estimate.se[0]
    if se == 0:
        return float(np.copysign(np.inf, gap)) if gap else 0.0
    return as_normal(gap / se, estimate.df)
