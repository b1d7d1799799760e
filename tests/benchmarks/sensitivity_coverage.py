"""Check the intervals of sensitivity bounds and of subgroups by simulation.

Run from the repository's root: python -m tests.benchmarks.sensitivity_coverage
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

import contbal as cb
from contbal.estimands import ESTIMANDS
from tests.benchmarks.studies import with_warnings

ARM_CASES = ("arms homoskedastic", "arms general")
CASES = (*ESTIMANDS, *ARM_CASES)


@dataclass
class Confounded:
    """A finite population with a hidden confounder u, whose rows have probabilities p.

    `effect` is the target given u. It and the confounder's strength come from weighted least
    squares on dummies, which shares no code with the package. With arms they are for "2 - 0".
    """

    case: str
    rows: pd.DataFrame
    nuisance: pd.DataFrame
    effect: float
    scenario: dict
    rho: float

    def fit(self, rows=None, nuisance=None, *, model=None, **options):
        """Fit the whole population, or some of its rows. Nuisances are true without `learner`."""
        model = {"weights": "p"} if rows is None else model or {}
        rows = self.rows if rows is None else rows
        if "learner" not in options:
            true = self.nuisance if nuisance is None else nuisance
            options["nuisance"] = true.loc[rows.index].reset_index(drop=True)
        build = cb.overlap if self.case in ARM_CASES else cb.wade
        fitting = build("y ~ d | C(x)", rows.reset_index(drop=True), **model)
        return fitting.fit(self.case.removeprefix("arms "), n_jobs=1, **options)

    @property
    def name(self):
        return "2 - 0" if self.case in ARM_CASES else "d"


def confounded(case, *, worst=True, seed=0):
    """Build a population in which u moves the outcome in the worst direction, or a random one."""
    rng = np.random.default_rng(seed)
    levels = itertools.product(range(4), range(2), range(3), (-1, 1))
    rows = pd.DataFrame(list(levels), columns=["x", "u", "d", "sign"])
    x, u, d, sign = (rows[name].to_numpy() for name in rows)
    odds = np.exp((d - 1) * (0.9 * u - 0.2 * x) + 0.3 * (x - 2) * (d - 1) ** 2)
    p = odds / pd.Series(odds).groupby([x, u]).transform("sum").to_numpy() / 8

    def given(values, *keys, weight=1):
        sums = pd.DataFrame({"top": p * weight * values, "mass": p * weight}).groupby(list(keys))
        return (sums["top"].transform("sum") / sums["mass"].transform("sum")).to_numpy()

    variance = (1 + 0.5 * x) * (1 if case == "covariate" else 1 + 0.5 * d)
    w = 1 / (given(variance, x) if case == "covariate-robust" else variance)
    if case in ("homoskedastic", "within", "arms homoskedastic"):
        w = np.ones(len(p))

    def fitted(values, cell):
        """Project on the functions that the estimand's model allows, given a cell of controls."""
        ones = np.eye(cell.max() + 1)[cell]
        by_dose = [ones * (d == j)[:, None] for j in (1, 2)] if case in ARM_CASES else [d[:, None]]
        basis = np.hstack([ones, *([ones * d[:, None]] if case == "within" else by_dose)])
        root = np.sqrt(p * w)
        return basis @ np.linalg.lstsq(root[:, None] * basis, root * values, rcond=None)[0]

    def representer(cell):
        if case in ARM_CASES:
            h = 1 / sum(given(1 / w * (d == j), x) / given(d == j, x) ** 2 for j in range(3))
            return h / (p @ h) * ((d == 2) / given(d == 2, cell) - (d == 0) / given(d == 0, cell))
        v = d - given(d, cell, weight=w)
        return v / given(v**2, cell) if case == "within" else w * v / (p @ (w * v**2))

    short, long = representer(x), representer(2 * x + u)
    gap = (long - short) / w
    mean = d + x + (0.3 * x * d if case == "within" or case in ARM_CASES else 0)
    if worst:
        mean = mean + 0.3 * gap / np.sqrt(p @ gap**2)
    else:
        mean = mean + 0.4 * x * d**2 + rng.uniform(-0.8, 0.8, (4, 2, 3))[x, u, d]
    response = given(mean, x, d)
    y = rows["y"] = mean + sign * np.sqrt(variance - given((mean - response) ** 2, x, d))
    rows["p"] = p

    explained, residual = fitted(y, 2 * x + u) - fitted(y, x), y - fitted(y, x)
    cf_y = p @ (w * explained**2) / (p @ (w * residual**2))
    cf_d = 1 - p @ (short**2 / w) / (p @ (long**2 / w))
    rho = p @ (w * explained * gap) / np.sqrt(p @ (w * explained**2) * (p @ (w * gap**2)))
    if case in ARM_CASES:
        parts = {"treatment_mean": 1, "response": y, "variance": variance}
        true = {
            f"{name}[{j}]": given(d == j, x)
            if name == "treatment_mean"
            else given(of, x, weight=d == j)
            for name, of in list(parts.items())[: 2 + (case == "arms general")]
            for j in range(3)
        }
    else:
        e = given(d, x, weight=w)
        true = {
            "treatment_mean": e,
            "outcome_mean": given(y, x, weight=w),
            "response": response,
            "variance": 1 / w,
            "treatment_variance": given((d - e) ** 2, x),
            "slope": given((d - e) * y, x) / given((d - e) ** 2, x),
        }
        true = {name: true[name] for name in ESTIMANDS[case].regressions}
    scenario = {"cf_y": cf_y, "cf_d": cf_d}
    return Confounded(case, rows, pd.DataFrame(true), p @ (long * y), scenario, rho)


