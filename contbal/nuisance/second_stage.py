"""Remove what the default learner's fits both leave out, by a projection on the whole sample.

The bias of an estimate is the product of two regressions' errors. Cross-fitting makes their noise
cancel, but not a shape that both have missed. Least squares on a rich basis removes such a shape
without shrinking it. The results are again predictions, so later stages need know nothing of this.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from contbal._typing import Floats, Ints
from contbal.formula.sample import Sample
from contbal.learners.basis import Axis, Basis, Terms
from contbal.learners.dictionary import Dictionary
from contbal.learners.projection import Projection, project, share_undone
from contbal.learners.selection import Residuals, search_rows, select_basis
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Arms, Nuisance, arm_column, own_arm, tilt
from contbal.weighted import effective_size

# A correction to a dose's mean is damped where its variance exceeds this share of the dose's.
_MOST_UNCERTAINTY = 1.0
# A linear correction must leave a propensity positive.
_LEAST_SHARE_OF_PROPENSITY = 0.1
# When only some rows have residuals, the others hold the correction near zero where those are rare.
WEIGHT_OF_OTHER_ROWS = 0.1
# More effective clusters need no refit. Fewer to each control that is constant in them allow none.
_FEW_CLUSTERS, _CLUSTERS_PER_CONTROL = 200, 5
_SMALL_PANEL = 10_000


class Refined(NamedTuple):
    """One split's predictions after the second stage, with its basis."""

    nuisance: Nuisance
    basis: Basis

    @property
    def functions(self) -> int:
        """The size of the basis."""
        return sum(self.basis.values())


class Stage(Protocol):
    """Corrects one split's predictions, by the method for the estimand's family."""

    def of_dose(
        self, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
    ) -> Refined:
        """Correct the means of a dose."""

    def of_arms(self, nuisance: Nuisance, seed: int) -> Refined:
        """Correct each arm's mean."""


