"""Very uneven sampling weights, with an effect that is larger in the heavy rows.

python -m tests.benchmarks.heavy_rows [STUDY ...] [--draws N]

The weighted mean effect is 0.5. An estimate that loses the heavy rows' weight drifts below it.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import contbal as cb
from tests.benchmarks import confounding, studies

SETTINGS = "log-normal", "two strata", "fifty clusters", "a panel", "three arms"


def heavy_draw(name, n, setting, number):
    rng = studies.generator(name + setting, n, number)
    x, e, g = confounding.controls_and_means(name, n, rng)
    (v, noise, size), units, options = rng.normal(size=(3, n)), np.arange(n), {}
    if setting == "fifty clusters":
        units = options["cluster"] = units % 50
    if setting == "a panel":
        units = options["absorb"] = units // 5
        size, v = 0.75 * size[units], v - (np.bincount(units, v) / 5)[units]
    if setting == "two strata":
        size = 3.0 * (size > 1.28)
    weights, dose, model, tilt = np.exp(1.3 * size), e + v, cb.WADE, 1.0
    if setting == "three arms":
        # The last arm against the first, at half of the dose, is a step of one.
        e, model = e - e.mean(), cb.Overlap
        arm = np.digitize(e + v, [-0.5, 0.5])
        chances = np.diff([0 * e, ndtr(-0.5 - e), ndtr(0.5 - e), 1 + 0 * e], axis=0).clip(1e-9)
        tilt, dose = 1 / np.sum(1 / chances, axis=0), arm / 2
        v = tilt / chances[arm, units] * (arm - 1)
    excess = 0.3 * (size - np.average(size, weights=weights * tilt))
    # The part of the effect that varies acts on what the controls don't tell of the dose.
    residual = dose - 0.5 if model is cb.Overlap else v
    noise += excess * residual
    scores = np.bincount(units, weights * v * noise) / (weights * v @ residual)
    fit, said = studies.with_warnings(
        lambda: model(0.5 * dose + g + noise, dose, x.T, weights=weights, **options).fit(
            rng=number, **studies.ONE_SPLIT
        )
    )
    j = int(model is cb.Overlap)
    error, se, oracle_se = fit.params.iloc[j] - 0.5, fit.bse.iloc[j], np.linalg.norm(scores)
    row = {"setting": setting, "drift": (error - scores.sum()) / oracle_se, "se": se / oracle_se}
    row |= {"covers": abs(error) < 1.96 * se, "oracle covers": abs(scores.sum()) < 1.96 * oracle_se}
    return [row | {"warned": bool(said)}]


def report(title, names, draws):
    cells = [(name, 2000, setting) for setting in SETTINGS for name in names]
    groups = studies.run(heavy_draw, cells, draws).groupby("setting", sort=False)
    table = pd.concat([groups.mean().drop(columns="se"), groups.se.median()], axis=1)
    studies.show(f"{title}, in the oracle's standard errors", table)


def developed(draws):
    report("Development", confounding.DEVELOPMENT, draws or 2)


def unseen(draws):
    report("Set aside", confounding.SET_ASIDE, draws or 3)


if __name__ == "__main__":
    studies.main(__doc__, developed, unseen)
