"""Designs with unequal noise, each with the paper's target for the precision-weighted estimands.

In most, D = e + Z and Y = λ·D + g + σ·ε with λ and σ functions of the controls. Then the three
estimands share the target E[λ/σ²] / E[1/σ²]. Those in `SET_ASIDE` were first run once the
estimators were finished, and must never guide a change to them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import softmax


def normal(x, rng):
    return rng.normal(size=x.shape[1])


def exponential(x, rng):
    return rng.exponential(size=x.shape[1]) - 1


def lognormal(x, rng):
    return (np.exp(normal(x, rng)) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


def student(x, rng):
    return rng.standard_t(5, x.shape[1]) / np.sqrt(5 / 3)


def mostly_zero(x, rng):
    """An exponential amount with a chance of .05 to .6, and otherwise nothing."""
    p = chance(x)
    amount = (rng.uniform(size=len(p)) < p) * rng.exponential(size=len(p))
    return (amount - p) / np.sqrt(2 * p - p**2)


def seldom(x, rng):
    """A gamma amount, whose chance falls from .5 to .1 with the fifth control."""
    p = 0.3 - 0.1 * x[4]
    amount = (rng.uniform(size=len(p)) < p) * rng.gamma(2, size=len(p))
    return (amount - 2 * p) / np.sqrt(6 * p - 4 * p**2)


def chance(x):
    return 0.05 + 0.55 * (x[1] + 2) / 4


@dataclass(frozen=True)
class Noisy:
    """The first control is a fair coin, and any others are uniform on (−2, 2).

    `curve` is a function of the dose that is added to the outcome. `confounder` is one of the
    controls that is added to both means. `growth` is a function of the dose's noise that multiplies
    the outcome's.
    """

    slope: Callable
    sd: Callable
    noise: Callable = normal
    controls: int = 5
    curve: Callable = np.zeros_like
    confounder: Callable = lambda x: 0
    dose_noise: Callable = normal
    growth: Callable = np.ones_like

    def _controls(self, n, rng):
        return np.vstack([rng.uniform(size=n) < 0.5, rng.uniform(-2, 2, (self.controls - 1, n))])

    def means(self, x):
        if self.controls == 1:
            return 0 * x[0], 0 * x[0]
        shared = self.confounder(x)
        return 0.5 * x[1] + np.sin(x[2]) + shared, x[2] + 0.3 * x[3] ** 2 + shared

    def draw(self, n, rng):
        x = self._controls(n, rng)
        e, g = self.means(x)
        d = e + (v := self.dose_noise(x, rng))
        y = self.slope(x) * d + self.curve(d) + g + self.sd(x) * self.growth(v) * self.noise(x, rng)
        return pd.DataFrame({"y": y, "d": d, **{f"x{j}": column for j, column in enumerate(x)}})

    def with_true_weights(self, data):
        """The estimate that knows the means and the variances."""
        x = data.filter(like="x").to_numpy().T
        e, g = self.means(x)
        v, w = data.d - e, self.sd(x) ** -2.0
        return (w * v) @ (data.y - self.slope(x) * e - g) / ((w * v) @ v)

    @cached_property
    def target(self):
        rng = np.random.default_rng(0)
        x = self._controls(2_000_000, rng)
        d = self.means(x)[0] + rng.normal(size=x.shape[1])
        # With a normal dose, the regression's slope is the mean derivative.
        slope = self.slope(x) + (self.curve(d + 1e-4) - self.curve(d - 1e-4)) / 2e-4
        return np.average(slope, weights=self.sd(x) ** -2.0)


def two_groups(quiet, noisy=2.0, controls=1):
    return Noisy(lambda x: x[0], lambda x: np.where(x[0], noisy, quiet), controls=controls)


@dataclass(frozen=True)
class ThreeArms:
    """The arms a, b and c add 0, 1 and 2 in the noisy group, and nothing in the quiet one."""

    quiet: float

    def draw(self, n, rng):
        g, arm = 1.0 * (rng.uniform(size=n) < 0.5), rng.integers(3, size=n)
        y = g * arm + np.where(g, 2, self.quiet) * rng.normal(size=n)
        return pd.DataFrame({"y": y, "d": np.array(list("abc"))[arm], "x": g})

    @property
    def target(self):
        return np.array([1, 2, 1]) * two_groups(self.quiet).target


@dataclass(frozen=True)
class InArms:
    """A design's slope, noise and means, with arms that are doses of 0, 1, 2 and so on.

    The log odds of the last arm against the first are `selection` times the dose's mean.
    """

    design: Noisy
    count: int = 3
    selection: float = 0.8

    def _chances(self, x):
        index = self.design.means(x)[0] * self.selection
        return softmax(np.outer(np.linspace(0, 1, self.count), index), axis=0)

    def draw(self, n, rng):
        x, of = self.design._controls(n, rng), self.design
        arm = np.sum(rng.uniform(size=n) > self._chances(x).cumsum(axis=0)[:-1], axis=0)
        y = of.slope(x) * arm + of.means(x)[1] + of.sd(x) * of.noise(x, rng)
        controls = {f"x{j}": column for j, column in enumerate(x)}
        return pd.DataFrame({"y": y, "d": np.array(list("abcde"))[arm], **controls})

    @cached_property
    def target(self):
        x = self.design._controls(500_000, np.random.default_rng(0))
        tilt = 1 / np.sum(self.design.sd(x) ** 2 / self._chances(x), axis=0)
        steps = [later - earlier for earlier, later in combinations(range(self.count), 2)]
        return np.array(steps) * np.average(self.design.slope(x), weights=tilt)


class LogNormalDose:
    """Y = log D + X + Z. The noise is constant, so the target is Cov(D, log D) / Var(D)."""

    target = np.exp(0.5) / (np.e * (np.e - 1))

    def draw(self, n, rng):
        x, d = rng.normal(size=n), np.exp(rng.normal(size=n))
        return pd.DataFrame({"y": np.log(d) + x + rng.normal(size=n), "d": d, "x": x})


def one(x):
    return np.ones(x.shape[1])


def squared_radius(x):
    return x[1] ** 2 + x[3] ** 2 + x[4] ** 2


def score(x, seed=0):
    """An index of all the controls but the coin, with variance one."""
    weights = np.random.default_rng(seed).normal(size=len(x) - 1)
    return weights @ x[1:] / np.linalg.norm(weights) / np.sqrt(4 / 3)


DESIGNS = {
    **{f"two groups {quiet}": two_groups(quiet) for quiet in (0.1, 0.2, 0.4)},
    **{f"three arms {quiet}": ThreeArms(quiet) for quiet in (0.1, 0.2, 0.4)},
    "log-normal dose": LogNormalDose(),
    "225-fold": two_groups(0.1, 1.5, controls=4),
    "ratio 1": two_groups(2.0, controls=5),
    "ratio 100": two_groups(0.02, controls=5),
    "smooth ratio 100": Noisy(lambda x: (x[1] + 2) / 4, lambda x: 0.3 * 10 ** (x[1] / 2)),
    "threshold": Noisy(lambda x: 1.0 * (x[1] > 0.3), lambda x: np.where(x[1] > 0.3, 2, 0.2)),
    "many zeros": Noisy(chance, lambda x: 3 * np.sqrt(2 * chance(x) - chance(x) ** 2), mostly_zero),
    "long tails": Noisy(lambda x: 1 + x[1] / 2, lambda x: np.exp(0.5 * x[1]), student),
    "constant, log-normal": Noisy(one, lambda x: np.exp(0.6 * x[1]), lognormal),
    "constant, exponential": Noisy(one, lambda x: 0.2 + x[0] + x[3] ** 2, exponential),
    "constant, equal noise": Noisy(one, one, exponential),
    "constant, equal log-normal": Noisy(one, one, lognormal),
    "U shape": Noisy(lambda x: np.abs(x[2]), lambda x: 0.1 + 0.5 * x[2] ** 2, exponential),
    "few are quiet": Noisy(
        lambda x: 1 - x[0] * x[3] / 2, lambda x: 2 * 0.1 ** (x[0] * (x[3] + 2) / 4)
    ),
    "index": Noisy(
        lambda x: np.tanh(x[1] + x[4] - x[3]), lambda x: 0.5 * np.exp(0.35 * (x[1] + x[4] - x[3]))
    ),
    "curved": Noisy(lambda x: x[4] / 2, lambda x: 0.4 * np.exp(0.7 * x[4]), curve=np.sin),
    "corner": Noisy(
        lambda x: 1.0 * (x[1] > -0.5) + 0.3 * x[2],
        lambda x: np.where((x[1] < 0) & (x[4] > 0), 0.15, 1.5),
    ),
    "ring": Noisy(lambda x: np.hypot(x[1], x[4]) / 2, lambda x: 0.1 + 0.4 * np.hypot(x[1], x[4])),
    "valley": Noisy(lambda x: np.abs(x[1] - x[4]) / 2, lambda x: 0.15 + 0.5 * np.abs(x[1] - x[4])),
    "ball": Noisy(lambda x: 1.0 * (squared_radius(x) > 2), lambda x: 0.3 + 0.2 * squared_radius(x)),
    "linear SD": Noisy(lambda x: (x[1] + x[4]) / 2, lambda x: 1.1 + 0.25 * (x[1] + x[4])),
    "constant, many zeros": Noisy(one, lambda x: np.exp(x[0]) * np.sqrt(chance(x)), mostly_zero),
    "constant, rare zeros": Noisy(one, lambda x: 0.3 + np.abs(x[3] + x[0]), mostly_zero),
    "constant, equal zeros": Noisy(one, one, mostly_zero),
    "constant, few quiet": Noisy(one, lambda x: np.where(x[4] > 1.7, 0.1, 1), lognormal),
    "constant, wide valley": Noisy(one, lambda x: 0.25 + 0.7 * np.abs(score(x)), exponential, 15),
    "constant, wide step": Noisy(one, lambda x: 0.9 + 0.6 * np.tanh(3 * score(x)), exponential, 15),
    "constant, ring": Noisy(one, lambda x: 0.15 + np.abs(np.hypot(x[1], x[4]) - 1.3), exponential),
    "constant, triple": Noisy(
        one, lambda x: np.exp(0.6 * np.tanh(x[1]) * x[3] * x[4]), exponential
    ),
}
# A large residual now goes with a large score, so weights that saw their own row would be biased.
DESIGNS["constant, skewed dose"] = replace(
    DESIGNS["constant, wide valley"], dose_noise=exponential, growth=lambda v: np.sqrt(v + 1.2)
)
SET_ASIDE = {
    "wave": Noisy(lambda x: np.cos(1.5 * x[4]), lambda x: 0.6 + 0.45 * np.cos(1.5 * x[4] + 0.5)),
    "ramp": Noisy(
        lambda x: np.maximum(x[3], 0) + x[0] / 2,
        lambda x: 0.15 + np.maximum(x[3] + 0.5, 0) + 0.2 * x[0],
        student,
    ),
    "saddle": Noisy(lambda x: np.tanh(x[2] * x[4]), lambda x: 0.5 * 2 ** np.tanh(x[2] * x[4])),
    "saturating": Noisy(
        lambda x: 0.3 * x[0] * x[2],
        lambda x: 0.2 * (1 + 4 * x[0]) * 1.5 ** x[2],
        exponential,
        controls=12,
        curve=lambda d: np.logaddexp(0, 2 * d) / 2,
    ),
    "larger of two": Noisy(
        lambda x: np.maximum(x[1], x[3]) / 2, lambda x: 0.4 * np.exp(0.7 * np.maximum(x[1], x[3]))
    ),
    "diagonal": Noisy(
        lambda x: 0.5 + 0.5 * np.tanh(2 * (x[2] + x[4])),
        lambda x: 0.9 + 0.7 * np.tanh(2 * (x[2] + x[4])),
        exponential,
    ),
    "cone": Noisy(
        lambda x: np.abs(x[3]) + np.abs(x[4] - 1) / 2,
        lambda x: 0.15 + 0.3 * (np.abs(x[3]) + np.abs(x[4] - 1)),
    ),
    "proportional": Noisy(
        lambda x: np.sqrt(x[2] + 2.1), lambda x: 0.3 * (x[2] + 2.3) * (1 + x[0]), student
    ),
    "constant, spending": Noisy(one, lambda x: np.exp(0.4 * x[2] + 0.5 * x[0]), seldom),
    "constant, steps": Noisy(one, lambda x: 2.0 ** np.floor(x[2] + x[0]), exponential),
    "constant, product": Noisy(one, lambda x: np.exp(0.4 * x[1] * x[4]), student),
    "constant, two scores": Noisy(
        one, lambda x: 0.2 + np.hypot(score(x, 1), score(x, 2) / 2), student, 10
    ),
    "constant, middle": Noisy(
        one, lambda x: 0.3 + 1.5 * np.exp(-(score(x, 3) ** 2)), exponential, 20
    ),
    "constant, gap": Noisy(one, lambda x: 0.3 + np.maximum(x[2] - x[4], x[0] * x[1]) ** 2, normal),
}


def jagged(x):
    return (x[2] > 0) * (x[3] < 0.5) + np.sin(x[3] * x[4])


def bent(x):
    return 0.8 * np.tanh(x[2] + x[3] - x[4]) + 0.4 * np.maximum(x[3], x[4])


def ridged(x):
    return np.abs(x[1] + x[3]) / 2 + np.cos(np.hypot(x[2], 2 * x[4]))


_SHAPES = ("threshold", "smooth ratio 100", "index", "U shape", "linear SD", "ring")
_SHAPES_SET_ASIDE = ("wave", "ramp", "saddle", "larger of two", "diagonal", "proportional")
# The same noise under means that are hard to fit, whose errors pass for noise.
HARD_MEANS = {
    f"{name}, {shape.__name__}": replace(DESIGNS[name], confounder=shape)
    for name in _SHAPES
    for shape in (jagged, bent)
}
HARD_MEANS_SET_ASIDE = {
    f"{name}, ridged": replace(SET_ASIDE[name], confounder=ridged) for name in _SHAPES_SET_ASIDE
}

ARMS = {
    "three arms": {name: InArms(DESIGNS[name]) for name in _SHAPES},
    "hard means": {name: InArms(HARD_MEANS[f"{name}, bent"]) for name in _SHAPES},
    "five arms": {name: InArms(DESIGNS[name], count=5) for name in _SHAPES},
    "poor overlap": {name: InArms(DESIGNS[name], selection=3.2) for name in _SHAPES},
    "set aside": {name: InArms(SET_ASIDE[name]) for name in _SHAPES_SET_ASIDE},
}
