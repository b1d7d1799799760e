"""Shapes of confounding beyond the six in `cb.simulate`. In each, D = e + Z and Y = .5·D + g + Z.

A shape is a function of (n, rng) that returns the controls as (p, n), then e, then g. Those in
`SET_ASIDE` have guided no change to the learner. One that does must move to `DEVELOPMENT`.
"""

import numpy as np
from scipy.special import expit


def fixed(seed):
    """A generator for the constants of a design, which are the same in every draw."""
    return np.random.default_rng(seed)


def radial(n, rng):
    x = rng.normal(size=(7, n))
    m = np.cos(1.5 * np.linalg.norm(x[:4], axis=0))
    return x, 1.5 * m + 0.5 * x[4], 1.5 * m - 0.5 * x[5]


def checker(n, rng):
    x = rng.uniform(-1, 1, (6, n))
    m = np.tanh(3 * np.sin(np.pi * x[0]) * np.sin(1.5 * np.pi * x[1]))
    return x, 0.7 * m + x[2], m + x[2] ** 2


def friedman(n, rng):
    x = rng.uniform(size=(10, n))
    m = 10 * np.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]
    return x, 0.3 * m, 0.4 * m


def network(n, rng):
    x, constants = rng.normal(size=(10, n)), fixed(1)
    hidden = np.maximum(
        constants.normal(size=(4, 10)) @ x / 3 + constants.normal(size=(4, 1)) / 3, 0
    )
    return x, np.array([1, -1, 1, 0.5]) @ hidden, np.array([1.5, -1, 0.5, 1]) @ hidden


def cells(n, rng):
    a, b, x = rng.integers(6, size=n), rng.integers(5, size=n), rng.normal(size=(3, n))
    m = 0.6 * fixed(2).normal(size=(6, 5))[a, b] + 0.5 * fixed(3).normal(size=6)[a] * x[0]
    return np.vstack([np.eye(6)[1:, a], np.eye(5)[1:, b], x]), m + x[1], m + np.abs(x[2])


def factors(n, rng):
    loadings = fixed(4).normal(size=(30, 2))
    x = loadings @ rng.normal(size=(2, n)) + 0.7 * rng.normal(size=(30, n))
    f = np.linalg.pinv(loadings) @ x
    m = np.sin(1.5 * f[0]) + 0.5 * f[0] * np.tanh(f[1])
    return x, m, m + 0.5 * f[1]


def seasons(n, rng):
    x = rng.uniform(size=(5, n))
    m = np.sin(16 * np.pi * x[0]) * (0.5 + 0.5 * x[1])
    return x, m + x[0], m - x[2]


def triple(n, rng):
    x = rng.normal(size=(8, n))
    m = np.tanh(x[0]) * np.tanh(x[1]) * x[2]
    return x, 1.2 * m + 0.5 * x[3], 1.2 * m + x[0]


def rough(n, rng):
    x = rng.normal(size=(20, n))
    a, b, c, d, e = x[:5]
    return x, np.sin(a * b) + np.maximum(c, d), np.cos(a + b + c) + np.abs(d - e)


def ratios(n, rng):
    x = np.exp(0.6 * rng.normal(size=(6, n)))
    m = np.minimum(x[0] / (x[1] + x[2]), 2) + np.sqrt(x[3] * x[4])
    return x, 1.5 * m, 2 * m - x[5]


def two_indexes(n, rng):
    x = rng.normal(size=(15, n))
    s, t = x[:5].sum(axis=0) / 2.2, (x[3:9] * [[1], [-1], [1], [-1], [1], [-1]]).sum(axis=0) / 2.4
    return x, np.sin(s) * (1 + 0.5 * t), np.sin(s) * t + 0.5 * s


def nearest_town(n, rng):
    x, towns = rng.uniform(size=(5, n)), fixed(5).uniform(size=(7, 2, 1))
    m = np.exp(-6 * np.linalg.norm(x[:2] - towns, axis=1).min(axis=0))
    return x, 3 * m + x[2], -3 * m + x[3]


def checklist(n, rng):
    x = 1.0 * (rng.uniform(size=(14, n)) < expit(0.8 * rng.normal(size=n)))
    m = 1.0 * (x[:9].sum(axis=0) >= 6)
    return x, 1.2 * m + 0.5 * x[10], 1.5 * m + x[11]


