"""The bias that is left when the controls, or the means, have long tails.

python -m tests.benchmarks.tails [STUDY ...] [--draws N]

Each shape confounds both the dose and the outcome, and is scaled to an SD of 1.5. It is a function
of two log-normal controls z, three normal ones x, and two t on four degrees of freedom. The shapes
in `SET_ASIDE` have guided no change to the learner.
"""

import numpy as np

import contbal as cb
from tests.benchmarks import confounding, studies

DEVELOPMENT = {
    "z by a dummy": lambda z, x, t: z[0] * (x[0] > 0),
    "z by x": lambda z, x, t: z[0] * x[0],
    "z by z": lambda z, x, t: z[0] * z[1],
    "t by t": lambda z, x, t: t[0] * t[1],
    "square": lambda z, x, t: z[0] ** 2,
    "square of a sum": lambda z, x, t: z.sum(axis=0) ** 2,
    "power": lambda z, x, t: z[0] ** 1.5 + z[1] ** 1.5,
    "cube": lambda z, x, t: x[0] ** 3,
    "exponential": lambda z, x, t: np.exp(1.5 * x[0]),
    "exponential of an index": lambda z, x, t: np.exp(x.sum(axis=0) / 1.7),
    "reciprocal": lambda z, x, t: 1 / z[0],
    "ratio": lambda z, x, t: z[0] / z[1],
    "Cobb-Douglas": lambda z, x, t: z[0] ** 0.6 * z[1] ** 0.4,
    "larger of two": lambda z, x, t: z.max(axis=0),
    "product of logs": lambda z, x, t: np.log(z[0]) * np.log(z[1]),
    "bounded product": lambda z, x, t: np.minimum(z[0], 3) * np.tanh(t[0]),
}
SET_ASIDE = {
    "tax": lambda z, x, t: np.maximum(z[0] - 2, 0) + np.maximum(z[0] + z[1] - 6, 0),
    "compound growth": lambda z, x, t: z[0] * np.exp(0.4 * x[0]),
    "distance": lambda z, x, t: np.hypot(t[0], t[1]),
    "z log z": lambda z, x, t: z[0] * np.log(z[0]) - z[1],
    "per head": lambda z, x, t: z[0] / (1 + np.digitize(x[0], [-0.5, 0.3, 1])),
    "losses": lambda z, x, t: np.minimum(t[0], 0) ** 2 + np.abs(t[1]),
    "leverage": lambda z, x, t: z[0] * t[0] + x[0] ** 2,
    "gap": lambda z, x, t: np.abs(z[0] - z[1]) ** 1.3,
}
SHAPES = DEVELOPMENT | SET_ASIDE


def controls(n, rng):
    return np.exp(rng.normal(size=(2, n))), rng.normal(size=(3, n)), rng.standard_t(4, (2, n))


def measured(x, e, g, rng, number):
    v, noise = rng.normal(size=(2, len(e)))
    model = cb.WADE(0.5 * (e + v) + g + noise, e + v, x.T)
    fit, said = studies.with_warnings(model.fit, rng=number, **studies.ONE_SPLIT)
    oracle_se, error = np.linalg.norm(v * noise) / (v @ v), fit.params.item() - 0.5
    return {
        "bias": (error - v @ noise / (v @ v)) / oracle_se,
        "se/oracle": fit.bse.item() / oracle_se,
        "covers": abs(error) < 1.96 * fit.bse.item(),
        "rows set apart": (fit.predictions().treatment_mean == e + v).sum(),
        "warned": bool(said),
    }


def shape_draw(name, n, number):
    rng, shape = studies.generator(name, n, number), SHAPES[name]
    spread = shape(*controls(200_000, np.random.default_rng(0))).std()
    mean = 1.5 * shape(*(x := controls(n, rng))) / spread
    return [{"design": name} | measured(np.vstack(x), mean, mean, rng, number)]


def report(title, rows):
    table = rows.groupby("design", sort=False).mean()
    studies.show(title, table)
    print(f"median |bias| {table.bias.abs().median():.2f}, worst {table.bias.abs().max():.2f}")
    print(table.mean().round(2).to_dict())


def shapes(draws):
    for title, names in ("Development", DEVELOPMENT), ("Set aside", SET_ASIDE):
        for n, usual in (2000, 40), (20_000, 4):
            rows = studies.run(shape_draw, [(name, n) for name in names], draws or usual)
            report(f"{title}, n = {n:,}", rows)


def far_draw(name, kind, number):
    """A confounding design, with slips of the pen or with two more controls in Pareto tails."""
    rng = studies.generator(name, 2000, number)
    x, e, g = confounding.controls_and_means(name, 2000, rng)
    if kind == "typos":
        x, first = x.astype(float), np.arange(min(len(x), 3))
        x[first, first] += 1000 * x[first].std(axis=1)
    else:
        x = np.vstack([x, wealth := 1 + rng.pareto(1.1, (2, 2000))])
        e, g = np.array([e, g]) + 0.6 * np.sqrt(wealth).sum(axis=0)
    return [{"design": name} | measured(x, e, g, rng, number)]


def far_controls(draws):
    for kind in "typos", "Pareto":
        cells = [(name, kind) for name in confounding.SET_ASIDE]
        report(kind, studies.run(far_draw, cells, draws or 3))


if __name__ == "__main__":
    studies.main(__doc__, shapes, far_controls)
