"""Read and check the user's own predictions, which the option `nuisance` gives."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools, Floats
from contbal.estimands import Dose
from contbal.exceptions import DataError, DataWarning, OptionError, check_choice, warn
from contbal.formula import Sample, Source
from contbal.nuisance.values import arm_columns

# Predictions that were rounded, or kept in single precision, add up only nearly.
_SUM_TOLERANCE = 0.01

# Predictions by regression, and for each variance the rows that sit on its floor.
Supplied = tuple[dict[str, Floats], dict[str, Bools]]


def read_predictions(source: Source, nuisance: Any, names: Iterable[str]) -> dict[str, Floats]:
    """Return the user's own predictions on the rows used, by nuisance name."""
    if nuisance is None:
        return {}
    if not isinstance(nuisance, pd.DataFrame | Mapping):
        raise OptionError(
            "`nuisance` must be a DataFrame with a column for each nuisance that you predict, "
            f"not {type(nuisance).__name__}."
        )
    predictions = {}
    for name in nuisance:
        if name == "fold":
            continue
        what = f"nuisance[{check_choice(name, names, 'nuisance')!r}]"
        aligned = source.align(nuisance[name], what)
        try:
            values = pd.Series(aligned).to_numpy(dtype=float, na_value=np.nan, copy=True)
        except (TypeError, ValueError) as error:
            raise DataError(f"{what} must be one column of numbers ({error}).") from None
        if bad := int(np.sum(~np.isfinite(values))):
            raise DataError(
                f"{what} is missing or infinite in {bad:,} of the rows used. Give a prediction "
                "for each, or leave the column out to have it fitted."
            )
        predictions[name] = values
    return predictions


def for_dose(
    own: dict[str, Floats], estimands: Mapping[str, Dose], floor: float | None
) -> Supplied:
    """Return the user's predictions by regression. They get no floor but one that is asked for."""
    own, on_floor = _floored(own, ["variance"], floor)
    _check_positive(own, ["variance", "treatment_variance"])
    keys = {name: {e.regressions.get(name, name) for e in estimands.values()} for name in own}
    by_dose = [name for name, estimand in estimands.items() if estimand.noise_by_dose]
    if by_dose and (ambiguous := [name for name in own if len(keys[name]) > 1]):
        warn(
            f'"{by_dose[0]}" needs other predictions of {", ".join(ambiguous)} than the other '
            "estimands do (means weighted by precision, and a variance that depends on the dose), "
            "but yours are used for all. Unless the noise is free of the dose, fit "
            f'"{by_dose[0]}" separately.',
            DataWarning,
        )
    if len(by_dose) < len(estimands):
        # Later regressions start from the plain means.
        keys = {name: of | {name} for name, of in keys.items()}
    return (
        {key: own[name] for name in own for key in keys[name]},
        {key: on_floor[name] for name in on_floor for key in keys[name]},
    )


def for_arms(sample: Sample, own: dict[str, Floats], floor: float | None) -> Supplied:
    """Check the user's predictions. They get no floor but one that is asked for."""
    own, on_floor = _floored(own, arm_columns(sample, ["variance"]), floor)
    _check_positive(own, arm_columns(sample, ["treatment_mean", "variance"]))
    propensities = list(arm_columns(sample, ["treatment_mean"]))
    lacking = [name for name in propensities if name not in own]
    if len(lacking) == len(propensities):
        return own, on_floor
    if lacking:
        raise OptionError(
            f"`nuisance` lacks {', '.join(map(repr, lacking))}. Propensities must add up to one, "
            "so give them for all the arms or for none."
        )
    total = np.sum([own[name] for name in propensities], axis=0)
    if (gap := np.abs(total - 1)).max() > _SUM_TOLERANCE:
        raise DataError(
            f"the propensities in `nuisance` must add up to one in each row, but in one they add "
            f"up to {total[gap.argmax()]:.3g}. Divide them by their sum."
        )
    return own, on_floor


def _floored(own: dict[str, Floats], variances: Iterable[str], floor: float | None) -> Supplied:
    if floor is None:
        return own, {}
    on_floor = {name: own[name] <= floor for name in variances if name in own}
    return own | {name: np.maximum(own[name], floor) for name in on_floor}, on_floor


def _check_positive(own: Mapping[str, Floats], names: Iterable[str]) -> None:
    for name in names:
        if name in own and (count := int(np.sum(own[name] <= 0))):
            raise DataError(
                f"nuisance[{name!r}] is zero or negative in {count:,} rows, and the score divides "
                "by it. Raise those predictions to a small positive floor."
            )
