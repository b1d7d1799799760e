"""The saved format: each record's keys, and the attribute that each key holds today.

Every file ever saved must open in every later release, so keys are a promise and attributes are
not. To rename an attribute or move a class, change only this table's right-hand side. To add,
drop or redefine a key, or a name within `predictions` or `diagnostic_fits`:

1. raise `VERSION`, and add to migrations.py a step that brings the last version's files up to it;
2. run tests/saved/make.py, which adds files of the new version beside the old ones;
3. describe the change in docs/how-to/saving.md.
"""

from dataclasses import replace
from typing import Any

from contbal.checks.scan import Scan
from contbal.curves.fit import Curve, Smoothed
from contbal.curves.ranges import Ranges
from contbal.diagnostics.bias import Bias
from contbal.diagnostics.comparison import Compared
from contbal.diagnostics.own_weights import Evaluation
from contbal.diagnostics.sensitivity import Sensitivity
from contbal.diagnostics.subgroups import Heterogeneity, Sizes
from contbal.estimands import FAMILIES
from contbal.fitting import CrossFit, Estimated, Settings
from contbal.formula import Sample, Source
from contbal.gps_model.density import Density
from contbal.gps_model.fit import GPSFit
from contbal.gps_model.outcome import N_TERMS, Fits
from contbal.inference import Estimate, Shift
from contbal.nuisance.values import Inflation, Nuisance
from contbal.storage.codecs import (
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
    WithSample,
)

VERSION = 2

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
        "clusters": ("cluster_codes", Nullable(Array("integers", "n"))),
        "cluster_name": ("cluster_name", Nullable(TEXT)),
        "crossed_clusters": ("crossed_codes", Nullable(Array("integers", "n"))),
        "crossed_name": ("crossed_name", Nullable(TEXT)),
        "effects": ("effect_codes", Nullable(Array("integers", "e", "n"))),
        "effect_names": ("effect_names", ListOf(TEXT)),
        "rows_used": ("rows", Array("integers", "n")),
        "rows_given": ("n_given", INTEGER),
        "dropped": ("dropped", ListOf(Pair(TEXT, INTEGER))),
        "notes": ("notes", ListOf(TEXT)),
        "cautions": ("cautions", ListOf(TEXT)),
    },
)


def _estimate(name: str, count: str) -> Record:
    keys: _Keys = {
        "params": ("params", Array("floats", count)),
        "covariance": ("cov", Array("floats", count, count)),
        "degrees_of_freedom": ("df", Nullable(INTEGER)),
    }
    return Record(name, Estimate, keys)


def _same_names(**codecs: Codec) -> _Keys:
    return {key: (key, codec) for key, codec in codecs.items()}


_ESTIMATE = _estimate("estimate", "k")

_SHIFT = Record(
    "shift",
    Shift,
    {
        "change": ("change", Array("floats", "k")),
        "std_error": ("std_error", Array("floats", "k")),
        "functions": ("functions", INTEGER),
    },
)

_INFLATION = Record(
    "inflation", Inflation, {name: (name, NUMBER) for name in ("treatment", "outcome", "response")}
)

