"""Remove what the default learner's fits both leave out, by a projection on the whole sample.

The bias of an estimate is the product of two regressions' errors. Cross-fitting makes their noise
cancel, but not a shape that both have missed. Least squares on a rich basis removes such a shape
without shrinking it. The results are again predictions, so later stages need know nothing of this.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Axis, Basis
from contbal.learners.dictionary import Dictionary
from contbal.learners.projection import Projection, project, share_undone
from contbal.learners.selection import Residuals, Selection, search_rows, select_basis
from contbal.nuisance.values import Arms, Nuisance, arm_column, own_arm

# A correction to a dose's mean is damped where its variance exceeds this share of the dose's.
_MOST_UNCERTAINTY = 1.0


class Refined(NamedTuple):
    """One split's predictions after the second stage, with the size of its basis.

    `crowded` says that a limit on that size left some bias unanswered.
    """

    nuisance: Nuisance
    functions: int
    crowded: bool


@dataclass(frozen=True, eq=False)
class SecondStage:
    """The projection of one split's residuals. A variance stays at or above `variance_floor`."""

    sample: Sample
    dictionary: Dictionary
    variance_floor: float | None = None
    n_jobs: int | None = 1

    def of_dose(
        self, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
    ) -> Refined:
        """Project v and u − λv under the estimand's `precision`. λ is `slope`, or else constant."""
        sample, e = self.sample, nuisance["treatment_mean"]
        weights = sample.row_weights * precision
        v, u = sample.treatment - e, sample.outcome - nuisance["outcome_mean"]

        def coefficient(values: Floats, on: Floats) -> float:
            return float((weights * on) @ values / ((weights * on) @ on or 1.0))

        base = 0.0 if slope is None else slope
        base = base + coefficient(u - base * v, v)
        residuals = Residuals(v[None], (u - base * v)[None], e[None] - e.mean())
        basis, crowded = self._select(
            residuals, weights, seed, [replace(Axis.of_values(e), pairs=False)]
        )
        if not basis:
            return Refined(nuisance, 0, crowded)
        noise = [sample.outcome - nuisance["response"]] if "response" in nuisance else []
        left = self._project(basis, np.vstack([*residuals, *noise]), weights)
        undone = _undone(left.residuals[:1], left.residuals[2:3], weights)
        # Rows of little weight hardly hold the fit in place. The noise that it would add to their
        # doses leaves the estimate alone, but would blur the slopes of subgroups made of them.
        trust = np.minimum(_MOST_UNCERTAINTY / (left.uncertainty + 1e-12), 1)
        plain_v, new_v = (
            v + trust * (of[0] + undone * of[2] - v) for of in (left.residuals, left.rescaled)
        )
        change = coefficient(left.rescaled[1], new_v)
        r = left.rescaled[1] - change * new_v
        # Fitting k functions costs k degrees of freedom, which rescaled residuals no longer show.
        # Stretching r leaves the estimate as it is, and widens its standard error to match.
        plain = plain_v * (left.residuals[1] - change * plain_v)
        stretch = (self._spread(weights * new_v * r) / self._spread(weights * plain)) ** 0.5
        new = {
            "treatment_mean": sample.treatment - new_v,
            "outcome_mean": sample.outcome - (base + change) * new_v - stretch * r,
        }
        if slope is not None:
            new["slope"] = base + change
        elif "slope" in nuisance:
            new["slope"] = nuisance["slope"] + coefficient(
                (base + change - nuisance["slope"]) * new_v, new_v
            )
        if "treatment_variance" in nuisance:
            gain = (weights @ new_v**2) / (weights @ v**2)
            new["treatment_variance"] = gain * nuisance["treatment_variance"]
        if noise:
            # The first stage's μ may have used the dose as a proxy for the confounding that is now
            # gone. So it departs from ρ + λv only as far as that still predicts the outcome.
            gap = r - (left.rescaled[3] - coefficient(left.rescaled[3], new_v) * new_v)
            r = stretch * (r - np.clip(coefficient(r, gap), 0, 1) * gap)
            new["response"] = sample.outcome - r
            new |= self._rescaled_variances(nuisance, ["variance"], noise[0], r, weights)
        return _refined(nuisance, new, basis, crowded)

    def of_arms(self, nuisance: Nuisance, seed: int) -> Refined:
        """Add to each arm's mean a tilted projection of its residual over its propensity."""
        sample, arms = self.sample, Arms.read(self.sample, nuisance)
        weights, means = sample.row_weights * arms.tilt, arms.means.T
        inverse = (sample.arm_codes == np.arange(len(means))[:, None]) / arms.propensities.T
        centred = means - means.mean(axis=1, keepdims=True)
        residuals = Residuals(inverse * (sample.outcome - means), inverse - 1, centred)
        basis, crowded = self._select(residuals, weights, seed, [])
        if not basis:
            return Refined(nuisance, 0, crowded)
        left = self._project(basis, np.vstack([residuals.first, centred]), weights)
        (errors, approximations), own = np.split(left.residuals, 2), np.split(left.own, 2)[0]
        # A unit's own outcome is left out of its correction.
        means = means + residuals.first - errors - own
        means -= _undone(errors, approximations, weights)[:, None] * approximations
        new = {arm_column("response", arm): of for arm, of in zip(sample.arms, means, strict=True)}
        if arms.variances is not None:
            names = [arm_column("variance", arm) for arm in sample.arms]
            before, after = (
                sample.outcome - own_arm(m, sample.arm_codes) for m in (arms.means, means.T)
            )
            weights = weights / own_arm(arms.variances, sample.arm_codes)
            new |= self._rescaled_variances(nuisance, names, before, after, weights)
        return _refined(nuisance, new, basis, crowded)

    def _select(
        self, residuals: Residuals, weights: Floats, seed: int, further: list[Axis]
    ) -> Selection:
        axes, learned = [*self.dictionary.axes, *further], self.dictionary.learned
        rows = search_rows(self.sample.n, np.random.default_rng([seed, 2]))
        # On a small sample, threads would spend more time waiting than working.
        n_jobs = self.n_jobs if len(rows) < self.sample.n else 1
        return select_basis(
            axes, learned, residuals, weights, self.sample.clusters, rows, n_jobs=n_jobs
        )

    def _project(self, basis: Basis, targets: Floats, weights: Floats) -> Projection:
        return project(basis, targets, weights, self.sample.clusters, n_jobs=self.n_jobs)

    def _spread(self, scores: Floats) -> float:
        return float(np.linalg.norm(self.sample.clusters.sums(scores))) or 1.0

    def _rescaled_variances(
        self, nuisance: Nuisance, names: list[str], before: Floats, after: Floats, weights: Floats
    ) -> dict[str, Floats]:
        """Scale the variances with the residuals, which held the first stage's errors as noise."""
        gain = (weights @ after**2) / (weights @ before**2 or 1.0) or 1.0
        return {
            name: np.where(
                nuisance.floored.get(name, False),
                nuisance[name],
                np.maximum(gain * nuisance[name], self.variance_floor or 0),
            )
            for name in names
        }


def _undone(residuals: Floats, fitted: Floats, weights: Floats) -> Floats:
    return share_undone((residuals * fitted) @ weights, fitted**2 @ weights)


def _refined(nuisance: Nuisance, new: dict[str, Floats], basis: Basis, crowded: bool) -> Refined:
    predictions = {**nuisance.predictions, **new}
    return Refined(replace(nuisance, predictions=predictions), sum(basis.values()), crowded)
