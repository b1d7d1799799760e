"""Means that cap, squash or threshold a simpler shape.

A design returns the (p, n) controls, the dose's mean, and the outcome's mean net of the effect.
"""

import numpy as np
from scipy.special import expit


def beside_lines(x, shape):
    return x, shape + 0.3 * x[6], shape + 0.3 * (x[6] + x[7])


def logit_of_curves(n, rng):
    x = rng.normal(size=(8, n))
    return beside_lines(x, 3 * expit(2 * (x[0] ** 2 - 1 + np.sin(2 * x[1]) + x[2] * x[3])))


def capped_output(n, rng):
    x = rng.normal(size=(8, n))
    return beside_lines(x, 1.3 * np.minimum(np.exp(0.4 * (x[0] + x[1]) + 0.3 * x[2] * x[3]), 2.5))


def censored_quadratic(n, rng):
    a, b, c, d, e, f, *_ = x = rng.normal(size=(8, n))
    return beside_lines(x, 0.8 * np.maximum(1 + a * b - 0.5 * c**2 + 0.7 * d + 0.5 * e * f, 0))


def eligible_by_score(n, rng):
    x = rng.normal(size=(8, n))
    return beside_lines(x, 1.6 * (x[0] ** 2 + x[1] * x[2] + np.abs(x[3]) > 1.8))


def log_of_a_sum(n, rng):
    x = rng.normal(size=(8, n))
    return beside_lines(x, 1.2 * np.log(0.3 + x[0] ** 2 + x[1] ** 2 + (x[2] * x[3]) ** 2))


def saturating_products(n, rng):
    x = rng.normal(size=(8, n))
    return beside_lines(x, 1.2 * np.tanh(x[0] * x[1] + x[2] * x[3] + x[4] * x[5]))


def exponential_of_waves(n, rng):
    a, b, c, d, *_ = x = rng.normal(size=(8, n))
    return beside_lines(x, 0.6 * np.exp(0.7 * (np.sin(2 * a) + np.cos(2 * b) + np.tanh(c * d))))


def two_links(n, rng):
    x = rng.normal(size=(8, n))
    shape = x[0] * x[1] + 0.5 * x[2] ** 2 + x[3]
    return x, 1.5 * np.tanh(shape) + 0.3 * x[6], 0.8 * np.maximum(shape, 0) + 0.3 * x[7]


DESIGNS = (
    logit_of_curves,
    capped_output,
    censored_quadratic,
    eligible_by_score,
    log_of_a_sum,
    saturating_products,
    exponential_of_waves,
    two_links,
)
