"""Doses that are given to whole clusters, beside controls that describe those clusters.

python -m tests.benchmarks.villages [STUDY ...] [--draws N]

A design returns the controls, the dose's mean and residual, the outcome's mean and any options of
the model. The effect is 0.5. Those in `SET_ASIDE` have guided no change to the estimator.
"""

import numpy as np
from scipy.special import ndtr

import contbal as cb
from tests.benchmarks import studies


class Villages:
    """Unequal villages, with about 25 people in each but no more than about 3,000 in all."""

    def __init__(self, count, rng):
        sizes = min(22, 2700 / count) * np.exp(0.5 * rng.normal(size=count))
        self.count, self.rng = count, rng
        self.of_rows = np.repeat(np.arange(count), np.ceil(sizes).astype(int))

    def shared(self, *shape):
        return self.rng.normal(size=(*shape, self.count))[..., self.of_rows]

    def own(self, *shape):
        return self.rng.normal(size=(*shape, len(self.of_rows)))

    def binary(self, index):
        """Return the chance of a treatment that a probit in `index` gives, and its residual."""
        return ndtr(index), (index + self.shared() > 0) - ndtr(index)


def trial(of):
    x = of.shared(3)
    return x, *of.binary(0 * x[0]), x[0] + 0.5 * x[1], {}


def linear(of):
    x = of.shared(3)
    return x, 0.6 * x[0], of.shared(), x[0] + 0.5 * x[1], {}


def curved(of):
    x = of.shared(3)
    return x, 0.4 * x[0] ** 2 + 0.4 * x[1], of.shared(), 0.6 * x[0] ** 2 + np.abs(x[1]), {}


def product(of):
    x = of.shared(3)
    return x, 0.6 * x[0] * x[1], 0.9 * of.shared() + 0.45 * of.own(), x[0] * x[1] + x[2], {}


def census(of):
    """A dozen correlated controls, each with a small effect."""
    x = 0.8 * of.shared(12) + 0.6 * of.shared()
    return x, 0.1 * x[:8].sum(axis=0), of.shared(), 0.15 * x[4:].sum(axis=0), {}


def blocks(of, size=6):
    """Half of each block is treated, and the blocks' dummies are controls."""
    block, treated = np.arange(of.count) // size, np.arange(of.count) % 2
    level = of.rng.normal(size=of.count)[block][of.of_rows]
    x = np.vstack([of.shared(2), np.eye(block.max() + 1)[1:, block[of.of_rows]]])
    return x, 0.5 + 0 * level, treated[of.of_rows] - 0.5, level + 0.5 * x[0], {}


def pairs(of):
    return blocks(of, 2)


