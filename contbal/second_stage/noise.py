"""The second stage of μ, σ² and λ, for the scores that debias a variance.

A held-out squared residual is σ² plus μ's squared error, which takes weight from the quiet rows.
Least squares on the whole sample has a known error, and rescaling its residuals removes that.

The rows that hold most of the weight are too few for any test to show what the fits miss there.
So each correction also has a random field about those rows, which a prior keeps small.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Protocol, cast

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.kernels import Field
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.learners.terms import slope_problem
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Noise, Nuisance
from contbal.scores import Score
from contbal.second_stage.projector import Projector, Refined, gain_of
from contbal.second_stage.response import Refit, Response
from contbal.second_stage.widening import widening

# The variances are fitted again, at most so often, while the squared residuals fall below this
# share of those that they were fitted to.
_MOST_REFITS, _STALE = 3, 0.85
# Weights have settled once a round changes their logarithms by less than this, in a weighted SD.
_SETTLED = 0.1
# Errors in σ² matter most in the quiet rows, but weighting by 1/σ² itself would leave few rows.
_POWER_OF_PRECISION = 0.75
# Beyond this factor, squared residuals differ from their variances by more than chance.
_MOST_RELEVELLING = 1.25
# The prior SD of an error in log σ², or in μ over a typical σ. With fewer rows it is less, since
# the noise that a field adds then outweighs the bias that it removes.
_FIELD_HEIGHT, _ROWS_FOR_FULL_HEIGHT = 0.4, 2000


class Debiased(Protocol):
    """What this stage needs of an estimand."""

    response_fit: ClassVar[type[Response]]

    @property
    def score(self) -> Callable[[Sample, Nuisance], Score]:
        """The score of one split."""

    def noise(self, sample: Sample, nuisance: Nuisance) -> Noise:
        """Return each row's own residual and variance."""

    def raw_weights(self, sample: Sample, nuisance: Nuisance) -> Floats:
        """Return each row's weight in the plug-in denominator."""


def noise_dictionary(
    stage: Projector, estimand: Debiased, first: Nuisance, seed: int
) -> Dictionary:
    """Learn the directions in which the noise varies, and those in which μ misses the slope."""
    noise, controls = estimand.noise(stage.sample, first), cast(Plan, stage.plan).controls
    v, r = estimand.response_fit.dose_residual(stage.sample, first), noise.residuals
    slope, size = v * r / np.sqrt(noise.variance), np.log(r**2 + noise.variance)
    return make_dictionary(
        controls, slope[None], size, stage.sample.effects, seed, detrend=False, n_jobs=stage.n_jobs
    )


def refine_noise(
    estimand: Debiased,
    response: Response,
    means: Refined,
    refit_variance: Callable[[Nuisance], Nuisance],
) -> Refined:
    """Refit μ and correct σ², after the second stage of the `means`."""
    fit = _NoiseFit(estimand, response, means)
    # A better μ gives a better σ², and that a better μ. Large errors take new fits of σ².
    for _ in range(_MOST_REFITS):
        if fit.gain > _STALE:
            break
        fit.refit_variance(refit_variance)
    # Small ones take two corrections. A third adds more noise than it removes.
    factor, change = fit.correction()
    if fit.effect_varies and np.average(change**2, weights=fit.weights) > _SETTLED**2:
        fit.reweight(np.exp(change))
        factor = fit.correction()[0]
    return Refined(fit.finished(factor), means.basis)


