"""What every second stage needs: choose a basis for some residuals, and project it out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.formula.sample import Sample
from contbal.learners.basis import FEWEST_TO_SHARE, Basis, Constant, Lines, weighted
from contbal.learners.dictionary import Dictionary
from contbal.learners.least_squares import LeastSquares
from contbal.learners.projection import Projection, project, share_undone
from contbal.learners.selection import Residuals, search_rows, select_basis
from contbal.learners.surfaces import Axis
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Nuisance
from contbal.weighted import effective_size

# No basis is learned from fewer rows.
FEWEST_ROWS = 60
# With fewer rows to a control, least squares on them all leaves too little.
_ROWS_PER_TREND = 2.5


class Refined(NamedTuple):
    """One split's predictions after the second stage, with its basis."""

    nuisance: Nuisance
    basis: Basis


@dataclass(frozen=True, eq=False)
class Projector:
    """Projects one sample's residuals. Without a fit's `plan`, it only serves to check them."""

    sample: Sample
    dictionary: Dictionary
    n_jobs: int | None = 1
    plan: Plan | None = None
    # The rows that a basis may be chosen on, if not all.
    training: Bools | None = None
    # A second pass takes the basis that the first one `found`, and projects off `finer` ones too.
    found: Basis | None = None
    finer: Basis = field(default_factory=dict)

    def select(
        self,
        residuals: Residuals,
        weights: Floats,
        seed: int,
        further: list[Axis],
        *,
        lines: Lines | None = None,
        to_predict: bool = False,
    ) -> Basis:
        """Return the functions of the controls, or of `further` axes, that explain residuals."""
        axes, learned = [*self.dictionary.axes, *further], self.dictionary.learned
        rows = self.rows(seed)
        n_jobs = self.n_jobs if len(rows) >= FEWEST_TO_SHARE else 1
        return select_basis(
            axes,
            learned,
            residuals,
            weights,
            self.sample.clusters,
            self.sample.effects,
            rows,
            lines=lines,
            to_predict=to_predict,
            n_jobs=n_jobs,
        )

    def rows(self, seed: int) -> Ints:
        """Return the rows that a split's basis is chosen on."""
        rows = search_rows(self.sample.effects, np.random.default_rng([seed, 2]))
        return rows if self.training is None else rows[self.training[rows]]

    def centring(self, weights: Floats, rows: Ints) -> Callable[[Floats], Floats]:
        """Return what takes any effects and the mean out of (k, rows) values, and weights them."""
        weights, effects = weights[rows] / weights[rows].mean(), self.sample.effects
        within = effects.among(rows).absorber(weights) if effects else np.asarray

        def centred(values: Floats) -> Floats:
            values = within(values)
            return weighted(values - (values @ weights)[:, None] / len(rows), np.sqrt(weights))

        return centred

    def independent_rows(self, doses: Floats, weights: Floats) -> float:
        """Return how many independent, equal rows would tell as much of (m, n) residual doses."""
        design_effect = max((self.spread(doses.T) / (np.linalg.norm(doses) or 1.0)) ** 2, 1)
        absorbed = self.sample.effects.sizes.sum() / self.sample.n
        return max(effective_size(weights) / design_effect * (1 - absorbed), 1)

    def lines(self, doses: Floats, weights: Floats, seed: int) -> Lines | None:
        """Return the dictionary's lines, unless they would take too much of the residual doses."""
        if (lines := self.dictionary.lines) is None:
            return None
        rows = min(self.independent_rows(doses, weights), len(self.rows(seed)))
        return lines if rows > _ROWS_PER_TREND * lines.size else None

    def nonlinear_part(self, fitted: Floats, seed: int) -> Floats:
        """Return the part of (m, n) fits that may be undone. Undoing a trend would add bias."""
        sample, rows = self.sample, self.rows(seed)
        if sample.effects:
            # A trend across units is not the one that was fitted.
            return fitted - fitted.mean(axis=1, keepdims=True)
        if len(rows) < _ROWS_PER_TREND * sample.controls.shape[1]:
            return 0 * fitted
        line = LeastSquares(sample.controls[rows].T, np.ones(len(rows)))
        return np.array([of - line.predict(of[rows], sample.controls.T) for of in fitted])

    def project(
        self, basis: Basis, targets: Floats, weights: Floats, *, constant: bool = True
    ) -> Projection:
        """Regress (m, n) targets on the basis, and by default a constant, on every row."""
        sample = self.sample
        absorb = sample.effects.absorber(weights) if sample.effects else None
        if constant and absorb is None:
            basis = {Constant(): 1, **basis}
        return project(basis, targets, weights, sample.clusters, absorb=absorb, n_jobs=self.n_jobs)

    def spread(self, scores: Floats) -> float:
        """Return the standard deviation of the sum of (n,) scores, or the root of (n, k) ones'."""
        return float(np.linalg.norm(self.sample.clusters.sums(scores))) or 1.0

    def scaled(self, nuisance: Nuisance, name: str, factor: Floats | float) -> Floats:
        """Return a variance times a factor. Rows on the floor stay, and none goes below it."""
        floor = None if self.plan is None else self.plan.variance_floor
        scaled = np.maximum(factor * nuisance[name], floor or 0)
        return np.where(nuisance.floored.get(name, False), nuisance[name], scaled)


def gain_of(before: Floats, after: Floats, weights: Floats) -> float:
    """Return how far the variances fall with residuals that held the first stage's errors."""
    return float((weights @ after**2) / (weights @ before**2 or 1.0)) or 1.0


def undone_share(residuals: Floats, fitted: Floats, weights: Floats) -> float:
    """Return the share of a first-stage fit to give back, from what a basis leaves of it."""
    return float(share_undone((residuals * fitted) @ weights, fitted**2 @ weights))
