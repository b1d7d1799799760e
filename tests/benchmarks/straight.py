"""What the second stage costs where both means are straight, so that it has nothing to remove.

python -m tests.benchmarks.straight [STUDY ...] [--draws N]
"""

import numpy as np
from scipy.special import expit

import contbal as cb
from tests.benchmarks import studies
from tests.benchmarks.many_controls import chain


def line(x):
    return 0.5 * x[0] + 0.4 * x[1] + 0.3 * x[2] - 0.2 * x[5]


# A design returns the (p, n) controls, the dose's mean, and the noise of the dose and the outcome.


def normal(p):
    return lambda n, rng: (x := rng.normal(size=(p, n)), line(x), *rng.normal(size=(2, n)))


def unrelated(n, rng):
    return rng.normal(size=(60, n)), np.zeros(n), *rng.normal(size=(2, n))


def unequal_noise(n, rng):
    x, e, v, noise = normal(25)(n, rng)
    return x, e, v * np.exp(0.4 * x[1] + 0.2 * x[4]), noise * np.exp(0.6 * x[1] + 0.3 * x[3])


def firms(n, rng):
    """Both noises grow with a log-normal size."""
    x, _, v, noise = normal(15)(n, rng)
    x[0] = np.exp(0.6 * x[0])
    return x, line(x), v * np.sqrt(x[0]), noise * x[0]


def noisy_group(n, rng):
    x, _, v, noise = normal(40)(n, rng)
    x[1::2] = x[1::2] > 1
    return x, line(x), v * (1 + x[1]), noise * (1 + 4 * x[1])


def indicators(n, rng):
    x = chain(n, 90, rng)
    return x, line(x), rng.standard_t(5, n), rng.laplace(size=n) * (0.5 + np.abs(x[2]))


def trial(n, rng):
    """A third are treated by lot. Most outcomes are zero, and the rarer the others the larger."""
    x = rng.uniform(-1.7, 1.7, (30, n))
    chance = expit(x[0] - 1.5)
    spent = rng.binomial(1, chance) * rng.exponential(size=n)
    return x, np.full(n, 1 / 3), rng.binomial(1, 1 / 3, n) - 1 / 3, spent / chance - 1


DEVELOPMENT = {
    "10 controls": normal(10),
    "60 controls": normal(60),
    "60 unrelated": unrelated,
    "150 controls": normal(150),
    "unequal noise": unequal_noise,
}
SET_ASIDE = {"firms": firms, "noisy group": noisy_group, "indicators": indicators, "trial": trial}


def straight_draw(name, n, number):
    x, e, v, noise = (DEVELOPMENT | SET_ASIDE)[name](n, studies.generator(name, n, number))
    model = cb.WADE(0.5 * (e + v) + e + noise, e + v, x.T)
    fit, said = studies.with_warnings(model.fit, rng=number, **studies.ONE_SPLIT)
    error, se = fit.params.item() - 0.5, fit.bse.item()
    of_oracle = v @ noise / (v @ v)
    oracle_se = np.linalg.norm(v * (noise - of_oracle * v)) / (v @ v)
    row = {"design": name, "n": n, "error": error, "of oracle": of_oracle}
    row |= {"covers": abs(error) < 1.96 * se, "oracle covers": abs(of_oracle) < 1.96 * oracle_se}
    row |= {"se/oracle": se / oracle_se, "widened": fit._fit.nuisances[0].widening > 1}
    return [row | {"warned": any(isinstance(of, cb.ConfoundingWarning) for of in said)}]


def measure(title, designs, draws):
    for n, usual in (500, 100), (2000, 50):
        rows = studies.run(straight_draw, [(name, n) for name in designs], draws or usual)
        groups = rows.groupby(["n", "design"], sort=False)
        table = groups[["covers", "oracle covers", "se/oracle", "widened", "warned"]].mean()
        table["sd/oracle"] = groups.error.std() / groups["of oracle"].std()
        studies.show(title, table)


def developed(draws):
    measure("Used in development", DEVELOPMENT, draws)


def unseen(draws):
    measure("Set aside", SET_ASIDE, draws)


if __name__ == "__main__":
    studies.main(__doc__, developed, unseen)
