"""The nuisance regressions for a treatment with several arms."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import logit, softmax

from contbal._typing import Bools, Floats
from contbal.arm_scores import column, own, tilt
from contbal.exceptions import EstimationError
from contbal.learners.features import FoldFeatures
from contbal.learners.task import Fit, Kind, Rows
from contbal.nuisance.calibration import calibrate
from contbal.nuisance.crossfit import mean_shares
from contbal.nuisance.fold_fit import FoldFit, Plan, Predicted
from contbal.nuisance.folds import Fold
from contbal.nuisance.regressions import _CALIBRATED_FLOOR

ARM_NUISANCES = ("treatment_mean", "response", "variance")

# Every arm is compared with this many of the largest: all pairs would grow as the square.
_MOST_RIVALS = 4
# Regressors can predict a probability of zero or less, which has no log odds.
_LEAST_SHARE = 1e-3


class ArmRegressions(FoldFit):
    """One fold's propensity, mean and variance of every arm, each predicted for all rows.

    A regression is named by `arm_scores.column`. Each method fits one nuisance for all the arms.
    """

    def __init__(self, plan: Plan, fold: Fold) -> None:
        super().__init__(plan, fold)
        self._arms, self._arm = plan.sample.arms, self.treatment.astype(np.intp)
        self._counts = np.bincount(self._arm, minlength=len(self._arms))
        if self._counts.min() < 2:
            raise EstimationError(
                f"the arm {self._arms[self._counts.argmin()]!r} is too rare to learn about. Merge "
                "it with another arm, or drop its rows."
            )

    def __getitem__(self, regression: str) -> Fit:
        if regression not in self._fits and regression not in self.plan.supplied:
            nuisance = regression.partition("[")[0]
            for arm, fit in zip(self._arms, getattr(self, nuisance)(), strict=True):
                if column(nuisance, arm) not in self.plan.supplied:
                    self._fits[column(nuisance, arm)] = fit
        return super().__getitem__(regression)

    def predict(self) -> dict[str, Predicted]:
        """Return the wanted predictions. A variance that was supplied never sits on a floor."""
        return {
            name: replace(predicted, floored=None) if name in self.plan.supplied else predicted
            for name, predicted in super().predict().items()
        }

    def treatment_mean(self) -> list[Fit]:
        """Fit e_j, by coupling the odds between pairs of arms, each fitted on those arms' rows.

        Under a multinomial logit those log odds are linear; one arm's against the rest are not.
        """
        n_arms = len(self._arms)
        # Ties go by first appearance, so that relabelling the arms changes nothing.
        first = np.unique(self._arm, return_index=True)[1]
        by_size = np.lexsort((first, -self._counts)).tolist()
        rivals = by_size[:_MOST_RIVALS]
        pairs = {
            (j, k): self._among(
                (self._arm == j) | (self._arm == k),
                "treatment_mean",
                (self._arm == k).astype(float),
                kind="probability",
                undersmooth=True,
            )
            for j, k in combinations(by_size, 2)
            if j in rivals
        }
        test = _couple({pair: fit.test for pair, fit in pairs.items()}, rivals, n_arms)
        whole = Fit(test, lambda: _couple({p: f.train for p, f in pairs.items()}, rivals, n_arms))

        def of_arm(j: int) -> Fit:
            members = mean_shares([fit.members for pair, fit in pairs.items() if j in pair])
            return Fit(test[j], lambda: whole.train[j], members)

        return [of_arm(j) for j in range(n_arms)]

    def response(self) -> list[Fit]:
        """Fit μ_j: Y on X among the rows of each arm."""
        if not self.plan.methods["response"].corrects:
            return [self._plainly(self._arm == j) for j in range(len(self._arms))]
        # Where overlap is poor an arm has few rows of its own. As corrections to one pooled fit,
        # the arms borrow each other's rows and share its errors, which cancel in their contrasts.
        net = self.outcome - self._pilots[self._arm]
        pooled = self.regress("response", net, undersmooth=True)
        fits = []
        for j, pilot in enumerate(self._pilots):
            correction = self._among(
                self._arm == j, "response", net - pooled.train, baseline=pooled, undersmooth=True
            )
            fits.append(pooled.plus(correction).rescaled(pilot, 1.0))
        return fits

    def variance(self) -> list[Fit]:
        """Fit σ_j²: the out-of-sample (Y − μ_j)² on X among the rows of each arm."""
        method, sample = self.plan.methods["variance"], self.plan.sample
        squares = (self.outcome - own(self._on_training_rows("response"), self._arm)) ** 2
        floor = self.floor_for(squares, repr(sample.outcome_name))
        floor *= _CALIBRATED_FLOOR if method.calibrated else 1
        if method.corrects:
            fits = self._pooled_variances(squares, floor)
        else:
            fits = [
                self._among(self._arm == j, "variance", squares, kind="variance")
                for j in range(len(self._arms))
            ]
        for j, arm in enumerate(self._arms):
            name = column("variance", arm)
            if method.calibrated:
                fits[j] = self._calibrated(j, self.floored(name, fits[j], floor), squares)
            fits[j] = self.floored(name, fits[j], self.plan.variance_floor or floor)
        return fits

    def _pooled_variances(self, squares: Floats, floor: float) -> list[Fit]:
        """Fit each variance as the arm's own level, a shape that all share, and a correction."""
        levels = np.maximum(self._arm_means(squares, self._weights), floor)
        relative = squares / levels[self._arm]
        shape = self.regress("variance", relative, kind="variance")
        rest = relative / np.maximum(shape.train, 1e-6)
        return [
            _product(shape, self._among(self._arm == j, "variance", rest, kind="variance"), level)
            for j, level in enumerate(levels)
        ]

    def _calibrated(self, j: int, variance: Fit, squares: Floats) -> Fit:
        """Calibrate an arm's variance on its own rows. Only the test rows' values are needed."""
        rows = self._arm == j
        train, test = self._leverages
        fit = calibrate(
            Fit(variance.test, lambda: variance.train[rows], variance.members),
            squares[rows],
            self._weights[rows],
            Fit(test[:, j], lambda: train[rows, j]),
        )
        return replace(variance, test=fit.test)

    def _plainly(self, rows: Bools) -> Fit:
        """Regress the outcome itself; one with two values is modelled as a probability."""
        low, high = self.outcome.min(), self.outcome.max()
        if low == high or not np.isin(self.outcome, [low, high]).all():
            return self._among(rows, "response", self.outcome)
        fit = self._among(rows, "response", (self.outcome > low) * 1.0, kind="probability")
        return fit.rescaled(low, high - low)

    def _among(
        self,
        chosen: Bools,
        nuisance: str,
        target: Floats,
        *,
        kind: Kind = "mean",
        undersmooth: bool = False,
        baseline: Fit | None = None,
    ) -> Fit:
        """Regress on the chosen training rows alone, and predict the others like test rows."""
        rows, n_test = self.rows, len(self.rows.test)
        sizes = [size for part in rows.inner if (size := int(chosen[part].sum()))]
        ends = np.cumsum(sizes).tolist()
        part = copy(self)
        part.weights = None if self.weights is None else self.weights[chosen]
        subset = Rows(
            train=rows.train[chosen],
            test=np.append(rows.test, rows.train[~chosen]),
            inner=tuple(slice(end - size, end) for size, end in zip(sizes, ends, strict=True)),
            clusters=None if rows.clusters is None else rows.clusters[chosen],
        )
        if baseline is not None:
            before = baseline.train
            baseline = Fit(np.append(baseline.test, before[~chosen]), lambda: before[chosen])
        fit = part.regress(
            nuisance,
            target[chosen],
            kind=kind,
            features=FoldFeatures(self.plan.controls, subset),
            undersmooth=undersmooth,
            baseline=baseline,
        )

        def out_of_sample() -> Floats:
            values = np.empty(len(chosen))
            values[chosen], values[~chosen] = fit.train, fit.test[n_test:]
            return values

        return Fit(fit.test[:n_test], out_of_sample, fit.members)

    def _on_training_rows(self, nuisance: str) -> Floats:
        return np.column_stack([self[column(nuisance, arm)].train for arm in self._arms])

    def _arm_means(self, values: Floats, weights: Floats) -> Floats:
        return np.bincount(self._arm, weights * values) / np.bincount(self._arm, weights)

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(len(self._arm)) if self.weights is None else self.weights

    @cached_property
    def _leverages(self) -> tuple[Floats, Floats]:
        """(h / e_j)² under homoskedasticity, on the training rows and on the test rows."""
        train = self._on_training_rows("treatment_mean")
        test = np.column_stack([self[column("treatment_mean", arm)].test for arm in self._arms])
        return (tilt(train)[:, None] / train) ** 2, (tilt(test)[:, None] / test) ** 2

    @cached_property
    def _pilots(self) -> Floats:
        """Each arm's intercept in an overlap-weighted linear regression on the controls.

        Adding a constant to one arm's outcomes adds exactly that to its intercept.
        """
        weights = self._weights * np.sqrt(own(self._leverages[0], self._arm))
        variables = np.vstack([self.outcome, self.controls.z[:, : len(weights)]])
        means = np.array([self._arm_means(values, weights) for values in variables])
        centred = (variables - means[:, self._arm]) * np.sqrt(weights / weights.mean())
        y, x = centred[0], centred[1:]
        # The penalty is slight unless the controls are about as many as the rows.
        penalty = (1 + len(x)) ** 2 / len(y)
        slopes = np.linalg.solve(x @ x.T + penalty * np.eye(len(x)), x @ y)
        return means[0] - slopes @ means[1:]


def _couple(shares: dict[tuple[int, int], Floats], rivals: list[int], n_arms: int) -> Floats:
    """Return (J, n) propensities, given k's share e_k / (e_j + e_k) of each pair (j, k).

    Each arm's log propensity is, up to a constant, its mean log odds against the rivals.
    """
    indexes = np.zeros((n_arms, len(next(iter(shares.values())))))
    for (j, k), share in shares.items():
        odds = logit(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))
        indexes[k] += odds
        if k in rivals:
            indexes[j] -= odds
    return softmax(indexes / len(rivals), axis=0)


def _product(first: Fit, second: Fit, scale: float) -> Fit:
    test = scale * first.test * second.test
    return Fit(test, lambda: scale * first.train * second.train, first.members)
