"""The second stage of μ, σ² and λ, for the scores that debias a variance.

A held-out squared residual is σ² plus μ's squared error, which takes weight from the quiet rows.
Least squares on the whole sample has a known error, and rescaling its residuals removes that.

The rows that hold most of the weight are too few for any test to show what the fits miss there.
So each correction also has a random field about those rows, which a prior keeps small.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.dictionary import Dictionary, make_dictionary
from contbal.learners.features import Features
from contbal.learners.kernels import Field
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis
from contbal.learners.terms import slope_problem
from contbal.nuisance.values import Nuisance
from contbal.scores import Score
from contbal.second_stage.projector import Projector, Refined, gain_of
from contbal.second_stage.response import refit_response, slope_varies
from contbal.second_stage.widening import Refit, widening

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


def noise_dictionary(
    sample: Sample, controls: Features, first: Nuisance, seed: int, n_jobs: int | None
) -> Dictionary:
    """Learn the directions in which the noise varies, and those in which μ misses the slope."""
    v, r = sample.treatment - first["treatment_mean"], sample.outcome - first["response"]
    slope, size = v * r / np.sqrt(first["variance"]), np.log(r**2 + first["variance"])
    return make_dictionary(
        controls, slope[None], size, sample.effects, seed, detrend=False, n_jobs=n_jobs
    )


def refine_noise(
    stage: Projector,
    score: Callable[[Sample, Nuisance], Score],
    refit_variance: Callable[[Nuisance], Nuisance],
    first: Nuisance,
    means: Refined,
    seed: int,
) -> Refined:
    """Refit μ and correct σ², given the `first` predictions and the second stage of their means."""
    noise = _Noise(stage, first, means, seed)
    # A better μ gives a better σ², and that a better μ. Large errors take new fits of σ².
    for _ in range(_MOST_REFITS):
        if noise.gain > _STALE:
            break
        noise.refit_variance(refit_variance)
    # Small ones take two corrections. A third adds more noise than it removes.
    variance, change = noise.corrected_variance()
    if noise.varies and np.average(change**2, weights=noise.weights) > _SETTLED**2:
        noise.reweight(np.exp(change))
        variance = noise.corrected_variance()[0]
    final = noise.with_variance(variance)
    return Refined(replace(final, widening=widening(stage, score, final, noise.fits)), means.basis)


class _Noise:
    """The residuals Y − μ, as fitted under the latest variances.

    Attributes
    ----------
    fits : dict
        The least-squares fits that have corrected "response" and "variance".
    """

    def __init__(self, stage: Projector, first: Nuisance, means: Refined, seed: int) -> None:
        self._stage, self._first, self._basis, self._seed = stage, first, means.basis, seed
        self._height = _FIELD_HEIGHT * np.sqrt(min(stage.sample.n / _ROWS_FOR_FULL_HEIGHT, 1))
        self._r: Floats = stage.sample.outcome - means.nuisance["response"]
        # The means as corrected, beside σ² and the μ that it was fitted about.
        self._fitted = means.nuisance.replacing({of: first[of] for of in ("response", "variance")})
        self.varies = slope_varies(stage, means.nuisance, seed)
        self.fits: dict[str, Refit] = {}
        self.reweight(1.0)

    @property
    def gain(self) -> float:
        """The squared residuals over those that σ² was fitted to."""
        return gain_of(self._stage.sample.outcome - self._fitted["response"], self._r, self.weights)

    def reweight(self, shape: Floats | float) -> None:
        """Refit μ under σ² times `shape`."""
        stage, self._shape = self._stage, shape
        self.weights = stage.sample.row_weights / (shape * self._fitted["variance"])
        points = stage.dictionary.kernels[0].points
        self._field = Field.about(points, self.weights, self._height, self._seed)
        if self.varies:
            self.fits["response"] = refit_response(
                stage, self._first, self.weights, self._basis, self._field, self._seed
            )
            self._r = self.fits["response"].rescaled

    def refit_variance(self, refit: Callable[[Nuisance], Nuisance]) -> None:
        """Cross-fit σ² to the latest residuals."""
        response = self._stage.sample.outcome - self._r
        self._fitted = refit(self._fitted.replacing({"response": response}))
        self.reweight(1.0)

    def corrected_variance(self) -> tuple[Floats, Floats]:
        """Return σ² after a fit of r²/σ², and the change in its log that the other rows ask for."""
        stage, fitted = self._stage, self._fitted["variance"]
        variance = self.gain * self._shape * fitted
        excess = self._r**2 / variance - 1
        weights = stage.sample.row_weights / variance**_POWER_OF_PRECISION
        # Not the corrected variances, whose order gives away each row's own residual.
        by_level = replace(Axis.of_values(np.log(fitted)), pairs=False)
        basis = stage.select(Residuals.alone(excess), weights, self._seed, [by_level])
        if self.varies:
            field = replace(self._field, height=self._height / (excess.std() or 1.0))
            basis[field] = field.size
        if not basis:
            return variance, 0 * variance
        left = stage.project(basis, excess[None], weights)
        self.fits["variance"] = Refit(basis, weights, left.rescaled[0])
        change = np.clip(excess - left.left_out[0], -1, 1)
        # Noise in a fit from the other rows would cost weight, and a fit on all rows would gain as
        # much. The rescaled residuals lie halfway.
        variance = variance * np.exp(np.clip(excess - left.rescaled[0], -1, 1))
        return variance, change - np.average(change, weights=self.weights)

    def with_variance(self, variance: Floats) -> Nuisance:
        """Return the final predictions, with any λ corrected about the quiet rows."""
        stage, fitted, sample = self._stage, self._fitted, self._stage.sample
        v = sample.treatment - fitted["treatment_mean"]
        # Chance in the variances' common level moves ΣB and the standard error, but hardly the
        # estimate. No target depends on that level, so the whole sample may set it.
        shares = sample.row_weights * ~fitted.floored.get("variance", np.False_) * v**2 / variance
        level = shares @ (self._r**2 / variance) / (shares.sum() or np.inf) or 1.0
        variance = variance * np.clip(level, 1 / _MOST_RELEVELLING, _MOST_RELEVELLING)
        new = {
            "response": sample.outcome - self._r,
            "variance": stage.scaled(fitted, "variance", variance / fitted["variance"]),
        }
        if self.varies and "slope" in fitted:
            unexplained = sample.outcome - fitted["outcome_mean"] - fitted["slope"] * v
            error, of_slopes = slope_problem(unexplained, v, self.weights)
            left = stage.project({self._field: self._field.size}, error[None], of_slopes)
            new["slope"] = fitted["slope"] + error - left.left_out[0]
        return fitted.replacing(new)
