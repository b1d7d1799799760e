"""Least squares on the controls, under many sets of row weights at once."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats

_COLLINEAR = 1e-10
_TOLERANCE = 1e-11
# Up to this many columns a target, it pays to form all the Gram matrices from shared products.
_WIDEST_GRAM = 32
# Factorising one Gram matrix costs about as much as a step on the rows for every so many columns.
_COLUMNS_A_STEP = 6
_BLOCK_CELLS = 2**17


def standardize(values: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the columns with weighted mean 0 and variance 1, and their means and deviations."""
    centre = np.average(values, axis=0, weights=weights)
    scale = np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))
    return (values - centre) / np.where(scale > 0, scale, 1), centre, scale


def orthonormal(controls: Floats, weights: Floats) -> Floats:
    """Return a (rank, n) basis of a constant and the controls, with Σ w·x·x' = I.

    Units and collinearity are thus dealt with once, and every resample is well conditioned.
    """
    columns = np.ones((len(weights), 1 + controls.shape[1]))
    if controls.size:
        columns[:, 1:] = standardize(controls, weights)[0]
    scaled = np.sqrt(weights)[:, None] * columns
    _, r, order = linalg.qr(scaled, overwrite_a=True, mode="raw", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(r)) > _COLLINEAR * abs(r[0, 0])))
    basis = linalg.solve_triangular(r[:rank, :rank], columns[:, order[:rank]].T, trans="T")
    return np.ascontiguousarray(basis)


def fitted_values(basis: Floats, targets: Floats, weights: Floats) -> Floats:
    """Regress k targets (k, n) on the basis under b sets of weights (b, n); return (b, k, n)."""
    (p, n), k, b = basis.shape, len(targets), len(weights)

    def predict(coefficients: Floats) -> Floats:
        return (coefficients.reshape(b * k, p) @ basis).reshape(b, k, n)

    def project(values: Floats) -> Floats:
        return ((values * weights[:, None]).reshape(b * k, n) @ basis.T).reshape(b, k, p)

    right = project(targets)
    if p <= _WIDEST_GRAM * k:
        grams = _grams(basis, weights)
        return predict(_solve(lambda v: v @ grams, right, 100 + 20 * p))
    # Iterating can take thousands of steps when a resample lacks the clusters that fix a control.
    # It gets the time of the direct solution, and none if that is too little for the first draw.
    steps = p // (_COLUMNS_A_STEP * k)
    if np.isnan(_solve(lambda v: (v @ basis * weights[0]) @ basis.T, right[0], steps)).any():
        steps = 0
    solution = _solve(lambda v: project(predict(v)), right, steps)
    for i in np.flatnonzero(np.isnan(solution).any(axis=(1, 2))):
        stop_if_abandoned()
        solution[i] = _solve_directly(basis, weights[i], right[i])
    return predict(solution)


def _solve_directly(basis: Floats, weights: Floats, right: Floats) -> Floats:
    """Solve one resample's normal equations, leaving out the columns that it makes redundant."""
    drawn = np.flatnonzero(weights)
    scaled = basis.take(drawn, axis=1)
    scaled *= np.sqrt(weights[drawn])
    factor, order, rank, _ = linalg.lapack.dpstrf(scaled @ scaled.T, tol=_TOLERANCE)
    kept, solution = order[:rank] - 1, np.zeros_like(right)
    solution[:, kept] = linalg.cho_solve((factor[:rank, :rank], False), right[:, kept].T).T
    return solution


def _grams(basis: Floats, weights: Floats) -> Floats:
    """Return Σ w·x·x' for each set of weights, from products of columns that all sets share."""
    p, n = basis.shape
    i, j = np.triu_indices(p)
    sums = np.zeros((len(weights), len(i)))
    step = max(_BLOCK_CELLS // len(i), 16)
    for start in range(0, n, step):
        block = basis[:, start : start + step]
        sums += weights[:, start : start + step] @ (block[i] * block[j]).T
    grams = np.empty((len(weights), p, p))
    grams[:, i, j] = grams[:, j, i] = sums
    return grams


def _solve(times_gram: Callable[[Floats], Floats], right: Floats, steps: int) -> Floats:
    """Solve many normal equations by conjugate gradients; NaN where they don't converge.

    A resample's Gram matrix is near the identity, so few steps are needed. It is singular when a
    dummy has vanished, which does no harm: the steps never enter its null space.
    """
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    size = np.sum(residual**2, axis=-1, keepdims=True)
    for _ in range(steps):
        active = size > _TOLERANCE**2
        if not active.any():
            break
        stop_if_abandoned()
        image = times_gram(direction)
        curvature = np.sum(direction * image, axis=-1, keepdims=True)
        step = np.divide(size, curvature, out=np.zeros_like(size), where=active & (curvature > 0))
        solution += step * direction
        residual -= step * image
        previous, size = size, np.sum(residual**2, axis=-1, keepdims=True)
        keep = np.divide(size, previous, out=np.zeros_like(size), where=active)
        direction = residual + keep * direction
    return np.where(size > _TOLERANCE**2, np.nan, solution)
