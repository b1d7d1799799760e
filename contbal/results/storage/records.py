"""The saved format: each record's keys, and the attribute that each key holds today.

Every file ever saved must open in every later release, so keys are a promise and attributes are
not. To rename an attribute or move a class, change only this table's right-hand side. To add,
drop or redefine a key, or a name within `predictions` or `diagnostic_fits`:

1. raise `VERSION`, and add to `MIGRATIONS` a step that brings the last version's files up to it;
2. run tests/saved/make.py, which adds files of the new version beside the old ones;
3. describe the change in docs/how-to/saving.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from contbal.estimands import ESTIMANDS
from contbal.formula import Sample, Source
from contbal.gps_model.density import Density
from contbal.gps_model.outcome import N_TERMS, Fits
from contbal.inference import Estimate, Shift
from contbal.nuisance.values import Nuisance
from contbal.results.comparison.results import Comparison
from contbal.results.dml import Settings
from contbal.results.gps.results import GPSResults
from contbal.results.overlap.results import OverlapResults
from contbal.results.storage.codecs import (
    BOOLEAN,
    INTEGER,
    NUMBER,
    TEXT,
    Array,
    Choice,
    Codec,
    Context,
    ListOf,
    MapOf,
    Nullable,
    OneOf,
    Pair,
    Record,
)
from contbal.results.wade.results import WADEResults

VERSION = 2


def _add_cautions_and_shifts(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Give a file of version 1 the keys of version 2, all empty."""
    manifest["sample"]["cautions"] = []
    result = manifest["result"]
    for fit in result["fits"].values() if result["kind"] == "comparison" else [result]:
        fit["cautions"] = []
        if fit["kind"] != "gps":
            fit["second_stage"] = fit["confounding_left"] = None


# By the version that it reads, a step that edits a manifest and its arrays into the next version.
MIGRATIONS: dict[int, Callable[[dict[str, Any], dict[str, np.ndarray]], None]] = {
    1: _add_cautions_and_shifts
}

_Keys = dict[str, tuple[str, Codec]]
_PER_ROW = Array("floats", "n")


class _SourceCodec:
    """The caller's index and columns, whose own keys `Source.to_record` decides."""

    def write(self, value: Source, context: Context) -> dict[str, Any]:
        description, arrays = value.to_record()
        return {**description, "arrays": {key: context.store(a) for key, a in arrays.items()}}

    def read(self, stored: Any, context: Context, where: str) -> Source:
        names = MapOf(TEXT).read(stored["arrays"], context, f"{where}.arrays")
        return Source.from_record(stored, {key: context.arrays[of] for key, of in names.items()})


SOURCE = _SourceCodec()

SAMPLE = Record(
    "sample",
    Sample,
    {
        "formula": ("formula", Nullable(TEXT)),
        "outcome": ("outcome", _PER_ROW),
        "outcome_name": ("outcome_name", TEXT),
        "treatment": ("treatment", _PER_ROW),
        "treatment_name": ("treatment_name", TEXT),
        "arms": ("arms", ListOf(TEXT)),
        "controls": ("controls", Array("floats", "n", "p")),
        "control_names": ("control_names", ListOf(TEXT)),
        "control_terms": ("control_terms", ListOf(TEXT)),
        "weights": ("weights", Nullable(_PER_ROW)),
        "weights_name": ("weights_name", Nullable(TEXT)),
        "clusters": ("clusters", Nullable(Array("integers", "n"))),
        "cluster_name": ("cluster_name", Nullable(TEXT)),
        "rows_used": ("rows", Array("integers", "n")),
        "rows_given": ("n_given", INTEGER),
        "dropped": ("dropped", ListOf(Pair(TEXT, INTEGER))),
        "notes": ("notes", ListOf(TEXT)),
        "cautions": ("cautions", ListOf(TEXT)),
    },
)

_ESTIMATE = Record(
    "estimate",
    Estimate,
    {
        "params": ("params", Array("floats", "k")),
        "covariance": ("cov", Array("floats", "k", "k")),
        "degrees_of_freedom": ("df", Nullable(INTEGER)),
    },
)