def draw(population, n, rng, *, survey):
    """Return rows and the model's options. A survey oversamples, and repeats rows in clusters."""
    rows = population.rows
    if not survey:
        return rows.iloc[rng.choice(len(rows), n, p=rows["p"])], {}
    chance = 1.0 + (rows["sign"] > 0)
    drawn = rng.choice(len(rows), n // 2, p=rows["p"] * chance / (rows["p"] @ chance))
    clusters = np.repeat(np.arange(n // 2), rng.integers(1, 4, n // 2))
    chosen = drawn[clusters]
    return rows.iloc[chosen], {"weights": 1 / chance.to_numpy()[chosen], "cluster": clusters}


def bound_coverage(case, draws, *, n=1000, survey=False, **options):
    """Compare the bounds' SEs with their spread, at a strength where the scale's error matters."""
    population, rng = confounded(case), np.random.default_rng(0)
    strong = {"cf_y": 0.5, "cf_d": 0.5}
    truth = population.fit().sensitivity(**strong).bounds.loc[population.name]
    far, near = [], []
    for _ in range(draws):
        rows, model = draw(population, n, rng, survey=survey)
        fit = population.fit(rows, model=model, **options)
        far.append(fit.sensitivity(**strong).bounds.loc[population.name])
        near.append(fit.sensitivity(**population.scenario).bounds.loc[population.name])
    far, near, figures = pd.DataFrame(far), pd.DataFrame(near), {}
    for side in ("lower", "upper"):
        error, se = far[side] - truth[side], far[f"{side}_se"]
        figures[f"{side} bias/SD"] = error.mean() / error.std()
        figures[f"{side} SE/SD"] = se.mean() / error.std()
        figures[f"{side} covered"] = (error.abs() < 1.96 * se).mean()
    holds = (near["ci_lower"] <= population.effect) & (population.effect <= near["ci_upper"])
    return figures | {"effect covered": holds.mean()}


def subgroup_coverage(estimand, draws, *, n=1000, **options):
    """Cover the effects by halves of x1, and their projection on x1, in the third design."""
    design = cb.simulate.design("general")

    def analyse(data, **options):
        true = {} if options else {"nuisance": design.nuisance(data, estimand)}
        fit = with_warnings(cb.wade("y ~ d | .", data).fit, estimand, n_jobs=1, **true, **options)[
            0
        ]
        return fit.by("x1 > 0.5"), fit.by("x3 > 0.5"), fit.project("x1")

    # The truths come from one large draw, whose error is a fourteenth of the others'.
    truths = [result.params for result in analyse(design.draw(200 * n, rng=10**6))]
    rows = []
    for seed in range(draws):
        halves, equal, line = analyse(design.draw(n, rng=seed), **options)
        row = {}
        for name, result, truth in (("groups", halves, truths[0]), ("line", line, truths[2])):
            own, joint = result.conf_int(), result.simultaneous_conf_int(draws=4000)
            row[f"{name}: each"] = truth.between(own[0], own[1]).mean()
            row[f"{name}: all"] = truth.between(joint[0], joint[1]).all()
        rows.append(row | {"equal effects rejected": equal.equality_test().pvalue < 0.05})
    return pd.DataFrame(rows).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200, help="draws with true nuisances")
    parser.add_argument("--fitted", type=int, default=60, help="draws with the default learner")
    args = parser.parse_args()
    warnings.simplefilter("ignore", cb.ContbalWarning)
    auto = {"learner": "auto", "repeats": 1, "progress": False}
    tables = [
        ("Bounds, true nuisances", bound_coverage, CASES, args.draws, {}),
        ("Bounds, weights and clusters", bound_coverage, CASES, args.draws, {"survey": True}),
        ("Subgroups, true nuisances", subgroup_coverage, ESTIMANDS, args.draws, {}),
        ("Bounds, default learner", bound_coverage, CASES, args.fitted, auto),
    ]
    for title, measure, cases, draws, options in tables:
        if draws:
            table = pd.DataFrame({case: measure(case, draws, **options) for case in cases}).T
            print(
                f"\n{title}: {draws} draws of 1,000 rows\n{table.round(3).to_string()}", flush=True
            )


if __name__ == "__main__":
    main()
