"""Write the example files of the current format, from simulated data.

    python tests/saved/make.py

Each version has a folder of saved results, the numbers that they gave (numbers.json) and the
format's keys (format.json). Once a version is released its folder never changes, since it stands
for the files that users hold. Until then, --replace writes it again.
"""

import argparse
import json
import sys
import warnings
from datetime import date, time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

import contbal as cb
from contbal.storage import codecs, records

FOLDER = Path(__file__).parent
PINNED = (
    "conf_int",
    "cov_params",
    "target_population",
    "splits",
    "nuisance_fit",
    "dose_weights",
    "efficiency",
    "arm_means",
    "balance",
    "dose_response",
)


def survey(n=160):
    """Return data with clusters, weights, rows to drop, and columns of many types."""
    rng = np.random.default_rng(0)
    age, male, village = rng.integers(20, 70, n), rng.random(n) < 0.5, rng.integers(40, size=n)
    dose = np.exp(0.01 * age + 0.3 * rng.normal(size=n))
    arm = np.array(["none", "cash", "training"])[rng.integers(3, size=n)]
    data = pd.DataFrame(
        {
            "earn": dose + 0.02 * age + (arm == "cash") + (1 + male) * rng.normal(size=n) / 3,
            "dose": dose,
            "arm": pd.Categorical(arm, ["none", "cash", "training"]),
            "age": pd.array(age, "Int64"),
            "male": male,
            "region": pd.array(np.array(["north", "süd"])[village % 2], "string"),
            "village": [f"v{v}" for v in village],
            "weight": rng.uniform(0.5, 2, n),
            "unused": rng.normal(size=n),
        },
        index=pd.Index([f"id{i}" for i in range(n)], name="person"),
    )
    data.loc[["id3", "id8"], "age"] = pd.NA
    data.loc["id5", "weight"] = 0
    return data


def odd_index(n=160):
    """Return an index with a level of each remaining kind that the format can hold."""
    labels = [1, 2.5, "a", Decimal("1.10"), b"b", date(2020, 1, 2), time(3, 4), (1, "c")]
    labels += [pd.Timestamp("2020-01-02 03:04"), pd.Timedelta(days=1), pd.Interval(0, 1)]
    levels = [
        pd.date_range("2020-01-01", periods=n, tz="UTC"),
        pd.period_range("2000-01", periods=n, freq="M"),
        pd.Index([labels[i % len(labels)] for i in range(n)], dtype=object, tupleize_cols=False),
    ]
    return pd.MultiIndex.from_arrays(levels, names=["day", "month", None])


def examples():
    """Return a result of each kind, by name."""
    data, design = survey(), {"weights": "weight", "cluster": "village"}
    controls = "age + male + region"
    once = {"repeats": 1, "folds": 2, "learner": "linear"}
    estimands = ["gps", "homoskedastic", "covariate", "covariate-robust", "general", "within"]
    estimands.append("adaptive")
    plain = data.reset_index(drop=True).iloc[10:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cb.ContbalWarning)
        fits = {
            "wade": cb.wade(f"earn ~ dose | {controls}", data, **design).fit(
                "general", repeats=2, folds=2, variance_floor=0.1
            ),
            "gps": cb.gps(
                f"earn ~ dose | {controls}", data.set_axis(odd_index()), density="series", **design
            ).fit(draws=20),
            "overlap": cb.overlap(f"earn ~ arm | {controls}", data, **design).fit(
                "general", **once
            ),
            "two-arms": cb.Overlap(plain.earn, plain.male, plain[["age", "dose"]]).fit(**once),
            "comparison": cb.wade("earn ~ dose | age + male", plain).compare(estimands, **once),
        }
        return fits | {
            "panel": cb.wade(
                "earn ~ dose | age", data, absorb=["village", "male"], cluster=["village", "age"]
            ).fit("adaptive", jackknife=True, **once),
            "ranges": cb.wade("earn ~ dose | age", data, **design).by_dose(2, **once),
            "curve": cb.wade("earn ~ dose | age", data, **design).dose_response([1.5, 9], **once),
            "groups": fits["overlap"].by("male"),
            "projection": fits["wade"].project("age"),
            "sensitivity": fits["wade"].sensitivity(benchmark="age"),
            "own-weights": cb.wade("earn ~ dose | age + male", plain).evaluate_weights(
                lambda dose, _: dose - dose.mean(), **once
            ),
        }


def numbers(result):
    """Return what a result must give for ever: its estimates, and a few rows of its tables."""
    if isinstance(result, cb.SensitivityResults):
        tables = {"bounds": result.bounds, "benchmarks": result.benchmarks()}
        return {"tables": {name: table.to_dict("list") for name, table in tables.items()}}
    found = {
        "class": type(result).__name__,
        "nobs": result.nobs,
        "notes": list(getattr(result, "notes", ())),
    }
    found["names"] = list(result.params.index)
    found["tables"] = {"params": result.params.tolist(), "bse": result.bse.tolist()}
    for name in PINNED:
        if hasattr(result, name):
            table = getattr(result, name)().select_dtypes("number")
            rows = table.iloc[:: 1 + len(table) // 10]
            found["tables"][name] = {str(key): rows[key].tolist() for key in rows}
    return found


def every_record():
    """Return the format's records by name."""
    found = {}

    def visit(codec):
        if isinstance(codec, codecs.Record):
            found[codec.name] = codec
            parts = [part for _, part in codec.keys.values()]
        elif isinstance(codec, codecs.OneOf):
            parts = codec.records.values()
        else:
            parts = [getattr(codec, part, None) for part in ("of", "first", "second")]
        for part in filter(None, parts):
            visit(part)

    visit(records.SAMPLE)
    visit(records.RESULT)
    return found


def described():
    """Return each record's keys and their kinds, with no word of Python's names."""
    return {
        name: {key: str(codec) for key, (_, codec) in record.keys.items()}
        for name, record in every_record().items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replace", action="store_true", help="if the version is unreleased")
    folder = FOLDER / f"v{records.VERSION}"
    if not parser.parse_args().replace and folder.exists():
        sys.exit(f"{folder} exists. If this version is released, raise VERSION; else --replace.")
    folder.mkdir(exist_ok=True)
    pinned = {}
    for name, result in examples().items():
        result.save(folder / f"{name}.contbal")
        pinned[name] = numbers(result)
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in pinned.items()]
    (folder / "numbers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "format.json").write_text(json.dumps(described(), indent=1) + "\n")


if __name__ == "__main__":
    main()
