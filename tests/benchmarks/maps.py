"""Confounding that jumps at the edges of a map in two controls, laid out as in `shapes`.

Those in `SET_ASIDE` have guided no change to the learner.
"""

import numpy as np

from tests.benchmarks.shapes import fixed


def counties(n, rng):
    x, seats = rng.uniform(size=(6, n)), fixed(900).uniform(size=(12, 2, 1))
    shared, own = fixed(901).normal(size=(2, 12))[
        :, np.linalg.norm(x[:2] - seats, axis=1).argmin(0)
    ]
    return x, shared + x[2], shared + own / 2


def fare_zones(n, rng):
    x = rng.uniform(-1, 1, (6, n))
    zone = np.floor(3.5 * np.hypot(x[0] - 0.2, x[1] + 0.1))
    m = 1.5 * (zone % 2) + 0.5 * (np.arctan2(x[1], x[0]) > 1)
    return x, m + x[2], m - x[3]


def blocks(n, rng):
    x = rng.uniform(size=(6, n))
    m = 0.8 * fixed(902).normal(size=(5, 6))[(5 * x[0]).astype(int), (6 * x[1]).astype(int)]
    return x, m, m + x[2]


def coast(n, rng):
    x = rng.normal(size=(6, n))
    m = 1.8 * (x[1] > np.sin(2.5 * x[0]) + 0.4 * np.cos(6 * x[0])) + 0.5 * np.exp(-(x[0] ** 2))
    return x, m, m + x[2]


def enterprise_zones(n, rng):
    """Seven discs of several sizes."""
    x, constants = rng.uniform(size=(8, n)), fixed(903)
    away = np.linalg.norm(x[:2] - constants.uniform(size=(7, 2, 1)), axis=1)
    m = 1.4 * (away < constants.uniform(0.06, 0.2, (7, 1))).any(axis=0)
    return x, m + x[2] ** 2, m + x[0] - x[3]


def flood_plain(n, rng):
    """The land below one contour of a hilly surface."""
    x, constants = rng.normal(size=(5, n)), fixed(904)
    waves = np.cos(1.5 * constants.normal(size=(9, 2)) @ x[:2] + constants.uniform(0, 6, (9, 1)))
    low = waves.sum(axis=0) < -0.5
    return x, 0.3 * x[2] - 1.2 * low, 1.5 * low + waves[0] / 3


def wedges(n, rng):
    """Nine school districts that meet in the centre of a town."""
    x = rng.normal(size=(7, n))
    m = 0.7 * fixed(905).normal(size=9)[(np.arctan2(x[0], x[1]) * 4.5 / np.pi + 4.5).astype(int)]
    return x, m + x[2] / 2, 1.3 * m + np.abs(x[3])


def benefit_band(n, rng):
    """A benefit for incomes between two limits, which both bend with age."""
    x = rng.normal(size=(9, n))
    x[0], x[1] = np.exp(0.6 * x[0]), rng.uniform(20, 70, n)
    limit = 1.2 - ((x[1] - 48) / 35) ** 2
    m = 1.3 * ((x[0] > 0.7 * limit) & (x[0] < 1.5 * limit + 0.2 * np.sin(x[1] / 4)))
    return x, m + 0.3 * x[2], m + 0.4 * np.log(x[0])


DEVELOPMENT = (counties, fare_zones, blocks, coast)
SET_ASIDE = (enterprise_zones, flood_plain, wedges, benefit_band)
