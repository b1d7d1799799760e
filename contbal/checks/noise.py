"""Test whether the outcome's noise depends on the controls, and on the dose given the controls."""

import numpy as np

from contbal._typing import Floats
from contbal.checks.evidence import Evidence, Finding
from contbal.checks.scan import Scan, association, learned, scan_controls, shapes
from contbal.exceptions import NoiseWarning
from contbal.formula.sample import Sample

# A p-value below the first is a note in the summary, and below the second also a warning.
_NOTE_LEVEL, _WARNING_LEVEL = 0.05, 0.01
_MOST_CONTROLS = 8
_ROWS_PER_CONTROL = 100
_FEWEST_ROWS_TO_ADJUST = 50


def bounded_residual(outcome: Floats, response: Floats) -> Floats:
    """Return Y − μ with μ kept in the outcome's range, lest extrapolation pass for noise."""
    return outcome - np.clip(response, outcome.min(), outcome.max())


def depends_on_controls(
    sample: Sample, squares: Floats, variance: Floats, dose_mean: Floats, outcome_mean: Floats
) -> Scan:
    """Test that E[r² | X] is constant, given out-of-fold r², σ²(X), e and ρ."""
    indices = {
        f"predicted {sample.treatment_name}": dose_mean,
        f"predicted {sample.outcome_name}": outcome_mean,
    }
    statistics = scan_controls(sample, squares, indices)
    if statistics:
        fitted = association(squares, np.log(variance), sample.row_weights, sample.clusters)
        statistics["fitted variance"] = learned(fitted)
    return Scan(statistics)


def depends_on_dose(sample: Sample, squares: Floats, variance: Floats, dose_mean: Floats) -> Scan:
    """Test that E[r² | D, X] = σ²(X), against a trend and against a U shape in the dose.

    Both r²/σ²(X) and the dose are freed of the controls, so the statistic is biased only by the
    product of two errors, even when the same controls drive the noise and the dose.
    """
    name, dose, weights = sample.treatment_name, sample.treatment, sample.row_weights
    v = dose - dose_mean
    # Bounded, because the product of two squares is too skewed for a normal approximation.
    distance = np.abs(v) / (np.abs(v) + np.average(np.abs(v), weights=weights))
    directions = {name: v}
    if ((dose > dose.min()) & (dose < dose.max())).any():
        directions[f"{name}, far from its prediction"] = distance
    basis = _basis(sample, distance, [dose_mean, np.log(variance)])
    variables = np.array([squares / variance, *directions.values()])
    if np.ptp(variables[0]) == 0:
        return Scan(dict.fromkeys(directions, 0.0))
    weighted = basis * weights
    coefficients = np.linalg.lstsq(weighted @ basis.T, weighted @ variables.T, rcond=1e-10)[0]
    excess, *residuals = variables - coefficients.T @ basis
    freedom = np.sqrt(1 - len(basis) / sample.n)
    return Scan(
        {
            name: freedom * association(excess, residual, weights, sample.clusters)
            for name, residual in zip(directions, residuals, strict=True)
        }
    )


def free_of_dose(fit: Evidence) -> list[Finding]:
    """Check the assumption that the noise does not depend on the dose."""
    sample, nuisances = fit.sample, fit.nuisances
    residuals = [bounded_residual(sample.outcome, split["response"]) for split in nuisances]
    squares = np.mean(np.square(residuals), axis=0)
    variance, dose_mean = (
        np.mean([split[name] for split in nuisances], axis=0)
        for name in ("variance", "treatment_mean")
    )
    pvalue = depends_on_dose(sample, squares, variance, dose_mean).pvalue
    if not pvalue < _NOTE_LEVEL:
        return []
    evidence = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
    text = (
        f"The noise in {sample.outcome_name!r} seems to depend on {sample.treatment_name!r} "
        f'({evidence}), so "{fit.name}" may give some slopes negative weight. Use '
        '"covariate-robust" for the same population, or "general".'
    )
    return [Finding(text, NoiseWarning if pvalue < _WARNING_LEVEL else None)]


def _basis(sample: Sample, distance: Floats, indices: list[Floats]) -> Floats:
    """Return a constant, the indices, and the controls that say most about the dose's spread."""
    if sample.n < _FEWEST_ROWS_TO_ADJUST:
        return np.ones((1, sample.n))
    controls = list(sample.controls.T)
    keep = min(_MOST_CONTROLS, sample.n // _ROWS_PER_CONTROL)
    if len(controls) > keep:
        centred = distance - distance.mean()

        def relevance(control: Floats) -> float:
            return max((abs(centred @ shape) for _, shape in shapes("", control)), default=0.0)

        controls = sorted(controls, key=relevance, reverse=True)[:keep]
    columns = [shape for values in (*indices, *controls) for _, shape in shapes("", values)]
    return np.array([np.ones(sample.n), *columns])
