"""What the simulation benchmarks share: seeded draws that are kept, and fits with their warnings.

Finished draws are kept in `.draws/`, so a run can be interrupted. Delete that folder after
changing the package.
"""

import argparse
import json
import os
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

STORE = Path(os.environ.get("CONTBAL_DRAWS", ".draws"))
ONE_SPLIT = {"repeats": 1, "n_jobs": 1, "progress": False}


def generator(name, n, number):
    return np.random.default_rng([zlib.crc32(name.encode()), n, number])


def with_warnings(call, *arguments, **options):
    """Return a call's value, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), [warning.message for warning in caught]


def run(one_draw, cells, draws):
    """Return the rows of `one_draw(*cell, number)` for each cell and draw, stored or new."""
    STORE.mkdir(exist_ok=True)
    path = STORE / f"{one_draw.__name__}.rows"
    kept = dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}
    tasks = {repr((*cell, number)): (*cell, number) for number in range(draws) for cell in cells}
    lacking = [key for key in tasks if key not in kept]
    jobs = Parallel(int(os.environ.get("CONTBAL_JOBS", -1)), return_as="generator")
    with path.open("a") as file:
        for key, rows in zip(
            lacking, jobs(delayed(one_draw)(*tasks[k]) for k in lacking), strict=True
        ):
            kept[key] = rows
            print(json.dumps([key, rows], default=float), file=file, flush=True)
    return pd.DataFrame([row for key in tasks for row in kept[key]])


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def main(description, *functions):
    """Run the studies that the command line names, each with a number of draws or None."""
    studies = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    parser.add_argument("--draws", type=int, help="by default, as many as the docs report")
    arguments = parser.parse_args()
    for study in arguments.studies or studies:
        studies[study](arguments.draws)
