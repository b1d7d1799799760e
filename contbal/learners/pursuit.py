"""Sharpen a direction by projection pursuit: fit a curve along it, and turn it to fit better.

A kernel blurs a jump or a kink, and so finds its direction only roughly. A curve in one variable
can be much finer.
"""

import numpy as np

from contbal._typing import Floats

_ROUNDS = 7
# The first curve has this many pieces, and each later one more, up to about the cube root of n.
_FIRST_PIECES, _PIECES_PER_CUBE_ROOT = 6, 1.5
_STEP_LENGTHS = (1.0, 3.0)


def pursue(inputs: Floats, targets: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return a better direction in the (p, n) inputs, and what its curves leave of the targets."""
    p, n = inputs.shape
    finest = max(_PIECES_PER_CUBE_ROOT * n ** (1 / 3), _FIRST_PIECES)
    for pieces in np.minimum(np.geomspace(_FIRST_PIECES, 2 * finest, _ROUNDS), finest).astype(int):
        direction = direction / (direction @ inputs).std()
        index = direction @ inputs
        knots = np.unique(np.quantile(index[:2000], np.linspace(0, 1, pieces + 1)))
        if len(knots) < 3:
            return direction, targets
        residuals, slopes = _broken_line(index, knots, targets)
        # Gauss–Newton, on what the inputs add to the index itself.
        across = inputs - np.outer(inputs @ index / (index @ index), index)
        gram = (across * np.sum(slopes**2, axis=0, dtype=np.float32)) @ across.T
        gram = gram + 1e-3 * (np.trace(gram) / p + 1e-3) * np.eye(p)
        step = np.linalg.solve(gram, across @ np.sum(slopes * residuals, axis=0, dtype=np.float32))
        step = (step - direction * (step @ inputs @ index) / (index @ index)).astype(np.float32)
        for trial in [direction + length * step for length in _STEP_LENGTHS]:
            left = _broken_line(trial @ inputs, knots, targets)[0]
            if np.vdot(left, left) >= np.vdot(residuals, residuals):
                break
            direction, residuals = trial, left
    return direction, residuals


def _broken_line(index: Floats, knots: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Fit each target by joined lines, and return the residuals and each row's slope."""
    k, widths = len(knots), np.diff(knots)
    piece = np.searchsorted(knots[1:-1], index)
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
