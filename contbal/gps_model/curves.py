"""The dose-response curve of a fitted GPS, its slope, and their bootstrap intervals."""

from typing import Any

import numpy as np
from scipy import stats

from contbal._arguments import check_alpha
from contbal._typing import Floats
from contbal.exceptions import DataWarning, OptionError, check_choice, warn
from contbal.gps_model.balance import read_doses
from contbal.gps_model.fit import GPSFit
from contbal.gps_model.outcome import Fits
from contbal.weighted import quantiles


def derivative_draws(fit: GPSFit) -> Floats:
    """Return the average derivative in each resample."""
    return fit.bootstrap_fits.derivative * (fit.outcome_units[1] / fit.dose_units[1])


def curve(
    fit: GPSFit, doses: Any, alpha: float, method: str, *, slope: bool
) -> tuple[Floats, dict[str, Floats]]:
    """Return the doses, and at each the curve or its slope with a standard error and limits."""
    doses = _grid(fit) if doses is None else _checked(fit, read_doses(doses, "doses"))
    (y_centre, y_scale), (d_centre, d_scale) = fit.outcome_units, fit.dose_units
    a, a_slope = fit.density.functions(doses)
    fits = Fits.join([fit.sample_fit, fit.bootstrap_fits])
    levels, slopes = fits.curves((doses - d_centre) / d_scale, a, a_slope * d_scale)
    values = y_scale * slopes / d_scale if slope else y_scale * levels + y_centre
    estimate, draws = values[0], values[1:]
    se = draws.std(axis=0, ddof=1) * fit.sample.clusters.correction**0.5
    lower, upper = limits(fit, estimate, se, draws, alpha, method)
    return doses, {"estimate": estimate, "std_error": se, "lower": lower, "upper": upper}


def limits(
    fit: GPSFit, estimate: Floats, se: Floats, draws: Floats, alpha: float, method: str
) -> Floats:
    """Return the lower and upper limits, from the standard error or from the draws' quantiles."""
    critical = fit.estimate.critical(check_alpha(alpha))
    if check_choice(method, ("normal", "percentile"), "method") == "normal":
        return np.array([estimate - critical * se, estimate + critical * se])
    # Without clusters this is alpha / 2. With them, normal draws give the t interval again.
    tail = stats.norm.sf(critical * fit.sample.clusters.correction**0.5)
    return np.quantile(draws, [tail, 1 - tail], axis=0)


def _grid(fit: GPSFit) -> Floats:
    dose = fit.sample.treatment
    low, high = quantiles(dose, fit.sample.row_weights, np.array([0.05, 0.95]))
    return np.linspace(low, high, 100) if low < high else np.linspace(dose.min(), dose.max(), 100)


def _checked(fit: GPSFit, doses: Floats) -> Floats:
    low, high = fit.sample.treatment.min(), fit.sample.treatment.max()
    observed = f"{fit.sample.treatment_name!r} runs from {low:g} to {high:g}"
    if fit.density.logged and doses.min() <= 0:
        raise OptionError(
            f"the density is a model of the dose's logarithm, so it has no value at "
            f"{doses.min():g}. Give positive `doses`: {observed}."
        )
    if outside := int(np.sum((doses < low) | (doses > high))):
        warn(f"The curve is extrapolated at {outside:,} of the doses: {observed}.", DataWarning)
    return doses