_SHIFT = Record(
    "shift",
    Shift,
    {
        "change": ("change", Array("floats", "k")),
        "std_error": ("std_error", Array("floats", "k")),
        "functions": ("functions", INTEGER),
    },
)

_SPLIT = Record(
    "split",
    Nuisance,
    {
        "folds": ("folds", Array("integers", "n")),
        "predictions": ("predictions", MapOf(_PER_ROW)),
        "on_floor": ("floored", MapOf(Array("booleans", "n"))),
        "stack_weights": ("members", MapOf(MapOf(NUMBER))),
    },
)

_SETTINGS = Record(
    "settings",
    Settings,
    {
        "learners": ("learners", MapOf(TEXT)),
        "folds": ("folds", INTEGER),
        "folds_were_given": ("own_folds", BOOLEAN),
        "repeats": ("repeats", INTEGER),
        "seed": ("seed", INTEGER),
        "split_seeds": ("split_seeds", ListOf(INTEGER)),
        "variance_floor": ("variance_floor", Nullable(NUMBER)),
    },
)

_DENSITY = Record(
    "density",
    Density,
    {
        "family": ("name", Choice(("normal", "lognormal", "series"))),
        "of_logarithm": ("logged", BOOLEAN),
        "centre": ("centre", NUMBER),
        "scale": ("scale", NUMBER),
        "degree": ("degree", INTEGER),
    },
)


def _gps_fits(name: str, count: str | int) -> Record:
    keys: _Keys = {
        "derivative": ("derivative", Array("floats", count)),
        "coefficients": ("coefficients", Array("floats", count, N_TERMS)),
        "score_centre": ("score_centre", Array("floats", count)),
        "loading_mean": ("loading_mean", Array("floats", count, "m")),
        "loading_square": ("loading_square", Array("floats", count, "m", "m")),
    }
    return Record(name, Fits, keys)


def _result(name: str, cls: type, estimands: Choice, own: _Keys) -> Record:
    common: _Keys = {
        "estimand": ("estimand", estimands),
        "estimate": ("_stored", _ESTIMATE),
        "denominator_is_clear": ("_denominator_is_clear", BOOLEAN),
        "notes": ("_remarks", ListOf(TEXT)),
        "cautions": ("_short_warnings", ListOf(TEXT)),
        "diagnostic_fits": ("_fitted_later", MapOf(_PER_ROW)),
    }
    return Record(name, cls, common | own, has_model=True)


_CROSS_FITTED: _Keys = {
    "settings": ("_settings", _SETTINGS),
    "splits": ("_nuisances", ListOf(_SPLIT)),
    "second_stage": ("_second_stage", Nullable(_SHIFT)),
    "confounding_left": ("_leftover", Nullable(_SHIFT)),
}
_WADE = _result("wade", WADEResults, Choice(ESTIMANDS), _CROSS_FITTED)
_OVERLAP = _result(
    "overlap", OverlapResults, Choice(("homoskedastic", "general", "adaptive")), _CROSS_FITTED
)
_GPS = _result(
    "gps",
    GPSResults,
    Choice(("gps",)),
    {
        "density": ("_density", _DENSITY),
        "density_reason": ("density_reason", TEXT),
        "loadings": ("_loadings", Array("floats", "m", "n")),
        "sample_fit": ("_fit", _gps_fits("sample_fit", 1)),
        "bootstrap_fits": ("_refits", _gps_fits("bootstrap_fits", "b")),
        "outcome_units": ("_outcome_units", Pair(NUMBER, NUMBER)),
        "dose_units": ("_dose_units", Pair(NUMBER, NUMBER)),
        "draws": ("_draws", INTEGER),
        "seed": ("_seed", INTEGER),
    },
)
_COMPARISON = Record(
    "comparison",
    Comparison,
    {"fits": ("_fits", MapOf(OneOf(_WADE, _GPS))), "failures": ("_failures", MapOf(TEXT))},
    has_model=True,
)

RESULT = OneOf(_WADE, _OVERLAP, _GPS, _COMPARISON)
