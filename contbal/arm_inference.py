"""Combine repeated splits so that the contrasts between arms still add up."""

from collections.abc import Sequence

import numpy as np

from contbal import inference
from contbal.arm_scores import pairwise
from contbal.inference import Estimate


def combine_contrasts(splits: Sequence[Estimate], n_arms: int) -> Estimate:
    """Return the contrasts nearest to the medians that add up, with the median rule's variances.

    The medians of b − a and c − b need not add up to that of c − a. With two arms, this is
    `inference.combine`.
    """
    if len(splits) == 1 or n_arms == 2:
        return inference.combine(splits)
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
        cov = np.mean([s.cov + np.outer(s.params - params, s.params - params) for s in splits], 0)
    return Estimate(params, cov, splits[0].df)