def tax_schedule(n, rng):
    wages, size = np.exp(0.5 * rng.normal(size=(2, n))), rng.integers(1, 6, n)
    x = np.vstack([wages, size, rng.normal(size=(3, n))])
    m = np.interp(wages.sum(axis=0) / np.sqrt(size), [0, 0.8, 1.2, 2.2], [0, 1.5, 1.5, 0])
    return x, m + 0.3 * x[3], 1.5 * m + x[4]


def decision_tree(n, rng):
    x = rng.normal(size=(9, n))
    left = np.where(x[1] > 0.4, np.where(x[2] > -0.3, 1.2, -0.4), 0.6 * x[3])
    right = np.where(x[4] > -0.5, np.where(x[5] + x[6] > 0, -1.0, 0.3), 0.8)
    m = np.where(x[0] > 0, left, right)
    return x, m, 1.2 * m + 0.5 * x[7]


def eligibility(n, rng):
    income, age, size = (
        np.exp(0.5 * rng.normal(size=n)),
        rng.uniform(20, 70, n),
        rng.integers(1, 6, n),
    )
    x = np.vstack([income, age, size, rng.uniform(size=n) < 0.5, rng.normal(size=(4, n))])
    m = (income < 0.5 + 0.25 * size) * np.where(age > 50, 0.5, 1.5) + x[3] * (age > 62)
    return x, m + 0.3 * x[4], 1.2 * m + income


def switching(n, rng):
    x = rng.normal(size=(10, n))
    m = np.where(x[0] + 0.5 * x[1] > 0, np.sin(1.5 * x[2]), 0.7 * x[3])
    return x, m + 0.3 * x[4], m - 0.5 * x[5]


def ranking(n, rng):
    x = rng.normal(size=(8, n))
    m = np.median(x[:5], axis=0) + 0.7 * (x[:3].argmax(axis=0) == 0)
    return x, 1.5 * m, 1.5 * m + 0.5 * x[6]


def spiral(n, rng):
    x = rng.normal(size=(6, n))
    m = np.sin(np.arctan2(x[0], x[1]) + 2 * np.hypot(x[0], x[1]))
    return x, m + 0.5 * x[2], m + np.abs(x[3])


def thresholds_crossed(n, rng):
    x = rng.normal(size=(7, n))
    m = np.minimum(np.maximum(x[0], x[1]), np.maximum(x[2], -x[3]))
    return x, 1.2 * m + 0.3 * x[4], m - 0.5 * x[5]


def ripples(n, rng):
    x = rng.uniform(size=(6, n))
    m = np.cos(25 * np.sqrt(x[0])) * np.exp(-x[1]) + (x[2] > 0.5) * x[3]
    return x, m + x[4], 1.5 * m


def production(n, rng):
    x = np.exp(0.5 * rng.normal(size=(8, n)))
    m = np.log((x[:4] ** -2.0).mean(axis=0)) * np.sqrt(x[4])
    return x, m, x[5] - m


def commute(n, rng):
    """The distance between a home and a workplace."""
    x = rng.uniform(size=(7, n))
    m = np.exp(-3 * np.hypot(x[0] - x[2], x[1] - x[3]))
    return x, 3 * m + x[4], 4 * m - x[5]


def cohorts(n, rng):
    """A rule that goes by the year of birth, which is the year less the age."""
    age, year = rng.integers(20, 65, n), rng.integers(20, size=n)
    x = np.vstack([age, year, rng.normal(size=(4, n))])
    m = (year - age > -30) + 0.6 * np.sin((year - age) / 3)
    return x, m + age / 40, m - (age / 30) ** 2 + 0.5 * x[2]


def choice(n, rng):
    """The value of the best of three options, each a mix of the controls."""
    x = rng.normal(size=(9, n))
    m = np.logaddexp.reduce(fixed(6).normal(size=(3, 9)) @ x, axis=0) / 2
    return x, m, -1.2 * m + 0.3 * x[0]


def debt(n, rng):
    x = np.exp(0.7 * rng.normal(size=(7, n)))
    m = expit(4 * ((x[0] + 0.5 * x[1]) / x[2] - 1.5))
    return x, 2 * m + 0.2 * x[3], 2 * m * np.sqrt(x[4])


