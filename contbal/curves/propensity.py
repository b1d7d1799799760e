"""The chance of each narrow range of the dose, given a learner's indexes of the controls.

The model is a multinomial logit. Each range has a constant of its own, so skew, bounds and gaps
need no special case. The controls tilt these as they would a normal density, and further as far as
the likelihood asks. This is Chen's (2007) odds ratio model, fitted to grouped doses.
"""

import numpy as np
from scipy import special, stats

from contbal._typing import Floats, Ints

# The numbers of cosines that are tried in the dose's rank, each times as many in its mean's rank.
_COSINES = (0, 2, 4, 6)
# Each coefficient must add this much log-likelihood: between Akaike's price and Schwarz's.
_PRICE = 1.25
_PENALTY = 0.02
_MOST_ROWS, _MOST_STEPS = 20_000, 30


def cell_chances(
    cells: Ints, dose: Floats, mean: Floats, variance: Floats, weights: Floats
) -> Floats:
    """Return every row's chance of each cell, as (n, cells). Rows in the cell -1 are not fitted.

    `mean` and `variance` are those of `dose` given the controls.
    """
    fitted = np.flatnonzero(cells >= 0)
    counts = np.bincount(cells[fitted])
    centre, spread = dose[fitted].mean(), dose[fitted].std()
    level = (np.bincount(cells[fitted], dose[fitted]) / counts - centre) / spread
    mean, precision = (mean - centre) / spread, np.median(variance) / variance
    ranks = (np.cumsum(counts) - counts / 2) / len(fitted)
    orders = np.arange(1, _COSINES[-1] + 1)
    of_dose = np.column_stack(
        [np.eye(len(counts)), level, level**2, np.cos(np.pi * np.outer(ranks, orders))]
    )
    mean_ranks = (stats.rankdata(np.round(mean, 7)) - 0.5) / len(mean)
    of_controls = np.column_stack(
        [
            np.ones(len(mean)),
            mean,
            mean * precision,
            precision,
            np.cos(np.pi * np.outer(mean_ranks, orders)),
        ]
    )
    of_controls[:, 1:] -= of_controls[fitted, 1:].mean(axis=0)
    b = len(counts)
    normal = [(b, 1), (b, 2), (b, 3), (b + 1, 1), (b + 1, 3)]
    if len(fitted) > _MOST_ROWS:
        fitted = np.random.default_rng(0).choice(fitted, _MOST_ROWS, replace=False)
    weights = weights[fitted] * weights[fitted].sum() / np.sum(weights[fitted] ** 2)
    model = _Logit(of_dose, of_controls[fitted], cells[fitted], weights)
    coefficients: Floats = np.zeros((of_dose.shape[1], of_controls.shape[1]))
    coefficients[:b, 0] = np.log(counts / counts.mean())
    best = -np.inf, coefficients
    for count in _COSINES:
        pairs = [*((j, 0) for j in range(b)), *normal]
        pairs += [(b + 2 + j, 4 + k) for j in range(count) for k in range(count)]
        likelihood, coefficients = model.fit(np.array(pairs).T, coefficients)
        if (worth := likelihood - _PRICE * len(pairs)) > best[0]:
            best = worth, coefficients
        elif count > _COSINES[1]:
            break
    return special.softmax(of_controls @ (of_dose @ best[1]).T, axis=1)


class _Logit:
    """Log odds that are sums of a function of the cell times a function of the row."""

    def __init__(self, of_dose: Floats, of_controls: Floats, cells: Ints, weights: Floats) -> None:
        self._of_dose, self._of_controls = of_dose, of_controls
        self._cells, self._weights = cells, weights
        self._observed = (of_dose[cells].T * weights) @ of_controls

    def fit(self, pairs: Ints, start: Floats) -> tuple[float, Floats]:
        """Return the penalised log-likelihood and the coefficients, by Newton's method."""
        (j, k), x, coefficients = pairs, self._of_controls, start.copy()
        products = (x[:, :, None] * x[:, None]).reshape(len(x), -1) * self._weights[:, None]
        likelihood, chances = self._evaluate(coefficients)
        for _ in range(_MOST_STEPS):
            expected = (chances @ self._of_dose)[:, j] * x[:, k]
            gradient = (
                self._observed[j, k] - self._weights @ expected - _PENALTY * coefficients[j, k]
            )
            by_cell = (chances.T @ products).reshape(-1, x.shape[1], x.shape[1])[:, k][:, :, k]
            hessian = np.einsum("bi,bj,bij->ij", self._of_dose[:, j], self._of_dose[:, j], by_cell)
            hessian += _PENALTY * np.eye(len(j)) - (expected.T * self._weights) @ expected
            step = np.zeros_like(coefficients)
            step[j, k] = np.linalg.solve(hessian, gradient)
            if gradient @ step[j, k] < 1e-3:
                break
            while (trial := self._evaluate(coefficients + step))[0] < likelihood - 1e-6:
                step /= 2
            (likelihood, chances), coefficients = trial, coefficients + step
        return likelihood, coefficients

    def _evaluate(self, coefficients: Floats) -> tuple[float, Floats]:
        odds = self._of_controls @ (self._of_dose @ coefficients).T
        odds -= odds.max(axis=1, keepdims=True)
        chances = np.exp(odds)
        totals = chances.sum(axis=1)
        own = odds[np.arange(len(odds)), self._cells] - np.log(totals)
        return self._weights @ own - _PENALTY / 2 * np.sum(coefficients**2), chances / totals[
            :, None
        ]