@dataclass(frozen=True, eq=False)
class SecondStage:
    """The projection of one split's residuals. Without a fit's `plan`, it only checks them."""

    sample: Sample
    dictionary: Dictionary
    n_jobs: int | None = 1
    plan: Plan | None = None

    def of_dose(
        self, nuisance: Nuisance, seed: int, precision: Floats | float, slope: Floats | None
    ) -> Refined:
        """Project v and u − λv under the estimand's `precision`. λ is `slope`, or else constant."""
        sample, e = self.sample, nuisance["treatment_mean"]
        weights = sample.row_weights * precision
        residuals, base = dose_residuals(sample, nuisance, weights, slope)
        v = residuals.first[0]
        residuals = residuals._replace(fitted=sample.within(residuals.fitted, precision))
        # Under fixed effects e holds a row's own dose, so it is no function of the controls.
        by_mean = [] if sample.effects else [replace(Axis.of_values(e), pairs=False)]
        basis = self.select(residuals, weights, seed, by_mean)
        basis = self._own_terms(v, base, weights, seed) | basis
        new: dict[str, Floats] = {}
        if basis:
            new = self._projected_dose(nuisance, basis, residuals, weights, base, slope is not None)
        if basis and sample.effects:
            # Rescaling has moved the residuals' means a little.
            for name, of in ("treatment_mean", sample.treatment), ("outcome_mean", sample.outcome):
                new[name] = of - sample.within(of - new[name], precision)
        if "response" in nuisance:
            before, after = (
                sample.outcome - of["response"]
                for of in (nuisance.predictions, {**nuisance.predictions, **new})
            )
            new |= self._rescaled_variances(nuisance, ["variance"], before, after, weights)
        return _refined(nuisance, new, basis)

    def _own_terms(self, v: Floats, effect: Floats | float, weights: Floats, seed: int) -> Basis:
        """Return both means' own terms, if the data hold few independent pieces.

        Each fold then learns the others' shocks, an error that no standard error sees. Least
        squares on the whole sample replaces it by one that is known.
        """
        if self.plan is None or not _has_few_units(self.sample, v, weights):
            return {}
        sample, rows = self.sample, self.rows(seed)
        absorb = sample.effects.among(rows).absorber(weights[rows]) if sample.effects else None
        of_dose, of_outcome = (
            Terms.chosen_for(self.plan.controls, of, weights, sample.clusters, rows, absorb=absorb)
            for of in (sample.treatment, sample.outcome - effect * sample.treatment)
        )
        terms = replace(of_dose, terms=list(dict.fromkeys([*of_dose.terms, *of_outcome.terms])))
        return {terms: terms.size} if terms.size else {}

    def _projected_dose(
        self,
        nuisance: Nuisance,
        basis: Basis,
        residuals: Residuals,
        weights: Floats,
        base: Floats | float,
        slope_varies: bool,
    ) -> dict[str, Floats]:
        sample, v = self.sample, residuals.first[0]
        coefficient = partial(coefficient_of, weights=weights)
        noise = [sample.outcome - nuisance["response"]] if "response" in nuisance else []
        net = nuisance["outcome_mean"] - base * nuisance["treatment_mean"]
        refits = []
        if any(isinstance(family, Terms) for family in basis):
            refits = [sample.within(net - net.mean(), weights / sample.row_weights)]
        left = self.project(basis, np.vstack([*residuals, *noise, *refits]), weights)
        if refits:
            share = undone_share(left.residuals[1:2], left.residuals[-1:], weights)
            for of in left.residuals, left.rescaled:
                of[1] += share * of[-1]
        undone = undone_share(left.residuals[:1], left.residuals[2:3], weights)
        # Rows of little weight hardly hold the fit in place. The noise that it would add to their
        # doses leaves the estimate alone, but would blur the slopes of subgroups made of them.
        trust = np.minimum(_MOST_UNCERTAINTY / (left.uncertainty + 1e-12), 1)
        plain_v, new_v = (
            v + trust * (of[0] + undone * of[2] - v) for of in (left.residuals, left.rescaled)
        )
        change = coefficient(left.rescaled[1], new_v)
        r, plain_r = left.rescaled[1] - change * new_v, left.residuals[1] - change * plain_v
        # Fitting k functions costs k degrees of freedom, which no residuals show in full.
        # Stretching r leaves the estimate as it is, and widens its standard error to match.
        stretch = self._spread(weights * new_v * r) / self._spread(weights * plain_v * plain_r)
        if sample.clusters:
            # Rescaling would give the largest clusters still more weight. Plain residuals with
            # the whole stretch stand for leaving each cluster out of the projection.
            new_v, change = plain_v, coefficient(left.residuals[1], plain_v)
            r = left.residuals[1] - change * plain_v
        else:
            stretch **= 0.5
        new = {
            "treatment_mean": sample.treatment - new_v,
            "outcome_mean": sample.outcome - (base + change) * new_v - stretch * r,
        }
        if slope_varies:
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
        return new

    def of_arms(self, nuisance: Nuisance, seed: int) -> Refined:
        """Correct the propensities, and then each arm's mean by a fit to its own balanced rows."""
        sample, arms = self.sample, Arms.read(self.sample, nuisance)
        weights, means = sample.row_weights * arms.tilt, arms.means.T
        residuals = arm_residuals(sample, arms)
        basis = self.select(residuals, weights, seed, [])
        if not basis:
            return Refined(nuisance, basis)
        inside = sample.arm_codes == np.arange(len(means))[:, None]
        e = arms.propensities.T
        e = np.maximum(
            self._corrected(basis, inside - e, e, weights), _LEAST_SHARE_OF_PROPENSITY * e
        )
        e /= e.sum(axis=0)
        weights = sample.row_weights * tilt(e.T, arms.variances)
        means = np.vstack(
            [
                self._corrected(
                    basis,
                    (rows * (sample.outcome - mean))[None],
                    mean[None],
                    weights * (rows / of_arm + WEIGHT_OF_OTHER_ROWS),
                )
                for rows, mean, of_arm in zip(inside, means, e, strict=True)
            ]
        )
        new = {
            arm_column(name, arm): of
            for name, values in (("treatment_mean", e), ("response", means))
            for arm, of in zip(sample.arms, values, strict=True)
        }
        if arms.variances is not None:
            names = [arm_column("variance", arm) for arm in sample.arms]
            before, after = (
                sample.outcome - own_arm(m, sample.arm_codes) for m in (arms.means, means.T)
            )
            weights = weights / own_arm(arms.variances, sample.arm_codes)
            new |= self._rescaled_variances(nuisance, names, before, after, weights)
        return _refined(nuisance, new, basis)

    def _corrected(
        self, basis: Basis, residuals: Floats, fitted: Floats, weights: Floats
    ) -> Floats:
        """Return (m, n) predictions plus a projection of their residuals, less each unit's part."""
        centred = fitted - np.average(fitted, axis=1, weights=weights)[:, None]
        left = self.project(basis, np.vstack([residuals, centred]), weights)
        undone = undone_share(
            left.residuals[: len(fitted)], left.residuals[len(fitted) :], weights
        )[:, None]
        # To first order, this is the residual from a fit that leaves the unit out.
        errors, approximations = np.split(2 * left.rescaled - left.residuals, 2)
        return fitted + residuals - errors - undone * approximations

    def select(
        self, residuals: Residuals, weights: Floats, seed: int, further: list[Axis]
    ) -> Basis:
        """Return the functions of the controls, or of `further` axes, that explain residuals."""
        axes, learned = [*self.dictionary.axes, *further], self.dictionary.learned
        rows = self.rows(seed)
        # On a small sample, threads would spend more time waiting than working.
        n_jobs = self.n_jobs if len(rows) < self.sample.n else 1
        return select_basis(
            axes,
            learned,
            residuals,
            weights,
            self.sample.clusters,
            self.sample.effects,
            rows,
            n_jobs=n_jobs,
        )

    def rows(self, seed: int) -> Ints:
        """Return the rows that a split's basis is chosen on."""
        return search_rows(self.sample.effects, np.random.default_rng([seed, 2]))

    def project(self, basis: Basis, targets: Floats, weights: Floats) -> Projection:
        """Regress (m, n) targets on the basis, on every row."""
        sample = self.sample
        absorb = sample.effects.absorber(weights) if sample.effects else None
        return project(basis, targets, weights, sample.clusters, absorb=absorb, n_jobs=self.n_jobs)

    def _spread(self, scores: Floats) -> float:
        return float(np.linalg.norm(self.sample.clusters.sums(scores))) or 1.0

    def _rescaled_variances(
        self, nuisance: Nuisance, names: list[str], before: Floats, after: Floats, weights: Floats
    ) -> dict[str, Floats]:
        """Scale the variances with the residuals, which held the first stage's errors as noise."""
        gain = gain_of(before, after, weights)
        return {name: self.scaled(nuisance, name, gain) for name in names}

    def scaled(self, nuisance: Nuisance, name: str, factor: Floats | float) -> Floats:
        """Return a variance times a factor. Rows on the floor stay, and none goes below it."""
        floor = None if self.plan is None else self.plan.variance_floor
        scaled = np.maximum(factor * nuisance[name], floor or 0)
        return np.where(nuisance.floored.get(name, False), nuisance[name], scaled)


