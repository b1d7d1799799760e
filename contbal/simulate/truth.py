"""Designs given by their conditional laws, whose truths follow by quadrature."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from contbal._typing import Floats
from contbal.estimands import ESTIMANDS
from contbal.exceptions import check_choice
from contbal.formula.sample import Sample
from contbal.nuisance.values import Nuisance
from contbal.simulate.designs import Design

# Quadrature nodes, with their probabilities.
Rule = tuple[Floats, Floats]
_ROWS_AT_ONCE = 50_000
_ADAPTIVE_ROUNDS = 40


@dataclass(frozen=True, kw_only=True)
class Law:
    """Y = mean(D, X) + sd(D, X)·noise. Controls `x` are (p, m, 1) and doses `d` are (m, k).

    Each variable has a sampler and a quadrature rule, written apart so that each checks the other.
    The rule for the controls need only cover what the dose's spread, the slope and the noise
    depend on.
    """

    draw_controls: Callable[[int, np.random.Generator], Floats]
    draw_dose: Callable[[Floats, np.random.Generator], Floats]
    draw_noise: Callable[[int, np.random.Generator], Floats]
    control_rule: Callable[[], Rule]
    dose_rule: Callable[[Floats], Rule]
    noise_rule: Callable[[], Rule]
    mean: Callable[[Floats, Floats], Floats]
    sd: Callable[[Floats, Floats], Floats]

    def draw(self, n: int, rng: np.random.Generator) -> pd.DataFrame:
        """Return n rows with columns y, d, x1, x2, and so on."""
        x = self.draw_controls(n, rng)[:, :, None]
        d = self.draw_dose(x, rng)
        y = self.mean(d, x) + self.sd(d, x) * self.draw_noise(n, rng)[:, None]
        controls = {f"x{j + 1}": column[:, 0] for j, column in enumerate(x)}
        return pd.DataFrame({"y": y[:, 0], "d": d[:, 0], **controls})

    def variance(self, d: Floats, x: Floats) -> Floats:
        """Return Var(Y | D, X)."""
        noise, mass = self.noise_rule()
        return np.broadcast_to(self.sd(d, x) ** 2 * (mass @ noise**2), d.shape)

    def regressions(self, d: Floats, x: Floats, effect: float) -> dict[str, Floats]:
        """Return every nuisance regression's true value at doses `d`, by integrating over D.

        The adaptive weights are those that would be best for a slope of `effect`.
        """
        doses, mass = self.dose_rule(x)

        def expect(values: Floats) -> Floats:
            return np.sum(mass * values, axis=1, keepdims=True)

        mu, variance = self.mean(doses, x), self.variance(doses, x)
        v, precision = doses - expect(doses), expect(1 / variance)
        misfit = mu - expect(mu) - effect * v
        values = {
            "treatment_mean": expect(doses),
            "outcome_mean": expect(mu),
            "response": self.mean(d, x),
            "variance": expect(variance),
            "precise_outcome_mean": expect(mu),
            "adaptive_treatment_mean": expect(doses),
            "adaptive_outcome_mean": expect(mu),
            "adaptive_variance": expect(v**2 * (variance + misfit**2)) / expect(v**2),
            "variance_by_dose": self.variance(d, x),
            "weighted_treatment_mean": expect(doses / variance) / precision,
            "weighted_outcome_mean": expect(mu / variance) / precision,
            "treatment_variance": expect(v**2),
            "precise_slope": expect(v * mu) / expect(v**2),
            "slope": expect(v * mu) / expect(v**2),
        }
        return {name: np.broadcast_to(value, d.shape) for name, value in values.items()}


class KnownDesign(Design):
    """A built-in design, which also knows its true nuisances and its oracle's precision.

    Examples
    --------
    >>> import contbal as cb
    >>> design = cb.simulate.design("covariate")
    >>> round(design.target("general"), 4), round(design.oracle_sd("general", 500), 2)
    (0.8043, 0.17)
    >>> list(design.nuisance(design.draw(10), "homoskedastic"))
    ['treatment_mean', 'outcome_mean']
    """

    def __init__(self, name: str, law: Law) -> None:
        super().__init__(name, law.draw, {})
        self._law = law

    def target(self, estimand: str) -> float:
        """Return the true value of an estimand. For "gps" it is the average derivative."""
        if check_choice(estimand, [*ESTIMANDS, "gps"], "estimand") != "gps":
            return self._truth(estimand)[0]
        x, d, mass = self._grid
        step = 1e-4
        slope = (self._law.mean(d + step, x) - self._law.mean(d - step, x)) / (2 * step)
        return float(np.sum(mass * slope))

    def oracle_sd(self, estimand: str, n: int) -> float:
        """Return the asymptotic SD, at n rows, of the estimator that knows the nuisances."""
        return float(self._truth(check_choice(estimand, ESTIMANDS, "estimand"))[1] / np.sqrt(n))

    def nuisance(self, data: pd.DataFrame, estimand: str) -> pd.DataFrame:
        """Return an estimand's true nuisances for a draw, in the form that `nuisance=` takes."""
        names = ESTIMANDS[check_choice(estimand, ESTIMANDS, "estimand")].regressions
        true = self._regressions(data)
        return pd.DataFrame({name: true[key] for name, key in names.items()}, data.index)

    def _oracle_estimates(self, data: pd.DataFrame) -> dict[str, float]:
        """Return each estimand's estimate with the true nuisances."""
        true = self._regressions(data)
        sample = bare_sample(data["y"].to_numpy(copy=True), data["d"].to_numpy(copy=True))
        scores = {name: e.score(sample, _view(true, name)) for name, e in ESTIMANDS.items()}
        return {name: float(score.a.sum() / score.b.sum()) for name, score in scores.items()}

    def _regressions(self, data: pd.DataFrame) -> dict[str, Floats]:
        x = data.filter(regex=r"^x\d+$").to_numpy().T[:, :, None]
        d = data[["d"]].to_numpy()
        parts = [
            self._law.regressions(
                d[i : i + _ROWS_AT_ONCE], x[:, i : i + _ROWS_AT_ONCE], self._adaptive_effect
            )
            for i in range(0, len(d), _ROWS_AT_ONCE)
        ]
        return {name: np.concatenate([part[name][:, 0] for part in parts]) for name in parts[0]}

    @property
    def _grid(self) -> tuple[Floats, Floats, Floats]:
        x, x_mass = self._law.control_rule()
        d, d_mass = self._law.dose_rule(x[:, :, None])
        return x[:, :, None], d, x_mass[:, None] * d_mass

    @cached_property
    def _adaptive_effect(self) -> float:
        """The slope whose own best weights give it back, which "adaptive" nears as rows grow."""
        x, d, mass = self._grid
        weights, effect = mass, 0.0
        for _ in range(_ADAPTIVE_ROUNDS):
            true = self._law.regressions(d, x, effect)
            spread = weights * true["treatment_variance"]
            effect = float(np.sum(spread * true["slope"]) / spread.sum())
            weights = mass / self._law.regressions(d, x, effect)["adaptive_variance"]
        return effect

    def _truth(self, estimand: str) -> tuple[float, float]:
        """Return a target and its influence function's SD, from the score on a grid."""
        sample, true, mass = self._population
        score = ESTIMANDS[estimand].score(sample, _view(true, estimand))
        target = mass @ score.a / (mass @ score.b)
        sd = np.sqrt(mass @ (score.a - target * score.b) ** 2) / abs(mass @ score.b)
        return float(target), float(sd)

    @cached_property
    def _population(self) -> tuple[Sample, dict[str, Floats], Floats]:
        """The grid as a sample, with its true regressions and its probabilities."""
        x, d, mass = self._grid
        noise, noise_mass = self._law.noise_rule()
        y = self._law.mean(d, x)[..., None] + (self._law.sd(d, x) + 0 * d)[..., None] * noise

        def flat(values: Floats) -> Floats:
            return np.repeat(values.ravel(), len(noise))

        true = {
            name: flat(of)
            for name, of in self._law.regressions(d, x, self._adaptive_effect).items()
        }
        return bare_sample(y.ravel(), flat(d)), true, (mass[..., None] * noise_mass).ravel()


def _view(regressions: dict[str, Floats], estimand: str) -> Nuisance:
    """Return an estimand's view of the true regressions."""
    predictions = {name: regressions[key] for name, key in ESTIMANDS[estimand].regressions.items()}
    return Nuisance(predictions, folds=np.zeros(0, dtype=int))


def bare_sample(outcome: Floats, treatment: Floats) -> Sample:
    """Return a sample with only what a score reads."""
    n = len(outcome)
    return Sample(
        outcome=outcome,
        treatment=treatment,
        controls=np.empty((n, 0)),
        outcome_name="y",
        treatment_name="d",
        control_names=(),
        control_terms=(),
        rows=np.arange(n),
        n_given=n,
    )
