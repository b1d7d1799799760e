"""The options of `fit` and `compare`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from contbal._arguments import is_whole
from contbal._typing import Seed
from contbal.estimands import ESTIMANDS, PANEL_ESTIMANDS, Dose
from contbal.estimands.panel import WHY_NO_OTHERS
from contbal.exceptions import OptionError, check_choice, did_you_mean
from contbal.formula import Sample

MODEL_OPTIONS = ("weights", "cluster", "missing")
FIT_OPTIONS = (
    "learner",
    "folds",
    "repeats",
    "rng",
    "variance_floor",
    "nuisance",
    "jackknife",
    "n_jobs",
    "progress",
)
CURVE_OPTIONS = ("bandwidth", "learner", "folds", "repeats", "rng", "n_jobs", "progress")
_PAPER_TABLE = ("gps", "homoskedastic", "within", "covariate", "general")


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The options of a cross-fitted model, as `WADE.fit` describes them, with `rng` as a seed."""

    learner: Any
    folds: Any
    repeats: int | str
    seed: int
    variance_floor: float | None
    nuisance: Any
    n_jobs: int | None
    progress: bool | None
    jackknife: bool | None = None

    @property
    def has_own_folds(self) -> bool:
        """Whether `folds` gives each row's label."""
        return not is_whole(self.folds, 2)


def refuse_unknown(given: Mapping[str, Any], known: Iterable[str]) -> None:
    """Name a misspelt option, with the nearest real one."""
    known = list(known)
    for name in (name for name in given if name not in known):
        hint = did_you_mean(name, known)
        if name in (*MODEL_OPTIONS, "absorb", "cov_type", "groups") and "cluster" not in known:
            hint = (
                " Give `weights`, `cluster`, `absorb` and `missing` to the model, not to its fit."
            )
        elif name == "absorb":
            hint = " Only cb.wade absorbs fixed effects. It takes a treatment with two values too."
        elif name in ("seed", "random_state") and "rng" in known:
            hint = " Did you mean 'rng'?"
        raise UnknownOption(f"there is no option {name!r}.{hint} Choose from {', '.join(known)}.")


class UnknownOption(OptionError, TypeError):
    """Also a TypeError, as Python's own would be."""


def read_seed(rng: Seed) -> int:
    """Return a seed that the summary can show and that gives the same fit again."""
    if rng is None or isinstance(rng, np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**31))
    if not is_whole(rng, 0):
        raise OptionError(
            f"rng is {rng!r}. Give a whole number from 0 up, or a numpy.random.Generator."
        )
    return int(rng)


def read_floor(variance_floor: Any) -> float | None:
    """Return the floor of the outcome's variance, or None for the default."""
    if variance_floor is None:
        return None
    if not (isinstance(variance_floor, Real) and 0 < float(variance_floor) < np.inf):
        raise OptionError(
            f"variance_floor is {variance_floor!r}. Give a positive number in squared units of "
            "the outcome, or None for the default."
        )
    return float(variance_floor)


def records(sample: Sample, names: Iterable[str]) -> dict[str, Dose]:
    """Return the record of each estimand that is named, other than the GPS."""
    if not sample.effects:
        return {name: ESTIMANDS[name] for name in names if name in ESTIMANDS}
    for name in (name for name in names if name not in PANEL_ESTIMANDS):
        reason = "It has no model of the effects." if name == "gps" else WHY_NO_OTHERS
        raise OptionError(
            f"{name!r} is not valid with absorb=. {reason} Choose "
            f"{' or '.join(map(repr, PANEL_ESTIMANDS))}."
        )
    return {name: PANEL_ESTIMANDS[name] for name in names}


def read_estimands(estimands: Iterable[str] | None, *, panel: bool = False) -> list[str]:
    """Return the estimands of a comparison, each once."""
    if estimands is None:
        return list(PANEL_ESTIMANDS if panel else _PAPER_TABLE)
    listed = isinstance(estimands, Iterable) and not isinstance(estimands, str)
    names = [
        check_choice(name, [*ESTIMANDS, "gps"], "estimand")
        for name in (estimands if listed else [estimands])
    ]
    if not names:
        raise OptionError("`estimands` is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(names))
