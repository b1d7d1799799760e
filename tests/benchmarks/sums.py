"""The bias where both means are sums of ordinary curves, drawn afresh for each sample.

python -m tests.benchmarks.sums [STUDY ...] [--draws N]
"""

import numpy as np
from scipy.special import expit

import contbal as cb
from tests.benchmarks import studies


def standard(values):
    return (values - values.mean()) / (values.std() or 1)


def development(n, count, rng):
    """Kinks, steps, hills and waves in normal controls. Every other sample has four products."""
    x = 0.9 * rng.normal(size=(count + 3, n)) + rng.choice([0, 0.44]) * rng.normal(size=n)
    kinds = (
        lambda x, at: np.abs(x - at),
        lambda x, at: np.tanh(3 * (x - at)),
        lambda x, at: x**2,
        lambda x, at: np.exp(-2 * (x - at) ** 2),
        lambda x, at: np.cos((1.75 + at) * x + 9 * at),
        lambda x, at: 1.0 * (x > at),
        lambda x, at: np.logaddexp(0, 3 * x),
    )
    terms = [rng.choice(kinds)(of, rng.uniform(-0.8, 0.8)) for of in x[:count]]
    pairs = [rng.choice(count, 2, replace=False) for _ in range(rng.choice([0, 4]))]
    return x, terms, [np.tanh(x[i]) * x[j] for i, j in pairs]


def set_aside(n, count, rng):
    """Ages, incomes, counts, shares and years, as a survey has them, beside four dummies."""
    kinds = (
        lambda: (age := rng.integers(18, 80, n), np.minimum(age, 50) - 0.6 * np.maximum(age, 62)),
        lambda: (income := rng.lognormal(10, 0.8, n), np.log(income)),
        lambda: (children := rng.poisson(1.5, n), np.sqrt(children)),
        lambda: (share := rng.beta(2, 2, n), share * (1 - share) ** 2),
        lambda: (school := rng.binomial(20, 0.62, n), 0.2 * school + (school >= 16)),
        lambda: (month := rng.integers(12, size=n), np.cos(np.pi * month / 6)),
        lambda: (distance := rng.exponential(size=n), np.exp(-2 * distance)),
        lambda: (wealth := rng.standard_t(4, n), np.arcsinh(3 * wealth)),
        lambda: (score := rng.uniform(size=n), expit(12 * (score - 0.7))),
    )
    x, terms = zip(*(rng.choice(kinds)() for _ in range(count)), strict=True)
    dummies = rng.uniform(size=(4, n)) < [[0.5], [0.3], [0.2], [0.1]]
    return np.vstack([x, dummies]), terms, [dummies[j] * standard(terms[j]) for j in (0, 1)]


FAMILIES = {"development": development, "set_aside": set_aside}


def means(family, n, count, rng):
    """Return the controls and both means, in which each curve has the same sign."""
    x, terms, products = family(n, count, rng)
    curves = np.array([rng.choice([-1, 1]) * standard(of) for of in terms]) / np.sqrt(count)
    shared = 0.2 * sum(rng.choice([-1, 1]) * standard(of) for of in products)
    size, (of_dose, ratio) = rng.uniform(0.3, 1), rng.uniform(0.5, 1.5, (2, count))
    return x, size * (of_dose @ curves + shared), size * (of_dose * ratio @ curves + shared)


def sums_draw(family, n, count, number):
    rng = studies.generator(family, n, 100 * number + count)
    x, e, g = means(FAMILIES[family], n, count, rng)
    v, noise = rng.normal(size=(2, n))
    model = cb.WADE(0.5 * (e + v) + g + noise, e + v, x.T)
    fit = studies.with_warnings(model.fit, rng=number, **studies.ONE_SPLIT)[0]
    error, se = fit.params.item() - 0.5, fit.bse.item()
    of_oracle, oracle_se = v @ noise / (v @ v), np.linalg.norm(v * noise) / (v @ v)
    row = {"n": n, "curves": count, "bias": (error - of_oracle) / se, "se/oracle": se / oracle_se}
    row |= {"covers": abs(error) < 1.96 * se, "oracle covers": abs(of_oracle) < 1.96 * oracle_se}
    return [row]


def measure(family, draws):
    for n, counts, usual in (200, (3, 6), 100), (500, (5, 12), 100), (2000, (6, 20), 50):
        rows = studies.run(sums_draw, [(family, n, count) for count in counts], draws or usual)
        studies.show(family, rows.groupby(["n", "curves"]).mean())
    rows = studies.run(sums_draw, [(family, 20_000, 12)], draws or 12)
    studies.show(family, rows.groupby(["n", "curves"]).mean())


def developed(draws):
    measure("development", draws)


def unseen(draws):
    measure("set_aside", draws)


if __name__ == "__main__":
    studies.main(__doc__, developed, unseen)
