"""Sensitivity to an omitted confounder."""

from collections.abc import Mapping, Sequence
from typing import Any

from contbal._arguments import check_alpha, check_number
from contbal.diagnostics import confounding, representers
from contbal.diagnostics.representers import BiasScores
from contbal.exceptions import OptionError
from contbal.nuisance.values import Nuisance
from contbal.results.dml import DMLResults
from contbal.results.sensitivity.benchmarks import Refits, read_benchmarks
from contbal.results.sensitivity.results import SensitivityResults
from contbal.scores import Score

Controls = str | Sequence[str]


class Sensitivity(DMLResults):
    """Sensitivity to an omitted confounder.

    A new kind of result overrides `_bias_scores`, and adds its regressions to `benchmarks.Refits`.
    """

    def sensitivity(
        self,
        *,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1.0,
        null: float = 0.0,
        alpha: float = 0.05,
        benchmark: str | Sequence[Controls] | Mapping[str, Controls] | None = None,
        learner: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> SensitivityResults:
        """Bound the effect if a confounder was omitted.

        The bias is at most ``|ρ|·√(cf_y·cf_d/(1−cf_d))·√(σ²ν²)``, by Chernozhukov, Cinelli, Newey,
        Sharma and Syrgkanis. Precision weights, and the tilt of three or more arms, are held fixed.

        Parameters
        ----------
        cf_y : float, default 0.03
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float, default 0.03
            Its share of the representer's variance. For "homoskedastic" that is the share of the
            treatment's residual variance that it explains.
        rho : float, default 1
            The correlation between the two errors that it causes. 1 is the worst case.
        null : float, default 0
            The effect that the robustness values refer to.
        alpha : float, default 0.05
            One minus the level of the interval, which is `conf_int` if there is no confounding.
        benchmark : str, list or dict, optional
            Controls whose strength is measured by fitting again without them, on the same folds
            and seed. Each entry of a list is one benchmark: a variable, which takes all its terms
            with it, or several, as ``"age + male"`` or a list. A dict gives them labels.
        learner : str, estimator or dict, optional
            The learner of the benchmarks; by default the fit's own. A result keeps only its
            learners' names, so this is needed after a fit with your own estimator or predictions.
        n_jobs, progress
            As in `fit`.

        Returns
        -------
        SensitivityResults

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> bounds = fit.sensitivity(cf_y=0.05, cf_d=0.05).bounds
        >>> bool(0 < bounds.loc["d", "lower"] < fit.params["d"])
        True
        """
        share = "a share from 0 up to but not including 1, such as 0.03 for 3%"
        cf_y = check_number("cf_y", cf_y, lambda value: 0 <= value < 1, share)
        cf_d = check_number("cf_d", cf_d, lambda value: 0 <= value < 1, share)
        rho = check_number("rho", rho, lambda value: abs(value) <= 1, "a number from -1 to 1")
        null = check_number("null", null, lambda value: True, "a finite number")
        check_alpha(alpha)
        if benchmark is None and learner is not None:
            raise OptionError("`learner` only fits benchmarks. Name some with `benchmark`.")
        left_out = {} if benchmark is None else read_benchmarks(self, benchmark)
        refits = Refits(self, learner, n_jobs, progress)
        parts = list(map(self._bias_scores, self._nuisances, self._scores))
        return SensitivityResults(
            cf_y=cf_y,
            cf_d=cf_d,
            rho=rho,
            null=null,
            alpha=alpha,
            _fit=self,
            _biases=tuple(confounding.biases(self._sample, self._estimate, self._scores, parts)),
            _gains={label: refits.gains(columns) for label, columns in left_out.items()},
        )

    def _bias_scores(self, nuisance: Nuisance, score: Score) -> BiasScores:
        """Return one split's scores of σ² and ν², with a column for each of `params`."""
        if self._by_arm:
            return representers.of_arms(self._sample, nuisance, score)
        return representers.BY_ESTIMAND[self.estimand](self._sample, nuisance, score)
