"""Read a balancing weight of the user's own."""

from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.diagnostics.weighting import normalized
from contbal.exceptions import DataError, OptionError
from contbal.formula import Sample, Source


def read_weight(sample: Sample, source: Source, alpha: Any) -> Floats:
    """Return a weight, given as values or as a function of (dose, controls), on the rows used."""
    names = list(sample.control_names)
    if callable(alpha):
        dose = pd.Series(sample.treatment, source.index, name=sample.treatment_name, copy=True)
        controls = pd.DataFrame(sample.controls, source.index, names, copy=True)
        try:
            alpha = alpha(dose, controls)
        except (LookupError, TypeError, pd.errors.InvalidIndexError) as error:
            raise OptionError(
                f"alpha(dose, controls) failed with {error!r}. It is given a Series and a "
                f"DataFrame, whose first columns are {names[:8]}."
            ) from error
    values = source.align(alpha, "alpha")
    if values.shape[1:] not in ((), (1,)):
        raise DataError(f"alpha has shape {values.shape}. Give one number for each row.")
    try:
        if values.dtype.kind not in "fiubO":
            raise TypeError
        values = values.astype(float).ravel()
    except (TypeError, ValueError):
        raise DataError("alpha holds values that are not real numbers. Convert them.") from None
    if count := int(np.sum(~np.isfinite(values))):
        raise DataError(
            f"alpha is missing or infinite in {count:,} of the rows used. Give each a finite "
            "weight, or drop those rows from the data."
        )
    normalized(sample, values)
    return values
