"""The user's own scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal._typing import Floats, Ints
from contbal.exceptions import LearnerError
from contbal.learners.cloning import fit_clone, last_step, takes_weights
from contbal.learners.refit import by_refitting, in_data_order
from contbal.learners.task import Fit, Task


@dataclass(frozen=True, eq=False)
class Estimator:
    """A scikit-learn regressor, classifier or pipeline, cloned for each fit."""

    template: Any

    def __call__(self, task: Task) -> Fit:
        """Fit a clone to the raw predictors."""
        whole = task.features.whole

        def fit_predict(positions: Ints, new: Ints) -> Floats:
            rows, target, weights = in_data_order(task, positions)
            try:
                return self._fit_predict(task, whole.raw(rows), target, weights, whole.raw(new))
            except LearnerError:
                raise
            except (ValueError, TypeError) as error:
                raise LearnerError(
                    f"{self.name} failed on the regression for {task.name!r}: {error}. It gets "
                    "the predictors as a NumPy array. Mend it, or give that nuisance another "
                    f'learner, as in learner={{{task.name!r}: "auto", ...}}.'
                ) from error

        return by_refitting(task, fit_predict)

    @property
    def name(self) -> str:
        """The estimator's class, or that of a pipeline's last step."""
        return type(last_step(self.template)).__name__

    @property
    def takes_weights(self) -> bool:
        """Whether sample weights can reach the estimator."""
        return takes_weights(self.template)

    def _fit_predict(
        self, task: Task, x: Floats, target: Floats, weights: Floats | None, x_new: Floats
    ) -> Floats:
        if weights is not None and not self.takes_weights:
            raise LearnerError(
                f"{self.name} takes no sample weights, and the regression for {task.name!r} "
                'needs them (the "general" estimand and sampling weights do). Use a learner '
                'whose fit has `sample_weight`, such as "auto" or "forest".'
            )
        if not _is_classifier(self.template):
            model = fit_clone(self.template, x, target, weights, task.seed)
            return np.asarray(model.predict(x_new), dtype=float).reshape(len(x_new))
        if task.kind != "probability":
            raise LearnerError(
                f"{self.name} is a classifier, but the target of {task.name!r} does not have just "
                "two values. Give the classifier only to the nuisance that does, as in "
                'learner={"treatment_mean": classifier}. With absorb=, use regressors only.'
            )
        if not hasattr(self.template, "predict_proba"):
            raise LearnerError(
                f"{self.name} gives labels but no probabilities. Use a classifier with "
                "`predict_proba`, or wrap this one in CalibratedClassifierCV."
            )
        if target.min() == target.max():
            return np.full(len(x_new), target[0])
        model = fit_clone(self.template, x, target.astype(int), weights, task.seed)
        return np.asarray(model.predict_proba(x_new), dtype=float)[:, 1]


def _is_classifier(model: Any) -> bool:
    from sklearn.base import is_classifier

    if hasattr(model, "__sklearn_tags__"):
        return bool(is_classifier(model))
    return hasattr(model, "predict_proba")
