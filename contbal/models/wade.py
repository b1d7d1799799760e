"""The weighted average derivative effect of a numeric treatment."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from contbal import inference
from contbal._typing import Floats, Seed
from contbal.diagnostics import findings
from contbal.diagnostics.noise import dose_dependence_finding
from contbal.estimands import ESTIMANDS
from contbal.exceptions import (
    DataError,
    DataWarning,
    DenominatorWarning,
    EstimationError,
    OptionError,
    check_choice,
    warn,
)
from contbal.models import options
from contbal.models.base import Model
from contbal.models.gps import fit_gps
from contbal.nuisance.choice import choose
from contbal.nuisance.crossfit import crossfit, select
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import NUISANCE_NAMES, Nuisance
from contbal.results.base import Results
from contbal.results.comparison.results import Comparison
from contbal.results.dml import Settings
from contbal.results.own_weights.results import WeightsCheck, evaluate_weights, read_weight
from contbal.results.wade.results import WADEResults

_PAPER_TABLE = ("gps", "homoskedastic", "within", "covariate", "general")
FIT_OPTIONS = (
    "learner",
    "folds",
    "repeats",
    "rng",
    "variance_floor",
    "nuisance",
    "n_jobs",
    "progress",
)

_Fitted = tuple[tuple[Nuisance, ...], Settings]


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
    cluster : array_like of shape (n,), optional
        Cluster ids.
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
        n_jobs: int | None = None,
        progress: bool | None = None,
        **misspelt: Any,
    ) -> WADEResults:
        """Estimate one estimand by cross-fitted debiased machine learning.

        Parameters
        ----------
        estimand : {"homoskedastic", "covariate", "covariate-robust", "general", "within"}
            Whose slopes are averaged. The default is the partially linear coefficient.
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
            The least fitted variance of the outcome, in its squared units. By default it is 5%
            of the mean squared residual.
        nuisance : DataFrame, optional
            Your own out-of-fold predictions, in columns named "treatment_mean", "outcome_mean",
            "response", "variance", "treatment_variance" or "slope". What it lacks is fitted.
        n_jobs : int, optional
            How many folds to fit at once; by default, one per core. It never changes the numbers.
        progress : bool, optional
            Whether to show a bar; by default, once the work has lasted two seconds.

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
        options.refuse_unknown(misspelt, FIT_OPTIONS)
        if isinstance(estimand, str) and estimand == "gps":
            raise OptionError('"gps" is a model of its own. Use cb.gps(formula, data).fit().')
        check_choice(estimand, ESTIMANDS, "estimand")
        seed = options.read_seed(rng)
        fitted = self._crossfit(
            [estimand], learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress
        )
        result, found = self._solve(estimand, *fitted[estimand])
        findings.give_warnings(found)
        return result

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
            "gps", "homoskedastic", "within", "covariate" and "general".
        learner, folds, repeats, rng, variance_floor, nuisance, n_jobs, progress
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
        options.refuse_unknown(misspelt, FIT_OPTIONS)
        names = read_estimands(estimands)
        seed = options.read_seed(rng)
        dml = [name for name in names if name in ESTIMANDS]
        fitted = self._crossfit(
            dml, learner, folds, repeats, seed, variance_floor, nuisance, n_jobs, progress
        )
        fits: dict[str, Results] = {}
        failures, found = {}, []
        for name in names:
            try:
                if name == "gps":
                    of_fit: list[findings.Finding] = []
                    fits[name] = fit_gps(self, seed=seed, n_jobs=n_jobs, progress=progress)
                else:
                    fits[name], of_fit = self._solve(name, *fitted[name])
            except EstimationError as error:
                failures[name] = f"{name!r} is left out: {error}"
                of_fit = [findings.Finding(failures[name], DataWarning)]
            found += of_fit
        if not fits:
            raise EstimationError(" ".join(failures.values()))
        findings.give_warnings(found)
        return Comparison(model=self, _fits=fits, _failures=failures)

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
        misspelt = {name: value for name, value in fit_options.items() if name not in FIT_OPTIONS}
        options.refuse_unknown(misspelt, FIT_OPTIONS)
        values = read_weight(self, alpha)
        return evaluate_weights(self.compare(["homoskedastic", "general"], **fit_options), values)

    def _crossfit(
        self,
        estimands: list[str],
        learner: Any,
        folds: Any,
        repeats: int | str,
        seed: int,
        variance_floor: float | None,
        nuisance: Any,
        n_jobs: int | None,
        progress: bool | None,
    ) -> dict[str, _Fitted]:
        """Fit each regression that any of the estimands needs, once."""
        if not estimands:
            return {}
        methods, floor = choose(learner), options.read_floor(variance_floor)
        own = options.read_predictions(self._source, nuisance, NUISANCE_NAMES)
        splits = options.read_splits(
            self._sample, self._source, folds, repeats, seed, once=bool(own)
        )
        needs = {name: ESTIMANDS[name].regressions for name in estimands}
        wanted = tuple(dict.fromkeys(key for of in needs.values() for key in of.values()))
        plan = Plan(self._sample, methods, wanted, _supplied(own, estimands, floor), floor)
        predicted = crossfit(Regressions, plan, splits, n_jobs=n_jobs, progress=progress)
        return {
            estimand: (
                tuple(select(split, regressions) for split in predicted),
                Settings(
                    learners={n: "supplied" if n in own else methods[n].name for n in regressions},
                    folds=int(splits[0].labels.max()) + 1,
                    repeats=len(splits),
                    seed=seed,
                    own_folds=np.ndim(folds) > 0,
                    variance_floor=floor if "variance" in regressions else None,
                ),
            )
            for estimand, regressions in needs.items()
        }

    def _solve(
        self, estimand: str, nuisances: tuple[Nuisance, ...], settings: Settings
    ) -> tuple[WADEResults, list[findings.Finding]]:
        sample = self._sample
        scores = [ESTIMANDS[estimand].score(sample, nuisance) for nuisance in nuisances]
        found = findings.denominator(sample, scores, estimand)
        splits = [inference.solve(score, sample) for score in scores]
        found += findings.predictability(sample, nuisances)
        if estimand == "covariate":
            found += dose_dependence_finding(sample, nuisances)
        found += findings.floors(nuisances, estimand)
        found += findings.split_spread(splits, estimand)
        result = WADEResults(
            model=self,
            estimand=estimand,
            _stored=inference.combine(splits),
            _remarks=tuple(finding.text for finding in found),
            _denominator_is_clear=all(f.warning is not DenominatorWarning for f in found),
            _nuisances=nuisances,
            _settings=settings,
        )
        return result, found


