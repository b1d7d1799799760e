"""Speed and memory, beside DoubleML's in the same process.

    python -m tests.benchmarks.speed [STUDY ...]

Run it on an idle machine. Short times are the lesser of two runs, in turn with the peer's.
"""

import argparse
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import contbal as cb
from tests.benchmarks import real_data
from tests.samples import ESTIMANDS


def draw(n, p=20, shape="mixed"):
    """Return y, d and x, with an effect of 1. Only the first seven controls matter."""
    return draw_with_errors(n, p, shape)[0]


def draw_with_errors(n, p=20, shape="mixed", seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    a, b, c, d, e, f, g = x[:, :7].T
    if shape == "smooth":
        dose, outcome = a + 0.5 * np.tanh(b), a + np.sin(b)
    elif shape == "mixed":
        jump = (a > 0.3) & (b < 0.5)
        dose, outcome = jump + 0.5 * c + np.tanh(d), 1.5 * jump + np.sin(d) + e * f + 0.3 * g**2
    else:
        dose, outcome = np.sin(a * b) + np.maximum(c, d), np.cos(a + b + c) + np.abs(d - e)
    v, noise = rng.normal(size=n), (1 + 0.3 * np.tanh(a)) * rng.normal(size=n)
    return (dose + v + outcome + noise, dose + v, x), (v, noise)


def ours(data, estimands=("homoskedastic",)):
    return cb.WADE(*data).compare(estimands, repeats=1, progress=False).params.iloc[0]


def doubleml(data, learner=None):
    from doubleml import DoubleMLData, DoubleMLPLR
    from lightgbm import LGBMRegressor

    y, d, x = data
    learner = LGBMRegressor(verbose=-1) if learner is None else learner
    return DoubleMLPLR(DoubleMLData.from_arrays(x, y, d), learner, learner).fit().coef[0]


def in_turn(runs, *calls):
    """Return each call's least time and its value."""
    best = [(np.inf, None)] * len(calls)
    for _ in range(runs):
        for i, call in enumerate(calls):
            start = time.perf_counter()
            value = call()
            best[i] = min(best[i][0], time.perf_counter() - start), value
    return best


def race(n, shape):
    data = draw(n, shape=shape)
    (one, estimate), (peer, theirs) = in_turn(
        2 if n < 100_000 else 1, lambda: ours(data), lambda: doubleml(data)
    )
    print(
        f"n={n:>9,} {shape:6}  ours {one:6.2f} s ({estimate:.4f})  DoubleML {peer:6.2f} s "
        f"({theirs:.4f})  speed {peer / one:.1f}x",
        flush=True,
    )


def small():
    for n in (2000, 100_000):
        for shape in ("smooth", "mixed", "rough"):
            race(n, shape)


def million():
    for shape in ("smooth", "mixed", "rough"):
        race(1_000_000, shape)


def lottery():
    from sklearn.ensemble import RandomForestRegressor

    frame, forest = cb.datasets.load_lottery(), RandomForestRegressor(500, n_jobs=-1)
    data = frame.earn.values, frame.prize.values, frame.drop(columns=["earn", "prize"]).values
    (our_time, _), (peer, _) = in_turn(
        2, lambda: real_data.lottery().compare(progress=False), lambda: doubleml(data, forest)
    )
    print(f"lottery compare() {our_time:.2f} s, DoubleML {peer:.2f} s: {our_time / peer:.2f}x")


def in_new_process(code):
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    return [float(word) for word in done.stdout.split()]


def footprint(n, p, estimands):
    """Print a fit's time, the process's peak memory in MB, and its memory before the data."""

    def peak():
        # Not getrusage, whose peak a new process inherits from its parent. This needs Linux.
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024

    ours(draw(300))
    before, data = peak(), draw(n, p)
    ((seconds, _),) = in_turn(1, lambda: ours(data, estimands))
    print(seconds, peak(), before)


def scaling():
    one, code = ESTIMANDS[:1], "from tests.benchmarks.speed import footprint; footprint{}"
    sizes = [(2000, 20), (2000, 200), (20_000, 20), (20_000, 200), (100_000, 20), (10**6, 20)]
    for n, p, estimands in [*((n, p, one) for n, p in sizes), (10**6, 20, ESTIMANDS)]:
        seconds, peak, before = in_new_process(code.format((n, p, estimands)))
        print(
            f"n={n:>9,} p={p:<3} estimands={len(estimands)}  {seconds:6.2f} s  "
            f"peak {peak:5.0f} MB, of which {peak - before:.0f} for the data and fit",
            flush=True,
        )


def imports():
    code = (
        "import time, pandas, scipy.stats; start = time.perf_counter(); import contbal; "
        "print(time.perf_counter() - start)"
    )
    seconds = min(in_new_process(code)[0] for _ in range(5))
    print(f"import contbal: {seconds:.2f} s after pandas and scipy.stats")


if __name__ == "__main__":
    studies = {f.__name__: f for f in (imports, scaling, small, lottery, million)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; by default all")
    chosen = parser.parse_args().studies or studies
    warnings.simplefilter("ignore")
    for study in chosen:
        if study in ("small", "lottery", "million"):
            # Imports and first calls are not what is measured.
            in_turn(1, lambda: ours(draw(300)), lambda: doubleml(draw(300)))
        studies[study]()
