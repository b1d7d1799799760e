"""What a learner is asked, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from contbal._parallel import cached_property
from contbal._typing import Floats
from contbal.effects import Absorber
from contbal.learners.features import FoldFeatures, Rows

Kind = Literal["mean", "probability", "variance"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """One regression: `target` and `weights` are given on the training rows alone.

    Attributes
    ----------
    name : str
        What error messages call it.
    kind : {"mean", "probability", "variance"}
        The target is any number, 0 or 1, or a square.
    undersmooth : bool
        Whether a systematic error costs more than noise, so that the fit should shrink less.
    boxes : bool
        Whether the default learner may add boxes.
    dose_residual : ndarray, optional
        Where the dose leads the predictors, what the others leave of it. With it, the slope in the
        dose may be any term in the others.
    absorb : Absorber, optional
        Removes fixed effects under `weights`. The target is then demeaned already, and a prediction
        matters only up to those effects.
    """

    name: str
    features: FoldFeatures
    target: Floats
    weights: Floats | None
    kind: Kind
    seed: int
    undersmooth: bool = False
    boxes: bool = True
    dose_residual: Floats | None = None
    absorb: Absorber | None = None

    def within(self, values: Floats) -> Floats:
        """Return what any fixed effects leave of (m, n) values on the training rows."""
        return values if self.absorb is None else self.absorb(values)

    @property
    def rows(self) -> Rows:
        """The fold's rows."""
        return self.features.rows


@dataclass(frozen=True, eq=False)
class Fit:
    """Predictions for the test rows, and on demand out-of-sample ones for the training rows."""

    test: Floats
    out_of_sample: Callable[[], Floats]
    members: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def train(self) -> Floats:
        """Each training row's prediction by a model that did not see it."""
        return self.out_of_sample()

    def rescaled(self, shift: float, scale: float) -> "Fit":
        """Return the fit of `shift + scale * target`."""
        return Fit(shift + scale * self.test, lambda: shift + scale * self.train, self.members)

    def plus(self, other: "Fit", times: float = 1.0) -> "Fit":
        """Return this fit plus a multiple of another."""
        return Fit(
            self.test + times * other.test, lambda: self.train + times * other.train, self.members
        )

    def corrected_by(self, correction: "Fit") -> "Fit":
        """Add a fit of this one's residuals, whose constant member then stands for this one."""
        members = dict(correction.members)
        unchanged = members.pop("constant", 0.0)
        for name, share in self.members.items():
            members[name] = members.get(name, 0.0) + unchanged * share
        return replace(self.plus(correction), members=members)

    def blended(self, other: "Fit", share: float) -> "Fit":
        """Return a mix that holds `share` of another fit."""
        members = {
            name: (1 - share) * self.members.get(name, 0.0) + share * other.members.get(name, 0.0)
            for name in {**self.members, **other.members}
        }
        return replace(self.rescaled(0.0, 1 - share).plus(other, share), members=members)

    def map(self, function: Callable[[Floats], Floats]) -> "Fit":
        """Return a function of this fit."""
        return Fit(function(self.test), lambda: function(self.train), self.members)

    def times(self, other: "Fit") -> "Fit":
        """Return the product of two fits."""
        return Fit(self.test * other.test, lambda: self.train * other.train, self.members)


Learner = Callable[[Task], Fit]
