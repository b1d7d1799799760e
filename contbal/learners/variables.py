"""The inputs of the second stage's functions, held as bins so that any rows are quick to read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats, Ints
from contbal.learners.surfaces import Axis


class Input(NamedTuple):
    """A variable as each row's bin, and each bin's value and share of the rows."""

    bins: Ints
    values: Floats
    shares: Floats

    @property
    def axis(self) -> Axis:
        """The variable's ranks."""
        return Axis(self.bins, len(self.values))


def look_up(inputs: Sequence[Input], rows: Ints | slice) -> Floats:
    """Return the inputs' values on some rows, as (p, rows)."""
    return np.array([of.values[of.bins[rows]] for of in inputs])
