"""Designs whose outcome is a choice, a count or an amount with many zeros.

Their noise follows from their mean, so it varies with the dose, and each estimand has a target of
its own. Those in `SET_ASIDE` must never guide a change to the estimators.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

# A law takes an index, and returns the mean, the variance, and a way to draw outcomes.


def bernoulli(chance):
    return chance, chance * (1 - chance), lambda rng: rng.binomial(1, chance)


def logit(index):
    return bernoulli(expit(index))


def probit(index):
    return bernoulli(0.03 + 0.94 * norm.cdf(index))


def poisson(index):
    return np.exp(index), np.exp(index), lambda rng: rng.poisson(np.exp(index))


def overdispersed(index):
    mean = np.exp(index)
    return mean, mean + mean**2 / 2, lambda rng: rng.negative_binomial(2, 2 / (2 + mean))


def share_of_five(index):
    p = expit(index)
    return p, p * (1 - p) / 5, lambda rng: rng.binomial(5, p) / 5


def two_part(index):
    """A gamma amount, or else nothing."""
    p, size = expit(index), np.exp(index / 5)
    variance = p * size**2 * (1.5 - p)
    return p * size, variance, lambda rng: rng.binomial(1, p) * rng.gamma(2, size / 2)


def wages(index):
    """A log-normal wage for those who work."""
    p, size = norm.cdf(0.5 + index / 2), np.exp(index / 3)
    mean, square = p * size * np.exp(0.125), p * size**2 * np.exp(0.5)
    return mean, square - mean**2, lambda rng: rng.binomial(1, p) * rng.lognormal(index / 3, 0.5)


def censored(index):
    below, density = norm.cdf(index), norm.pdf(index)
    mean = index * below + density
    variance = (index**2 + 1) * below + index * density - mean**2
    return mean, variance, lambda rng: np.maximum(rng.normal(index), 0)


@dataclass(frozen=True)
class Limited:
    """The outcome has this `law` at an `index` of the dose and six controls."""

    law: Callable
    index: Callable
    binary_dose: bool = False

    def _population(self, n, doses, rng):
        x = [*rng.uniform(-1.7, 1.7, (3, n)), rng.integers(2, size=n), *rng.normal(size=(2, n))]
        e = np.tile(0.5 * x[0] + 0.4 * np.sin(2 * x[1]), (doses, 1))
        d = rng.binomial(1, expit(e)) if self.binary_dose else rng.normal(e)
        return x, d, *self.law(self.index(d, x))

    def draw(self, n, rng):
        x, d, _, _, outcome = self._population(n, 1, rng)
        controls = {f"x{j}": column for j, column in enumerate(x)}
        return pd.DataFrame({"y": outcome(rng)[0], "d": d[0], **controls})

    @cached_property
    def targets(self):
        _, d, mean, variance, _ = self._population(10_000, 200, np.random.default_rng(0))
        found = {}
        for name, of in ("covariate-robust", variance.mean(axis=0) + 0 * d), ("general", variance):
            v = d - np.average(d, axis=0, weights=1 / of)
            found[name] = np.sum(v * mean / of) / np.sum(v**2 / of)
        return found


def need(x):
    return x[0] + 0.6 * np.abs(x[2]) - 0.4 * x[3]


def skill(x):
    return 0.6 * np.tanh(x[1] + x[4]) + 0.3 * x[0] * x[3] - 0.2 * x[2] ** 2


DESIGNS = {
    "logit": Limited(logit, lambda d, x: 0.6 * d + need(x) - 1),
    "logit, binary dose": Limited(logit, lambda d, x: 0.6 * d + need(x) - 1, binary_dose=True),
    "rare event": Limited(logit, lambda d, x: 0.5 * d + 0.7 * need(x) - 3.2),
    "low counts": Limited(poisson, lambda d, x: 0.3 * d + 0.6 * need(x) - 1.3),
    "two parts": Limited(two_part, lambda d, x: 0.4 * d + need(x) + 0.3),
    "censored": Limited(censored, lambda d, x: (0.4 * d + need(x)) / 1.5),
}
SET_ASIDE = {
    "probit": Limited(probit, lambda d, x: (0.3 + 0.15 * x[1]) * d + skill(x)),
    "visits": Limited(overdispersed, lambda d, x: 0.2 * d + skill(x)),
    "share": Limited(share_of_five, lambda d, x: 0.8 * np.tanh(d) + 1.5 * skill(x) - 1),
    "wages": Limited(wages, lambda d, x: 0.5 * d + 1.5 * skill(x), binary_dose=True),
}
