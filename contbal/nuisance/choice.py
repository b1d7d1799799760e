"""Read the `learner` option: which method fits each nuisance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from contbal.exceptions import OptionError, check_choice
from contbal.learners.estimator import Estimator
from contbal.learners.recipes import fit_forest, fit_lightgbm, fit_linear
from contbal.learners.stack import fit_constant, fit_stack
from contbal.learners.task import Fit, Learner, Task
from contbal.learners.within import fit_within
from contbal.nuisance.values import NUISANCE_NAMES


@dataclass(frozen=True, eq=False)
class Method:
    """A learner, and how the regressions are put to it.

    Attributes
    ----------
    pilot : bool
        Whether it fits the outcome net of a pilot effect, rather than the outcome itself.
    corrects : bool
        Whether it can tell that there is nothing left to learn, and so may fit later means as
        corrections to earlier ones.
    calibrated : bool
        Whether its variances need `calibration`. The paper's forests go without.
    """

    name: str
    fit: Learner
    pilot: bool = False
    corrects: bool = False
    calibrated: bool = False
    takes_weights: bool = True

    def __call__(self, task: Task) -> Fit:
        """Fit the task, by the within loss if it has fixed effects."""
        if not task.features.whole.p:
            return fit_constant(task)
        if task.absorb is None or self.fit is fit_stack:
            return self.fit(task)
        return fit_within(task, task.absorb, None if self.fit is fit_linear else self.fit)


AUTO = Method("auto", fit_stack, pilot=True, corrects=True)
NAMED = {
    "auto": AUTO,
    "linear": Method("linear", fit_linear, calibrated=True),
    "lightgbm": Method("lightgbm", fit_lightgbm, pilot=True, calibrated=True),
    "forest": Method("forest", fit_forest),
}


def choose(learner: Any, names: tuple[str, ...] = NUISANCE_NAMES) -> dict[str, Method]:
    """Return a method for each nuisance name. Those that a dict leaves out get the default."""
    if not isinstance(learner, Mapping):
        return dict.fromkeys(names, _method(learner))
    for name in learner:
        check_choice(name, names, "nuisance")
    return {name: _method(learner.get(name, "auto")) for name in names}


def _method(learner: Any) -> Method:
    if isinstance(learner, str):
        return NAMED[check_choice(learner, NAMED, "learner")]
    if isinstance(learner, type):
        raise OptionError(f"the learner is a class. Pass an instance: {learner.__name__}().")
    # Some ensembles show `predict` only once they are fitted.
    if not all(
        hasattr(learner, name) or hasattr(type(learner), name) for name in ("fit", "predict")
    ):
        raise OptionError(
            f"the learner {learner!r} has no `fit` and `predict`. Pass a scikit-learn estimator, "
            f"a dict of learners by nuisance name, or one of {', '.join(map(repr, NAMED))}."
        )
    estimator = Estimator(learner)
    return Method(estimator.name, estimator, calibrated=True, takes_weights=estimator.takes_weights)
