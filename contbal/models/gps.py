"""Hirano and Imbens's generalized propensity score, the paper's baseline."""

from typing import Any

from contbal._typing import Seed
from contbal.checks.evidence import give_warnings
from contbal.exceptions import check_choice
from contbal.gps_model.density import DENSITIES
from contbal.gps_model.fit import fit_gps
from contbal.models import options
from contbal.models.base import Model
from contbal.results.gps import GPSResults

_OPTIONS = ("draws", "rng", "n_jobs", "progress")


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
        seed = options.read_seed(rng)
        fit, found = fit_gps(
            self._sample,
            density=self._density,
            draws=draws,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        give_warnings(found)
        return GPSResults(model=self, _fit=fit)
