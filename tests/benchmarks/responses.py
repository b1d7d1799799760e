"""Outcomes and doses that are no sum of a mean and a noise: amounts, counts, choices and curves.

python -m tests.benchmarks.responses [STUDY ...] [--draws N]

A design draws the dose and the outcome from two indexes of a survey's controls. The oracle's means
and the target come from drawing both again many times. No design has guided the estimator.
"""

import numpy as np
from scipy.special import expit, ndtr

import contbal as cb
from tests.benchmarks import studies

REDRAWS = 800


class Survey:
    """Six ordinary controls, with an index `h` for the dose and `f` for the outcome."""

    def __init__(self, n, rng):
        self.rng, z = rng, 0.85 * rng.normal(size=(6, n)) + 0.5 * rng.normal(size=n)
        age, schooling = np.round(18 + 47 * ndtr(z[0])), np.round(13 + 2.5 * z[1]).clip(6, 20)
        children, self.score = np.floor(4 * ndtr(z[4]) ** 2), z[5]
        self.x = np.c_[age, schooling, z[2] > 0, np.exp(10 + 0.7 * z[3]), children, self.score]
        a, self.s = (age - 41) / 14, (schooling - 13) / 2.5
        self.h = 0.4 * a - 0.25 * a**2 + 0.3 * self.s + 0.4 * z[3] + 0.15 * children
        self.f = 0.5 * a - 0.2 * a**2 + (0.4 + 0.15 * a) * self.s + 0.3 * (z[3] - (z[2] > 0))

    def normal(self, sd=1.0):
        return sd * self.rng.normal(size=len(self.h))


def amounts(of):
    d = np.exp(0.7 * of.h + of.normal(0.5))
    return d, d**0.3 * np.exp(0.7 * of.f + of.normal(0.5))


def exponential(of):
    d = of.h + of.normal()
    return d, np.exp(0.3 * d + of.f + of.normal(0.5))


def counts(of):
    d = 1.0 * of.rng.poisson(np.exp(of.h))
    return d, of.rng.poisson(np.exp(of.f) * (1 + d) ** 0.3 * of.rng.gamma(2, 0.5, len(d)))


def choice(of):
    d = 1.5 * of.h + of.normal()
    return d, 1.0 * (0.6 * d + of.f + of.normal() > 0)


def censored(of):
    d = np.maximum(1.5 * of.h + of.normal() - 0.5, 0)
    return d, np.maximum(0.5 * d + of.f + of.normal() - 0.5, 0)


def hump(of):
    d = 1.5 * of.h + of.rng.exponential(size=len(of.h))
    return d, d - 0.3 * d**2 + of.f + of.normal(0.5)


def far_slopes(of):
    """The slope and the dose's spread both rise with one control."""
    d = 5 + of.h + np.exp(0.5 * of.score) * of.normal()
    return d, (1 + of.score + of.s) * d + of.f + of.normal()


def selective(of):
    d = 1.0 * (3 * of.h + of.normal() > 0)
    return d, (1 + 2 * of.f) * d + 2 * of.f + of.normal()


def shares(of):
    d = of.rng.beta(3 * expit(2 * of.h) + 0.05, 3 * expit(-2 * of.h) + 0.05)
    return d, expit(2 * d + of.f + of.normal(0.7))


def ratings(of):
    d = np.round(of.h + of.normal()).clip(-2, 2)
    return d, np.round(0.4 * d + 1.5 * of.f + of.normal()).clip(-2, 2)


DESIGNS = {
    design.__name__: design
    for design in (
        *(amounts, exponential, counts, choice, censored),
        *(hump, far_slopes, selective, shares, ratings),
    )
}


def response_draw(name, n, number):
    of = Survey(n, studies.generator(name, n, number))
    (d, y), *again = (DESIGNS[name](of) for _ in range(1 + REDRAWS))
    doses, outcomes = np.array(again).transpose(1, 0, 2)
    v, u = d - doses.mean(axis=0), y - outcomes.mean(axis=0)
    oracle, doses = v @ u / (v @ v), doses - doses.mean(axis=0)
    fit = studies.with_warnings(cb.WADE(y, d, of.x).fit, rng=number, **studies.ONE_SPLIT)[0]
    row = {"design": name, "estimate": fit.params.item(), "se": fit.bse.item(), "oracle": oracle}
    row["oracle se"] = np.linalg.norm(v * (u - oracle * v)) / (v @ v)
    return [row | {"covariance": np.mean(doses * outcomes), "variance": np.mean(doses**2)}]


def responses(draws):
    rows = studies.run(response_draw, [(name, 2000) for name in DESIGNS], draws or 60)
    means = rows.groupby("design").transform("mean")
    target = means.covariance / means.variance
    rows["bias"] = (rows.estimate - rows.oracle) / means["oracle se"]
    rows["covers"] = (rows.estimate - target).abs() < 1.96 * rows.se
    rows["oracle covers"] = (rows.oracle - target).abs() < 1.96 * rows["oracle se"]
    table = rows.groupby("design", sort=False)[["bias", "covers", "oracle covers"]].mean()
    studies.show("n = 2,000, in the oracle's standard errors", table)


if __name__ == "__main__":
    studies.main(__doc__, responses)
