"""Small simulated samples that several test files use."""

import numpy as np
import pandas as pd

ESTIMANDS = ["homoskedastic", "covariate", "covariate-robust", "general", "within", "adaptive"]


def confounded(n=400, seed=0):
    """A constant effect of 1, with a curve, a threshold and noise that depends on a control."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 3))
    jump = (x[:, 0] > 0) & (x[:, 1] < 0.5)
    d = 0.5 * x[:, 0] + jump + rng.normal(size=n)
    noise = np.exp(0.3 * np.tanh(x[:, 2])) * rng.normal(size=n)
    y = d + np.sin(2 * x[:, 1]) + 2 * jump + noise
    return pd.DataFrame({"y": y, "d": d, "x1": x[:, 0], "x2": x[:, 1], "x3": x[:, 2]})


def clustered(n, rng):
    """A constant effect of 1 in 100 unequal clusters, with shocks to both dose and outcome."""
    sizes = rng.gamma(2, size=100)
    cluster = np.r_[np.arange(100), rng.choice(100, n - 100, p=sizes / sizes.sum())]
    local, dose_shock, outcome_shock = rng.normal(size=(3, 100))[:, cluster]
    x1, x2, v, noise = rng.normal(size=(4, n))
    d = 0.5 * local + np.sin(x1) + dose_shock + v
    y = d + local + np.sin(x1) + 0.5 * x2**2 + outcome_shock + noise
    return pd.DataFrame({"y": y, "d": d, "local": local, "x1": x1, "x2": x2, "cluster": cluster})


def informatively_sampled(n, rng):
    """The population's slope is 1 + x1 with mean 1, but rows are kept by x1 and by their noise."""
    x1, x2 = rng.uniform(-1, 1, (2, 8 * n))
    v, noise = rng.normal(size=(2, 8 * n))
    d = x2 + v
    chance = (1.5 + x1) * (1 + 0.5 * np.tanh(v * noise)) / 3.75
    data = pd.DataFrame({"y": (1 + x1) * d + x2**2 + noise, "d": d, "x1": x1, "x2": x2})
    return data.assign(w=1 / chance)[rng.uniform(size=8 * n) < chance].head(n)


def binary(n, rng):
    """A binary treatment with an effect of 1, and noise that depends on the arm and a control."""
    x = rng.normal(size=(n, 6))
    index = x[:, 0] + 0.7 * x[:, 1] - 0.5 * x[:, 2] ** 2
    d = 1.0 * (rng.logistic(size=n) < index)
    noise = (1 + d) * np.exp(0.4 * x[:, 3]) * rng.standard_t(6, size=n)
    y = d + x[:, 0] * (1 + x[:, 1]) + x[:, 2] ** 2 + noise
    return pd.DataFrame(x).add_prefix("x").assign(y=y, d=d)
