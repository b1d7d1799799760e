"""What every set of regressions needs within one fold: its rows, learners and floors."""

import zlib
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from contbal._parallel import cached_property, stop_if_abandoned
from contbal._typing import Bools, Floats
from contbal.exceptions import EstimationError, LearnerError
from contbal.formula.sample import Sample
from contbal.learners.features import Features, FoldFeatures, Rows
from contbal.learners.stack import t_statistic
from contbal.learners.task import Fit, Kind, Task
from contbal.nuisance.binary import Binary, as_binary, has_two_values
from contbal.nuisance.choice import AUTO, Method
from contbal.nuisance.folds import Fold, split_rows
from contbal.nuisance.values import Nuisance

# By default no fitted variance of the outcome is below the mean squared residual over this times n.
_FLOOR_DIVISOR = 10


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that the folds of a fit share.

    Attributes
    ----------
    methods : mapping
        The method for each nuisance name.
    wanted : tuple of str
        The regressions whose predictions are returned.
    supplied : mapping
        The user's own out-of-fold predictions, by regression.
    variance_floor : float, optional
        In squared outcome units.
    supplied_on_floor : mapping
        For each supplied variance, the rows that were raised to that floor.
    staged : bool
        Whether the second stage will correct the means.
    """

    sample: Sample
    methods: Mapping[str, Method]
    wanted: tuple[str, ...]
    supplied: Mapping[str, Floats] = field(default_factory=dict)
    variance_floor: float | None = None
    supplied_on_floor: Mapping[str, Bools] = field(default_factory=dict)
    staged: bool = False
    controls: Features = field(init=False)
    dose_and_controls: Features = field(init=False)

    def __post_init__(self) -> None:
        controls = Features(self.sample.controls)
        object.__setattr__(self, "controls", controls)
        object.__setattr__(self, "dose_and_controls", controls.after(self.sample.treatment))

    @property
    def is_default(self) -> bool:
        """Whether every nuisance has the default learner."""
        return all(method.name == AUTO.name for method in self.methods.values())

    def changed(self, **fields: Any) -> "Plan":
        """Return a plan for the same sample, which shares the work done on the controls."""
        plan = copy(self)
        vars(plan).update(fields)
        return plan


@dataclass(frozen=True, eq=False)
class Predicted:
    """One regression's predictions for a fold's test rows."""

    values: Floats
    members: Mapping[str, float]
    floored: Bools | None = None


class FoldFit:
    """Fits one fold's regressions on demand, each at most once.

    A subclass has one method for each regression, which asks for those before it by `self[name]`.
    Only training rows' outcomes are ever read, so no row's outcome reaches its own nuisances.
    """

    def __init__(self, plan: Plan, fold: Fold) -> None:
        self.plan, self._seed = plan, fold.seed
        self.rows = split_rows(plan.sample, fold, thin=plan.is_default)
        sample, train = plan.sample, self.rows.train
        self.outcome, self.treatment = sample.outcome[train], sample.treatment[train]
        self.weights = None if sample.weights is None else sample.weights[train]
        self.controls = FoldFeatures(plan.controls, self.rows)
        self.dose_and_controls = FoldFeatures(plan.dose_and_controls, self.rows)
        self._fits: dict[str, Fit] = {}
        self._floored: dict[str, Bools] = {}

    @classmethod
    def completed(cls, plan: Plan, nuisance: Nuisance) -> Nuisance:
        """Return a split's predictions with any part that needs all of its folds."""
        return nuisance

    def __getitem__(self, regression: str) -> Fit:
        if regression not in self._fits:
            if (given := self.plan.supplied.get(regression)) is not None:
                train = given[self.rows.train]
                self._fits[regression] = Fit(given[self.rows.test], lambda: train)
                if (on_floor := self.plan.supplied_on_floor.get(regression)) is not None:
                    self._floored[regression] = on_floor[self.rows.test]
            else:
                self._fits[regression] = getattr(self, regression)()
        return self._fits[regression]

    def predict(self) -> dict[str, Predicted]:
        """Return the wanted regressions' predictions for the test rows."""
        fits = {name: self[name] for name in self.plan.wanted}
        return {
            name: Predicted(fit.test, fit.members, self._floored.get(name))
            for name, fit in fits.items()
        }

    def regress(
        self,
        nuisance: str,
        target: Floats,
        *,
        kind: Kind = "mean",
        features: FoldFeatures | None = None,
        weights: Floats | None = None,
        **hints: Any,
    ) -> Fit:
        """Regress `target` on the controls with the nuisance's learner and the sampling weights.

        `hints` are the optional fields of `Task`.
        """
        stop_if_abandoned()
        task = Task(
            name=nuisance,
            features=features or self.controls,
            target=target,
            weights=self.with_sampling(weights),
            kind=kind,
            seed=self._seed ^ zlib.crc32(nuisance.encode()),
            **hints,
        )
        method = self.plan.methods[nuisance]
        fit = method(task)

        def checked(values: Floats) -> Floats:
            if not np.isfinite(values).all():
                raise LearnerError(
                    f"{method.name} predicted NaN or infinity for {nuisance!r}. Check its "
                    'settings and the scale of the data, or use learner="auto".'
                )
            return values

        return Fit(checked(fit.test), lambda: checked(fit.train), fit.members)

    def with_sampling(self, weights: Floats | None) -> Floats | None:
        """Return `weights` times the sampling weights, with mean one; None stands for equal."""
        if weights is None:
            return self.weights
        weights = weights if self.weights is None else weights * self.weights
        return weights / weights.mean()

    def mean(self, values: Floats) -> float:
        """Return the mean over the training rows, under the sampling weights."""
        return float(np.average(values, weights=self.weights))

    def mean_square(self, residuals: Floats, name: str) -> float:
        """Return the mean squared residual of the variable `name`, which must not be zero."""
        if not (square := self.mean(residuals**2)) > 0:
            raise EstimationError(
                f"{name!r} is predicted exactly in a training fold, so its variance can't be "
                'inverted. Check the controls, or use the "homoskedastic" estimand.'
            )
        return square

    def variance_floor(self, residuals: Floats) -> float:
        """Return the floor of the outcome's variance. The default vanishes as the rows grow."""
        sample = self.plan.sample
        square = self.mean_square(residuals, sample.outcome_name)
        return self.plan.variance_floor or square / (_FLOOR_DIVISOR * sample.n)

    def floored(self, regression: str, fit: Fit, floor: float) -> Fit:
        """Raise a variance to its floor, and record which test rows sit on it."""
        self._floored[regression] = fit.test <= floor
        return fit.map(lambda values: np.maximum(values, floor))

    def regress_variable(self, nuisance: str, target: Floats, **options: Any) -> Fit:
        """Regress a variable itself; one with two values is modelled as a probability."""
        if not self.is_binary(target):
            return self.regress(nuisance, target, **options)
        low, high = float(target.min()), float(target.max())
        fit = self.regress(nuisance, (target > low) * 1.0, kind="probability", **options)
        return fit.rescaled(low, high - low)

    def regress_among(
        self,
        chosen: Bools,
        nuisance: str,
        target: Floats,
        *,
        weights: Floats | None = None,
        as_given: bool = False,
        **options: Any,
    ) -> Fit:
        """Regress on the chosen training rows alone, and predict the others like test rows.

        With `as_given`, the target is a variable of the data, which may have just two values.
        """
        rows, n_test = self.rows, len(self.rows.test)
        sizes = [size for part in rows.inner if (size := int(chosen[part].sum()))]
        ends = np.cumsum(sizes).tolist()
        part = copy(self)
        part.weights = None if self.weights is None else self.weights[chosen]
        subset = Rows(
            train=rows.train[chosen],
            test=np.append(rows.test, rows.train[~chosen]),
            inner=tuple(slice(end - size, end) for size, end in zip(sizes, ends, strict=True)),
            clusters=rows.clusters.among(chosen),
        )
        regress = part.regress_variable if as_given and self.is_binary(target) else part.regress
        fit = regress(
            nuisance,
            target[chosen],
            features=FoldFeatures(self.plan.controls, subset),
            weights=None if weights is None else weights[chosen],
            **options,
        )

        def out_of_sample() -> Floats:
            values = np.empty(len(chosen))
            values[chosen], values[~chosen] = fit.train, fit.test[n_test:]
            return values

        return Fit(fit.test[:n_test], out_of_sample, fit.members)

    def improved(
        self, fit: Fit, rival: Fit, target: Floats, weights: Floats, *, bar: float = 0
    ) -> Fit:
        """Move a fit toward a rival by least squares, the less the nearer its t is to `bar`."""
        weights = weights if self.weights is None else weights * self.weights
        errors, gap = target - fit.train, rival.train - fit.train
        share = float(np.clip((weights * gap) @ errors / (weights @ gap**2 or 1.0), 0, 1))
        if bar:
            gain = weights * (errors**2 - (errors - share * gap) ** 2)
            t = t_statistic(gain / (np.mean(weights * errors**2) or 1.0), self.rows.clusters)
            share *= 1 - (bar / max(t, bar)) ** 2
        return fit.blended(rival, share)

    @cached_property
    def binary_outcome(self) -> Binary | None:
        """The two levels of the training rows' outcome, if it has two and no fixed effects."""
        sample = self.plan.sample
        return None if sample.effects else as_binary(self.outcome, self.treatment, len(sample.arms))

    def is_binary(self, values: Floats) -> bool:
        """Tell whether a variable is modelled as a probability."""
        return has_two_values(values)

    def within(self, values: Floats, weights: Floats | None) -> Floats:
        """Return what the fixed effects, of which there are none here, leave of some variables."""
        return values