def dose_residuals(
    sample: Sample, nuisance: Nuisance, weights: Floats, slope: Floats | None
) -> tuple[Residuals, Floats | float]:
    """Return v and u − λv, and that λ: `slope` or zero, plus the constant that fits best."""
    e = nuisance["treatment_mean"]
    v, u = sample.treatment - e, sample.outcome - nuisance["outcome_mean"]
    base = 0.0 if slope is None else slope
    base = base + coefficient_of(u - base * v, v, weights)
    return Residuals(v[None], (u - base * v)[None], e[None] - e.mean()), base


def arm_residuals(sample: Sample, arms: Arms) -> Residuals:
    """Return each arm's residual over its propensity, and its inverse propensity's own error."""
    means = arms.means.T
    inverse = (sample.arm_codes == np.arange(len(means))[:, None]) / arms.propensities.T
    centred = means - means.mean(axis=1, keepdims=True)
    return Residuals(inverse * (sample.outcome - means), inverse - 1, centred)


def _has_few_units(sample: Sample, v: Floats, weights: Floats) -> bool:
    """Tell whether this is a small panel, or the dose varies mostly between a few clusters."""
    clusters = sample.clusters
    if sample.effects or not clusters:
        return bool(sample.effects) and sample.n <= _SMALL_PANEL
    return bool(
        np.sum(clusters.sums(weights * v) ** 2) > 2 * np.sum((weights * v) ** 2)
        and effective_size(clusters.sums(weights)) <= _FEW_CLUSTERS
        and sum(map(clusters.lie_within, sample.controls.T)) * _CLUSTERS_PER_CONTROL
        <= clusters.count
    )


def gain_of(before: Floats, after: Floats, weights: Floats) -> float:
    """Return how far the variances fall with residuals that held the first stage's errors."""
    return float((weights @ after**2) / (weights @ before**2 or 1.0)) or 1.0


def coefficient_of(values: Floats, on: Floats, weights: Floats) -> float:
    """Return the slope of a regression through the origin."""
    return float((weights * on) @ values / ((weights * on) @ on or 1.0))


def undone_share(residuals: Floats, fitted: Floats, weights: Floats) -> Floats:
    """Return the share of each first-stage fit to give back, from what a basis leaves of it."""
    return share_undone((residuals * fitted) @ weights, fitted**2 @ weights)


def _refined(nuisance: Nuisance, new: dict[str, Floats], basis: Basis) -> Refined:
    predictions = {**nuisance.predictions, **new}
    return Refined(replace(nuisance, predictions=predictions), basis)
