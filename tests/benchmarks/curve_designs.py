"""Designs with a known dose-response curve. Each returns a frame, given the rows and a generator.

Those in `SET_ASIDE` have guided no change to the estimator.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr


class Design(NamedTuple):
    draw: Callable
    curve: Callable


def frame(y, d, x):
    return pd.DataFrame(x.T).add_prefix("x").assign(y=y, d=d)


def colangelo_lee(n, rng):
    z = rng.normal(size=(101, n))
    x = (z[:-1] + z[1:]) / np.sqrt(2)
    s = np.arange(1, 101) ** -2.0 @ x
    d = ndtr(3 * s) + 0.75 * rng.normal(size=n) - 0.5
    return frame(
        1.2 * d + d**2 + d * x[0] + 1.2 * s + (0.5 + ndtr(x[0])) * rng.normal(size=n), d, x
    )


def chance(d, s):
    return expit(-1 + s + (3 + s) * d + d**2 + 3 * np.sin(1.5 * np.pi * (2 * d - 1)) / (1 + d**2))


def takatsu_westling(n, rng):
    x = rng.normal(size=(4, n))
    s = x[2] + x[3] - x[0] - x[1]
    level, share = 0.1 + 1.8 * expit(s), rng.uniform(size=n)
    d = 2 * share / (level + np.sqrt(level**2 + 4 * (1 - level) * share))
    return frame(1.0 * (rng.uniform(size=n) < chance(d, s)), d, x)


def mean_chance(d):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return chance(np.asarray(d)[:, None], 2 * nodes) @ weights / weights.sum()


def skewed(n, rng):
    x = rng.normal(size=(5, n))
    d = np.exp(0.3 * x[0] + 0.3 * np.abs(x[1]) + 0.7 * rng.normal(size=n))
    return frame(
        np.log1p(2 * d) * (1 + 0.3 * x[2]) + x[0] + x[1] ** 2 - 1 + rng.normal(size=n), d, x
    )


def broken_line(d):
    """The slope is 1 up to a dose of 1, then 0 up to 2, and then -0.5."""
    return np.minimum(d, 1) - 0.5 * np.maximum(d - 2, 0)


def with_mass(response):
    def draw(n, rng):
        x = rng.normal(size=(5, n))
        amount = 3.5 * expit(0.4 * x[1] + 1.3 * rng.normal(size=n))
        d = amount * (rng.uniform(size=n) < expit(0.8 + 0.8 * x[0]))
        return frame(
            response(d) + np.sin(x[0]) + x[1] + 0.5 * x[2] * x[1] + rng.normal(size=n), d, x
        )

    return draw


MASS_POINTS = (
    *("plain", "rare", "most rows", "poor overlap", "three heaps", "zero outcome"),
    *("binary outcome", "skewed noise", "clusters", "weights"),
)


def with_mass_points(kind, n, rng):
    """Return a model's arguments and options. The curve is 0.4 + 0.04d, unless zero at zero."""
    x, noise, unit = rng.normal(size=(5, n)), rng.normal(size=n), np.arange(n) // 25
    level, slope = {"rare": (2.7, 0.7), "most rows": (-1.3, 0.7), "poor overlap": (0.5, 1.8)}.get(
        kind, (0.8, 0.8)
    )
    shocks = rng.normal(size=(2, n))[:, unit] * (kind == "clusters")
    d = 3.5 * expit(0.4 * x[1] + 1.3 * rng.normal(size=n))
    d *= rng.uniform(size=n) < expit(level + slope * x[0] + shocks[0])
    if kind == "three heaps":
        d = np.where(rng.uniform(size=n) < expit(0.6 * x[1] * x[2] - 1), 1.5, np.minimum(d, 3))
    if kind == "skewed noise":
        noise = np.exp(0.6 * x[0]) * (np.exp(noise) - np.exp(0.5)) / 2
    y = 0.4 + 0.04 * d + np.sin(x[0]) + x[1] + 0.5 * x[1] * x[2] + noise + 0.7 * shocks[1]
    if kind == "binary outcome":
        y = 1.0 * (rng.uniform(size=n) < 0.4 + 0.04 * d + 0.3 * np.tanh(x[0] * x[3]))
    if kind == "zero outcome":
        y *= d > 0
    options = {"clusters": {"cluster": unit}, "weights": {"weights": rng.lognormal(0, 0.7, n)}}
    return (y, d, x.T), options.get(kind, {})


def hidden_index(n, rng):
    x = rng.normal(size=(8, n))
    m = np.tanh(x[:4].sum(axis=0))
    d = 0.7 * m + rng.normal(size=n)
    return frame(np.sin(d) + 2 * m + rng.normal(size=n), d, x)


def bounded(n, rng):
    x = rng.uniform(-1, 1, (5, n))
    d = rng.beta(1.5 + x[0], 2 + x[1] * x[2])
    noise = (0.5 + d) * (rng.exponential(size=n) - 1)
    return frame(2 * np.exp(-20 * (d - 0.4) ** 2) + x[0] * (1 + d) + 2 * x[1] * x[2] + noise, d, x)


def waiting(n, rng):
    x = rng.normal(size=(6, n))
    d = rng.gamma(2, np.exp(0.3 * x[0] - 0.2 * (x[1] > 0)))
    return frame(np.sqrt(d) + x[0] - np.sign(x[1]) + 0.2 * d * x[2] + rng.standard_t(5, n), d, x)


DESIGNS = {
    "Colangelo and Lee": Design(colangelo_lee, lambda d: 1.2 * d + d**2),
    "Takatsu and Westling": Design(takatsu_westling, mean_chance),
    "skewed": Design(skewed, lambda d: np.log1p(2 * d)),
    "mass at zero": Design(with_mass(broken_line), broken_line),
    "index": Design(hidden_index, np.sin),
}
SET_ASIDE = {
    "bounded": Design(bounded, lambda d: 2 * np.exp(-20 * (d - 0.4) ** 2)),
    "waiting": Design(waiting, np.sqrt),
}