def absorbed_pairs(of):
    x, *rest, _ = blocks(of, 2)
    return x[:2], *rest, {"absorb": of.of_rows // 2}


def crossed(of):
    """The villages are the second of two ways of clustering."""
    months = of.rng.integers(24, size=len(of.of_rows))
    return *curved(of)[:-1], {"cluster": [months, of.of_rows]}


def crossed_widely(of):
    firms = of.rng.integers(400, size=len(of.of_rows))
    return *curved(of)[:-1], {"cluster": [firms, of.of_rows]}


def weighted(of):
    return *curved(of)[:-1], {"weights": np.exp(0.5 * of.shared() + 0.5 * of.own())}


DEVELOPMENT = (
    *(trial, linear, curved, product, census, blocks),
    *(pairs, absorbed_pairs, crossed, crossed_widely, weighted),
)


def latitudes(of):
    """A programme that favours one corner of a map."""
    north, east = ndtr(of.shared(2))
    hill = np.exp(-6 * ((north - 0.3) ** 2 + (east - 0.6) ** 2))
    return np.array([north, east]), *of.binary(1.6 * hill - 0.6), 2 * hill + north, {}


def budgets(of):
    """Spending follows the logarithms of population and income, which are given in levels."""
    logs = of.shared(4)
    e, g = 0.5 * logs[0] + 0.3 * logs[1], 0.4 * logs[0] + 0.7 * logs[1]
    return np.exp(logs), e, np.exp(0.5 * of.shared()) - np.exp(0.125), g, {}


def threshold(of):
    x = of.shared(5)
    poor = x[0] + 0.5 * x[1] < -0.3
    return x, 1.2 * poor, of.shared(), 0.5 * x[2] - poor, {}


def districts(of):
    """Errors are clustered by districts of three villages."""
    x = of.shared(3)
    return x, np.tanh(x[0]), of.shared(), np.tanh(x[0]) + x[1], {"cluster": of.of_rows // 3}


def regions(of):
    """Five villages to an absorbed region."""
    x, region = of.shared(4), of.of_rows // 5
    level = of.rng.normal(size=of.count)[region]
    v = (v := of.shared()) - (np.bincount(region, v) / np.bincount(region))[region]
    return x, level + 0.5 * np.abs(x[0]), v, level + np.abs(x[0]) + x[1], {"absorb": region}


def take_up(of):
    """Each person's dose is the village's offer times that person's own need."""
    x, need = of.shared(3), of.own()
    v = of.shared() * (1 + 0.5 * np.tanh(need))
    return np.vstack([x, need]), 0.5 * need + np.sin(x[0]), v, need + np.sin(x[0]) + x[2], {}


SET_ASIDE = (latitudes, budgets, threshold, districts, regions, take_up)
DESIGNS = {design.__name__: design for design in (*DEVELOPMENT, *SET_ASIDE)}


def draw(name, count, number):
    """Return a model's data and options, and the oracle's error and standard error."""
    of = Villages(count, studies.generator(name, count, number))
    x, e, v, g, options = DESIGNS[name](of)
    people = of.own(3)
    people[0] = 0.8 * people[0] + 0.6 * of.shared()
    g, noise = g + np.sin(people[0]) + 0.4 * people[1] ** 2, 0.5 * of.shared() + of.own()
    alpha = options.get("weights", 1) * v
    alpha /= alpha @ v
    se = np.hypot(0.5 * np.linalg.norm(np.bincount(of.of_rows, alpha)), np.linalg.norm(alpha))
    data = 0.5 * (e + v) + g + noise, e + v, np.vstack([x, people]).T
    return data, {"cluster": of.of_rows} | options, (alpha @ noise, se)


def village_draw(name, count, number):
    data, options, (oracle, oracle_se) = draw(name, count, number)
    try:
        fit, said = studies.with_warnings(
            lambda: cb.WADE(*data, **options).fit(rng=number, **studies.ONE_SPLIT)
        )
    except cb.ContbalError:
        return [{"design": name, "villages": count, "refused": True}]
    (low, high), error = fit.conf_int().iloc[0], fit.params.item() - 0.5
    row = {"design": name, "villages": count, "refused": False, "warned": bool(said)}
    row |= {"error": error / oracle_se, "gap": (error - oracle) / oracle_se}
    return [row | {"se": fit.bse.item() / oracle_se, "covers": bool(low < 0.5 < high)}]


def report(title, designs, draws):
    cells = [(design.__name__, count) for count in (36, 72, 240) for design in designs]
    rows = studies.run(village_draw, cells, draws)
    for by in ["villages", "design"], ["villages"]:
        table = rows.groupby(by, sort=False).agg(
            gap=("gap", "mean"),
            rmse=("error", lambda of: np.sqrt(np.mean(of**2))),
            se=("se", "median"),
            largest=("se", "max"),
            **{name: (name, "mean") for name in ("covers", "warned", "refused")},
        )
        studies.show(f"{title}, in the oracle's standard errors", table.astype(float))


def developed(draws):
    report("Development", DEVELOPMENT, draws or 30)


def unseen(draws):
    report("Set aside", SET_ASIDE, draws or 40)


if __name__ == "__main__":
    studies.main(__doc__, developed, unseen)
