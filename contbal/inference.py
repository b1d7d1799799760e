"""From scores to estimates: solve the ratio, sum over clusters, combine repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from contbal._typing import Bools, Floats
from contbal.clusters import Clusters
from contbal.formula.sample import Sample
from contbal.scores import Score, pairwise

# Without a unit that holds the whole denominator, there would be no estimate at all.
_MOST_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Estimate:
    """k estimates, their (k, k) covariance, and the t distribution's degrees (None: normal)."""

    params: Floats
    cov: Floats
    df: int | None = None

    @property
    def se(self) -> Floats:
        """The standard errors."""
        return np.sqrt(np.maximum(np.diag(self.cov), 0))

    @property
    def distribution(self) -> Any:
        """The distribution of an estimate's error over its standard error."""
        return stats.norm if self.df is None else stats.t(self.df)

    def critical(self, alpha: float) -> float:
        """Return the multiple of a standard error that an interval of level 1 − alpha reaches."""
        return float(self.distribution.isf(alpha / 2))

    def interval(self, alpha: float) -> dict[str, Floats]:
        """Return the estimates with their standard errors and limits, by a table's names."""
        margin = self.critical(alpha) * self.se
        limits = {"lower": self.params - margin, "upper": self.params + margin}
        return {"estimate": self.params, "std_error": self.se, **limits}

    def pvalues(self, testable: Bools | bool = True) -> Floats:
        """Return two-sided p-values for zero, and NaN for any estimate that is not `testable`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                testable, 2 * self.distribution.sf(np.abs(self.params / self.se)), np.nan
            )

    def widened(self, factor: float) -> "Estimate":
        """Return the estimate with its standard errors times a factor."""
        return Estimate(self.params, factor**2 * self.cov, self.df)

    def transform(self, matrix: Floats) -> "Estimate":
        """Return the estimate of `matrix @ params`."""
        return Estimate(matrix @ self.params, matrix @ self.cov @ matrix.T, self.df)


@dataclass(frozen=True, eq=False)
class Shift:
    """How far k estimates moved when a basis of so many `functions` was projected out."""

    change: Floats
    std_error: Floats
    functions: int


def solve(score: Score, sample: Sample) -> Estimate:
    """Return ΣA / ΣB and its covariance, for one split."""
    return solve_jointly([score], sample)


def solve_jointly(scores: Sequence[Score], sample: Sample) -> Estimate:
    """Return the ratios of several scores on the same rows, with their joint covariance."""
    params, influence = zip(*(solve_ratio(score, sample) for score in scores), strict=True)
    shares = None
    if sample.jackknife:
        weighted = np.column_stack([sample.row_weights * score.b for score in scores])
        shares = np.repeat(weighted / weighted.sum(axis=0), list(map(len, params)), axis=1)
    return from_influence(np.concatenate(params), np.hstack(influence), sample, shares)


def solve_ratio(score: Score, sample: Sample) -> tuple[Floats, Floats]:
    """Return the k ratios, and each row's influence on them as (n, k), summing to zero."""
    weights = sample.row_weights[:, None]
    a = weights * score.a.reshape(sample.n, -1)
    b = weights * score.b[:, None]
    params = a.sum(axis=0) / b.sum()
    return params, (a - params * b) / b.sum() * score.widening


def from_influence(
    params: Floats, influence: Floats, sample: Sample, shares: Floats | None = None
) -> Estimate:
    """Return the estimate whose error is the sum of the rows of `influence`, of shape (n, k).

    The rows' `shares` of each denominator give the jackknife: a unit with a large share pulls the
    estimate toward itself, which hides its own error.
    """

    def squares(units: Clusters) -> Floats:
        errors = units.sums(influence)
        if shares is not None:
            errors = (
                errors * (1 - 1 / units.count) / (1 - np.minimum(units.sums(shares), _MOST_SHARE))
            )
        return errors.T @ errors

    return Estimate(params, sample.clusters.covariance(squares), sample.clusters.df)


def denominator_t(score: Score, sample: Sample) -> float:
    """Return how many standard errors the mean of B lies above zero."""
    mean = solve(Score(a=score.b, b=np.ones(sample.n)), sample)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(mean.params[0] / mean.se[0], posinf=np.inf, neginf=-np.inf))


def difference(sample: Sample, first: Score, second: Score) -> Estimate:
    """Return the second ratio less the first, from the same rows."""
    (a, of_a), (b, of_b) = solve_ratio(first, sample), solve_ratio(second, sample)
    return from_influence(b - a, of_b - of_a, sample)


def shift(sample: Sample, before: Sequence[Score], after: Sequence[Score], functions: int) -> Shift:
    """Return the change in the median estimate, with the median split's standard error for it."""
    old, new = (np.median([solve(s, sample).params for s in of], axis=0) for of in (before, after))
    errors = [difference(sample, *pair).se for pair in zip(before, after, strict=True)]
    return Shift(new - old, np.median(errors, axis=0), functions)


def combine(splits: Sequence[Estimate]) -> Estimate:
    """Combine repeated splits: the median estimate, and SE² = median(SE_r² + (τ_r − τ)²).

    An entrywise median of matrices need not be a covariance matrix, so the correlations come
    from their mean.
    """
    if len(splits) == 1:
        return splits[0]
    params = np.median([split.params for split in splits], axis=0)
    spread = _spread_about(params, splits)
    variances = np.median(np.diagonal(spread, axis1=1, axis2=2), axis=0)
    mean = spread.mean(axis=0)
    scale = np.sqrt(variances / np.where(np.diag(mean) > 0, np.diag(mean), 1))
    return Estimate(params, mean * np.outer(scale, scale), splits[0].df)


def combine_contrasts(splits: Sequence[Estimate], n_arms: int) -> Estimate:
    """Return the contrasts nearest to the medians that add up, with the median rule's variances.

    The medians of b − a and c − b need not add up to that of c − a. With two arms, this is
    `combine`.
    """
    if len(splits) == 1 or n_arms == 2:
        return combine(splits)
    matrix = pairwise(n_arms)
    params = matrix @ (matrix.T @ np.median([split.params for split in splits], axis=0)) / n_arms
    variances = np.median([split.se**2 + (split.params - params) ** 2 for split in splits], axis=0)
    # The variances of all the differences fix their covariances, as distances fix angles.
    distances = np.zeros((n_arms, n_arms))
    distances[np.triu_indices(n_arms, 1)] = variances
    cov = -matrix @ (distances + distances.T) @ matrix.T / 2
    # Medians taken one by one can describe a flat or impossible shape, which would mislead a
    # joint test. The mean over the splits never does.
    basis = np.linalg.svd(matrix, full_matrices=False)[0][:, :-1]
    least = [np.linalg.eigvalsh(basis.T @ c @ basis)[0] for c in (cov, *(s.cov for s in splits))]
    if least[0] < min(least[1:]) / 2:
        cov = _spread_about(params, splits).mean(axis=0)
    return Estimate(params, cov, splits[0].df)


def _spread_about(params: Floats, splits: Sequence[Estimate]) -> Floats:
    return np.array([s.cov + np.outer(s.params - params, s.params - params) for s in splits])
