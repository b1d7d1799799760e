"""The bias with many controls and dummies, beside the oracle on the same draws.

python -m tests.benchmarks.many_controls [STUDY ...] [--draws N]
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import contbal as cb
from tests.benchmarks import confounding, studies


def category(n, count, rng, *, uneven=False):
    """Return the dummies of all the levels that occur but the first, as (levels, n)."""
    shares = 1 / np.arange(1, count + 1) ** uneven
    levels = np.unique(rng.choice(count, n, p=shares / shares.sum()), return_inverse=True)[1]
    return 1.0 * (levels == np.arange(1, levels.max() + 1)[:, None])


def chain(n, p, rng):
    """Return controls that each have a correlation of 0.7 with the last, as (p, n)."""
    return lfilter([np.sqrt(0.51)], [1, -0.7], rng.normal(size=(p, n)), axis=0)


def with_effects(x, size, rng):
    """Return controls with random linear effects, which the dose and the outcome largely share."""
    shared, own = size * rng.normal(size=(2, len(x))) @ x
    return x, shared, shared + own / 2


LINEAR = {
    "idle": lambda n, p, rng: with_effects(rng.normal(size=(p, n)), 0, rng),
    "faint": lambda n, p, rng: with_effects(rng.normal(size=(p, n)), 0.25 / np.sqrt(p), rng),
    "dense": lambda n, p, rng: with_effects(rng.normal(size=(p, n)), 0.6 / np.sqrt(p), rng),
    "a category": lambda n, p, rng: with_effects(category(n, p, rng), 0.3, rng),
    "an uneven one": lambda n, p, rng: with_effects(category(n, p, rng, uneven=True), 1, rng),
}
WIDE = {kind: LINEAR[kind] for kind in ("idle", "faint", "dense")} | {
    "correlated": lambda n, p, rng: with_effects(chain(n, p, rng), 0.6 / np.sqrt(p), rng),
    "fading": lambda n, p, rng: (x := chain(n, p, rng), *[np.arange(1, p + 1) ** -2.0 @ x] * 2),
}
DUMMIES = {
    "25 yes or no": lambda n, rng: rng.uniform(size=(25, n)) < np.linspace(0.05, 0.5, 25)[:, None],
    "two categories": lambda n, rng: np.vstack(
        [category(n, 40, rng, uneven=True), category(n, 12, rng)]
    ),
    "250 levels": lambda n, rng: category(n, 250, rng),
}


def workers(n, rng):
    age, ability, school = rng.uniform(-1.7, 1.7, n), rng.normal(size=n), rng.poisson(3, n) - 3.0
    jobs, by_job, paid = with_effects(category(n, 70, rng, uneven=True), 0.5, rng)
    states, by_state, prices = with_effects(category(n, 48, rng), 0.3, rng)
    peak = np.exp(-((age - 0.3 * school) ** 2)) * (1 + 0.5 * ability)
    x = np.vstack([age, ability, school, jobs, states])
    return x, peak + by_job + by_state, 1.5 * peak + paid + prices


def patients(n, rng):
    frailty = rng.normal(size=n)
    ills = 1.0 * (rng.normal(size=(90, n)) + 0.6 * frailty > np.linspace(0.5, 2, 90)[:, None])
    ills, a, b = with_effects(ills, 0.15, rng)
    tests = rng.normal(size=(6, n)) + 0.4 * frailty
    risk = 2 * expit(ills.sum(axis=0) / 4 + tests[0] * tests[1] - 2)
    return np.vstack([ills, tests]), risk + a, risk + b + 0.3 * np.abs(tests[2])


def markets(n, rng):
    series = np.cumsum(rng.normal(size=(120, n)), axis=0) / 4 + rng.normal(size=(120, n))
    series, a, b = with_effects(series, 0.04, rng)
    return series, a + np.tanh(series[60]), b + np.maximum(series[60], 0)


def houses(n, rng):
    east, north, size, age = rng.normal(size=(4, n))
    towns, a, b = with_effects(category(n, 130, rng), 0.35, rng)
    view = np.cos(east + north) * expit(2 * size)
    return np.vstack([east, north, np.exp(size), age, towns]), view + a, 1.3 * view + b - age**2 / 5


def pupils(n, rng):
    answers = np.digitize(rng.normal(size=(20, n)) + 0.5 * rng.normal(size=n), [-1, 0, 0.7, 1.4])
    items, a, b = with_effects(1.0 * np.vstack([answers == k for k in range(1, 5)]), 0.08, rng)
    marks = rng.normal(size=(4, n))
    best = 0.8 * marks[:3].max(axis=0)
    return np.vstack([items, marks]), best + a + answers.mean(axis=0), best + b + marks[3]


SET_ASIDE = {design.__name__: design for design in (workers, patients, markets, houses, pupils)}


def fitted(x, e, g, rng, number):
    v, noise = rng.normal(size=(2, len(e)))
    model = cb.WADE(g + noise, e + v, x.T)
    fit, said = studies.with_warnings(model.fit, rng=number, **studies.ONE_SPLIT)
    oracle, oracle_se = np.array([v @ noise, np.linalg.norm(v * noise)]) / (v @ v)
    estimate, se = fit.params.item(), fit.bse.item()
    row = {"bias": (estimate - oracle) / se, "se/oracle": se / oracle_se}
    return row | {"covers": abs(estimate) < 1.96 * se, "warned": bool(said)}


def linear_draw(kind, n, p, number):
    rng = studies.generator(kind, n + p, number)
    (x, e, g), (strong, other) = (LINEAR | WIDE)[kind](n, p, rng), rng.normal(size=(2, n))
    row = fitted(np.vstack([strong, other, x]), e + strong, g + strong + other, rng, number)
    return [{"n": n, "p": p, "design": kind} | row]


def crowded_draw(kind, name, n, number):
    rng = studies.generator(name + kind, n, number)
    x, e, g = confounding.controls_and_means(name, n, rng)
    dummies, a, b = with_effects(1.0 * DUMMIES[kind](n, rng), 0.6, rng)
    return [{"dummies": kind} | fitted(np.vstack([x, dummies]), e + a, g + b, rng, number)]


def beside_draw(kind, name, n, p, number):
    """A shape, beside p controls whose effects on the dose and the outcome are unrelated."""
    rng = studies.generator(name + kind, n + p, number)
    (x, e, g), more = confounding.controls_and_means(name, n, rng), rng.normal(size=(p, n))
    a, b = {"idle": 0, "unrelated": 0.7}[kind] * rng.normal(size=(2, p)) @ more / np.sqrt(p)
    return [{"p": p, "effects": kind} | fitted(np.vstack([x, more]), e + a, g + b, rng, number)]


def aside_draw(name, n, number):
    rng = studies.generator(name, n, number)
    return [{"n": n, "design": name} | fitted(*SET_ASIDE[name](n, rng), rng, number)]


def linear(draws):
    sizes = (500, 60), (500, 150), (2000, 80), (2000, 200), (2000, 600)
    rows = studies.run(linear_draw, [(of, *size) for size in sizes for of in LINEAR], draws or 10)
    studies.show("Linear effects", rows.groupby(["n", "p", "design"], sort=False).mean())


def wide(draws):
    sizes = (1000, 600), (1000, 1500)
    rows = studies.run(linear_draw, [(of, *size) for size in sizes for of in WIDE], draws or 10)
    studies.show("Too many to project out", rows.groupby(["n", "p", "design"], sort=False).mean())


def show_sizes(title, groups):
    sizes = groups.bias.agg(
        median=lambda of: of.abs().median(),
        worst=lambda of: of.abs().max(),
        over_2=lambda of: np.sum(of.abs() > 2),
    )
    studies.show(title, pd.concat([sizes, groups["se/oracle"].median()], axis=1))


def crowded(draws):
    cells = [(kind, name, 2000) for kind in DUMMIES for name in confounding.SET_ASIDE]
    rows = studies.run(crowded_draw, cells, draws or 1)
    show_sizes("Among dummies", rows.groupby("dummies", sort=False))


def beside(draws):
    kinds = ("idle", 200), ("unrelated", 30), ("unrelated", 200)
    cells = [(kind, name, 2000, p) for kind, p in kinds for name in confounding.SET_ASIDE]
    rows = studies.run(beside_draw, cells, draws or 1)
    show_sizes("Beside many controls", rows.groupby(["effects", "p"], sort=False))


def set_aside(draws):
    for n, usual in (2000, 20), (10_000, 4):
        rows = studies.run(aside_draw, [(name, n) for name in SET_ASIDE], draws or usual)
        studies.show("Set aside", rows.groupby(["n", "design"], sort=False).mean())


if __name__ == "__main__":
    studies.main(__doc__, linear, wide, crowded, beside, set_aside)
