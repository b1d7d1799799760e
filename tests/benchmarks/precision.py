"""Coverage and precision of the estimands that weight by the noise.

python -m tests.benchmarks.precision [STUDY ...] [--draws N]
"""

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression

import contbal as cb
from tests.benchmarks import noises, outcomes, real_data, studies

DESIGNS = noises.DESIGNS | noises.SET_ASIDE | noises.HARD_MEANS | noises.HARD_MEANS_SET_ASIDE
DESIGNS |= {
    f"{name}, {kind}": of for kind, some in noises.ARMS.items() for name, of in some.items()
}
DESIGNS |= outcomes.DESIGNS | outcomes.SET_ASIDE
PAPERS = ["covariate", "covariate-robust", "general"]
LEARNERS = {
    "random forest": RandomForestRegressor(20, min_samples_leaf=10),
    "boosting": HistGradientBoostingRegressor(max_iter=30, learning_rate=0.2, max_leaf_nodes=8),
    "least squares": LinearRegression(),
}


def precision_draw(name, n, estimands, learner, number):
    design = DESIGNS[name]
    data = design.draw(n, studies.generator(name, n, number))
    options = studies.ONE_SPLIT | {"rng": number, "learner": LEARNERS.get(learner, learner)}
    if isinstance(design, noises.ThreeArms | noises.InArms):
        fit, warned = studies.with_warnings(cb.overlap("y ~ d | .", data).fit, "general", **options)
        fits = {"general": fit}
    else:
        fits, warned = studies.with_warnings(
            cb.wade("y ~ d | .", data).compare, estimands, **options
        )
    targets = getattr(design, "targets", None) or dict.fromkeys(fits, design.target)
    said = set(map(str, warned))
    known = design.with_true_weights(data) if isinstance(design, noises.Noisy) else np.nan
    return [
        {"design": name, "n": n, "learner": learner, "estimand": estimand, "error": error, "se": se}
        | {
            "withheld": bool(np.isnan(p)),
            "warned": any(note in said for note in fit.notes),
            "known": known,
        }
        for estimand, fit in fits.items()
        for error, se, p in zip(fit.params - targets[estimand], fit.bse, fit.pvalues, strict=True)
    ]


def measure(names, sizes, draws, estimands=PAPERS, learners=("auto",)):
    cells = [(name, n, estimands, learner) for name in names for n in sizes for learner in learners]
    rows = studies.run(precision_draw, cells, draws)
    rows["covers"] = rows.error.abs() < 1.96 * rows.se
    rows["covers, unwarned"] = rows.covers.where(~rows.warned).astype(float)
    groups = rows.groupby(["design", "n", "learner", "estimand"], sort=False)
    table = groups[["covers", "withheld", "warned", "covers, unwarned"]].mean()
    table["median z"] = (rows.error / rows.se).groupby(groups.ngroup()).median().to_numpy()
    table["sd"], table["se/sd"] = groups.error.std(), groups.se.mean() / groups.error.std()
    table["sd/known"] = table.sd / groups.known.std()
    return table


def report(title, table):
    studies.show(title, table)
    quiet = np.average(table["covers, unwarned"].fillna(0), weights=1 - table.warned)
    print(table[["covers", "warned"]].mean().round(2).to_dict(), f"unwarned: {quiet:.2f}")


def groups(draws):
    names = [name for name in DESIGNS if name.startswith(("two groups", "three arms"))]
    studies.show("Two groups", measure(names, (500, 2000, 10_000), draws or 200))


def further(draws):
    names = ["ratio 1", "ratio 100", "smooth ratio 100", "threshold"]
    names += ["U shape", "few are quiet", "index", "curved", "corner", "ring"]
    names += ["valley", "ball", "linear SD"]
    studies.show(
        "Further designs", measure([*names, "many zeros", "long tails"], [2000], draws or 40)
    )


def hard_means(draws):
    for title, names in (
        ("Development", noises.HARD_MEANS),
        ("Set aside", noises.HARD_MEANS_SET_ASIDE),
    ):
        report(title, measure(names, [2000], draws or 12, ["covariate-robust", "general"]))


def arms(draws):
    for kind, designs in noises.ARMS.items():
        report(kind, measure([f"{name}, {kind}" for name in designs], [2000], draws or 15))


def limited(draws):
    for title, names in ("Development", outcomes.DESIGNS), ("Set aside", outcomes.SET_ASIDE):
        report(title, measure(names, [2000], draws or 40, ["covariate-robust", "general"]))


def skewed_dose(draws):
    studies.show("A log-normal dose", measure(["log-normal dose"], [2000], draws or 100))


def learners(draws):
    table = measure(["225-fold"], [2000], draws or 60, ["covariate", "general"], list(LEARNERS))
    studies.show("Users' learners", table)


def adaptive(draws):
    for title, designs, count in ("Adaptive", noises.DESIGNS, 200), ("Aside", noises.SET_ASIDE, 40):
        names = [name for name in designs if name.startswith("constant")]
        studies.show(title, measure(names, [2000], draws or count, ["homoskedastic", "adaptive"]))


def set_aside(draws):
    varying = [name for name in noises.SET_ASIDE if not name.startswith("constant")]
    studies.show("Set aside", measure(varying, [2000], draws or 30))


def real(draws):
    """The adaptive estimand's standard error over the default's, with the default seed first."""
    rows = {}
    for name, model in real_data.models().items():
        fits = [
            studies.with_warnings(model.compare, ["homoskedastic", "adaptive"], rng=seed)[0]
            for seed in range(draws or 2)
        ]
        ratios = [fit.bse["adaptive"] / fit.bse["homoskedastic"] for fit in fits]
        rows[name] = [*fits[0].params, *fits[0].bse, ratios[0], min(ratios), max(ratios)]
    columns = ["default", "adaptive", "se", "adaptive se", "ratio", "least", "most"]
    print(
        pd.DataFrame.from_dict(rows, "index", columns=columns).to_string(
            float_format="{:.4g}".format
        )
    )


if __name__ == "__main__":
    studies.main(
        __doc__,
        *(groups, further, hard_means, arms, limited, skewed_dose),
        *(learners, adaptive, set_aside, real),
    )