def cutoff(n, rng):
    """A score that adds up five controls, and a pass mark."""
    x = rng.normal(size=(10, n))
    m = 1.0 * (np.array([0.6, 0.5, -0.4, 0.4, 0.3]) @ x[:5] > 0.3)
    return x, 1.3 * m + 0.3 * x[5], 1.5 * m + 0.5 * x[0]


def kinked(n, rng):
    x = rng.normal(size=(12, n))
    t = fixed(7).normal(size=7) @ x[:7]
    return x, np.abs(t), np.abs(t) + np.sin(3 * t)


def shell(n, rng):
    x = rng.normal(size=(8, n))
    m = expit(3 * (3.4 - np.sum(x[:4] ** 2, axis=0)))
    return x, 1.5 * m + 0.3 * x[4], 1.5 * m - x[5]


def volatility(n, rng):
    x = rng.normal(size=(8, n))
    m = np.log(x[:4].std(axis=0) + 0.2)
    return x, 1.5 * m + 0.3 * x[0], 2 * m + x[6]


def hinges(n, rng):
    x = rng.normal(size=(10, n))
    m = np.maximum(np.diff(x[:6], axis=0), 0).sum(axis=0)
    return x, 0.6 * m, 0.7 * m + x[7]


def quadrants(n, rng):
    x = rng.uniform(-1, 1, (8, n))
    m = 0.5 * np.sign(x[0]) * np.sign(x[1]) + np.sign(x[2] - 0.3) * x[3]
    return x, m, m + x[4]


def many_curves(n, rng):
    x = rng.normal(size=(20, n))
    m = np.sin(2 * x + fixed(8).uniform(0, 6, (20, 1))).sum(axis=0) / 3.5
    return x, m, m + 0.5 * x[0]


def curves_and_products(n, rng):
    x, m, g = many_curves(n, rng)
    products = np.sum(np.tanh(x[:6]) * x[6:12], axis=0) / 4
    return x, m + products, g + products


def curves_and_a_map(n, rng):
    x, m, g = many_curves(n, rng)
    hill = np.sin(x[0] * x[1]) + np.abs(x[2] - x[3]) / 2
    return x, m + hill, g + hill


def many_products(n, rng):
    x = rng.normal(size=(15, n))
    m = np.sum(np.tanh(x[1:]) * x[:-1], axis=0) / 3
    return x, m, m + 0.5 * x[0]


def household(n, rng):
    """Two earners' wages and hours, of which the lower earner's share matters."""
    x = np.vstack([np.exp(0.4 * rng.normal(size=(4, n))), rng.normal(size=(20, n))])
    first, second = x[0] * x[1], x[2] * x[3]
    m = np.minimum(first, second) / (first + second)
    return x, 6 * m + 0.3 * x[4], 7 * m - 0.4 * x[5]


def climate(n, rng):
    """Degree days above a threshold in each of six months, beside other weather."""
    x = rng.normal(size=(30, n)) + 0.6 * rng.normal(size=n)
    m = np.maximum(x[:6] - 0.7, 0).sum(axis=0)
    return x, 0.6 * m + 0.2 * x[7], -0.8 * m + 0.3 * x[8] ** 2


def coastline(n, rng):
    x = rng.uniform(size=(12, n))
    m = np.exp(-8 * np.abs(x[1] - 0.5 - 0.25 * np.sin(7 * x[0])))
    return x, 2 * m + x[2], 2.5 * m + x[3] * x[4]


def mismatch(n, rng):
    """The distance between three skills and three requirements."""
    x = rng.normal(size=(25, n))
    m = np.linalg.norm(x[:3] - x[3:6], axis=0)
    return x, 0.8 * m + 0.2 * x[6], 0.3 * x[0] - m


def history(n, rng, years, persistence):
    """A variable in each of some years, with variance one."""
    apart = np.abs(np.arange(years) - np.arange(years)[:, None])
    return np.linalg.cholesky(persistence**apart) @ rng.normal(size=(years, n))


def dip(n, rng):
    """A fall in the last year's earnings."""
    x = np.vstack([history(n, rng, 6, 0.95), rng.normal(size=(4, n))])
    m = np.tanh(5 * np.maximum(x[4] - x[5], 0))
    return x, 2 * m + 0.3 * x[6], 2 * m + 0.5 * x[5]


def growth(n, rng):
    x = np.vstack([np.exp(history(n, rng, 5, 0.93)), rng.normal(size=(8, n))])
    m = np.cos(2.5 * np.log(x[4] / x[2]))
    return x, m + 0.3 * x[5], m + 0.2 * x[4]


