"""A difference between two groups' effects, beside hard confounding.

python -m tests.benchmarks.subgroups [STUDY ...] [--draws N]

The effect is 0 in one group and 1 in the other, which is about twelve standard errors. The groups
are drawn by lot, unless the setting says that a confounder sets them.
"""

import numpy as np
import pandas as pd

import contbal as cb
from tests.benchmarks import confounding, studies

SETTINGS = (
    "by lot",
    "by a confounder",
    "clusters",
    "weights",
    "a panel",
    "adaptive",
    "no difference",
)


def subgroup_draw(name, n, setting, number):
    rng = studies.generator(name + setting, n, number)
    x, e, g = confounding.controls_and_means(name, n, rng)
    (v, noise), w, units, options = rng.normal(size=(2, n)), np.ones(n), np.arange(n), {}
    group, controls = rng.integers(2, size=n), [f"x{j}" for j in range(len(x))]
    if setting == "by a confounder":
        group = 1 * (x[0] > x[0].mean())
    else:
        controls.append("group")
    if setting == "clusters":
        units = options["cluster"] = rng.integers(n // 10, size=n)
        v = 0.7 * (v + rng.normal(size=n)[units])
    dose = e + v
    if setting == "weights":
        w = options["weights"] = np.exp(0.7 * rng.normal(size=n))
    if setting == "a panel":
        units, options["absorb"] = units // 5, "unit"
        v = v - (np.bincount(units, v) / 5)[units]
    difference = 1.0 * (setting != "no difference")
    data = pd.DataFrame(x.T).add_prefix("x").assign(group=group, unit=units, d=dose)
    data["y"] = difference * group * dose + g + noise
    model = cb.wade(f"y ~ d | {' + '.join(controls)}", data, **options)
    estimand = "adaptive" if setting == "adaptive" else "homoskedastic"
    line, _ = studies.with_warnings(
        lambda: model.fit(estimand, rng=number, **studies.ONE_SPLIT).project("group")
    )
    low, high = np.bincount(group, w * v * noise) / np.bincount(group, w * v**2)
    error, se = line.params.iloc[1] - difference, line.bse.iloc[1]
    gap = error - (high - low)
    return [{"setting": setting, "gap": gap, "bias": gap / se, "covers": abs(error) < 1.96 * se}]


def report(title, names, draws):
    cells = [(name, 1000, setting) for setting in SETTINGS for name in names]
    rows = studies.run(subgroup_draw, cells, draws)
    studies.show(f"{title}, n = 1,000", rows.groupby("setting", sort=False).mean())


def developed(draws):
    report("Development", confounding.DEVELOPMENT, draws or 2)


def unseen(draws):
    report("Set aside", confounding.SET_ASIDE, draws or 3)


if __name__ == "__main__":
    studies.main(__doc__, developed, unseen)
