"""The nuisance regressions for a treatment with several arms."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import logit, softmax

from contbal._parallel import cached_property
from contbal._typing import Floats
from contbal.exceptions import EstimationError
from contbal.learners.features import Features, FoldFeatures
from contbal.learners.task import Fit
from contbal.nuisance import noise
from contbal.nuisance.calibration import calibrated
from contbal.nuisance.crossfit import mean_shares
from contbal.nuisance.fold_fit import FoldFit, Plan
from contbal.nuisance.folds import Fold
from contbal.nuisance.values import arm_column, nuisance_of, own_arm, tilt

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
            nuisance = nuisance_of(regression)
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
            (j, k): self.regress_among(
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
            return [
                self.regress_among(rows, "response", self.outcome, as_given=True)
                for rows in self._inside
            ]
        whole = self._response_and_variance[0] if self._is_reweighted else self._response(None)[0]
        return self._by_arm(whole)

    def variance(self) -> list[Fit]:
        """Fit σ_j²: the out-of-sample (Y − μ_j)² on X among the rows of each arm."""
        method = self.plan.methods["variance"]
        r = self.outcome - own_arm(self._on_training_rows("response"), self._arm)
        floor = self.variance_floor(r)
        if method.corrects and self._is_reweighted:
            fits = self._by_arm(self._response_and_variance[1])
        elif method.corrects:
            features = self._arm_and_controls
            fits = self._by_arm(noise.from_residuals(self, "variance", r, features=features))
        else:
            fits = [
                self.regress_among(rows, "variance", r**2, kind="variance") for rows in self._inside
            ]
        if method.calibrated:
            pairs = zip(fits, self._inside, strict=True)
            fits = [calibrated(fit, r**2, self.weights, rows) for fit, rows in pairs]
        names = (arm_column("variance", arm) for arm in self._arms)
        return [
            fit if name in self.plan.supplied else self.floored(name, fit, floor)
            for name, fit in zip(names, fits, strict=True)
        ]

    @property
    def _is_reweighted(self) -> bool:
        """Whether the default learner fits every mean, for an estimand with precision weights."""
        plan = self.plan
        return (
            plan.methods["response"].corrects
            and arm_column("variance", self._arms[0]) in plan.wanted
            and not any(arm_column("response", arm) in plan.supplied for arm in self._arms)
        )

    @cached_property
    def _response_and_variance(self) -> tuple[Fit, Fit]:
        if binary := self.binary_outcome:
            in_turn = np.arange(len(self._arms), dtype=float).repeat(len(self.rows.test))
            return noise.from_chance(self, binary, self._arm_and_controls, in_turn)
        fit_variance = partial(
            noise.from_residuals, self, "response", features=self._arm_and_controls
        )
        return noise.reweighted(self._response, fit_variance, fit_variance(self._response(None)[1]))

    def _response(self, precision: Floats | None) -> tuple[Fit, Floats]:
        """Fit the means, laid out as `_arm_and_controls`, and return their residuals too.

        Where overlap is poor an arm has few rows of its own. A joint fit lets it borrow the
        others', but misleads if their means differ in shape, so held-out rows weigh the two.
        """
        weights = self._overlap_weights * (1 if precision is None else precision)
        pilots = self._pilots(weights)
        net = self.outcome - pilots[self._arm]
        options: dict[str, Any] = {"weights": precision, "undersmooth": True}
        jointly = self.regress("response", net, features=self._arm_and_controls, **options)
        fits = []
        for rows, pilot, joint in zip(self._inside, pilots, self._by_arm(jointly), strict=True):
            alone = self.regress_among(rows, "response", net, **options)
            judged = rows * weights / self._weights
            fits.append(self.improved(joint, alone, net, judged).rescaled(pilot, 1.0))
        train = own_arm(np.column_stack([fit.train for fit in fits]), self._arm)
        members = mean_shares([fit.members for fit in fits])
        whole = Fit(np.concatenate([fit.test for fit in fits]), lambda: train, members)
        return whole, self.outcome - train

    @cached_property
    def _arm_and_controls(self) -> FoldFeatures:
        """The training rows under their own arms, and the test rows under each arm in turn."""
        rows, every = self.rows, np.arange(len(self._arms))
        arm = np.append(self._arm, np.repeat(every, len(rows.test)))
        controls = self.plan.sample.controls[np.append(rows.train, np.tile(rows.test, len(every)))]
        matrix = np.column_stack([arm[:, None] == every, controls])
        train, test = np.split(np.arange(len(arm)), [len(rows.train)])
        return FoldFeatures(Features(matrix), replace(rows, train=train, test=test))

    def _by_arm(self, fit: Fit) -> list[Fit]:
        """Split a fit that is laid out as `_arm_and_controls`."""
        parts = np.split(fit.test, len(self._arms))
        return [Fit(part, lambda: fit.train, fit.members) for part in parts]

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

    def _pilots(self, weights: Floats) -> Floats:
        """Return each arm's intercept in a weighted linear regression on the controls.

        Adding a constant to one arm's outcomes adds exactly that to its intercept.
        """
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
