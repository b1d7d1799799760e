"""Tell when long tails make the normal approximation poor.

Intervals fail in the samples that happen to lack the rare extreme rows, so the size of the largest
influence says little. The tails that are seen must speak for those that are not.
"""

import numpy as np

from contbal._typing import Floats
from contbal.diagnostics.population import effective_size

# A normal variable's kurtosis is 3, an exponential's 9.
LONG_TAILED = 12.0
# With true nuisances and a log-normal dose, intervals cover .90 at about this many effective rows.
_ENOUGH_EFFECTIVE_ROWS = 300
_TAIL_SHARE, _FEWEST_IN_TAIL, _CLEARLY = 0.02, 10, 2.5


def kurtosis(values: Floats, weights: Floats) -> float:
    """Return the weighted mean of the fourth powers over the squared mean of the squares."""
    squares = values**2 / (np.average(values**2, weights=weights) or 1.0)
    return float(np.average(squares**2, weights=weights))


def extreme_doses_decide(v: Floats, u: Floats, weights: Floats) -> bool:
    """Tell whether a few far doses hold much of the weight, and have a slope of their own."""
    leverage = weights * v**2
    if kurtosis(v, weights) < LONG_TAILED or effective_size(leverage) > _ENOUGH_EFFECTIVE_ROWS:
        return False
    order = np.argsort(-leverage)
    tail, rest = np.split(order, [max(int(_TAIL_SHARE * len(v)), _FEWEST_IN_TAIL)])
    if not leverage[rest].any():
        return False
    slope = (weights * v * u)[rest].sum() / leverage[rest].sum()
    gaps = u[tail] / v[tail] - slope
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) > _CLEARLY * gaps.std())
