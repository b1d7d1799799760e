"""Fit the generalized propensity score, and hold what its curves need."""

from dataclasses import dataclass

import numpy as np

from contbal._arguments import is_whole
from contbal._parallel import check_n_jobs, one_blas_thread
from contbal._typing import Floats
from contbal.checks.evidence import Finding
from contbal.exceptions import OptionError, check_choice, first_sentence
from contbal.fitting import Estimated
from contbal.formula import Sample
from contbal.formula.memory import check_copies, check_count, within_memory
from contbal.gps_model import bootstrap, checks
from contbal.gps_model.density import DENSITIES, Density, candidates, series
from contbal.gps_model.outcome import Fits
from contbal.gps_model.regression import orthonormal, standardize
from contbal.inference import Estimate

_MOST_DRAWS = 10**6
_BYTES_A_DRAW = 1_000
_COPIES_OF_THE_CONTROLS = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class GPSFit(Estimated):
    """Both stages on the sample, and on those of the `draws` that could be fitted.

    Attributes
    ----------
    loadings : ndarray of shape (k, n)
        Each row's c(x), from which its score at any dose follows.
    outcome_units, dose_units : tuple of float
        The mean and standard deviation by which the fits were standardised.
    """

    density: Density
    density_reason: str
    loadings: Floats
    sample_fit: Fits
    bootstrap_fits: Fits
    outcome_units: tuple[float, float]
    dose_units: tuple[float, float]
    draws: int
    seed: int

    @property
    def footnotes(self) -> list[str]:
        """The short sentences that go with the estimate into every table."""
        own = [first_sentence(note) for note in self.notes if note != checks.CAUTION.text]
        return [*self.sample.cautions, *own]

    @property
    def plain_notes(self) -> list[str]:
        """The notes that a summary prints in full."""
        return [*self.sample.plain_notes, checks.CAUTION.text]


@within_memory()
def fit_gps(
    sample: Sample,
    *,
    density: str = "auto",
    draws: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[GPSFit, list[Finding]]:
    """Return the fit and what looks wrong with it, or raise EstimationError."""
    if not is_whole(draws, 2):
        raise OptionError(f"draws is {draws!r}. Give a whole number from 2 up, such as 1000.")
    check_count("draws", draws, most=_MOST_DRAWS, bytes_each=_BYTES_A_DRAW)
    check_n_jobs(n_jobs)
    checks.require_data(sample, check_choice(density, DENSITIES, "density"))
    check_copies(sample.n, len(sample.control_names), _COPIES_OF_THE_CONTROLS, "the GPS")
    weights = sample.row_weights / sample.row_weights.sum()
    with one_blas_thread():
        basis = orthonormal(sample.controls, weights)
        checks.require_rows(sample, len(basis))
        model, reason, found = _choose(density, sample, basis, weights)
        outcome, outcome_centre, outcome_scale = standardize(sample.outcome, weights)
        dose, dose_centre, dose_scale = standardize(sample.treatment, weights)
        functions, slopes = model.functions(sample.treatment)
        problem = bootstrap.Problem(
            outcome=outcome,
            dose=dose,
            basis=basis,
            density=model,
            functions=functions,
            function_slopes=slopes * dose_scale,
            weights=weights,
            clusters=sample.clusters,
        )
        fit, loadings = bootstrap.fit_sample(problem)
    checks.require_derivative(sample, fit.derivative[0])
    refits = bootstrap.fit_resamples(problem, int(draws), seed, n_jobs=n_jobs, progress=progress)
    found += [*checks.mass_points(sample), *checks.resamples(refits.derivative), checks.CAUTION]
    refits = refits.where(np.isfinite(refits.derivative))

    unit = outcome_scale / dose_scale
    variance = np.var(refits.derivative * unit, ddof=1) * sample.clusters.correction
    fitted = GPSFit(
        sample=sample,
        name="gps",
        estimate=Estimate(fit.derivative * unit, np.array([[variance]]), sample.clusters.df),
        notes=tuple(finding.text for finding in found),
        density=model,
        density_reason=reason,
        sample_fit=fit,
        bootstrap_fits=refits,
        loadings=loadings,
        outcome_units=(float(outcome_centre), float(outcome_scale)),
        dose_units=(float(dose_centre), float(dose_scale)),
        draws=int(draws),
        seed=int(seed),
    )
    return fitted, found


def _choose(
    asked: str, sample: Sample, basis: Floats, weights: Floats
) -> tuple[Density, str, list[Finding]]:
    """Return the density model, why it was taken, and what looks wrong with it."""
    fits = candidates(sample.treatment, basis, weights)
    found = checks.predictability(sample, min(fit.unexplained for fit in fits.values()))
    best, *others = sorted(fits.values(), key=lambda fit: -fit.log_likelihood)
    if asked == "series":
        density = series(sample.treatment, basis, weights, logged=best.density.logged)
        of = "the dose's logarithm" if density.logged else "the dose"
        return density, f"degree {density.degree} in {of}, by cross-validation", found
    if asked != "auto":
        return fits[asked].density, "as asked", found
    if not others:
        return best.density, "chosen as not every dose is positive", found
    gain = sample.n * (best.log_likelihood - others[0].log_likelihood)
    reason = f"chosen over {others[0].density.name} by {gain:,.1f} in log-likelihood"
    return best.density, reason, found
