"""Write columns and indexes as plain JSON and arrays of numbers, which load without pickle.

Each `write_*` adds arrays to `arrays` and returns JSON that names them; `read_*` is its inverse.
"""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from contbal.formula.kinds import plain
from contbal.formula.zones import in_zone, zone_name

Spec = dict[str, Any]
Arrays = dict[str, np.ndarray]


def write_index(index: pd.Index, arrays: Arrays) -> Spec:
    """Describe an index."""
    spec: Spec = {"names": [_write_scalar(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return {**spec, "range": [index.start, index.stop, index.step]}
    unnamed = index.set_names([None] * index.nlevels)  # A name such as 0 would hide a position.
    levels = [unnamed.get_level_values(level) for level in range(index.nlevels)]
    return {
        **spec,
        "levels": [write_values(pd.Series(level), arrays) for level in levels],
        "multi": isinstance(index, pd.MultiIndex),
    }


def read_index(spec: Spec, arrays: Arrays) -> pd.Index:
    """Rebuild an index."""
    names = [_read_scalar(name) for name in spec["names"]]
    if "range" in spec:
        return pd.RangeIndex(*spec["range"], name=names[0])
    levels = [read_values(level, arrays) for level in spec["levels"]]
    if spec["multi"]:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)


def write_values(values: pd.Series, arrays: Arrays) -> Spec:
    """Describe a column."""

    def store(array: Any) -> str:
        arrays[key := f"array{len(arrays)}"] = np.asarray(array)
        return key

    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"kind": "array", "values": store(values)}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "categorical",
            "values": store(values.cat.codes),
            "categories": write_values(pd.Series(dtype.categories), arrays),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        instants = store(values.dt.tz_convert(None))
        return {"kind": "zoned", "values": instants, "zone": zone_name(values)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "values": store(values.array.asi8), "dtype": str(dtype)}
    if dtype.kind in "fiub" and not isinstance(dtype, pd.SparseDtype):
        numbers = values.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"kind": "nullable", "values": store(numbers), "missing": store(values.isna())}
    if (stored := plain(values)).dtype != object:
        return write_values(stored, arrays)
    codes, labels = pd.factorize(stored)
    return {
        "kind": "objects" if dtype == np.dtype(object) else "labels",
        "values": store(codes),
        "labels": [_write_scalar(label) for label in labels],
    }


def read_values(spec: Spec, arrays: Arrays) -> pd.Series:
    """Rebuild a column, with the default index."""
    values = arrays[spec["values"]]
    match spec["kind"]:
        case "array":
            return pd.Series(values)
        case "categorical":
            categories = pd.Index(read_values(spec["categories"], arrays), tupleize_cols=False)
            return pd.Series(pd.Categorical.from_codes(values, categories, spec["ordered"]))
        case "zoned":
            return in_zone(pd.Series(values).dt.tz_localize("UTC"), spec["zone"])
        case "period":
            return pd.Series(pd.arrays.PeriodArray(values, dtype=spec["dtype"]))
        case "nullable":
            return pd.Series(pd.array(values)).mask(arrays[spec["missing"]])
        case "labels" | "objects":
            labels = np.fromiter([*map(_read_scalar, spec["labels"]), np.nan], object)
            objects = pd.Series(labels[values], dtype=object)
            return objects if spec["kind"] == "objects" else objects.infer_objects()
    raise ValueError(f"unknown kind of column {spec['kind']!r}")


def check_lengths(meta: Spec, arrays: Arrays, n_used: int, n_given: int) -> None:
    """Raise a ValueError unless a source's arrays have one plain value for each row."""
    unchecked = dict(arrays)

    def check(spec: Spec, length: int | None) -> None:
        for key in (spec[part] for part in ("values", "missing") if part in spec):
            array = unchecked.pop(key)
            if array.ndim != 1 or length not in (None, len(array)):
                raise ValueError(f"source.{key} should have one value for each row")
        if "categories" in spec:
            check(spec["categories"], None)

    for spec in [{"values": "rows"}, *meta["columns"].values()]:
        check(spec, n_used)
    for spec in meta["index"].get("levels", ()):
        check(spec, n_given)
    if unchecked:
        raise ValueError(f"source.{next(iter(unchecked))} is unknown")


def _write_scalar(value: Any) -> Any:
    """Keep what JSON holds exactly, and tag the rest. Unusual objects become their text."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    match value:
        case None | str() | int():
            return value
        case float():
            return ["float", repr(value)]
        case Decimal():
            return ["decimal", str(value)]
        case bytes():
            return ["bytes", value.hex()]
        case datetime():
            return ["datetime", value.isoformat()]
        case date():
            return ["date", value.isoformat()]
        case time():
            return ["time", value.isoformat()]
        case timedelta():
            return ["duration", pd.Timedelta(value).isoformat()]
        case tuple():
            return ["tuple", [_write_scalar(item) for item in value]]
        case pd.Interval():
            return ["interval", _write_scalar((value.left, value.right, value.closed))]
    return str(value)


def _read_scalar(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    readers: dict[str, Any] = {
        "float": float,
        "decimal": Decimal,
        "bytes": bytes.fromhex,
        "datetime": pd.Timestamp,
        "date": date.fromisoformat,
        "time": time.fromisoformat,
        "duration": pd.Timedelta,
        "tuple": lambda items: tuple(map(_read_scalar, items)),
        "interval": lambda parts: pd.Interval(*_read_scalar(parts)),
    }
    tag, content = value
    return readers[tag](content)
