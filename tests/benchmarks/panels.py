"""Coverage and speed with fixed effects, two-way clusters and unequal clusters.

python -m tests.benchmarks.panels [STUDY ...] [--draws N]
"""

import time
import warnings

import numpy as np
import pandas as pd

import contbal as cb
from tests.benchmarks import panel_designs, speed, studies

PANELS = panel_designs.PANELS | panel_designs.SET_ASIDE
EFFECTS = ["unit", "period"]


def row(name, method, fit):
    low, high = fit.conf_int().iloc[0]
    found = {
        "error": fit.params.iloc[0] - 0.5,
        "se": fit.bse.iloc[0],
        "covers": bool(low < 0.5 < high),
    }
    return {"design": name, "method": method, **found}


def fitted(model, number, estimand="homoskedastic", **options):
    return studies.with_warnings(model.fit, estimand, rng=number, **studies.ONE_SPLIT, **options)[0]


def doubleml(name, data, approach):
    from doubleml import DoubleMLPanelData, DoubleMLPLPR
    from lightgbm import LGBMRegressor

    data = data.join(pd.get_dummies(data.period, prefix="t", drop_first=True, dtype=float))
    panel = DoubleMLPanelData(data, "y", "d", "period", "unit", static_panel=True)
    learner = LGBMRegressor(verbose=-1, n_jobs=1)
    fit = DoubleMLPLPR(panel, learner, learner, approach=approach).fit()
    error, se = fit.coef[0] - 0.5, fit.se[0]
    return {
        "design": name,
        "method": approach,
        "error": error,
        "se": se,
        "covers": bool(abs(error) < 1.96 * se),
    }


def panel_draw(name, method, number):
    data = PANELS[name].draw(studies.generator(name, 0, number))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method in ("fd_exact", "cre_general"):
            np.random.seed(number)  # noqa: NPY002  DoubleML draws its folds from the global generator.
            return [doubleml(name, data[data.duplicated("unit", keep=False)], method)]
        model = cb.wade("y ~ d | .", data, absorb=EFFECTS)
    options = {"estimand": method} if method == "adaptive" else {"learner": method}
    return [row(name, method, fitted(model, number, **options))]


def published_draw(design, number):
    from doubleml.plm.datasets import make_plpr_CP2025

    np.random.seed(number)  # noqa: NPY002
    data = make_plpr_CP2025(num_id=100, dgp_type=design)
    return [row(design, "auto", fitted(cb.wade("y ~ d | . - time", data, absorb="id"), number))]


def cluster_draw(name, number):
    rng = studies.generator(name, 0, number)
    if name == "crossed":
        data, cluster = panel_designs.crossed(rng), ["a", "b"]
    else:
        data, cluster = panel_designs.unequal(rng, int(name.split()[0])), "a"
    model = cb.wade("y ~ d | x0 + x1 + x2", data, cluster=cluster)
    fit = fitted(model, number)
    return [
        row(name, "jackknife", fit),
        row(name, "sandwich", fitted(model, number, nuisance=fit.predictions())),
    ]


def report(title, one_draw, cells, draws):
    groups = studies.run(one_draw, cells, draws).groupby(["design", "method"], sort=False)
    table = groups[["covers", "error"]].mean().rename(columns={"error": "bias"})
    table["rmse"] = groups.error.agg(lambda errors: np.sqrt(np.mean(errors**2)))
    table["se/sd"] = groups.se.mean() / groups.error.std()
    studies.show(f"{title}: {draws} draws", table)


def panels(draws):
    report("Panels", panel_draw, [(name, "auto") for name in list(PANELS)[:2]], draws or 300)


def peer(draws):
    methods = ("auto", "fd_exact", "cre_general")
    cells = [(name, method) for name in list(PANELS)[:2] for method in methods]
    report("Beside DoubleMLPLPR", panel_draw, cells, draws or 300)


def lightgbm(draws):
    report(
        "With LightGBM", panel_draw, [(name, "lightgbm") for name in list(PANELS)[:2]], draws or 25
    )


def further(draws):
    cells = [(name, "auto") for name in list(panel_designs.PANELS)[2:]]
    report("Further panels", panel_draw, [*cells, ("unequal noise", "adaptive")], draws or 100)


def set_aside(draws):
    cells = [(name, "auto") for name in panel_designs.SET_ASIDE]
    report("Set aside", panel_draw, [*cells, ("two periods", "adaptive")], draws or 100)


def published(draws):
    report("Clarke and Polselli", published_draw, [(f"dgp{j}",) for j in (1, 2, 3)], draws or 200)


def clusters(draws):
    cells = [("crossed",), ("30 unequal",), ("100 unequal",)]
    report("Clusters", cluster_draw, cells, draws or 300)


def million(draws):
    """Time a fit with and without 100,000 units and 20 periods. Run it on an idle machine."""
    import resource

    rng, (y, d, x) = np.random.default_rng(0), speed.draw(1_000_000)
    unit, period = np.divmod(np.sort(rng.choice(2_000_000, len(y), replace=False)), 20)
    shared = rng.normal(size=100_000)[unit] + rng.normal(size=20)[period]
    for data, absorb in ((y, d, x), None), ((y + 2 * shared, d + shared, x), [unit, period]):
        start = time.perf_counter()
        fit = cb.WADE(*data, absorb=absorb).fit(progress=False)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{time.perf_counter() - start:.1f} s, peak {peak:.2f} GB, {fit!r}")
        del fit


if __name__ == "__main__":
    studies.main(__doc__, panels, peer, lightgbm, further, set_aside, published, clusters, million)
