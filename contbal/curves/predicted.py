"""What the learners predict for a curve, before and after the second stage."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats, Ints
from contbal.second_stage.remainder import Remainder


@dataclass(frozen=True, eq=False)
class Predicted:
    """Out-of-fold predictions, averaged over the splits.

    Attributes
    ----------
    knots, response : ndarray of shapes (k,) and (n, k)
        Some doses, and μ at each.
    mean, variance : ndarray of shape (n,)
        Those of the scaled dose, outside its mass points.
    mass_chances : ndarray of shape (n, masses)
    """

    knots: Floats
    response: Floats
    mean: Floats
    variance: Floats
    mass_chances: Floats

    def interpolation(self, doses: Floats) -> tuple[Ints, Floats]:
        """Return the knot below each dose, and the share that the next knot has in μ there."""
        below = np.clip(np.searchsorted(self.knots, doses) - 1, 0, len(self.knots) - 2)
        return below, np.clip((doses - self.knots[below]) / np.diff(self.knots)[below], 0, 1)

    def at_own(self, doses: Floats) -> Floats:
        """Return μ for each row at its own dose."""
        (below, share), rows = self.interpolation(doses), np.arange(len(doses))
        return (1 - share) * self.response[rows, below] + share * self.response[rows, below + 1]


class Stages(NamedTuple):
    """The learners' predictions, those after the second stage's search, and after a finer basis.

    Where a step finds nothing, its predictions are the same object as those before it.
    Unless `staged`, the first are used, and the second stage only checks them.
    """

    first: Predicted
    coarse: Predicted
    final: Predicted
    staged: bool
    remainder: Remainder = Remainder(0.0, 0.0, None)