def instability(n, rng):
    x = np.vstack([history(n, rng, 5, 0.97), rng.normal(size=(10, n))])
    m = np.log(x[:5].std(axis=0) + 0.05)
    return x, 2 * m + 0.3 * x[0], 2 * m - 0.5 * x[7]


def schooling(n, rng):
    """Degrees pay, and years of school are age less experience."""
    age, school = rng.uniform(25, 65, n), rng.normal(13, 2.5, n)
    x = np.vstack([age, age - school - 6, rng.normal(size=(6, n))])
    m = (school > 12) + 1.0 * (school > 16)
    return x, m + age / 40, m - (x[1] / 25) ** 2 + 0.5 * x[2]


def relative_prices(n, rng):
    x = np.vstack(
        [np.exp(rng.normal(size=n) + 0.25 * rng.normal(size=(4, n))), rng.normal(size=(12, n))]
    )
    m = x[0] ** -4 / np.sum(x[:4] ** -4, axis=0)
    return x, 3 * m + 0.3 * x[4], 4 * m + 0.5 * np.log(x[1])


def report_card(n, rng):
    """How much better a pupil is at the best of two subjects than at a third."""
    x = 2.5 * rng.normal(size=n) + rng.normal(size=(12, n))
    m = np.abs(np.maximum(x[0], x[1]) - x[2])
    return x, 0.8 * m + 0.1 * x[3], m + 0.2 * x[4]


def drawdown(n, rng):
    x = np.vstack([history(n, rng, 8, 0.96), rng.normal(size=(3, n))])
    m = np.sqrt(x[3:8].max(axis=0) - x[7] + 0.05)
    return x, 3 * m + 0.3 * x[8], 0.4 * x[0] - 3 * m


def leverage(n, rng):
    assets = np.exp(1.2 * rng.normal(size=n))
    shares = expit(rng.normal(size=(3, n)) - [[0], [1.5], [1]])
    x = np.vstack([assets, shares * assets, rng.normal(size=(5, n))])
    m = np.sin(6 * shares[0]) * (1 - shares[1])
    return x, m + 0.3 * np.log(assets), 1.2 * m + 0.5 * x[4]


def spouses(n, rng):
    x = np.repeat(rng.normal(size=(4, n)), 2, axis=0) + 0.35 * rng.normal(size=(8, n))
    m = np.tanh(3 * (x[0] - x[1])) * np.tanh(2 * (x[2] - x[3]) + 0.5)
    return x, 1.2 * m + 0.3 * x[4], 1.2 * m + 0.5 * x[0]


def forecast_error(n, rng):
    x = np.vstack([history(n, rng, 4, 0.9), history(n, rng, 4, 0.9), rng.normal(size=(6, n))])
    m = np.exp(-4 * (x[3] - 0.6 * x[2] - 0.4 * x[1]) ** 2)
    return x, 2 * m + 0.3 * x[7], 2 * m + 0.3 * x[3]


def wages(n, rng):
    """A dozen concave returns, and a premium for being high in two."""
    x = rng.gamma(3, size=(16, n))
    knees = fixed(11).uniform(1, 4, (12, 1))
    m = np.minimum(x[:12], knees).sum(axis=0) / 2.5 + (x[0] > 3) * (x[12] > 2)
    return x, m + 0.1 * x[13], 0.2 * x[1] - m


def hedonic(n, rng):
    """Each of many traits has an ideal level, and so does the place."""
    x = rng.uniform(-2, 2, (18, n))
    ideals = fixed(12).uniform(-1, 1, (14, 1))
    m = np.exp(-2 * (x[:14] - ideals) ** 2).sum(axis=0) / 1.5 + np.exp(-np.hypot(*x[14:16]))
    return x, m + 0.3 * x[16], m + 0.3 * x[0]


def scores(x, count, seed):
    """Some uncorrelated indexes with variance one, each of which weighs every control."""
    z = (x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True)
    mixed = fixed(seed).normal(size=(count, len(x))) @ z
    return np.linalg.solve(np.linalg.cholesky(np.atleast_2d(np.cov(mixed))), mixed)


def wide_wave(n, rng):
    x = rng.normal(size=(30, n))
    m = np.cos(1.5 * scores(x, 1, 13)[0])
    return x, m + 0.3 * x[0], 1.2 * m - 0.3 * x[1]


