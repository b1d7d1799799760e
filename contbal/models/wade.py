"""The weighted average derivative effect of a numeric treatment."""

from collections.abc import Iterable
from typing import Any

from contbal._typing import Seed
from contbal.checks.evidence import Finding, give_warnings
from contbal.diagnostics import own_weights
from contbal.diagnostics.comparison import Compared
from contbal.estimands import ESTIMANDS
from contbal.exceptions import DataWarning, EstimationError, OptionError, check_choice
from contbal.fitting import Estimated
from contbal.gps_model.checks import has_density
from contbal.gps_model.fit import fit_gps
from contbal.models import options, pipeline
from contbal.models.base import Model
from contbal.models.by_dose import fit_dose_response, fit_ranges
from contbal.models.own_weight import read_weight
from contbal.results.comparison import Comparison
from contbal.results.curve import DoseResponse
from contbal.results.own_weights import WeightsCheck
from contbal.results.ranges import DoseRanges
from contbal.results.wade import WADEResults


class WADE(Model):
    """The effect of one more unit of a treatment, as a weighted average derivative (Yu 2026).

    `contbal.wade` builds the same model from a formula.

    Parameters
    ----------
    outcome, treatment : array_like of shape (n,)
        The treatment may be continuous, few-valued or binary.
    controls : array_like of shape (n, p), optional
    weights : array_like of shape (n,), optional
        Sampling weights. Their scale doesn't matter.
    cluster : array_like of shape (n,) or (n, 2), optional
        Cluster ids, in one way or two.
    absorb : array_like of shape (n,) or (n, q), optional
        The levels of fixed effects, with the units first.
    missing : {"drop", "raise", "indicate"}, default "drop"
        What to do with rows that have missing values.

    Examples
    --------
    >>> import numpy as np
    >>> import contbal as cb
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(2000, 3))
    >>> d = x[:, 0] + rng.normal(size=2000)
    >>> y = 2 * d + np.sin(x[:, 0]) + rng.normal(size=2000)
    >>> print(cb.WADE(y, d, x).fit().params["d"].round(1))
    2.0
    """

    _options = (*options.MODEL_OPTIONS, "absorb")

    def __init__(
        self,
        outcome: Any,
        treatment: Any,
        controls: Any = None,
        *,
        weights: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> None:
        given = {"weights": weights, "cluster": cluster, "absorb": absorb, "missing": missing}
        super().__init__(outcome, treatment, controls, **given, **misspelt)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        absorb: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> "WADE":
        """Build a model of the effect of one more unit of a treatment, from a formula and data.

        The treatment may be continuous, few-valued or binary. Then call `fit` or `compare`.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | controls``, each part in patsy's language. ``| .`` means all
            other columns, and ``| 1`` none. A formula is code: never take one from a stranger.
        data : DataFrame
            Or a Polars frame, an Arrow table or a dict of arrays. It is never changed.
        weights : str or array_like, optional
            Sampling weights, or their column. Their scale doesn't matter.
        cluster : str, array_like or list, optional
            Cluster ids, or their column. A list of two clusters two ways.
        absorb : str or list of str, optional
            Fixed effects: columns, or combinations such as ``"state:year"``. Name the units first,
            since without `cluster` errors are clustered by the first. Rows that are alone in a
            level are dropped and counted. The estimands are then "homoskedastic" and "adaptive".
        missing : {"drop", "raise", "indicate"}, default "drop"
            Drop and count rows with missing values, refuse them, or keep rows with missing
            controls and add an indicator for each incomplete control.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> model = cb.wade("y ~ d | x1 + x2 + I(x3**2)", data)
        >>> list(model.fit(repeats=1).params.index)
        ['d']
        """
        return super().from_formula(
            formula,
            data,
            weights=weights,
            cluster=cluster,
            absorb=absorb,
            missing=missing,
            **misspelt,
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
    ) -> WADEResults:
        """Estimate one estimand by cross-fitted debiased machine learning.

        Parameters
        ----------
        estimand : str, default "homoskedastic"
            Whose slopes are averaged: "homoskedastic" (the partially linear coefficient),
            "adaptive", "covariate", "covariate-robust", "general" or "within".
        learner : str, estimator or dict, default "auto"
            "auto", "linear", "lightgbm", "forest", a scikit-learn estimator, or a dict of these
            by nuisance name, in which any that is left out is "auto".
        folds : int or array_like, default 5
            The number of folds, or one fold label per row.
        repeats : int or "auto", default "auto"
            The number of random splits: ten up to 1,000 rows, falling to one above 5,000.
        rng : int or numpy.random.Generator, default 0
            The seed of the splits and learners.
        variance_floor : float, optional
            The least fitted variance of the outcome, in its squared units. By default it is the
            mean squared residual over ten times the rows. Rows on the floor are not debiased.
        nuisance : DataFrame, optional
            Your own out-of-fold predictions, in columns named "treatment_mean", "outcome_mean",
            "response", "variance", "treatment_variance" or "slope". What it lacks is fitted.
        jackknife : bool, optional
            Whether the variance leaves out each cluster's scores in turn, which allows for few or
            unequal clusters. By default it does when there are clusters and the learner is "auto".
        n_jobs : int, optional
            How many folds to fit at once; by default, one per core. It never changes the numbers.
        progress : bool, optional
            Whether to show a bar; by default, in a terminal or a notebook after two seconds.

        Returns
        -------
        WADEResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> cb.wade("y ~ d | .", data).fit("general", repeats=2).estimand
        'general'
        """
        options.refuse_unknown(misspelt, options.FIT_OPTIONS)
        if isinstance(estimand, str) and estimand == "gps":
            raise OptionError('"gps" is a model of its own. Use cb.gps(formula, data).fit().')
        check_choice(estimand, ESTIMANDS, "estimand")
        seed = options.read_seed(rng)
        given = options.FitOptions(
            learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress, jackknife
        )
        chosen = options.records(self._sample, [estimand])
        fit, found = pipeline.prepare(self._sample, self._source, chosen, given)[estimand]()
        give_warnings(found)
        return WADEResults(model=self, _fit=fit)

    def compare(
        self,
        estimands: Iterable[str] | None = None,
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
    ) -> Comparison:
        """Estimate several estimands on the same folds, fitting each shared nuisance once.

        Each estimate equals that of `fit` with the same options. An estimand that the data can't
        support is left out, with a warning and a note in the summary.

        Parameters
        ----------
        estimands : list of str, optional
            Any of `fit`'s estimands, and "gps". By default, the rows of the paper's table:
            "gps", "homoskedastic", "within", "covariate" and "general". A binary treatment has
            no "gps", which is then left out without a warning. With `absorb`, the default is
            "homoskedastic" and "adaptive".
        learner, folds, repeats, rng, variance_floor, nuisance, jackknife, n_jobs, progress
            As in `fit`.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(500)
        >>> list(cb.wade("y ~ d | .", data).compare(["within", "general"], repeats=1))
        ['within', 'general']
        """
        options.refuse_unknown(misspelt, options.FIT_OPTIONS)
        names = options.read_estimands(estimands, panel=bool(self._sample.effects))
        seed = options.read_seed(rng)
        given = options.FitOptions(
            learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress, jackknife
        )
        return Comparison(
            model=self, _fit=self._compare(names, given, by_default=estimands is None)
        )

    def _compare(
        self, names: list[str], given: options.FitOptions, *, by_default: bool
    ) -> Compared:
        chosen = options.records(self._sample, names)
        solvers = pipeline.prepare(self._sample, self._source, chosen, given)
        fits: dict[str, Estimated] = {}
        failures, found = {}, []
        for name in names:
            try:
                if name in solvers:
                    fits[name], of_fit = solvers[name]()
                    found += of_fit
                else:
                    fits[name] = fit_gps(
                        self._sample, seed=given.seed, n_jobs=given.n_jobs, progress=given.progress
                    )[0]
            except EstimationError as error:
                failures[name] = f"{name!r} is left out: {error}"
                # Nobody who has a binary treatment expects a density of it, unless they ask.
                if name in solvers or not by_default or has_density(self._sample):
                    found.append(Finding(failures[name], DataWarning))
        if not fits:
            raise EstimationError(" ".join(failures.values()))
        give_warnings(found)
        return Compared(fits, failures)

    def by_dose(
        self,
        cuts: Any,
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
    ) -> DoseRanges:
        """Estimate an average slope within each range of the dose.

        Each is `fit` on the rows of one range. It needs no density, so the dose may have a mass
        point, gaps or few values.

        Parameters
        ----------
        cuts : int or list of float
            A number of groups of about equal size, or the doses at which to cut. A dose on a cut
            belongs to the lower range.
        estimand, learner, folds, repeats, rng, variance_floor, jackknife, n_jobs, progress
            As in `fit`.
        nuisance : DataFrame, optional
            As in `fit`, but each row's predictions must come from a model of its own range.

        Returns
        -------
        DoseRanges

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(600)
        >>> list(cb.wade("y ~ d | .", data).by_dose([0.5], repeats=1).params.index)
        ['d: [..., 0.5]', 'd: (0.5, ...]']
        """
        options.refuse_unknown(misspelt, ("estimand", *options.FIT_OPTIONS))
        check_choice(estimand, ESTIMANDS, "estimand")
        seed = options.read_seed(rng)
        given = options.FitOptions(
            learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress, jackknife
        )
        return DoseRanges(
            _model=self, _fit=fit_ranges(self._sample, self._source, cuts, estimand, given)
        )

    def dose_response(
        self,
        doses: Any = None,
        *,
        bandwidth: float | None = None,
        learner: Any = "auto",
        folds: Any = 5,
        repeats: int | str = "auto",
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **misspelt: Any,
    ) -> DoseResponse:
        """Estimate the mean outcome if everyone had the same dose, by a doubly robust smoother.

        Every kind of unit must have some chance of each dose. A dose where that fails is left
        blank, with the reason. `by_dose` asks less of the data.

        Parameters
        ----------
        doses : float or list of float, optional
            By default, 25 steps from the dose's 5th to its 95th percentile, and any mass points.
        bandwidth : float, optional
            How far from a dose the rows still count, in its units. By default it is chosen from
            the data, and widens along the tail of a skewed dose.
        learner : str, estimator or dict, default "auto"
            As in `fit`. The nuisances are "response", "treatment_mean" and "treatment_variance".
        folds, repeats, rng, n_jobs, progress
            As in `fit`. The predictions of repeated splits are averaged.

        Returns
        -------
        DoseResponse

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(1000)
        >>> cb.wade("y ~ d | .", data).dose_response(repeats=1).simultaneous_conf_int().shape
        (25, 2)
        """
        options.refuse_unknown(misspelt, options.CURVE_OPTIONS)
        seed = options.read_seed(rng)
        given = options.FitOptions(learner, folds, repeats, seed, None, None, n_jobs, progress)
        curve = fit_dose_response(self._sample, self._source, doses, bandwidth, given)
        return DoseResponse(_model=self, _fit=curve)

    def evaluate_weights(self, alpha: Any, **fit_options: Any) -> WeightsCheck:
        """Check a balancing weight of your own, and set it beside the optimal ones.

        Parameters
        ----------
        alpha : array_like or callable
            A weight for each row, or ``alpha(dose, controls)``, which is given a Series and a
            DataFrame with the columns `control_names`. It must not depend on the outcome.
        **fit_options
            The options of `fit`.

        Examples
        --------
        See `WeightsCheck`.
        """
        options.refuse_unknown(fit_options, options.FIT_OPTIONS)
        if self._sample.effects:
            raise OptionError(
                "evaluate_weights() tests balance given the controls alone, so it can't take "
                "absorb=. Build the model without it."
            )
        values = read_weight(self._sample, self._source, alpha)
        compared = self.compare(["homoskedastic", "general"], **fit_options)._fit
        return WeightsCheck(model=self, _fit=own_weights.evaluate(compared, values))
