"""Project a score on moderators: β solves Σ z·(A − B·z'β) = 0. Groups are the case of dummies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse

from contbal._typing import Bools, Floats, Ints
from contbal.clusters import Clusters
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.scores import Score

# A dense or sparse (n, p) matrix, whose rows are zero where a moderator is missing.
Basis = Any
_NEGLIGIBLE = 1e-10
_MOST_STEPS = 100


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
    a = weights[:, None] * score.a.reshape(sample.n, -1)
    return _solve(sample, basis, _scaled(basis, weights * score.b), a).widened(score.widening)


def project_within(
    v: Floats, u: Floats, precision: Floats | float, sample: Sample, basis: Basis
) -> Estimate:
    """Return one split's coefficients under fixed effects, given its demeaned residuals.

    Demeaning mixes rows that have different slopes. So each column's product with the dose is
    demeaned afresh, and its product with v is the instrument for that.
    """
    z, dose = _dense(basis).T, sample.treatment
    # Rows that lack the moderators still share in the means, and so need a slope too.
    lacking = ~z.any(axis=0)
    columns: Floats = np.vstack([z, lacking]) if v[lacking].any() else z
    with_effects = v + dose - sample.within(dose, precision) - dose.mean()
    instruments, regressors = (sample.within(columns * of, precision).T for of in (v, with_effects))
    instruments *= (sample.row_weights * precision)[:, None]
    return _solve(sample, instruments, regressors, u[:, None]).transform(
        np.eye(len(z), len(columns))
    )


def _solve(sample: Sample, instruments: Basis, regressors: Basis, targets: Floats) -> Estimate:
    """Make the residuals of (n, k) targets orthogonal to the instruments."""
    bread = np.linalg.inv(_dense(instruments.T @ regressors))
    params = bread @ (instruments.T @ targets)

    def errors(residuals: Floats, units: Clusters) -> Basis:
        sums = _unit_sums(instruments, residuals, units)
        if not sample.jackknife:
            return sums
        # Without a unit the coefficients move, which enlarges its residuals, and so on.
        left_out = own = _dense(sums)
        for _ in range(_MOST_STEPS):
            moves = _row_products(regressors, left_out @ bread.T, units.of_rows)
            last, left_out = left_out, own + _dense(_unit_sums(instruments, moves, units))
            size, step = np.abs(own).max(), np.abs(left_out - last).max()
            # It grows without limit if one unit holds the whole of a denominator.
            if step <= _NEGLIGIBLE * size or np.abs(left_out).max() > _MOST_STEPS * size:
                break
        return left_out * (1 - 1 / units.count)

    def squares(units: Clusters) -> Floats:
        sums = [errors(residuals, units) for residuals in (targets - regressors @ params).T]
        blocks = np.array([[bread @ _dense(s.T @ t) @ bread.T for t in sums] for s in sums])
        return blocks.transpose(2, 0, 3, 1).reshape(params.size, params.size)

    return Estimate(params.ravel(), sample.clusters.covariance(squares), sample.clusters.df)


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
    sums = _unit_sums(squares, sample.row_weights * score.b, sample.clusters)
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


def _unit_sums(basis: Basis, by_row: Floats, units: Clusters) -> Basis:
    scaled = _scaled(basis, by_row)
    return dummies(units.of_rows, units.count).T @ scaled if units else scaled


def _row_products(basis: Basis, by_unit: Floats, units: Ints) -> Floats:
    """Return the product of each row of `basis` with its own unit's row of `by_unit`."""
    if not sparse.issparse(basis):
        return np.einsum("ij,ij->i", basis, by_unit[units])
    cells = basis.tocoo()
    products = cells.data * by_unit[units[cells.row], cells.col]
    return np.bincount(cells.row, products, len(units)).astype(float)


def _dense(matrix: Basis) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _power(cov: Floats, exponent: float) -> Floats:
    """Raise a covariance to a power within its range, since that of contrasts is singular."""
    values, axes = np.linalg.eigh(cov)
    kept = values > _NEGLIGIBLE * abs(values[-1])
    return (axes[:, kept] * values[kept] ** exponent) @ axes[:, kept].T
