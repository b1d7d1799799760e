"""Fits at the true nuisances, which are quick and leave only the diagnostic to be tested."""

import warnings
from functools import cache

import numpy as np

import contbal as cb

ESTIMANDS = ("homoskedastic", "covariate", "covariate-robust", "general", "within")
FORMULA = "y ~ d | x1 + x2 + x3 + x4"


@cache
def _draw(design, n, seed):
    data = cb.simulate.design(design).draw(n, rng=seed)
    truths = {name: cb.simulate.design(design).nuisance(data, name) for name in ESTIMANDS}
    return data, truths


def draw(design, n, seed=0):
    return _draw(design, n, seed)[0].copy()


def truth(design, n, estimand, seed=0):
    return _draw(design, n, seed)[1][estimand].copy()


def quietly(call, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ContbalWarning)
        return call(*args, **options)


@cache
def oracle(design, n, estimand):
    model = cb.wade(FORMULA, draw(design, n))
    return quietly(model.fit, estimand, nuisance=truth(design, n, estimand))


def paper_grid(by_control, by_dose, doses=400, controls=30):
    """The paper's design on a midpoint grid: x1, x2, d, the probability of d given x, and σ²."""
    from scipy import stats

    x, d = ((np.arange(k) + 0.5) / k for k in (controls, doses))
    x1, x2 = (a.ravel()[:, None] for a in np.meshgrid(x, x))
    mass = stats.beta.pdf(d, 2 + x1, 2 + x2)
    variance = 0.25 * stats.truncnorm.var(-3, 3) * (1 + by_control * x1**2 + by_dose * d**2)
    return x1, x2, d, mass / mass.sum(axis=1, keepdims=True), variance


def true_weight(estimand, d, mass, variance):
    """The balancing weight on that grid, scaled so that E[αD] = 1."""

    def given_x(values):
        return (mass * values).sum(axis=1, keepdims=True)

    if estimand == "general":
        omega = 1 / variance
    elif estimand == "within":
        omega = 1 / given_x((d - given_x(d)) ** 2)
    else:
        omega = 1.0 if estimand == "homoskedastic" else 1 / given_x(variance)
    alpha = omega * (d - given_x(omega * d) / given_x(omega))
    return alpha / given_x(alpha * d).mean()
