"""The bias that confounding leaves, in standard errors, beside the oracle on the same draws.

python -m tests.benchmarks.confounding [STUDY ...] [--draws N]
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import contbal as cb
from contbal.simulate.confounders import CONFOUNDERS
from tests.benchmarks import shapes, speed, studies

DEVELOPMENT = [*CONFOUNDERS, *(shape.__name__ for shape in shapes.DEVELOPMENT)]
SET_ASIDE = [shape.__name__ for shape in shapes.SET_ASIDE]


def controls_and_means(name, n, rng):
    if name not in CONFOUNDERS:
        return getattr(shapes, name)(n, rng)
    x = CONFOUNDERS[name].draw_controls(n, rng)
    return x, *CONFOUNDERS[name].means(x)


def draw(name, n, rng):
    """Return y, d and x, and the estimate and standard error of one who knows both means."""
    x, e, g = controls_and_means(name, n, rng)
    v, noise = rng.normal(size=(2, n))
    oracle = 0.5 + v @ noise / (v @ v), np.linalg.norm(v * noise) / (v @ v)
    return (0.5 * (e + v) + g + noise, e + v, x.T), oracle


def confounding_draw(name, n, learner, number):
    data, (oracle, oracle_se) = draw(name, n, studies.generator(name, n, number))
    fit, said = studies.with_warnings(
        cb.WADE(*data).fit, learner=learner, rng=number, **studies.ONE_SPLIT
    )
    row = {"design": name, "n": n, "learner": learner, "estimate": fit.params.iloc[0]}
    row |= {"se": fit.bse.iloc[0], "oracle": oracle, "oracle_se": oracle_se}
    moved, left = fit._fit.second_stage, fit._fit.confounding_left
    row["moved"] = 0 if moved is None else moved.change[0]
    row["functions"] = (moved or left).functions
    return [row | {"warned": any(isinstance(w, cb.ConfoundingWarning) for w in said)}]


def measure(names, n, draws, learner="auto"):
    rows = studies.run(confounding_draw, [(name, n, learner) for name in names], draws)
    rows["bias"] = (rows.estimate - rows.oracle) / rows.se
    rows["first stage"] = rows.bias - rows.moved / rows.se
    rows["covers"] = (rows.estimate - 0.5).abs() < 1.96 * rows.se
    rows["se/oracle"] = rows.se / rows.oracle_se
    groups = rows.groupby("design", sort=False)
    table = groups[["first stage", "bias", "se/oracle", "covers", "warned", "functions"]].mean()
    table["error"] = groups.bias.sem()
    # The oracle's SD is known, so only the ratio to it needs the draws.
    sd = groups.estimate.std() / groups.oracle.std() / np.sqrt(n)
    table["sd/oracle"], table["se/sd"] = sd * np.sqrt(n), groups.se.mean() / sd
    return table


def report(title, table):
    studies.show(title, table)
    print(f"median |bias| {table.bias.abs().median():.2f}, worst {table.bias.abs().max():.2f}")


def small(draws):
    report("n = 2,000", measure(DEVELOPMENT, 2000, draws or 40))


def large(draws):
    report("n = 20,000", measure(DEVELOPMENT, 20_000, draws or 4))


def set_aside(draws):
    report("Set aside, n = 2,000", measure(SET_ASIDE, 2000, draws or 40))
    report("Set aside, n = 20,000", measure(SET_ASIDE, 20_000, draws or 4))


def rough_draw(n, number):
    (y, d, x), (v, noise) = speed.draw_with_errors(n, shape="rough", seed=number)
    fit = studies.with_warnings(cb.WADE(y, d, x).fit, rng=number, **studies.ONE_SPLIT)[0]
    return [{"bias": (fit.params.iloc[0] - 1 - v @ noise / (v @ v)) / fit.bse.iloc[0]}]


def rough(draws):
    bias = studies.run(rough_draw, [(100_000,)], draws or 6).bias
    print(
        f"\nThe speed benchmark's rough design, n = 100,000: {bias.mean():.2f} ({bias.sem():.2f})"
    )


def arms_draw(name, n, number):
    """The dose is cut into three arms, none of which has an effect."""
    rng = studies.generator(name, n, number)
    x, e, g = controls_and_means(name, n, rng)
    e, noise = e - e.mean(), rng.normal(size=n)
    arm = np.digitize(e + rng.normal(size=n), [-0.5, 0.5])
    chances = np.diff([0 * e, ndtr(-0.5 - e), ndtr(0.5 - e), 1 + 0 * e], axis=0).clip(1e-9)
    tilt = 1 / np.sum(1 / chances, axis=0)
    terms = (arm - 1) * tilt / chances[arm, np.arange(n)] * noise / tilt.sum()
    fit = studies.with_warnings(
        cb.Overlap(g + noise, arm, x.T).fit, rng=number, **studies.ONE_SPLIT
    )[0]
    estimate, se = fit.params.iloc[1], fit.bse.iloc[1]
    row = {"bias": (estimate - terms.sum()) / se, "se/oracle": se / np.linalg.norm(terms)}
    return [{"design": name, **row, "covers": bool(abs(estimate) < 1.96 * se)}]


def arms(draws):
    rows = studies.run(arms_draw, [(name, 3000) for name in [*DEVELOPMENT, *SET_ASIDE]], draws or 6)
    report("Three arms, n = 3,000", rows.groupby("design", sort=False).mean())


def check(draws):
    """How often the check warns, by the bias of the design and learner."""
    names = [*DEVELOPMENT, *SET_ASIDE, *(shape.__name__ for shape in shapes.UNCONFOUNDED)]
    learners = ("lightgbm", "linear")
    table = pd.concat({of: measure(names, 2000, draws or 5, of) for of in learners})
    studies.show("The check", table[["bias", "warned"]].unstack(0))
    size = pd.cut(table.bias.abs(), [0, 0.3, 1, 2, np.inf])
    rates = table.warned.groupby([table.index.get_level_values(0), size], observed=True)
    studies.show("Share of draws with a warning", rates.agg(["mean", "min", "max", "size"]))


if __name__ == "__main__":
    studies.main(__doc__, small, large, set_aside, rough, arms, check)
