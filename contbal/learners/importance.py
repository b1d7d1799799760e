"""Find the controls that the targets bend in, alone or together with others.

A kernel can learn a metric on a few controls, but among dozens it finds nothing to start from. And
a control that acts only through an interaction has no correlation with any target.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtrc, chdtri

from contbal._typing import Floats, Ints
from contbal.learners.inputs import standardized
from contbal.learners.surfaces import Axis

# So many cosines of each axis are tested. About this share of those that pass are useless.
_COSINES, _LEVEL = 3, 0.2


def importance(axes: Sequence[Axis], rows: Ints, targets: Floats) -> tuple[Floats, Floats]:
    """Return the χ² beyond chance of each pair of axes, and of each axis in any role.

    The (p, p) pairs have the curves on their diagonal. An interaction of three or more axes shows
    in neither, but it makes the squares and products of the (m, rows) targets vary with each.
    """
    p, n = len(axes), len(rows)
    cosines = np.zeros((p * _COSINES, n), np.float32)
    for out, axis in zip(np.split(cosines, p), axes, strict=True):
        table = axis.cosines(min(_COSINES + 1, axis.levels))[1:]
        out[: len(table)] = standardized(table.take(axis.bins[rows], axis=1))
    squares, targets = cosines**2, standardized(targets.astype(np.float32))

    # A variance is the larger of the plain and the robust one, so that no rare value looks precise.
    def curves(of: Floats) -> Floats:
        chi_squared = np.sum((cosines @ of.T) ** 2 / np.maximum(squares @ of.T**2, n), axis=1)
        return _beyond_chance(chi_squared, len(of), len(cosines)).reshape(p, -1).sum(axis=1)

    noise = squares * np.sqrt(np.mean(targets**2, axis=0))
    scores = sum(((cosines * target) @ cosines.T) ** 2 for target in targets)
    # An axis with itself is a curve. Strong curves must not lower the bar for the true pairs.
    axis_of = np.arange(p).repeat(_COSINES)
    scores = (axis_of[:, None] != axis_of) * scores / np.maximum(noise @ noise.T, n)
    cells = _beyond_chance(scores, len(targets), len(noise) ** 2 / 2)
    pairs = cells.reshape(p, _COSINES, p, _COSINES).sum(axis=(1, 3))
    np.fill_diagonal(pairs, curves(targets))
    products = np.array([a * b for a, b in combinations_with_replacement(targets, 2)])
    return pairs, pairs.sum(axis=1) + curves(standardized(products))


def _beyond_chance(chi_squared: Floats, degrees: int, tests: float) -> Floats:
    """Return the excess over Benjamini and Hochberg's bar, which falls as more tests pass."""
    chances = np.sort(chdtrc(degrees, chi_squared), axis=None)
    shares = np.arange(1, chances.size + 1) / chances.size
    passed = shares[chances <= _LEVEL * shares].max(initial=1 / tests)
    return np.maximum(chi_squared - chdtri(degrees, _LEVEL * passed), 0)
