"""Measure the size and power of the noise tests: `python -m tests.benchmarks.noise_test`."""

import argparse
import sys
import time
import warnings

import numpy as np
import pandas as pd

import contbal as cb
from contbal.simulate.confounders import CONFOUNDERS

# For each design, whether the noise truly depends on the controls and on the dose.
TRUTH = {
    "homoskedastic": (False, False),
    "covariate": (True, False),
    "general": (True, True),
    "thresholds": (False, False),
    "many": (False, False),
    "hines": (False, False),
    "spike": (True, True),
} | dict.fromkeys(CONFOUNDERS, (False, False))
MOST_SIZE, LEAST_POWER = 0.07, 0.9


def pvalues(design, seed, options):
    data = cb.simulate.design(design).draw(options.n, rng=seed)
    fit = cb.wade("y ~ d | .", data).fit(
        options.estimand, repeats=options.repeats, rng=seed, n_jobs=1, progress=False
    )
    return fit.noise_test()["pvalue"].to_numpy()


def measure(design, options):
    # Power near one is settled by far fewer draws than a size near its limit.
    draws = options.draws // 5 if all(TRUTH[design]) else options.draws
    rejected = np.array([pvalues(design, seed, options) < 0.05 for seed in range(draws)])
    for name, rate, depends in zip(
        ("controls", "dose"), rejected.mean(axis=0), TRUTH[design], strict=True
    ):
        yield {
            "design": design,
            "test": name,
            "measures": "power" if depends else "size",
            "draws": draws,
            "rate": rate,
            "error": np.sqrt(rate * (1 - rate) / draws),
            "met": rate >= LEAST_POWER if depends else rate <= MOST_SIZE,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=TRUTH, default=list(TRUTH)[:3])
    parser.add_argument("--estimand", default="covariate")
    parser.add_argument("--n", type=int, default=2000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cb.ContbalWarning)
    table = pd.DataFrame([row for design in options.designs for row in measure(design, options)])
    print(table.round(3).to_string(index=False))
    print(f"{options.estimand!r}, n = {options.n:,}, {time.process_time():.0f} CPU seconds")
    return int(not table["met"].all())


if __name__ == "__main__":
    sys.exit(main())
