"""A data-generating process with known targets."""

from collections.abc import Callable, Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from contbal._typing import Seed
from contbal.exceptions import OptionError, check_choice
from contbal.formula.memory import check_count, within_memory

# An outcome, a dose and a control, before and after they are put in a frame.
_BYTES_A_ROW = 48


class Design:
    """A way to draw data, and the true value of each estimand.

    Parameters
    ----------
    name : str
        Its name in tables and among stored draws.
    draw : callable
        ``draw(n, rng)`` returns a DataFrame of n rows, given a `numpy.random.Generator`.
    target : float or dict
        The effect, if it is constant; otherwise each estimand's true value.
    formula : str, default "y ~ d | ."
        The model to fit to each draw.
    weights, cluster : str, optional
        Columns of the draw that hold sampling weights and cluster ids.

    Examples
    --------
    >>> import pandas as pd
    >>> import contbal as cb
    >>> def draw(n, rng):
    ...     x = rng.normal(size=n)
    ...     d = x + rng.normal(size=n)
    ...     return pd.DataFrame({"y": 2 * d + x**2 + rng.normal(size=n), "d": d, "x": x})
    >>> mine = cb.simulate.Design("mine", draw, target=2.0)
    >>> mine.draw(100).shape, mine.target("general")
    ((100, 3), 2.0)
    """

    def __init__(
        self,
        name: str,
        draw: Callable[[int, np.random.Generator], pd.DataFrame],
        target: float | Mapping[str, float],
        *,
        formula: str = "y ~ d | .",
        weights: str | None = None,
        cluster: str | None = None,
    ) -> None:
        self.name, self.formula, self.weights, self.cluster = name, formula, weights, cluster
        self._draw, self._target = draw, target

    def __repr__(self) -> str:
        return f"<Design {self.name!r}>"

    def draw(self, n: int, *, rng: Seed = 0) -> pd.DataFrame:
        """Return n rows, drawn with the seed or generator `rng`."""
        if not (isinstance(n, Integral) and n > 0):
            raise OptionError(f"n is {n!r}. Give a positive whole number of rows.")
        check_count("n", n, most=10**10, bytes_each=_BYTES_A_ROW)
        with within_memory(f"a draw of {n:,} rows", "Use a smaller n."):
            return self._draw(n, np.random.default_rng(rng))

    def target(self, estimand: str) -> float:
        """Return the true value of an estimand."""
        if not isinstance(self._target, Mapping):
            return float(self._target)
        return float(self._target[check_choice(estimand, self._target, "target for")])
