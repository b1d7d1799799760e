"""Project a score on moderators: β solves Σ z·(A − B·z'β) = 0. Groups are the case of dummies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from contbal._typing import Bools, Floats, Ints
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.scores import Score

# A dense or sparse (n, p) matrix, whose rows are zero where a moderator is missing.
Basis = Any
_NEGLIGIBLE = 1e-10


def dummies(codes: Ints, groups: int) -> Basis:
    """Return a sparse column for each group; the code -1 belongs to none."""
    rows = np.flatnonzero(codes >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), groups))


def first_redundant(values: Floats) -> int | None:
    """Return the first column that is a linear function of a constant and those before it."""
    centred = values - values.mean(axis=0)
    left = np.zeros(values.shape[1])
    diagonal = np.abs(np.diag(np.linalg.qr(centred, mode="r")))
    left[: len(diagonal)] = diagonal
    redundant = (left <= 1e-7 * np.linalg.norm(centred, axis=0)) | (np.ptp(values, axis=0) == 0)
    return int(np.argmax(redundant)) if redundant.any() else None


def orthonormal(values: Floats, used: Bools, weights: Floats) -> tuple[Basis, Floats]:
    """Return a constant and uncorrelated columns, and the map from their coefficients to ours.

    Medians over splits are taken in this basis, which ignores the columns' order, origin and
    unit. The medians of a raw intercept and slope need not describe any split's line.
    """
    shares = weights[used] / weights[used].sum()
    means = shares @ values[used]
    centred = values[used] - means
    spreads = np.sqrt(shares @ centred**2)
    _, roots, axes = np.linalg.svd(np.linalg.qr(np.sqrt(shares)[:, None] * centred / spreads, "r"))
    whiten = (axes.T / roots) @ axes / spreads[:, None]
    basis = np.zeros((len(values), 1 + len(means)))
    basis[used, 0], basis[used, 1:] = 1, centred @ whiten
    back = linalg.block_diag(1.0, whiten)
    back[0, 1:] = -means @ whiten
    return basis, back


def project(score: Score, sample: Sample, basis: Basis) -> Estimate:
    """Return one split's coefficients, by column of `basis` and then by contrast."""
    weights = sample.row_weights
    a, b = weights[:, None] * score.a.reshape(sample.n, -1), weights * score.b
    bread = np.linalg.inv(_gram(basis, b))
    params = bread @ (basis.T @ a)
    residuals = a - b[:, None] * (basis @ params)
    sums = [_unit_sums(basis, residual, sample) for residual in residuals.T]
    blocks = np.array([[bread @ _dense(s.T @ t) @ bread for t in sums] for s in sums])
    cov = blocks.transpose(2, 0, 3, 1).reshape(params.size, params.size)
    return Estimate(params.ravel(), cov * sample.clusters.correction, sample.clusters.df)


def combine_blocks(
    splits: Sequence[Estimate], size: int, combine: Callable[[Sequence[Estimate]], Estimate]
) -> Estimate:
    """Combine each run of `size` contrasts by `combine`, keeping the mean correlations of runs."""
    if len(splits) == 1:
        return splits[0]
    runs = [slice(i, i + size) for i in range(0, len(splits[0].params), size)]
    parts = [combine([Estimate(s.params[i], s.cov[i, i], s.df) for s in splits]) for i in runs]
    params = np.concatenate([part.params for part in parts])
    spread = np.mean([s.cov + np.outer(s.params - params, s.params - params) for s in splits], 0)
    rescale = linalg.block_diag(
        *(_power(p.cov, 0.5) @ _power(spread[i, i], -0.5) for p, i in zip(parts, runs, strict=True))
    )
    return Estimate(params, rescale @ spread @ rescale.T, splits[0].df)


def denominators(score: Score, sample: Sample, squares: Basis) -> tuple[Floats, Floats]:
    """Return ΣB under each column of `squares`, and its distance from zero in standard errors.

    The error is taken about zero, so a sum that rests on three rows or clusters is never clear.
    """
    sums = _unit_sums(squares, sample.row_weights * score.b, sample)
    totals, errors = sums.sum(axis=0), np.sqrt((sums * sums).sum(axis=0))
    return totals, totals / np.where(errors > 0, errors, 1)


def weakest_denominator(score: Score, sample: Sample, basis: Floats) -> float:
    """Return the least of `denominators`' distances along the principal axes of Σ B·z·z'."""
    _, axes = np.linalg.eigh(_gram(basis, sample.row_weights * score.b))
    return float(denominators(score, sample, (basis @ axes) ** 2)[1].min())


def distinct(values: Ints, codes: Ints, groups: int) -> Ints:
    """Return how many distinct whole numbers each group holds."""
    used = codes >= 0
    pairs = np.unique(values[used].astype(np.int64) * groups + codes[used])
    return np.bincount(pairs % groups, minlength=groups)


def groups_vary(sample: Sample, codes: Ints, groups: int) -> Bools:
    """Tell for each group whether it holds two doses, or every arm."""
    doses = np.unique(sample.treatment, return_inverse=True)[1]
    return distinct(doses, codes, groups) >= max(len(sample.arms), 2)


def basis_varies(sample: Sample, basis: Floats) -> bool:
    """Tell whether the treatment varies, or every arm occurs, wherever the moderators reach."""
    dose = sample.treatment
    if sample.arms:
        grams = [_gram(basis, 1.0 * (dose == arm)) for arm in range(len(sample.arms))]
    else:
        dose = (dose - dose.mean()) / dose.std()
        one, first, second = (_gram(basis, dose**power) for power in range(3))
        grams = [np.block([[one, first], [first, second]])]
    return all(v[0] > _NEGLIGIBLE * v[-1] for v in map(np.linalg.eigvalsh, grams))


def _scaled(basis: Basis, by_row: Floats) -> Basis:
    return basis.multiply(by_row[:, None]) if sparse.issparse(basis) else basis * by_row[:, None]


def _gram(basis: Basis, weights: Floats) -> Floats:
    return _dense(basis.T @ _scaled(basis, weights))


def _unit_sums(basis: Basis, by_row: Floats, sample: Sample) -> Basis:
    scaled = _scaled(basis, by_row)
    if not sample.clusters:
        return scaled
    return dummies(sample.clusters.of_rows, sample.clusters.count).T @ scaled


def _dense(matrix: Basis) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _power(cov: Floats, exponent: float) -> Floats:
    """Raise a covariance to a power within its range, since that of contrasts is singular."""
    values, axes = np.linalg.eigh(cov)
    kept = values > _NEGLIGIBLE * abs(values[-1])
    return (axes[:, kept] * values[kept] ** exponent) @ axes[:, kept].T