def wide_kink(n, rng):
    x = history(n, rng, 20, 0.5)
    m = np.abs(scores(x, 1, 14)[0])
    return x, m + 0.3 * x[0], 0.4 * x[5] - 1.3 * m


def wide_product(n, rng):
    x = rng.uniform(size=(20, n))
    s, t = scores(x, 2, 15)
    return x, 0.8 * np.tanh(s) * t + x[0], np.tanh(s) * t + x[1]


def wide_step(n, rng):
    x = rng.normal(size=(50, n)) + 0.5 * rng.normal(size=n)
    (t,) = scores(x, 1, 16)
    return x, np.tanh(2 * t), 1.3 * np.tanh(2 * t) + 0.3 * t**2


def wide_dummies(n, rng):
    x = 1.0 * (rng.uniform(size=(30, n)) < fixed(17).uniform(0.1, 0.5, (30, 1)))
    m = np.exp(-(scores(x, 1, 17)[0] ** 2))
    return x, 2 * m + 0.5 * x[0], 2 * m + x[1]


def wide_ball(n, rng):
    x = history(n, rng, 15, 0.4)
    m = np.linalg.norm(scores(x, 3, 18), axis=0)
    return x, m + 0.2 * x[0], m - 0.3 * x[4]


def three_ridges(n, rng):
    x = rng.normal(size=(16, n))
    r, s, t = scores(x, 3, 19)
    m = 0.7 * np.abs(r) + 0.6 * np.sin(2 * s) + np.exp(-2 * t**2)
    return x, m, m + 0.4 * x[0]


def quadratic(n, rng):
    x = rng.normal(size=(15, n))
    m = np.sum(x * (np.triu(fixed(27).normal(size=(15, 15)), 1) @ x), axis=0) / 13
    return x, m + 0.3 * x[0], 1.2 * m + 0.3 * x[1]


def two_triples(n, rng):
    x = rng.normal(size=(10, n))
    m = 0.6 * np.clip(x[:3].prod(axis=0) + x[3:6].prod(axis=0), -4, 4)
    return x, m + 0.3 * x[6], 1.2 * m + 0.3 * x[7]


def landscape(n, rng):
    """A draw of a smooth Gaussian process in ten controls."""
    x, constants = rng.normal(size=(12, n)), fixed(28)
    waves = np.cos(
        constants.normal(size=(200, 10)) @ x[:10] / 3 + constants.uniform(0, 7, (200, 1))
    )
    m = constants.normal(size=200) @ waves / 10
    return x, m + 0.3 * x[10], 1.2 * m + 0.3 * x[11]


def best_of_ten(n, rng):
    x = rng.normal(size=(12, n))
    m = 1.3 * x[:10].max(axis=0)
    return x, m + 0.3 * x[10], 1.2 * m + 0.3 * x[11]


def ideal_point(n, rng):
    """Two positions, each told by many answers, and the distance from one point."""
    x = rng.integers(1, 6, (18, n)) + np.rint(0.7 * rng.normal(size=n))
    s, t = scores(x, 2, 20)
    m = np.exp(-((s - 0.3) ** 2) - t**2 / 2)
    return x, 2 * m + 0.1 * x[0], 2.5 * m + 0.1 * x[3]


def middle_band(n, rng):
    """A programme for those in the middle of a score."""
    x = np.vstack([rng.gamma(4, size=(6, n)), rng.uniform(size=(8, n)) < 0.4])
    m = 1.0 * (np.abs(scores(x, 1, 21)[0]) < 0.7)
    return x, m + 0.1 * x[0], 1.3 * m + 0.5 * x[7]


def portfolio(n, rng):
    """The payoff of options on two portfolios of assets that share three factors."""
    x = fixed(22).normal(size=(24, 3)) @ rng.normal(size=(3, n)) + rng.normal(size=(24, n))
    s, t = scores(x, 2, 23)
    m = np.maximum(np.abs(s) - 0.3, 0) + np.maximum(t, 0)
    return x, m, 0.2 * x[0] - m


def matching(n, rng):
    """The surplus of a match, which is bilinear in each side's traits."""
    x = rng.normal(size=(16, n))
    affinity = fixed(24).normal(size=(8, 2)) @ fixed(25).normal(size=(2, 8))
    m = np.tanh(np.sum(x[:8] * (affinity @ x[8:]), axis=0) / np.linalg.norm(affinity))
    return x, 1.2 * m + 0.3 * x[0], 1.2 * m + 0.3 * x[8]


