"""Find the controls that the targets bend in, alone or together with others.

A kernel can learn a metric on a few controls, but among dozens it finds nothing to start from. And
a control that acts only through an interaction has no correlation with any target.
"""

from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy.special import chdtrc, chdtri

from contbal._typing import Floats, Ints
from contbal.learners.inputs import standardized
from contbal.learners.surfaces import Axis

# So many cosines of each axis are tested. Some useless one passes with about this chance.
_COSINES, _LEVEL = 3, 0.2
# A group of three or four brings many functions with it, so a useless one passes less often.
_GROUP_LEVEL = 0.02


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
        return np.sum((cosines @ of.T) ** 2 / np.maximum(squares @ of.T**2, n), axis=1)

    noise = squares * np.sqrt(np.mean(targets**2, axis=0))
    scores = sum(((cosines * target) @ cosines.T) ** 2 for target in targets)
    cells = _excess(scores / np.maximum(noise @ noise.T, n), len(targets), 2 / len(noise) ** 2)
    pairs = cells.reshape(p, _COSINES, p, _COSINES).sum(axis=(1, 3))
    own = curves(targets)
    own = _excess(own, len(targets), _share_passing(own, len(targets)))
    np.fill_diagonal(pairs, own.reshape(p, -1).sum(axis=1))
    products = np.array([a * b for a, b in combinations_with_replacement(targets, 2)])
    hidden = _excess(curves(standardized(products)), len(products), 1 / len(cosines))
    return pairs, pairs.sum(axis=1) + hidden.reshape(p, -1).sum(axis=1)


def interacting(axes: Sequence[Axis], rows: Ints, targets: Floats) -> list[tuple[int, ...]]:
    """Return the groups of three or four axes whose product the targets follow, strongest first.

    Each such product is that of two halves, so one product of matrices tests them all.
    """
    p, targets = len(axes), targets.astype(np.float32)
    if not (groups := [*combinations(range(p), 3), *combinations(range(p), 4)]):
        return []
    x = standardized(np.array([axis.cosines(2)[1, axis.bins[rows]] for axis in axes]))
    halves = [*combinations(range(p), 1), *combinations(range(p), 2)]
    place = {half: k for k, half in enumerate(halves)}
    first, last = np.array([(place[of[:-2]], place[of[-2:]]) for of in groups]).T
    values = np.array([x[[*half]].prod(axis=0) for half in halves])
    # No row counts as quieter than the mean, so that no rare cell looks precise.
    noise = values**2 * np.sqrt(np.maximum(np.mean(targets**2, axis=0), 1))
    scores = sum(((values * target) @ values.T) ** 2 for target in targets)
    chi_squared = (scores / np.maximum(noise @ noise.T, len(rows)))[first, last]
    passed = np.sum(chi_squared > chdtri(len(targets), _GROUP_LEVEL / len(groups)))
    return [groups[k] for k in np.argsort(-chi_squared, kind="stable")[:passed]]


def _excess(chi_squared: Floats, degrees: int, share: float) -> Floats:
    """Return the χ² beyond the bar that this share of `_LEVEL` sets."""
    return np.maximum(chi_squared - chdtri(degrees, _LEVEL * share), 0)


def _share_passing(chi_squared: Floats, degrees: int) -> float:
    """Return the share of tests that Benjamini and Hochberg's rule passes, or else one test's.

    It lets many weak curves find each other. Among pairs it would let in every idle axis.
    """
    shares = np.arange(1, len(chi_squared) + 1) / len(chi_squared)
    passed = np.sort(chdtrc(degrees, chi_squared)) <= _LEVEL * shares
    return float(shares[passed].max(initial=shares[0]))
