"""The nuisance regressions for a treatment with several arms."""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations

import numpy as np
from scipy.special import logit, softmax

from contbal._typing import Bools, Floats
from contbal.exceptions import EstimationError
from contbal.learners.features import Features, FoldFeatures
from contbal.learners.stack import least_squares_shares
from contbal.learners.task import Fit, Kind, Rows
from contbal.nuisance.crossfit import mean_shares
from contbal.nuisance.fold_fit import FLOOR_SHARE, FoldFit, Plan
from contbal.nuisance.folds import Fold
from contbal.nuisance.values import arm_column, own_arm
from contbal.scores import tilt

ARM_NUISANCES = ("treatment_mean", "response", "variance")

# Every arm is compared with this many of the largest: all pairs would grow as the square.
_MOST_RIVALS = 4


class ArmRegressions(FoldFit):
    """One fold's propensity, mean and variance of every arm, each predicted for all rows.

    A regression is named by `arm_column`. Each method fits one nuisance for all the arms.
    """

    def __init__(self, plan: Plan, fold: Fold) -> None:
        super().__init__(plan, fold)
        self._arms, self._arm = plan.sample.arms, self.treatment.astype(np.intp)
        self._inside = self._arm == np.arange(len(self._arms))[:, None]
        self._counts = self._inside.sum(axis=1)
        if self._counts.min() < 2:
            raise EstimationError(
                f"the arm {self._arms[self._counts.argmin()]!r} is too rare to learn about. Merge "
                "it with another arm, or drop its rows."
            )

    def __getitem__(self, regression: str) -> Fit:
        if regression not in self._fits and regression not in self.plan.supplied:
            nuisance = regression.partition("[")[0]
            for arm, fit in zip(self._arms, getattr(self, nuisance)(), strict=True):
                if arm_column(nuisance, arm) not in self.plan.supplied:
                    self._fits[arm_column(nuisance, arm)] = fit
        return super().__getitem__(regression)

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
                self._inside[j] | self._inside[k],
                "treatment_mean",
                self._inside[k].astype(float),
                kind="probability",
                undersmooth=True,
            )
            for j, k in combinations(by_size, 2)
            if j in rivals
        }
        # Regressors can predict a share of zero or less, and no sample can vouch for one so small.
        couple = partial(_couple, rivals=rivals, n_arms=n_arms, least=1 / len(self._arm))
        test = couple({pair: fit.test for pair, fit in pairs.items()})
        whole = Fit(test, lambda: couple({pair: fit.train for pair, fit in pairs.items()}))

        def of_arm(j: int) -> Fit:
            members = mean_shares([fit.members for pair, fit in pairs.items() if j in pair])
            return Fit(test[j], lambda: whole.train[j], members)

        return [of_arm(j) for j in range(n_arms)]

    def response(self) -> list[Fit]:
        """Fit μ_j: Y on X among the rows of each arm."""
        if not self.plan.methods["response"].pilot:
            return [self._plainly(rows) for rows in self._inside]
        # Where overlap is poor an arm has few rows of its own. A joint fit lets it borrow the
        # others', but misleads if their means differ in shape, so held-out rows weigh the two.
        net = self.outcome - self._pilots[self._arm]
        fits = []
        for rows, pilot, joint in zip(self._inside, self._pilots, self._jointly(net), strict=True):
            alone = self._among(rows, "response", net, undersmooth=True)
            errors = np.array([joint.train, alone.train])[:, rows] - net[rows]
            shares = least_squares_shares(errors, self._overlap_weights[rows])
            members = {
                name: float(shares @ [fit.members.get(name, 0.0) for fit in (joint, alone)])
                for name in {*joint.members, *alone.members}
            }
            blend = joint.rescaled(pilot, shares[0]).plus(alone, shares[1])
            fits.append(replace(blend, members=members))
        return fits

    def variance(self) -> list[Fit]:
        """Fit σ_j²: the out-of-sample (Y − μ_j)² on X among the rows of each arm."""
        method, sample = self.plan.methods["variance"], self.plan.sample
        squares = (self.outcome - own_arm(self._on_training_rows("response"), self._arm)) ** 2
        # Each arm has its own floor, or a noisy arm would set a quiet one's variance.
        least = self.floor_for(squares, repr(sample.outcome_name))
        levels = np.maximum(self._arm_means(squares, self._weights), least * FLOOR_SHARE)
        floors = [self.plan.variance_floor or FLOOR_SHARE * level for level in levels]
        if method.corrects:
            fits = self._pooled_variances(squares, levels)
        else:
            fits = [
                self._among(rows, "variance", squares, kind="variance") for rows in self._inside
            ]
        if method.calibrated:
            fitted = np.maximum(np.column_stack([fit.train for fit in fits]), floors)
            scales = self._scales(fitted, squares)
            fits = [fit.rescaled(0.0, scale) for fit, scale in zip(fits, scales, strict=True)]
        names = (arm_column("variance", arm) for arm in self._arms)
        return [
            fit if name in self.plan.supplied else self.floored(name, fit, floor)
            for name, fit, floor in zip(names, fits, floors, strict=True)
        ]

    def _pooled_variances(self, squares: Floats, levels: Floats) -> list[Fit]:
        """Fit each variance as the arm's own level, a shape that all share, and a correction."""
        relative = squares / levels[self._arm]
        shape = self.regress("variance", relative, kind="variance")
        rest = relative / np.maximum(shape.train, 1e-6)
        return [
            shape.times(self._among(rows, "variance", rest, kind="variance")).rescaled(0.0, level)
            for rows, level in zip(self._inside, levels, strict=True)
        ]

    def _scales(self, variances: Floats, squares: Floats) -> Floats:
        """Return the factor for each arm's variance that makes B average to its plug-in value.

        Unlike a dose's variance it gets no cushion, which would shift the weight between arms,
        and with it the target population.
        """
        e, variance = self._on_training_rows("treatment_mean"), own_arm(variances, self._arm)
        plug_in = (tilt(e, variances) / own_arm(e, self._arm)) ** 2 * variance
        return self._arm_means(squares / variance, self._weights * plug_in)

    def _jointly(self, target: Floats) -> list[Fit]:
        """Regress on the arm and X, and predict the test rows under each arm in turn.

        Training rows are predicted under their own arm alone.
        """
        rows, every = self.rows, np.arange(len(self._arms))
        arm = np.append(self._arm, np.repeat(every, len(rows.test)))
        controls = self.plan.sample.controls[np.append(rows.train, np.tile(rows.test, len(every)))]
        matrix = np.column_stack([arm[:, None] == every, controls])
        train, test = np.split(np.arange(len(arm)), [len(rows.train)])
        features = FoldFeatures(Features(matrix), replace(rows, train=train, test=test))
        fit = self.regress("response", target, features=features, undersmooth=True)
        return [
            Fit(part, lambda: fit.train, fit.members) for part in np.split(fit.test, len(every))
        ]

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
        fit = part.regress(
            nuisance,
            target[chosen],
            kind=kind,
            features=FoldFeatures(self.plan.controls, subset),
            undersmooth=undersmooth,
        )

        def out_of_sample() -> Floats:
            values = np.empty(len(chosen))
            values[chosen], values[~chosen] = fit.train, fit.test[n_test:]
            return values

        return Fit(fit.test[:n_test], out_of_sample, fit.members)

    def _on_training_rows(self, nuisance: str) -> Floats:
        return np.column_stack([self[arm_column(nuisance, arm)].train for arm in self._arms])

    def _arm_means(self, values: Floats, weights: Floats) -> Floats:
        return np.bincount(self._arm, weights * values) / np.bincount(self._arm, weights)

    @cached_property
    def _weights(self) -> Floats:
        return np.ones(len(self._arm)) if self.weights is None else self.weights

    @cached_property
    def _overlap_weights(self) -> Floats:
        """The training rows' homoskedastic weights h / e_D, times their sampling weights."""
        e = self._on_training_rows("treatment_mean")
        return self._weights * tilt(e) / own_arm(e, self._arm)

    @cached_property
    def _pilots(self) -> Floats:
        """Each arm's intercept in an overlap-weighted linear regression on the controls.

        Adding a constant to one arm's outcomes adds exactly that to its intercept.
        """
        weights = self._overlap_weights
        variables = np.vstack([self.outcome, self.controls.z[:, : len(weights)]])
        means = np.array([self._arm_means(values, weights) for values in variables])
        centred = (variables - means[:, self._arm]) * np.sqrt(weights / weights.mean())
        y, x = centred[0], centred[1:]
        # The penalty is slight unless the controls are about as many as the rows.
        penalty = (1 + len(x)) ** 2 / len(y)
        slopes = np.linalg.solve(x @ x.T + penalty * np.eye(len(x)), x @ y)
        return means[0] - slopes @ means[1:]


def _couple(
    shares: dict[tuple[int, int], Floats], *, rivals: list[int], n_arms: int, least: float
) -> Floats:
    """Return (J, n) propensities, given k's share e_k / (e_j + e_k) of each pair (j, k).

    Each arm's log propensity is, up to a constant, its mean log odds against the rivals.
    """
    indexes = np.zeros((n_arms, len(next(iter(shares.values())))))
    for (j, k), share in shares.items():
        odds = logit(np.clip(share, least, 1 - least))
        indexes[k] += odds
        if k in rivals:
            indexes[j] -= odds
    return softmax(indexes / len(rivals), axis=0)
