"""The per-row quantities behind the results of overlap weights."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.estimands import ESTIMANDS
from contbal.inference import Estimate, combine_contrasts
from contbal.nuisance import descriptive
from contbal.nuisance.values import Arms, Nuisance, arm_column, own_arm
from contbal.results.dml import DMLResults
from contbal.scores import Score, arm_contrasts, balancing_weights, pairwise, tilt


class ArmValues(DMLResults):
    """Scores and weights, from nuisances by arm or from those of a dose of 0 or 1."""

    def _score(self, nuisance: Nuisance) -> Score:
        if self._by_arm:
            return arm_contrasts(self._sample, Arms.read(self._sample, nuisance))
        score = ESTIMANDS[self.estimand].score(self._sample, nuisance)
        return replace(score, a=score.a[:, None])

    def _combine(self, splits: Sequence[Estimate]) -> Estimate:
        return combine_contrasts(splits, len(self._sample.arms))

    def _split_weights(self, split: Nuisance) -> Floats:
        """Return h / e_D. With two arms that is ω·|D − e|, signed in case e strays past 0 or 1."""
        sample = self._sample
        if self._by_arm:
            return balancing_weights(sample, Arms.read(sample, split))
        size = (2 * sample.treatment - 1) * (sample.treatment - split["treatment_mean"])
        return size / split["variance"] if "variance" in split else size

    def _balancing_weights(self) -> Floats:
        """Return h / e_D averaged over the splits, without sampling weights."""
        return self._averaged(self._split_weights)

    def _population_weights(self) -> Floats:
        if self._by_arm:
            splits = (Arms.read(self._sample, split) for split in self._nuisances)
            return np.mean([tilt(s.propensities, s.variances) for s in splits], axis=0)
        if self.estimand == "general":
            return self._later("stratum_weight", self._smooth_weight)
        e = self._averaged(lambda split: split["treatment_mean"])
        h = np.maximum(e * (1 - e), 1e-12)
        return h * self._averaged(lambda s: 1 / s["variance"]) if self._holds("variance") else h

    def _variance_weights(self) -> Floats:
        """Return (h / e_D)²·σ_D², whose mean given the controls is h."""
        return self._averaged(lambda s: self._split_weights(s) ** 2 * self._own_variance(s))

    def _own_variance(self, split: Nuisance) -> Floats:
        if not self._by_arm:
            return split["variance"] if "variance" in split else np.ones(self.nobs)
        variances = Arms.read(self._sample, split).variances
        return np.ones(self.nobs) if variances is None else self._own(variances)

    def _own(self, values: Floats) -> Floats:
        return own_arm(values, self._sample.arm_codes)

    def _residual(self, split: Nuisance) -> Floats:
        """Return r = Y − μ."""
        if "response" in split:
            return self._sample.outcome - split["response"]
        return self._sample.outcome - self._own(self._means(split))

    def _means(self, split: Nuisance) -> Floats:
        """Return each arm's mean as (n, J). A dose's fit lacks them, so they are fitted once."""
        sample = self._sample
        if self._by_arm:
            return Arms.read(sample, split).means
        wanted = tuple(arm_column("response", arm) for arm in sample.arms)
        if wanted[0] not in self._fitted_later:
            e = self._averaged(lambda split: split["treatment_mean"])
            fitted = descriptive.arm_means(sample, e, self._descriptive_split())
            self._fitted_later.update(fitted.predictions)
        return np.column_stack([self._fitted_later[name] for name in wanted])

    def _tilted_means(self) -> Estimate:
        """Return the arms' means in the target population, whose differences are `params`."""
        n_arms = len(self._sample.arms)
        to_centred = pairwise(n_arms).T / n_arms
        levels, splits = [], []
        for split, contrasts in zip(self._nuisances, self._scores, strict=True):
            # The score of the mean of the arms' means, to which each arm's departure is added.
            means = self._means(split)
            noise = self._split_weights(split) * (self._sample.outcome - self._own(means))
            level = contrasts.b * means.mean(axis=1) + noise / n_arms
            a = level[:, None] + contrasts.a @ to_centred.T
            splits.append(inference.solve(Score(a=a, b=contrasts.b), self._sample))
            levels.append(splits[-1].params.mean())
        params = np.median(levels) + to_centred @ self._estimate.params
        variances = np.median([s.se**2 + (s.params - params) ** 2 for s in splits], axis=0)
        return Estimate(params, np.diag(variances), self._estimate.df)

    def _fit_the_rest(self) -> None:
        super()._fit_the_rest()
        self._means(self._nuisances[0])
