"""Refit the arms' means on the whole sample, where their contrasts vary."""

import numpy as np
from scipy.linalg import helmert

from contbal._typing import Floats
from contbal.formula.sample import Sample
from contbal.learners.basis import Basis, Constant, Sloped, combine
from contbal.learners.kernels import Field
from contbal.learners.terms import slope_problem
from contbal.nuisance.values import Arms, Nuisance, arm_column, own_arm
from contbal.second_stage.response import Dose, Refit, Response

# So many contrasts get slopes of their own, if they vary by this share of what the first does.
_MOST_CONTRASTS, _LEAST_VARIANCE = 2, 0.2


class ArmResponse(Response):
    """Treats each contrast that varies as a dose, which has one value for each arm."""

    @staticmethod
    def dose_residual(sample: Sample, nuisance: Nuisance) -> Floats:
        """Return the residual of the contrast whose effect varies most."""
        arms = Arms.read(sample, nuisance)
        weights = sample.row_weights / own_arm(arms.variances_or_ones, sample.arm_codes)
        contrast = _varying_contrasts(_effects(arms, weights)[1], weights)[0]
        return contrast[sample.arm_codes] - arms.propensities @ contrast

    def refit(self, weights: Floats, basis: Basis, field: Field) -> tuple[Refit, dict[str, Floats]]:
        """Fit one function for all arms, and one for each contrast that varies."""
        sample, arms = self.stage.sample, Arms.read(self.stage.sample, self.first)
        own, controls = sample.arm_codes, self._plan.controls
        levels, varying = _effects(arms, weights)
        r, net = sample.outcome - own_arm(arms.means, own), sample.outcome - levels[own]
        net -= np.average(net, weights=weights)
        basis = self._terms(controls, net - own_arm(varying, own), weights) | basis
        basis |= {Sloped(Constant(), 1.0 * (own == j)): 1 for j in range(1, len(levels))}
        doses = []
        for contrast in _varying_contrasts(varying, weights):
            v = contrast[own] - arms.propensities @ contrast
            doses.append(Dose(contrast[own] - np.average(contrast[own], weights=weights), v))
            terms = self._terms(controls, *slope_problem(r + v * (varying @ contrast), v, weights))
            basis = doses[-1].with_slopes(basis, terms)
        left = self._fit(basis, r, net, weights).residuals
        basis = self._finer(basis, left, doses, weights, field)
        fit = self._fit(basis, r, net, weights)
        means = levels + (1 - fit.undone) * varying + self._by_arm(basis, fit.coefficients)
        means += (sample.outcome - fit.rescaled - own_arm(means, own))[:, None]
        names = (arm_column("response", arm) for arm in sample.arms)
        return Refit(basis, weights, fit.rescaled), dict(zip(names, means.T, strict=True))

    def _about_constant_effect(self, nuisance: Nuisance, weights: Floats) -> Floats:
        """Return the outcome less its mean given the controls, and less each arm's mean effect."""
        sample, arms = self.stage.sample, Arms.read(self.stage.sample, nuisance)
        varying = _effects(arms, weights)[1]
        varying -= np.sum(arms.propensities * varying, axis=1, keepdims=True)
        return sample.outcome - own_arm(arms.means - varying, sample.arm_codes)

    def _by_arm(self, basis: Basis, coefficients: Floats) -> Floats:
        """Return the (n, J) part of a fit that differs by arm. Its constant comes first."""
        sample = self.stage.sample
        one_of_each = np.unique(sample.arm_codes, return_index=True)[1]
        parts = np.split(coefficients[1:], np.cumsum(list(basis.values()))[:-1])
        by_arm = np.zeros((sample.n, len(one_of_each)))
        for of, part in zip(basis, parts, strict=True):
            if isinstance(of, Sloped):
                slope = combine({of.family: len(part)}, part[None], sample.n)
                by_arm += np.outer(slope, of.dose[one_of_each])
        return by_arm


def _effects(arms: Arms, weights: Floats) -> tuple[Floats, Floats]:
    """Return each arm's mean departure from the arms' average, and each row's (n, J) from that."""
    effects = arms.means - arms.means.mean(axis=1, keepdims=True)
    levels = np.average(effects, axis=0, weights=weights)
    return levels, effects - levels


def _varying_contrasts(varying: Floats, weights: Floats) -> Floats:
    """Return the leading principal components of the effects, one to a row."""
    contrasts = helmert(varying.shape[1])
    scores = varying @ contrasts.T
    variances, vectors = np.linalg.eigh((weights * scores.T) @ scores)
    count = np.clip(np.sum(variances > _LEAST_VARIANCE * variances[-1]), 1, _MOST_CONTRASTS)
    return vectors.T[::-1][:count] @ contrasts