def read_estimands(estimands: Iterable[str] | None) -> list[str]:
    """Return the estimands of a comparison, each once."""
    if estimands is None:
        return list(_PAPER_TABLE)
    listed = isinstance(estimands, Iterable) and not isinstance(estimands, str)
    names = [
        check_choice(name, [*ESTIMANDS, "gps"], "estimand")
        for name in (estimands if listed else [estimands])
    ]
    if not names:
        raise OptionError("`estimands` is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(names))


def _supplied(
    own: dict[str, Floats], estimands: list[str], floor: float | None
) -> dict[str, Floats]:
    """Return the user's predictions by regression. They get no floor but one that is asked for."""
    if floor is not None and "variance" in own:
        own = own | {"variance": np.maximum(own["variance"], floor)}
    for name in ("variance", "treatment_variance"):
        if name in own and (count := int(np.sum(own[name] <= 0))):
            raise DataError(
                f"nuisance[{name!r}] is zero or negative in {count:,} rows, and the score divides "
                "by it. Raise those predictions to a small positive floor."
            )
    keys = {
        name: {ESTIMANDS[estimand].regressions.get(name, name) for estimand in estimands}
        for name in own
    }
    ambiguous = [name for name in own if len(keys[name]) > 1]
    if ambiguous and "general" in estimands:
        warn(
            f'"general" needs other predictions of {", ".join(ambiguous)} than the other estimands '
            "do (means weighted by precision, and a variance that depends on the dose), but yours "
            'are used for all. Unless the noise is free of the dose, fit "general" separately.',
            DataWarning,
        )
    return {key: own[name] for name in own for key in keys[name]}
