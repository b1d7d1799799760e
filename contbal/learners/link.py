"""Find the shape that the fitted means share, so that a link function can bend it.

A mean is often a capped, squashed or thresholded form of a simpler shape. A basis then needs
hundreds of functions for what one curve in its own fit can do.
"""

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.basis import Basis, Link, evaluate
from contbal.learners.metric import whitening
from contbal.learners.projection import share_undone


def shared_link(
    basis: Basis, coefficients: Floats, left: Floats, fitted: Floats, rows: Ints
) -> Link | None:
    """Return the link of the mix of means whose shape is largest beside its noise, if any has one.

    m residuals and the (m, n) `fitted` values that left them were regressed on the basis, on some
    `rows`. That gave the (2m, k) `coefficients`, and `left` (2m, rows) residuals.
    """
    (of_residuals, of_fitted), (residuals, rest) = np.split(coefficients, 2), np.split(left, 2)
    undone = share_undone(np.sum(residuals * rest, axis=1), np.sum(rest**2, axis=1))[:, None]
    noise, coefficients = residuals + undone * rest, of_residuals + undone * of_fitted
    shapes = coefficients @ evaluate(basis, rows) + (1 - undone) * fitted[:, rows]
    spread = np.where(noise.any(axis=1), noise.std(axis=1), np.inf)
    whitener = whitening(noise / spread[:, None]) / spread
    variances, mixes = np.linalg.eigh(np.cov(whitener @ shapes))
    if not variances[-1] > 0:
        return None
    mix = mixes[:, -1] @ whitener / np.sqrt(variances[-1])
    centre = np.mean(shape := mix @ shapes)
    offset, ends = mix * (1 - undone.ravel()) @ fitted, np.array([shape.min(), shape.max()])
    return Link(basis, mix @ coefficients, offset - centre, ends - centre)


def without_link(basis: Basis) -> Basis:
    """Return a basis's other families."""
    return {family: count for family, count in basis.items() if not isinstance(family, Link)}
