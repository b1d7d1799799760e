"""Print the table of reading times in docs/formulas.md: python -m tests.formula.measure."""

import time
import timeit
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from contbal.formula import read_arrays, read_formula


def measure(n_rows, n_controls, door):
    values = np.random.default_rng(0).normal(size=(n_rows, n_controls + 2))
    read = partial(read_arrays, values[:, 0], values[:, 1], values[:, 2:])
    if door == "formula":
        data = pd.DataFrame(values).add_prefix("x")
        read = partial(read_formula, f"x0 ~ x1 | {'+'.join(data.columns[2:])}", data, namespace={})
    seconds = np.median(timeit.repeat(read, timer=time.process_time, number=1, repeat=5))
    tracemalloc.start()
    read()
    copies = tracemalloc.get_traced_memory()[1] / values.nbytes
    tracemalloc.stop()
    size = f"{n_rows:,} rows, {n_controls:,} controls, {door}"
    return f"| {size} | {seconds:.2g} s | {copies:.1f} times the data |"


if __name__ == "__main__":
    for case in (2_000, 5, "arrays"), (1_000_000, 20, "formula"), (1_000, 2_000, "formula"):
        print(measure(*case))
