"""Fit both stages to the sample, and again to each resample of its rows or clusters."""

from dataclasses import dataclass

import numpy as np

from contbal._parallel import run_tasks, stop_if_abandoned
from contbal._typing import Floats, Ints
from contbal.clusters import Clusters
from contbal.gps_model.density import Density
from contbal.gps_model.outcome import Fits, fit_outcome
from contbal.gps_model.regression import fitted_values

# Draws times rows. The first stage likes large batches, for its matrix products, and the second
# small ones, which stay in the cache. Neither depends on `n_jobs`, so no number does.
_FIRST_STAGE_CELLS = 2**22
_SECOND_STAGE_CELLS = 2**14
_MOST_DRAWS_A_TASK = 125


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """All that the draws share. Dose and outcome are standardised, and weights sum to one."""

    outcome: Floats
    dose: Floats
    basis: Floats
    density: Density
    functions: Floats
    function_slopes: Floats
    weights: Floats
    clusters: Clusters


def fit_sample(problem: Problem) -> tuple[Fits, Floats]:
    """Return the fit to the sample itself, and its rows' loadings c(x) as (k, n)."""
    weights = problem.weights[None]
    targets = problem.density.targets(problem.functions)
    fitted = fitted_values(problem.basis, targets, weights)
    loadings = problem.density.loadings(targets, fitted, weights)
    return _second_stage(problem, loadings, weights), loadings[0]


def fit_resamples(
    problem: Problem, draws: int, seed: int, *, n_jobs: int | None, progress: bool | None
) -> Fits:
    """Return a fit for each draw. Draw i is the same whatever the number of draws."""
    cells = problem.density.targets(problem.functions).size
    size = int(np.clip(_FIRST_STAGE_CELLS // cells, 1, _MOST_DRAWS_A_TASK))
    batches = [(seed, range(start, min(start + size, draws))) for start in range(0, draws, size)]
    parts = run_tasks(
        _fit_batch, problem, batches, n_jobs=n_jobs, progress=progress, label="GPS bootstrap"
    )
    return Fits.join(list(parts))


def counts(clusters: Clusters, seed: int, draw: int) -> Ints:
    """Return how often each row appears in one resample."""
    units = clusters.count
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(draw,)))
    times = np.bincount(rng.integers(units, size=units), minlength=units)
    return times[clusters.of_rows]


def _fit_batch(problem: Problem, batch: tuple[int, range]) -> Fits:
    seed, draws = batch
    n = len(problem.dose)
    weights = np.empty((len(draws), n))
    for row, draw in zip(weights, draws, strict=True):
        np.multiply(counts(problem.clusters, seed, draw), problem.weights, out=row)
        row /= row.sum()
    targets = problem.density.targets(problem.functions)
    fitted = fitted_values(problem.basis, targets, weights)
    parts, step = [], max(_SECOND_STAGE_CELLS // n, 1)
    for start in range(0, len(draws), step):
        stop_if_abandoned()
        some = slice(start, start + step)
        loadings = problem.density.loadings(targets, fitted[some], weights[some])
        parts.append(_second_stage(problem, loadings, weights[some]))
    return Fits.join(parts)


def _second_stage(problem: Problem, loadings: Floats, weights: Floats) -> Fits:
    a, a_slope = problem.functions, problem.function_slopes
    return fit_outcome(problem.outcome, problem.dose, a, a_slope, loadings, weights)
