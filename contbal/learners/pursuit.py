"""Sharpen a direction by projection pursuit: fit a curve along it, and turn it to fit better.

A kernel blurs a jump or a kink, and so finds its direction only roughly. A curve in one variable
can be much finer.
"""

import numpy as np

from contbal._typing import Floats
from contbal.learners.metric import whitening

# The most turns, and the pieces of a curve for each n^⅓, which balances its noise and its bias.
_MOST_ROUNDS, _PIECES_PER_CUBE_ROOT = 7, 1.5
# A blurred jump makes a step too short, so a longer one is tried too.
_STEP_LENGTHS = (1.0, 3.0)


def pursue(inputs: Floats, targets: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return a better direction in the (p, n) inputs, and what its curves leave of the targets."""
    p, n = inputs.shape
    direction = direction / (direction @ inputs).std()
    quantiles = np.linspace(0, 1, int(_PIECES_PER_CUBE_ROOT * n ** (1 / 3)) + 1)
    knots = np.unique(np.quantile(direction @ inputs[:, :2000], quantiles))
    if len(knots) < 3:
        return direction, targets
    residuals, slopes = _broken_line(direction @ inputs, knots, targets)
    whitener = whitening(residuals)
    targets, residuals, slopes = (whitener @ of for of in (targets, residuals, slopes))
    for _ in range(_MOST_ROUNDS):
        index, before = direction @ inputs, np.vdot(residuals, residuals)
        # Gauss–Newton, on what the inputs add to the index itself.
        across = inputs - np.outer(inputs @ index / (index @ index), index)
        gram = (across * np.sum(slopes**2, axis=0, dtype=np.float32)) @ across.T
        gram = gram + 1e-3 * (np.trace(gram) / p + 1e-3) * np.eye(p)
        step = np.linalg.solve(gram, across @ np.sum(slopes * residuals, axis=0, dtype=np.float32))
        step = (step - direction * (step @ inputs @ index) / (index @ index)).astype(np.float32)
        for trial in [direction + length * step for length in _STEP_LENGTHS]:
            left, steeper = _broken_line(trial @ inputs, knots, targets)
            if np.vdot(left, left) >= np.vdot(residuals, residuals):
                break
            direction, residuals, slopes = trial, left, steeper
        # Noise alone gains a χ² of one for each input.
        if before - np.vdot(residuals, residuals) < p:
            break
    return direction, residuals


def _broken_line(index: Floats, knots: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Fit each target by joined lines, and return the residuals and each row's slope."""
    k, widths = len(knots), np.diff(knots)
    # Among so few knots, counting is faster than searching.
    piece = np.sum(index > knots[1:-1, None], axis=0, dtype=np.uint8).astype(np.intp)
    right = (index - knots[piece]) / widths[piece]
    left = 1 - right

    def totals(of_left: Floats, of_right: Floats) -> Floats:
        return np.asarray(
            np.bincount(piece, of_left, k) + np.bincount(piece + 1, of_right, k), float
        )

    beside = np.bincount(piece, left * right, k - 1)
    gram = np.diag(totals(left**2, right**2) + 1e-3) + np.diag(beside, 1) + np.diag(beside, -1)
    heights = np.linalg.solve(gram, np.array([totals(left * t, right * t) for t in targets]).T).T
    rises = np.diff(heights).take(piece, axis=1)
    return targets - heights.take(piece, axis=1) - right * rises, rises / widths[piece]
