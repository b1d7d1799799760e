"""Hirano and Imbens's generalized propensity score, the paper's baseline."""

from typing import Any

import numpy as np

from contbal._arguments import is_whole
from contbal._parallel import check_n_jobs, one_blas_thread
from contbal._typing import Floats, Seed
from contbal.diagnostics.findings import Finding, give_warnings
from contbal.exceptions import OptionError, check_choice
from contbal.formula import Sample
from contbal.formula.memory import check_copies, check_count, within_memory
from contbal.gps_model import bootstrap, checks
from contbal.gps_model.density import DENSITIES, Density, candidates, series
from contbal.gps_model.regression import orthonormal, standardize
from contbal.inference import Estimate
from contbal.models import options
from contbal.models.base import Model
from contbal.results.gps.results import GPSResults
from contbal.results.specification import Specification

_OPTIONS = ("draws", "rng", "n_jobs", "progress")
_MOST_DRAWS = 10**6
_BYTES_A_DRAW = 1_000
_COPIES_OF_THE_CONTROLS = 4


class GPS(Model):
    """The average derivative and dose-response curve by the generalized propensity score.

    The method is that of Hirano and Imbens (2004): model the density of the dose given the
    controls, then regress the outcome on a quadratic in the dose and that score. `contbal.gps`
    builds the same model from a formula.

    Parameters
    ----------
    outcome, treatment : array_like of shape (n,)
        The treatment must be continuous.
    controls : array_like of shape (n, p), optional
    density : {"auto", "lognormal", "normal", "series"}, default "auto"
        The model of the dose. "auto" takes the likelier of "lognormal" and "normal".
    weights : array_like of shape (n,), optional
        Sampling weights. Their scale doesn't matter.
    cluster : array_like of shape (n,), optional
        Cluster ids. The bootstrap resamples whole clusters.
    missing : {"drop", "raise", "indicate"}, default "drop"
        What to do with rows that have missing values.

    Examples
    --------
    >>> import numpy as np
    >>> import contbal as cb
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(2000, 3))
    >>> d = np.exp(0.2 * x[:, 0] + 0.5 * rng.normal(size=2000))
    >>> fit = cb.GPS(2 * d + rng.normal(size=2000), d, x).fit(draws=100)
    >>> fit.density, round(fit.params["d"])
    ('lognormal', 2)
    """

    def __init__(
        self,
        outcome: Any,
        treatment: Any,
        controls: Any = None,
        *,
        density: str = "auto",
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> None:
        options.refuse_unknown(misspelt, ["density", *options.MODEL_OPTIONS])
        self._density = check_choice(density, DENSITIES, "density")
        super().__init__(
            outcome, treatment, controls, weights=weights, cluster=cluster, missing=missing
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        density: str = "auto",
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> "GPS":
        """Build a generalized propensity score model from a formula and data.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | controls``, each part in patsy's language. The controls enter
            the density linearly, so write out any squares, splines or interactions. A formula is
            code: never take one from a stranger.
        data : DataFrame
            Or a Polars frame, an Arrow table or a dict of arrays. It is never changed.
        density : {"auto", "lognormal", "normal", "series"}, default "auto"
            The model of the dose. "auto" takes the likelier of "lognormal" and "normal".
        weights : str or array_like, optional
            Sampling weights, or their column. Their scale doesn't matter.
        cluster : str or array_like, optional
            Cluster ids, or their column. The bootstrap resamples whole clusters.
        missing : {"drop", "raise", "indicate"}, default "drop"
            Drop and count rows with missing values, refuse them, or keep rows with missing
            controls and add an indicator for each incomplete control.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.gps("y ~ d | x1 + x2", data, density="series").fit(draws=100).density
        'series'
        """
        check_choice(density, DENSITIES, "density")
        options.refuse_unknown(misspelt, ["density", *options.MODEL_OPTIONS])
        model = super().from_formula(
            formula, data, weights=weights, cluster=cluster, missing=missing
        )
        model._density = density
        return model

    def fit(
        self,
        *,
        draws: int = 1000,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **misspelt: Any,
    ) -> GPSResults:
        """Fit both stages, and fit them again to each bootstrap resample.

        Parameters
        ----------
        draws : int, default 1000
            The number of resamples.
        rng : int or numpy.random.Generator, default 0
            The seed of the resamples. The estimate does not depend on it.
        n_jobs : int, optional
            How many batches to fit at once; by default, one per core. It never changes the numbers.
        progress : bool, optional
            Whether to show a bar; by default, in a terminal or a notebook after two seconds.

        Returns
        -------
        GPSResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> cb.gps("y ~ d | .", data).fit(draws=200).cov_type
        'bootstrap'
        """
        if "density" in misspelt:
            raise options.UnknownOption("give `density` to the model: cb.gps(..., density=...).")
        options.refuse_unknown(misspelt, _OPTIONS)
        result, found = _fit(self, self._density, draws, options.read_seed(rng), n_jobs, progress)
        give_warnings(found)
        return result


def fit_gps(
    model: Specification,
    *,
    density: str = "auto",
    draws: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GPSResults:
    """Fit the GPS to any model's sample, or raise EstimationError. Findings are notes only."""
    check_choice(density, DENSITIES, "density")
    return _fit(model, density, draws, seed, n_jobs, progress)[0]


@within_memory()
def _fit(
    model: Specification,
    asked: str,
    draws: int,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[GPSResults, list[Finding]]:
    if not is_whole(draws, 2):
        raise OptionError(f"draws is {draws!r}. Give a whole number from 2 up, such as 1000.")
    check_count("draws", draws, most=_MOST_DRAWS, bytes_each=_BYTES_A_DRAW)
    check_n_jobs(n_jobs)
    sample = model._sample
    checks.require_data(sample, asked)
    check_copies(sample.n, len(sample.control_names), _COPIES_OF_THE_CONTROLS, "the GPS")
    weights = sample.row_weights / sample.row_weights.sum()
    with one_blas_thread():
        basis = orthonormal(sample.controls, weights)
        checks.require_rows(sample, len(basis))
        density, reason, found = _choose(asked, sample, basis, weights)
        outcome, outcome_centre, outcome_scale = standardize(sample.outcome, weights)
        dose, dose_centre, dose_scale = standardize(sample.treatment, weights)
        functions, slopes = density.functions(sample.treatment)
        problem = bootstrap.Problem(
            outcome=outcome,
            dose=dose,
            basis=basis,
            density=density,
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

    unit, g = outcome_scale / dose_scale, sample.n_clusters
    variance = np.var(refits.derivative * unit, ddof=1) * (1 if g is None else g / (g - 1))
    result = GPSResults(
        model=model,
        estimand="gps",
        density_reason=reason,
        _stored=Estimate(fit.derivative * unit, np.array([[variance]]), g and g - 1),
        _remarks=tuple(finding.text for finding in found),
        _density=density,
        _fit=fit,
        _refits=refits,
        _loadings=loadings,
        _outcome_units=(float(outcome_centre), float(outcome_scale)),
        _dose_units=(float(dose_centre), float(dose_scale)),
        _draws=int(draws),
        _seed=int(seed),
    )
    return result, found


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
