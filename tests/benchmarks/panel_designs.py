"""Panels and clustered samples. In each the effect is 0.5.

Those in `SET_ASIDE` have guided no change to the estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


def persistent(shape, rho, rng):
    """Standard normals that follow an AR(1) along the last axis."""
    values = rng.normal(size=shape)
    for t in range(1, shape[-1]):
        values[..., t] = rho * values[..., t - 1] + np.sqrt(1 - rho**2) * values[..., t]
    return values


def curves(x):
    m = np.sin(1.5 * x[0]) + 0.4 * x[1] ** 2
    return m + 0.5 * x[2], m + np.abs(x[2]) + 0.5 * x[0] * x[3]


def steps(x):
    m = 1.5 * (x[0] > 0.3) * (x[1] < 0.5) + np.maximum(x[2], x[3])
    return m, m + x[4]


def index(x):
    t = (x[0] - x[1] + x[2] + x[3]) / 2
    return np.tanh(2 * t) + 0.3 * t**2, 0.5 * t**2 - np.tanh(2 * t)


def bumps(x):
    m = 2 * np.exp(-((x[0] - 0.5) ** 2) - x[1] ** 2) + np.abs(x[2] - x[3]) / 2
    return m, 1.5 * m


@dataclass(frozen=True)
class Panel:
    """An unbalanced panel with common shocks, persistent noise, and unit effects tied to controls.

    `between` is the share of the controls' variance that lies between units.
    """

    units: int
    periods: int
    means: Callable = curves
    between: float = 0.5
    sd: Callable = lambda x: 1.0
    slope: Callable = lambda x: 0.5
    binary: bool = False

    def draw(self, rng, controls=6):
        shape = self.units, self.periods
        level = rng.normal(size=(controls, self.units, 1))
        x = self.between**0.5 * level + (1 - self.between) ** 0.5 * persistent(
            (controls, *shape), 0.3, rng
        )
        x += 0.3 * rng.normal(size=(controls, 1, self.periods))
        own, shock = rng.normal(size=(self.units, 1)), rng.normal(size=self.periods)
        e, g = self.means(x)
        d = e + level[0] + own + shock + persistent(shape, 0.5, rng)
        d = 1.0 * (d > 0.5) if self.binary else d
        y = self.slope(x) * d + g + level[0] ** 2 + 2 * own - 1.5 * shock
        y += self.sd(x) * persistent(shape, 0.5, rng)
        unit, period = np.indices(shape).reshape(2, -1)
        data = pd.DataFrame(x.reshape(controls, -1).T).add_prefix("x")
        data = data.assign(y=y.ravel(), d=d.ravel(), unit=unit, period=period)
        return data[rng.uniform(size=len(data)) < 0.85 + 0.1 * np.tanh(own[unit, 0])]


PANELS = {
    "200 × 6": Panel(200, 6),
    "50 × 30": Panel(50, 30),
    "steps": Panel(200, 6, steps),
    "index, persistent": Panel(300, 6, index, between=0.85),
    "unequal noise": Panel(200, 6, sd=lambda x: np.exp(0.7 * x[4])),
}
SET_ASIDE = {
    "bumps, 600 × 3": Panel(600, 3, bumps),
    "steps, 40 × 40": Panel(40, 40, steps, between=0.7),
    "two periods": Panel(800, 2, sd=lambda x: 0.3 + x[5] ** 2 / 2),
}


def crossed(rng, size=30):
    """One row in each cell, with a shock by row and one by column to every variable."""
    a, b = np.indices((size, size)).reshape(2, -1)
    shape = 6, size
    z = (rng.normal(size=shape)[:, a] + rng.normal(size=shape)[:, b]) / 2
    *x, v, noise = z + rng.normal(size=z.shape) / np.sqrt(2)
    d = np.sin(x[0]) + 0.5 * x[1] + v
    y = 0.5 * d + np.sin(x[0]) + 0.5 * x[2] ** 2 + noise
    return pd.DataFrame(np.transpose(x)).add_prefix("x").assign(y=y, d=d, a=a, b=b)


def unequal(rng, clusters):
    """A dose by cluster. The sizes are log-normal: the largest is about six times the mean."""
    sizes = np.ceil(12 * np.exp(rng.normal(size=clusters))).astype(int)
    a = np.repeat(np.arange(clusters), sizes)
    local, v, shock = rng.normal(size=(3, clusters))[:, a]
    x1, x2, noise = rng.normal(size=(3, len(a)))
    d = 0.5 * local + v
    y = 0.5 * d + local + np.sin(x1) + shock + noise
    return pd.DataFrame({"y": y, "d": d, "x0": local, "x1": x1, "x2": x2, "a": a})
