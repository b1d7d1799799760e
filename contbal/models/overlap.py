"""Contrasts between the arms of a treatment, under overlap weights."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from contbal._typing import Seed
from contbal.checks.evidence import give_warnings
from contbal.estimands import ARM_ESTIMANDS, TWO_ARM_ESTIMANDS, Estimand
from contbal.exceptions import OptionError, check_choice
from contbal.formula.memory import within_memory
from contbal.models import options, pipeline
from contbal.models.base import Model
from contbal.models.splits import check_arm_sizes
from contbal.results.overlap import OverlapResults


class Overlap(Model):
    """The contrasts between a treatment's arms, among the units that could be in any of them.

    `contbal.overlap` builds the same model from a formula.

    Parameters
    ----------
    outcome : array_like of shape (n,)
    treatment : array_like of shape (n,)
        Each row's arm: text, categories, booleans or a few numbers.
    controls : array_like of shape (n, p), optional
    weights : array_like of shape (n,), optional
        Sampling weights. Their scale doesn't matter.
    cluster : array_like of shape (n,) or (n, 2), optional
        Cluster ids, in one way or two.
    missing : {"drop", "raise", "indicate"}, default "drop"
        What to do with rows that have missing values.

    Examples
    --------
    >>> import numpy as np
    >>> import contbal as cb
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=900)
    >>> arm = np.digitize(x + 2 * rng.normal(size=900), [-1, 1])
    >>> y = 2 * arm + x + rng.normal(size=900)
    >>> cb.Overlap(y, np.array(["a", "b", "c"])[arm], x).fit(repeats=1).params.round()
    b - a    2.0
    c - a    4.0
    c - b    2.0
    dtype: float64
    """

    _has_arms = True

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> "Overlap":
        """Build a model of the contrasts between a treatment's arms, from a formula and data.

        The treatment holds text, categories, booleans or a few numbers. Then call `fit`.

        Parameters
        ----------
        formula : str
            ``outcome ~ arm | controls``, each part in patsy's language. ``| .`` means all
            other columns, and ``| 1`` none. A formula is code: never take one from a stranger.
        data : DataFrame
            Or a Polars frame, an Arrow table or a dict of arrays. It is never changed.
        weights : str or array_like, optional
            Sampling weights, or their column. Their scale doesn't matter.
        cluster : str, array_like or list, optional
            Cluster ids, or their column. A list of two clusters two ways.
        missing : {"drop", "raise", "indicate"}, default "drop"
            Drop and count rows with missing values, refuse them, or keep rows with missing
            controls and add an indicator for each incomplete control.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300).assign(arm=["a", "b", "c"] * 100)
        >>> model = cb.overlap("y ~ arm | x1 + x2", data)
        >>> list(model.fit(repeats=1).params.index)
        ['b - a', 'c - a', 'c - b']
        """
        return super().from_formula(
            formula, data, weights=weights, cluster=cluster, missing=missing, **misspelt
        )

    def fit(
        self,
        estimand: str = "homoskedastic",
        *,
        learner: Any = "auto",
        folds: Any = 5,
        repeats: int | str = "auto",
        rng: Seed = 0,
        variance_floor: float | None = None,
        nuisance: Any = None,
        jackknife: bool | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **misspelt: Any,
    ) -> OverlapResults:
        """Estimate all pairwise contrasts by cross-fitted debiased machine learning.

        With two arms the estimate is that of `WADE.fit` on the later arm's indicator, with the
        same options and nuisances, unless `nuisance` has columns by arm.

        Parameters
        ----------
        estimand : {"homoskedastic", "general", "adaptive"}
            The weight of a stratum: Li and Li's 1 / Σ(1 / e_j), or Crump, Hotz, Imbens and
            Mitnik's 1 / Σ(σ_j² / e_j), which also favours units with a precise outcome. With two
            arms, "adaptive" favours those as far as the data support it.
        learner : str, estimator or dict, default "auto"
            As in `WADE.fit`. With three or more arms, a dict's keys are "treatment_mean" (the
            propensities, for which a classifier will do), "response" and "variance".
        folds, repeats, rng, variance_floor, jackknife, n_jobs, progress
            As in `WADE.fit`.
        nuisance : DataFrame, optional
            Your own out-of-fold predictions for every row, in columns such as
            "treatment_mean[a]", "response[a]" and "variance[a]" for the arm "a". What it lacks is
            fitted, but propensities are given for all arms or none. With two arms it may instead
            have the columns that `WADE.fit` takes.

        Returns
        -------
        OverlapResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> data["arm"] = (data["d"] > data["d"].median()).map({False: "low", True: "raised"})
        >>> list(cb.overlap("y ~ arm | x1 + x2", data).fit("general", repeats=1).params.index)
        ['raised - low']
        """
        options.refuse_unknown(misspelt, options.FIT_OPTIONS)
        check_choice(estimand, TWO_ARM_ESTIMANDS | ARM_ESTIMANDS, "overlap estimand")
        seed = options.read_seed(rng)
        given = options.FitOptions(
            learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress, jackknife
        )
        with within_memory():
            check_arm_sizes(self._sample)
        chosen = {estimand: self._record(estimand, nuisance)}
        fit, found = pipeline.prepare(self._sample, self._source, chosen, given)[estimand]()
        give_warnings(found)
        return OverlapResults(model=self, _fit=fit)

    def _record(self, estimand: str, nuisance: Any) -> Estimand:
        """Two arms have the nuisances of a dose, unless the user's own come by arm."""
        given = nuisance if isinstance(nuisance, pd.DataFrame | Mapping) else ()
        by_arm = len(self._sample.arms) > 2 or any("[" in str(name) for name in given)
        if not by_arm and estimand in TWO_ARM_ESTIMANDS:
            return TWO_ARM_ESTIMANDS[estimand]
        if estimand not in ARM_ESTIMANDS:
            raise OptionError(
                f'the "{estimand}" estimand is for two arms, with the nuisances that a dose has. '
                'Choose "homoskedastic" or "general", or keep only two arms.'
            )
        return ARM_ESTIMANDS[estimand]