class _NoiseFit:
    """The latest μ, and the cross-fitted σ² that is being corrected."""

    def __init__(self, estimand: Debiased, response: Response, means: Refined) -> None:
        stage, first, seed = response.of_noise, response.first, response.seed
        self._stage, self._estimand, self._basis, self._seed = stage, estimand, means.basis, seed
        self._height = _FIELD_HEIGHT * np.sqrt(min(stage.sample.n / _ROWS_FOR_FULL_HEIGHT, 1))
        self._response = response
        variances = {name: first[name] for name in first.columns_of("variance")}
        self._latest = means.nuisance.replacing(variances)
        # σ², beside the residuals that it was fitted to.
        self._fitted = estimand.noise(stage.sample, first)
        self._fits: dict[str, Refit] = {}
        weights = stage.sample.row_weights / self._fitted.variance
        self.effect_varies = response.effect_may_vary(self._latest, self._r, weights)
        self.reweight(1.0)

    @property
    def gain(self) -> float:
        """The squared residuals over those that σ² was fitted to."""
        return gain_of(self._fitted.residuals, self._r, self.weights)

    def reweight(self, shape: Floats | float) -> None:
        """Refit μ under σ² times `shape`. With a constant effect no error in σ² is a bias."""
        stage, self._shape = self._stage, shape
        self.weights = stage.sample.row_weights / (shape * self._fitted.variance)
        if self.effect_varies:
            points = stage.dictionary.kernels[0].points
            self._field = Field.about(points, self.weights, self._height, self._seed)
            self._fits["response"], new = self._response.refit(
                self.weights, self._basis, self._field
            )
            inflation = replace(self._latest.inflation, response=1.0)
            self._latest = replace(self._latest.replacing(new), inflation=inflation)

    def refit_variance(self, refit: Callable[[Nuisance], Nuisance]) -> None:
        """Cross-fit σ² to the latest residuals."""
        self._latest = refit(self._latest)
        self._fitted = self._estimand.noise(self._stage.sample, self._latest)
        self.reweight(1.0)

    def correction(self) -> tuple[Floats, Floats]:
        """Fit r²/σ². Return the factor on σ², and the change in its log by the other rows alone."""
        stage, variance = self._stage, self._fitted.variance
        factor = self.gain * self._shape * np.ones(stage.sample.n)
        excess = self._r**2 / (factor * variance) - 1
        weights = stage.sample.row_weights / (factor * variance) ** _POWER_OF_PRECISION
        # Not the corrected variances, whose order gives away each row's own residual.
        by_level = replace(Axis.of_values(np.log(variance)), pairs=False)
        basis = stage.select(Residuals.alone(excess), weights, self._seed, [by_level])
        if self.effect_varies:
            field = replace(self._field, height=self._height / (excess.std() or 1.0))
            basis[field] = field.size
        if not basis:
            return factor, 0 * factor
        left = stage.project(basis, excess[None], weights)
        self._fits["variance"] = Refit(basis, weights, left.rescaled[0])
        change = np.clip(excess - left.left_out[0], -1, 1)
        # Noise in a fit from the other rows would cost weight, and a fit on all rows would gain as
        # much. The rescaled residuals lie halfway.
        factor *= np.exp(np.clip(excess - left.rescaled[0], -1, 1))
        return factor, change - np.average(change, weights=self.weights)

    def finished(self, factor: Floats) -> Nuisance:
        """Return the final predictions, with σ² times `factor`."""
        stage, estimand, sample = self._stage, self._estimand, self._stage.sample
        # Chance in the variances' common level moves ΣB and the standard error, but hardly the
        # estimate. No target depends on that level, so the whole sample may set it.
        shares = sample.row_weights * estimand.raw_weights(sample, self._latest) / factor
        shares *= ~self._fitted.on_floor
        ratios = self._r**2 / (factor * self._fitted.variance)
        level = shares @ ratios / (shares.sum() or np.inf) or 1.0
        factor = factor * np.clip(level, 1 / _MOST_RELEVELLING, _MOST_RELEVELLING)
        names = self._latest.columns_of("variance")
        final = self._latest.replacing({of: stage.scaled(self._latest, of, factor) for of in names})
        if self.effect_varies and "slope" in final:
            final = final.replacing({"slope": self._slope_about_quiet_rows()})

        def score(precision: float) -> Score:
            variances = {name: final[name] / precision for name in names}
            return estimand.score(sample, final.replacing(variances))

        noise = estimand.noise(sample, final)
        return replace(final, widening=widening(stage, score, noise, self._fits))

    @property
    def _r(self) -> Floats:
        return self._estimand.noise(self._stage.sample, self._latest).residuals

    def _slope_about_quiet_rows(self) -> Floats:
        sample, latest = self._stage.sample, self._latest
        v = sample.treatment - latest["treatment_mean"]
        unexplained = sample.outcome - latest["outcome_mean"] - latest["slope"] * v
        error, of_slopes = slope_problem(unexplained, v, self.weights)
        left = self._stage.project({self._field: self._field.size}, error[None], of_slopes)
        return latest["slope"] + error - left.left_out[0]
