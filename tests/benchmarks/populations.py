"""Designs on the reference data's own controls and noise, with an effect that is known.

Boosted trees fit each data set's means and spreads, and those fits become the truth. A draw
resamples the rows, and gives each one the standardised residuals of other rows. So the controls,
the skew and the outliers are real, and nobody chose the shapes.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from tests.benchmarks import real_data

DATA = ("lottery", "sipp401k", "rand", "nhefs", "nmes", "jobcorps")
TREES = {"max_iter": 60, "max_depth": 3, "min_samples_leaf": 30, "early_stopping": False}


def mean_and_spread(x, values):
    """Return the fitted mean and SD, and the residuals with mean zero and variance one."""
    mean = HistGradientBoostingRegressor(**TREES).fit(x, values).predict(x)
    sizes = np.abs(values - mean) + 1e-3 * values.std()
    sd = HistGradientBoostingRegressor(loss="gamma", **TREES).fit(x, sizes).predict(x)
    shocks = (values - mean) / sd
    return mean, sd * shocks.std(), (shocks - shocks.mean()) / shocks.std()


@dataclass(frozen=True)
class Population:
    """Y = λ·D + g + σ·ε on a data set's rows. Without `dose_shocks`, the dose is binary."""

    x: np.ndarray
    e: np.ndarray
    dose_sd: np.ndarray
    dose_shocks: np.ndarray | None
    g: np.ndarray
    sd: np.ndarray
    shocks: np.ndarray
    slope: np.ndarray

    def weights(self, estimand):
        """Return ω, the factor on the dose's residual."""
        if estimand == "homoskedastic":
            return np.ones(len(self.x))
        return (self.dose_sd if estimand == "within" else self.sd) ** -2.0

    def target(self, estimand):
        return np.average(self.slope, weights=self.weights(estimand) * self.dose_sd**2)

    def draw(self, n, rng):
        """Return the rows that were drawn, their doses and their outcomes."""
        rows = rng.integers(len(self.x), size=n)
        if self.dose_shocks is None:
            d = 1.0 * (rng.uniform(size=n) < self.e[rows])
        else:
            d = self.e[rows] + self.dose_sd[rows] * rng.choice(self.dose_shocks, n)
        noise = self.sd[rows] * rng.choice(self.shocks, n)
        return rows, d, self.slope[rows] * d + self.g[rows] + noise

    def with_true_weights(self, estimand, rows, d, y):
        v, u = d - self.e[rows], y - (self.slope * self.e + self.g)[rows]
        alpha = self.weights(estimand)[rows] * v
        return alpha @ u / (alpha @ v)


@cache
def population(name, varying):
    """With a `varying` effect, the slope rises with the noise."""
    sample = getattr(real_data, name)()._sample
    x, d, y = sample.controls, sample.treatment, sample.outcome
    if len(np.unique(d)) == 2:
        e = HistGradientBoostingClassifier(**TREES).fit(x, d).predict_proba(x)[:, 1]
        dose = e, np.sqrt(e * (1 - e)), None
    else:
        dose = mean_and_spread(x, d)
    g, sd, shocks = mean_and_spread(x, y)
    ranks = pd.Series(sd).rank(pct=True).to_numpy()
    slope = varying * (ranks - 0.5) * np.median(sd) / np.sqrt(np.mean(dose[1] ** 2))
    return Population(x, *dose, g - slope * dose[0], sd, shocks, slope)