def yield_curve(n, rng):
    """The curvature of ten rates that move together, and whether they slope down."""
    x, term = history(n, rng, 10, 0.9), np.linspace(-1, 1, 10)
    slope, bend = term @ x / 3, (term**2 - np.mean(term**2)) @ x
    m = np.cos(2 * bend) + 0.8 * (slope < -0.4)
    return x, m + 0.3 * x[0], m - 0.3 * x[9]


def diet(n, rng):
    """A nutrient that comes from forty foods, and does harm when scarce or plentiful."""
    x = np.exp(0.4 * rng.normal(size=(40, n)))
    m = np.log1p(2 * scores(x, 1, 26)[0] ** 2)
    return x, 0.8 * m + 0.3 * x[0], 0.3 * x[1] - m


def gravity(n, rng):
    """Trade between two places, by their sizes and the distance between them."""
    x = np.vstack([rng.uniform(size=(4, n)), np.exp(0.5 * rng.normal(size=(5, n)))])
    m = np.sqrt(x[4] * x[5]) / (0.3 + np.hypot(x[0] - x[2], x[1] - x[3]))
    return x, 1.5 * m + 0.3 * x[6], 2 * m - 0.3 * x[7]


def weakest_link(n, rng):
    x = rng.beta(4, 2, (9, n))
    m = 9 * x[:6].min(axis=0)
    return x, m + x[6], 2 * x[7] - m


def pension(n, rng):
    """The mean of the best three of seven years' earnings, up to a cap."""
    x = np.vstack([np.exp(0.5 * history(n, rng, 7, 0.5)), rng.normal(size=(4, n))])
    m = np.minimum(np.sort(x[:7], axis=0)[-3:].mean(axis=0), 2.2)
    return x, 3 * m + 0.3 * x[7], 3.5 * m + 0.5 * x[6]


def concentration(n, rng):
    """Herfindahl's index of six firms' sales."""
    x = np.exp(0.8 * rng.normal(size=(9, n)))
    m = np.log(np.sum(x[:6] ** 2, axis=0) / x[:6].sum(axis=0) ** 2)
    return x, 3 * m + 0.2 * x[6], 0.2 * x[7] - 4 * m


def segments(n, rng):
    """Each customer belongs to the nearest of eight types, told by four traits."""
    x, constants = rng.normal(size=(8, n)), fixed(29)
    kind = np.linalg.norm(x[:4] - constants.normal(size=(8, 4, 1)), axis=1).argmin(axis=0)
    m = 0.7 * constants.normal(size=8)[kind]
    return x, m + 0.4 * x[4], m + 0.4 * x[0]


def life_cycle(n, rng):
    """A hump in age, whose peak and height differ by schooling, sex and region."""
    age, school = rng.uniform(20, 65, n), rng.integers(8, 19, n)
    x = np.vstack([age, school, rng.uniform(size=(3, n)) < 0.5, rng.normal(size=(3, n))])
    peak = 25 + 1.5 * school - 6 * x[2] + 4 * x[3] * x[4]
    m = (school / 5 + x[3]) * np.exp(-(((age - peak) / 12) ** 2))
    return x, m + 0.3 * x[5], 1.3 * m + 0.3 * x[6]


def auction(n, rng):
    """The second highest of six bids, if it beats a reserve price."""
    x = rng.normal(size=(9, n))
    m = np.maximum(np.sort(x[:6], axis=0)[-2], 0.5 * x[6])
    return x, 1.6 * m + 0.3 * x[7], 2 * m - 0.3 * x[8]


def districts(n, rng):
    """Each of twenty districts on a map has a policy of its own."""
    x, constants = rng.uniform(size=(6, n)), fixed(30)
    district = np.linalg.norm(x[:2] - constants.uniform(size=(20, 2, 1)), axis=1).argmin(axis=0)
    m = 0.6 * constants.normal(size=20)[district]
    return x, m + x[2], 1.2 * m + x[3]


def means_test(n, rng):
    """A benefit for those who pass three tests, which falls with their income."""
    x = rng.normal(size=(10, n))
    income, assets, need = fixed(31).normal(size=(3, 6)) @ x[:6] / 2.4
    m = (income < 0.8) * (assets < 0.8) * (need > -0.8) * (1 - 0.4 * income)
    return x, m + 0.3 * x[6], 1.3 * m + 0.3 * x[0]


