"""What every set of regressions needs within one fold: its rows, learners and floors."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from contbal._parallel import stop_if_abandoned
from contbal._typing import Bools, Floats
from contbal.exceptions import EstimationError, LearnerError
from contbal.formula.sample import Sample
from contbal.learners.features import Features, FoldFeatures
from contbal.learners.stack import fit_constant
from contbal.learners.task import Fit, Kind, Task
from contbal.nuisance.choice import AUTO, Method
from contbal.nuisance.folds import Fold, split_rows

# By default no fitted variance falls below this share of the mean squared residual.
FLOOR_SHARE = 0.05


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
    """

    sample: Sample
    methods: Mapping[str, Method]
    wanted: tuple[str, ...]
    supplied: Mapping[str, Floats] = field(default_factory=dict)
    variance_floor: float | None = None
    controls: Features = field(init=False)
    dose_and_controls: Features = field(init=False)

    def __post_init__(self) -> None:
        controls = Features(self.sample.controls)
        object.__setattr__(self, "controls", controls)
        object.__setattr__(self, "dose_and_controls", controls.after(self.sample.treatment))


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
        default = all(method.name == AUTO.name for method in plan.methods.values())
        self.rows = split_rows(plan.sample, fold, thin=default)
        sample, train = plan.sample, self.rows.train
        self.outcome, self.treatment = sample.outcome[train], sample.treatment[train]
        self.weights = None if sample.weights is None else sample.weights[train]
        self.controls = FoldFeatures(plan.controls, self.rows)
        self.dose_and_controls = FoldFeatures(plan.dose_and_controls, self.rows)
        self._fits: dict[str, Fit] = {}
        self._floored: dict[str, Bools] = {}

    def __getitem__(self, regression: str) -> Fit:
        if regression not in self._fits:
            if (given := self.plan.supplied.get(regression)) is not None:
                train = given[self.rows.train]
                self._fits[regression] = Fit(given[self.rows.test], lambda: train)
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
        if self.weights is not None:
            weights = self.weights if weights is None else weights * self.weights
        task = Task(
            name=nuisance,
            features=features or self.controls,
            target=target,
            weights=weights,
            kind=kind,
            seed=self._seed ^ zlib.crc32(nuisance.encode()),
            **hints,
        )
        method = self.plan.methods[nuisance]
        fit = method.fit(task) if task.features.whole.p else fit_constant(task)

        def checked(values: Floats) -> Floats:
            if not np.isfinite(values).all():
                raise LearnerError(
                    f"{method.name} predicted NaN or infinity for {nuisance!r}. Check its "
                    'settings and the scale of the data, or use learner="auto".'
                )
            return values

        return Fit(checked(fit.test), lambda: checked(fit.train), fit.members)

    def mean(self, values: Floats) -> float:
        """Return the mean over the training rows, under the sampling weights."""
        return float(np.average(values, weights=self.weights))

    def floor_for(self, squares: Floats, what: str) -> float:
        """Return the default floor for the regression of `squares`."""
        floor = FLOOR_SHARE * self.mean(squares)
        if not floor > 0:
            raise EstimationError(
                f"{what} is predicted exactly in a training fold, so its variance can't be "
                'inverted. Check the controls, or use the "homoskedastic" estimand.'
            )
        return floor

    def floored(self, regression: str, fit: Fit, floor: float) -> Fit:
        """Raise a variance to its floor, and record which test rows sit on it."""
        self._floored[regression] = fit.test <= floor
        return replace(
            fit,
            test=np.maximum(fit.test, floor),
            out_of_sample=lambda: np.maximum(fit.train, floor),
        )