_SPLIT = Record(
    "split",
    Nuisance,
    {
        "folds": ("folds", Array("integers", "n")),
        "predictions": ("predictions", MapOf(_PER_ROW)),
        "on_floor": ("floored", MapOf(Array("booleans", "n"))),
        "stack_weights": ("members", MapOf(MapOf(NUMBER))),
        "widening": ("widening", NUMBER),
        "inflation": ("inflation", _INFLATION),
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


def _cross_fit(**values: Any) -> CrossFit:
    family = values.pop("estimand.family")
    if values.pop("sample.jackknife"):
        values["sample"] = replace(values["sample"], jackknife=True)
    name = Choice(FAMILIES[family]).read(values["name"], Context(), "result.estimand")
    return CrossFit(estimand=FAMILIES[family][name], **values)


_ESTIMATED: _Keys = {
    "estimand": ("name", TEXT),
    "denominator_is_clear": ("testable", BOOLEAN),
    **_same_names(estimate=_ESTIMATE, notes=ListOf(TEXT), diagnostic_fits=MapOf(_PER_ROW)),
}
_CROSS_FIT = Record(
    "cross_fit",
    CrossFit,
    {
        **_ESTIMATED,
        "family": ("estimand.family", Choice(FAMILIES)),
        "jackknife": ("sample.jackknife", BOOLEAN),
        "splits": ("nuisances", ListOf(_SPLIT)),
        **_same_names(
            settings=_SETTINGS,
            cautions=ListOf(TEXT),
            second_stage=Nullable(_SHIFT),
            confounding_left=Nullable(_SHIFT),
            isolated=Nullable(Array("booleans", "n")),
        ),
    },
    has_sample=True,
    build=_cross_fit,
)
_GPS = Record(
    "gps",
    GPSFit,
    _ESTIMATED
    | _same_names(
        density=_DENSITY,
        density_reason=TEXT,
        loadings=Array("floats", "m", "n"),
        sample_fit=_gps_fits("sample_fit", 1),
        bootstrap_fits=_gps_fits("bootstrap_fits", "b"),
        outcome_units=Pair(NUMBER, NUMBER),
        dose_units=Pair(NUMBER, NUMBER),
        draws=INTEGER,
        seed=INTEGER,
    ),
    has_sample=True,
)
_COMPARISON = Record(
    "comparison", Compared, _same_names(fits=MapOf(OneOf(_CROSS_FIT, _GPS)), failures=MapOf(TEXT))
)

_BY_TERM = Array("booleans", "t")
_SIZES = Record(
    "sizes",
    Sizes,
    _same_names(
        rows=Array("integers", "t"),
        clusters=Nullable(Array("integers", "t")),
        share=Array("floats", "t"),
    ),
)
_SUBGROUPS = Record(
    "subgroups",
    Heterogeneity,
    _same_names(
        fit=_CROSS_FIT,
        moderators=TEXT,
        terms=ListOf(TEXT),
        estimate=_estimate("estimate_by_term", "q"),
        testable=_BY_TERM,
        notes=ListOf(TEXT),
        cautions=MapOf(_BY_TERM),
        nobs=INTEGER,
        sizes=Nullable(_SIZES),
    ),
)

_BIAS = Record(
    "bias",
    Bias,
    _same_names(
        estimate=NUMBER,
        se=NUMBER,
        splits=Array("floats", "r", 2),
        covs=Array("floats", "r", 2, 2),
        plugged_in=BOOLEAN,
    ),
)
_SENSITIVITY = Record(
    "sensitivity",
    Sensitivity,
    _same_names(
        fit=_CROSS_FIT,
        **dict.fromkeys(("cf_y", "cf_d", "rho", "null", "alpha"), NUMBER),
        biases=ListOf(_BIAS),
        gains=MapOf(Array("floats", "k", 4)),
    ),
)

_SCAN = Record("scan", Scan, _same_names(statistics=MapOf(NUMBER), sides=INTEGER))
_OWN_WEIGHT = Record(
    "own_weight",
    Evaluation,
    _same_names(
        compared=_COMPARISON,
        alpha=_PER_ROW,
        scans=MapOf(_SCAN),
        **dict.fromkeys(("adjusted", "plain", "scale"), _ESTIMATE),
        variances=MapOf(Pair(NUMBER, NUMBER)),
        testable=BOOLEAN,
    ),
)

_RANGES = Record(
    "dose_ranges",
    Ranges,
    _same_names(
        edges=Array("floats", "c"),
        fits=ListOf(WithSample(SAMPLE, _CROSS_FIT)),
        estimate=_estimate("estimate_by_term", "q"),
        notes=ListOf(TEXT),
    ),
    has_sample=True,
)
_BY_DOSE = Array("floats", "q")
_SMOOTHED = Record(
    "smoothed",
    Smoothed,
    _same_names(
        estimate=_estimate("estimate_by_term", "q"),
        **dict.fromkeys(("bandwidth", "effective_rows", "extrapolated"), _BY_DOSE),
        cautions=ListOf(TEXT),
    ),
)
_CURVE = Record(
    "dose_response",
    Curve,
    _same_names(
        doses=_BY_DOSE,
        jumps=Array("floats", "s"),
        level=_SMOOTHED,
        slope=_SMOOTHED,
        settings=_SETTINGS,
        notes=ListOf(TEXT),
        shows_slope=BOOLEAN,
    ),
    has_sample=True,
)

RESULT = OneOf(
    _CROSS_FIT, _GPS, _COMPARISON, _SUBGROUPS, _SENSITIVITY, _OWN_WEIGHT, _RANGES, _CURVE
)


def fits_within(value: Any) -> list[Estimated]:
    """Return the fits whose own diagnostics a value of `RESULT` offers."""
    if isinstance(value, Evaluation):
        value = value.compared
    if isinstance(value, Compared):
        return list(value.fits.values())
    if isinstance(value, Ranges):
        return list(value.fits)
    return [value] if isinstance(value, Estimated) else []