def cheapest_route(n, rng):
    """The shortest of five routes, which share eight roads."""
    x = rng.gamma(5, size=(11, n))
    routes = ([0, 1, 2], [0, 3, 4], [5, 1, 4], [5, 6, 7], [3, 6, 2])
    m = np.min([x[route].sum(axis=0) for route in routes], axis=0) / 2
    return x, m + 0.1 * x[8], 0.1 * x[9] - 1.2 * m


def deep_network(n, rng):
    x, constants = rng.normal(size=(10, n)), fixed(32)
    hidden = np.tanh(constants.normal(size=(8, 7)) @ x[:7] / 2)
    m = constants.normal(size=8) @ np.maximum(constants.normal(size=(8, 8)) @ hidden, 0)
    m /= m.std()
    return x, m + 0.3 * x[7], m + 0.3 * x[8]


def spread(n, rng):
    """The gap between the highest and the lowest of five prices."""
    x = rng.uniform(size=(8, n))
    m = 4 * np.ptp(x[:5], axis=0)
    return x, m + x[5], 1.2 * m - x[6]


def overtime(n, rng):
    """Pay for the hours over eight on each of five days, or over forty in the week."""
    x = np.vstack([8 + 1.5 * rng.normal(size=(5, n)), rng.normal(size=(4, n))])
    m = np.maximum(np.maximum(x[:5] - 9, 0).sum(axis=0), x[:5].sum(axis=0) - 41)
    return x, 0.7 * m + 0.3 * x[5], 0.8 * m + 0.3 * x[6]


def sectors(n, rng):
    """Workers take the sector that suits them best, and its pay follows other traits."""
    x, constants = rng.normal(size=(9, n)), fixed(33)
    fit, pay = constants.normal(size=(2, 4, 5)) @ x[:5] / 2.2
    m = 0.7 * np.take_along_axis(pay, fit.argmax(axis=0)[None], axis=0)[0]
    return x, m + 0.3 * x[5], m + 0.3 * x[6]


def unshared(n, rng):
    """Both means are hard to fit, but in different controls, so their errors leave no bias."""
    x = rng.normal(size=(6, n))
    return x, np.sin(2 * x[0] * x[1]), np.abs(x[2] - x[3])


def randomized(n, rng):
    x = rng.normal(size=(10, n))
    return x, 0 * x[0], x[0] + np.sin(x[1])


def straight(n, rng):
    x = rng.normal(size=(5, n))
    return x, 0.3 * x[0] + 0.2 * x[1], 0.5 * x[2] - 0.3 * x[0]


def straight_and_wide(n, rng):
    x = rng.normal(size=(40, n))
    return x, 0.1 * x[:10].sum(axis=0), 0.1 * x[8:20].sum(axis=0)


UNCONFOUNDED = (unshared, randomized, straight, straight_and_wide)
DEVELOPMENT = (
    radial,
    checker,
    friedman,
    network,
    cells,
    factors,
    seasons,
    triple,
    rough,
    decision_tree,
    switching,
    ranking,
    spiral,
    ripples,
    districts,
    cutoff,
    kinked,
    shell,
    volatility,
    hinges,
    quadrants,
    many_curves,
    many_products,
    curves_and_products,
    curves_and_a_map,
    dip,
    growth,
    instability,
    schooling,
    relative_prices,
    report_card,
    wide_wave,
    wide_kink,
    wide_product,
    wide_step,
    wide_dummies,
    wide_ball,
    three_ridges,
    quadratic,
    two_triples,
    landscape,
    best_of_ten,
    weakest_link,
    segments,
)
SET_ASIDE = (
    ratios,
    two_indexes,
    nearest_town,
    checklist,
    tax_schedule,
    eligibility,
    thresholds_crossed,
    production,
    commute,
    cohorts,
    choice,
    debt,
    household,
    climate,
    coastline,
    mismatch,
    drawdown,
    leverage,
    spouses,
    forecast_error,
    wages,
    hedonic,
    ideal_point,
    middle_band,
    portfolio,
    matching,
    yield_curve,
    diet,
    gravity,
    pension,
    concentration,
    life_cycle,
    auction,
    means_test,
    cheapest_route,
    deep_network,
    spread,
    overtime,
    sectors,
)
