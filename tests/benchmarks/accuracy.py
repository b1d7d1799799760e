"""Coverage, bias and precision of the default learner.

python -m tests.benchmarks.accuracy [STUDY ...] [--draws N]
"""

import warnings

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed

import contbal as cb
from tests import samples
from tests.benchmarks import studies
from tests.benchmarks.real_data import models
from tests.benchmarks.studies import STORE

ROBUST = ["homoskedastic", "covariate-robust", "general", "within"]
HARDER = [
    *map(cb.simulate.design, ("thresholds", "many", "spike", "hines")),
]


def report(name, designs, draws, **options):
    STORE.mkdir(exist_ok=True)
    study = cb.simulate.run(designs, draws=draws, path=STORE / f"{name}.jsonl", **options)
    table = study.table()
    table["bias/sd"] = table.bias / table.sd
    table["sd/oracle"] = table.sd / table.oracle_sd
    table["se/sd"] = table.mean_se / table.sd
    columns = ["bias", "sd", "rmse", "coverage", "bias/sd", "sd/oracle", "se/sd", "refused"]
    print(f"\n{name}: {draws} draws\n{table[columns].round(4).to_string()}", flush=True)
    return study


def paper(draws):
    """Each design's matched estimand, and the default one."""
    for n in (500, 2000, 5000):
        for design, matched in enumerate(("homoskedastic", "covariate", "general"), start=1):
            estimands = list(dict.fromkeys(["homoskedastic", matched]))
            report("paper", design, draws or 200, n=n, estimands=estimands)


def repeats(draws):
    report("repeats", 1, draws or 300, n=500, estimands=samples.ESTIMANDS, repeats="auto")


def harder(draws):
    report("harder", HARDER, draws or 200, n=2000, estimands=["homoskedastic", "general"])


def gps(draws):
    report("gps", [1, 2, 3], draws or 100, estimands=["gps"], gps={"draws": 100})


def surveys(draws):
    """Clusters, sampling weights and a binary treatment, with and without the right option."""
    design, grouped = cb.simulate.Design, "y ~ d | local + x1 + x2"
    right = [
        design("clustered", samples.clustered, 1, formula=grouped, cluster="cluster"),
        design("weighted", samples.informatively_sampled, 1, weights="w"),
        design("binary", samples.binary, 1),
    ]
    wrong = [
        design("not clustered", samples.clustered, 1, formula=grouped),
        design("not weighted", samples.informatively_sampled, 1, formula="y ~ d | x1 + x2"),
    ]
    report("surveys", right, draws or 100, n=2000, estimands=ROBUST)
    report("surveys", wrong, draws or 100, n=2000, estimands=["homoskedastic"])


def doubleml_draw(design, number):
    """Return DoubleML's error and standard error on one draw."""
    from doubleml import DoubleMLData, DoubleMLPLR
    from lightgbm import LGBMRegressor

    data, learner = HARDER[design].draw(2000, rng=number), LGBMRegressor(verbose=-1, n_jobs=1)
    np.random.seed(number)  # noqa: NPY002  DoubleML draws its folds from the global generator.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = DoubleMLPLR(DoubleMLData(data, "y", "d"), learner, learner).fit()
    target = HARDER[design].target("homoskedastic")
    return peer.coef[0] - target, peer.se[0]


def doubleml(draws):
    draws, fit = draws or 40, Memory(STORE, verbose=0).cache(doubleml_draw)
    print(f"\nDoubleMLPLR with default LightGBM: {draws} draws")
    for i, design in enumerate(HARDER):
        error, se = np.array(Parallel(-1)(delayed(fit)(i, number) for number in range(draws))).T
        rmse, coverage = np.sqrt(np.mean(error**2)), np.mean(np.abs(error) < 1.96 * se)
        rmse_error = np.std(error**2) / (2 * rmse * np.sqrt(draws))
        print(f"{design.name:22} rmse {rmse:.4f} ({rmse_error:.4f})  coverage {coverage:.2f}")


def real(draws):
    """Every estimand on the reference data, and the lottery's estimates across seeds."""
    warnings.simplefilter("ignore", cb.ContbalWarning)
    for name, model in models().items():
        seeds = range((draws or 10) if name == "lottery" else 1)
        fits = [model.compare(samples.ESTIMANDS, rng=seed, progress=False) for seed in seeds]
        params, bse = (pd.DataFrame([getattr(f, key) for f in fits]) for key in ("params", "bse"))
        t = pd.DataFrame([{e: f[e].splits().denominator_t.median() for e in f} for f in fits])
        columns = {
            "estimate": params.iloc[0],
            "se": bse.iloc[0],
            "most se/homoskedastic": bse.div(bse.homoskedastic, axis=0).max(),
            "sd over seeds/se": params.std() / bse.mean(),
            "least denominator t": t.min(skipna=False),
        }
        print(f"\n{name}: {len(seeds)} seeds\n{pd.DataFrame(columns).round(4).to_string()}")


if __name__ == "__main__":
    studies.main(__doc__, paper, repeats, harder, doubleml, gps, surveys, real)
