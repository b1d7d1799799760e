"""A switching regression: each regime has a line of its own, and a logit says where it holds.

It is the mixture of experts of Jacobs, Jordan, Nowlan and Hinton (1991). A few regimes follow folds
and jumps along borders in any direction, where a kernel would need thousands of functions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Floats, Ints
from contbal.learners.inputs import ROWS_TO_LEARN, Targets
from contbal.learners.variables import Input, look_up

# The search starts with so many regimes. The penalty empties those that it does not need.
_REGIMES = 24
# For each root of the rows, the descent takes so many steps, and draws so many rows for each.
_STEPS, _BATCH = 100, 4
# A rough fit takes fewer steps, on fewer rows.
_ROUGH_STEPS = 40
# The step of the logits' coefficients, and of the lines'. A jump needs steep logits.
_RATES = (0.25, 0.04)
# A coefficient b costs this times log(1 + |b|/scale) in log likelihood, and so does each input that
# the logits use. A weaker penalty would follow the noise that the targets share, which is a bias.
_PRICE, _SCALES = 3.0, (0.5, 0.1)
# The penalty comes in over this share of the steps, or it would end every regime at birth.
_GRACE = 0.3
# A coefficient under this share of its scale has been penalised away.
_GONE = 0.15


@dataclass(frozen=True, eq=False)
class Switching:
    """A switching regression's derivatives in its coefficients, and its inputs.

    Projecting on them refits those coefficients on every row, and counts their degrees of freedom.

    Attributes
    ----------
    coefficients : ndarray of shape (2, regimes, 1 + p)
        The logits' and the lines'. The constant comes first.
    free : ndarray of shape (3, k)
        The indices of those that are in use.
    """

    inputs: Sequence[Input]
    coefficients: Floats
    free: Ints

    @classmethod
    def fitted_to(
        cls,
        inputs: Sequence[Input],
        targets: Targets,
        worth: float,
        rng: np.random.Generator,
        *,
        rough: bool = False,
    ) -> "Switching":
        """Fit the mix of the targets that the inputs tell best.

        Each row is `worth` so many independent ones.
        """
        some = slice(ROWS_TO_LEARN if rough else None)
        x, values = _with_constant(inputs, targets.rows[some]), targets.values[:, some]
        steps = int((_ROUGH_STEPS if rough else _STEPS) * np.sqrt(x.shape[1]))
        signs = _orientation(x)
        values = _orientation(values) * values
        coefficients = signs.T * _descend(signs * x, values, steps, worth, rng)
        used = np.abs(coefficients) > _GONE * np.reshape(_SCALES, (2, 1, 1))
        used[:, :, 0] = True
        used &= (_shares(coefficients[0] @ x).sum(axis=1) > 3)[:, None]
        kept = used.any(axis=(0, 1))
        kept[0] = True
        return cls(
            [of for of, keep in zip(inputs, kept[1:], strict=True) if keep],
            coefficients[:, :, kept],
            np.array(np.nonzero(used[:, :, kept])),
        )

    @property
    def size(self) -> int:
        """How many distinct functions there are."""
        return self.free.shape[1] + len(self.inputs)

    def values(self, count: int, rows: Ints) -> Floats:
        """Return the first `count` functions on some rows, as (count, rows)."""
        x, (part, regime, j) = _with_constant(self.inputs, rows), self.free
        slopes = _fit_and_slopes(self.coefficients @ x)[1]
        return np.vstack([x[1:], slopes[part, regime] * x[j]])[:count]


def _with_constant(inputs: Sequence[Input], rows: Ints) -> Floats:
    return np.vstack([np.ones(len(rows), np.float32), *look_up(inputs, rows)])


def _orientation(values: Floats) -> Floats:
    """Return the sign of each row's first value but zero. Times that, a negated row is the same."""
    first = values[np.arange(len(values)), (values != 0).argmax(axis=1)]
    return np.copysign(np.float32(1), first[:, None] + 0.0)


def _shares(logits: Floats) -> Floats:
    # Shares far smaller than these would be subnormal numbers, which are slow.
    shares = np.exp(np.maximum(logits - logits.max(axis=0), -30))
    return shares / shares.sum(axis=0)


def _fit_and_slopes(indexes: Floats) -> tuple[Floats, Floats]:
    """Return the fit, and its derivatives in the (2, regimes, n) logits and lines."""
    shares, lines = _shares(indexes[0]), indexes[1]
    fit = np.sum(shares * lines, axis=0)
    return fit, np.stack([shares * (lines - fit), shares])


def _descend(
    x: Floats, targets: Floats, steps: int, worth: float, rng: np.random.Generator
) -> Floats:
    """Raise the penalised normal likelihood by Adam (Kingma and Ba 2015), a few rows at a time."""
    (p, n), batch = x.shape, int(_BATCH * np.sqrt(x.shape[1]))
    table = np.vstack([x, targets]).T.astype(np.float32, order="C")
    rates, scales = (np.array(of, np.float32).reshape(2, 1, 1) for of in (_RATES, _SCALES))
    coefficients = np.zeros((2, _REGIMES, p), np.float32)
    coefficients[0] = rng.normal(size=(_REGIMES, p)) / np.sqrt(p)
    coefficients[1, :, 0] = 0.1 * rng.normal(size=_REGIMES)
    mean, square = np.zeros((2, *coefficients.shape), np.float32)
    prices = np.float32(_PRICE / (worth * n)) * (np.arange(p) > 0)
    mix, trend = np.eye(len(targets), dtype=np.float32)[0], np.zeros(p, np.float32)
    inverse, variance = np.linalg.inv(x @ x.T / n + 0.01 * np.eye(p)).astype(np.float32), 1.0
    for step in range(1, steps + 1):
        stop_if_abandoned()
        drawn = table[rng.integers(n, size=batch)]
        inputs, values = drawn[:, :p], drawn[:, p:]
        fit, slopes = _fit_and_slopes(coefficients @ inputs.T)
        # The targets have no linear trend, so the fit's own is taken out.
        fit -= inputs @ trend
        trend += inverse @ (fit @ inputs) * (0.3 / batch)
        errors = fit - values @ mix / (np.linalg.norm(mix) + 1e-12)
        mix += 0.05 * (fit @ values / batch - mix)
        variance += 0.05 * (float(errors @ errors) / batch + 1e-3 - variance)
        gradient = slopes @ (inputs * (errors / (batch * variance))[:, None])

        pull = np.sign(coefficients) / (np.abs(coefficients) + scales)
        lengths = np.sqrt(np.sum(coefficients[0] ** 2, axis=0)) + 1e-3
        pull[0] += coefficients[0] / (lengths * (lengths + scales[0]))
        gradient += min(step / steps / _GRACE, 1) * prices * pull

        mean += 0.1 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        pace = min(2.01 - 2 * step / steps, 1) * (1 - 0.99**step) ** 0.5 / (1 - 0.9**step)
        coefficients -= pace * rates * mean / (np.sqrt(square) + 1e-6)
    return coefficients
