"""The user's own scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from contbal._typing import Floats, Ints
from contbal.exceptions import LearnerError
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
        return type(_last_step(self.template)[1]).__name__

    @property
    def takes_weights(self) -> bool:
        """Whether sample weights can reach the estimator."""
        return _weight_keyword(self.template) is not None

    def _fit_predict(
        self, task: Task, x: Floats, target: Floats, weights: Floats | None, x_new: Floats
    ) -> Floats:
        from sklearn.base import clone

        model = clone(self.template, safe=False)
        if hasattr(model, "get_params"):
            model.set_params(**_repeatable(model, task.seed))
        options = {}
        if weights is not None:
            if (keyword := _weight_keyword(model)) is None:
                raise LearnerError(
                    f"{self.name} takes no sample weights, and the regression for {task.name!r} "
                    'needs them (the "general" estimand and sampling weights do). Use a learner '
                    'whose fit has `sample_weight`, such as "auto" or "forest".'
                )
            options[keyword] = weights
        if not _is_classifier(model):
            model.fit(x, target, **options)
            return np.asarray(model.predict(x_new), dtype=float).reshape(len(x_new))
        if task.kind != "probability":
            raise LearnerError(
                f"{self.name} is a classifier, but the target of {task.name!r} does not have just "
                "two values. Give the classifier only to the nuisance that does, as in "
                'learner={"treatment_mean": classifier}.'
            )
        if not hasattr(model, "predict_proba"):
            raise LearnerError(
                f"{self.name} gives labels but no probabilities. Use a classifier with "
                "`predict_proba`, or wrap this one in CalibratedClassifierCV."
            )
        if target.min() == target.max():
            return np.full(len(x_new), target[0])
        model.fit(x, target.astype(int), **options)
        return np.asarray(model.predict_proba(x_new), dtype=float)[:, 1]


def _is_classifier(model: Any) -> bool:
    from sklearn.base import is_classifier

    if hasattr(model, "__sklearn_tags__"):
        return bool(is_classifier(model))
    return hasattr(model, "predict_proba")


def _repeatable(model: Any, seed: int) -> dict[str, int]:
    """Return the settings, among those left unset, that make a fit seeded, serial and quiet."""
    parameters = model.get_params()
    settings = {}
    for key in (key for key, value in parameters.items() if value is None):
        owner, _, name = key.rpartition("__")
        # In scikit-learn an unset n_jobs is one thread; in LightGBM and XGBoost it is every core.
        foreign = not type(parameters.get(owner, model)).__module__.startswith("sklearn")
        if name == "random_state" or (name == "n_jobs" and foreign):
            settings[key] = seed % 2**31 if name == "random_state" else 1
    if type(_last_step(model)[1]).__module__.startswith("lightgbm"):
        prefix = _last_step(model)[0]
        if not {f"{prefix}verbose", f"{prefix}verbosity"} & set(parameters):
            settings[f"{prefix}verbose"] = -1
    return settings


def _last_step(model: Any) -> tuple[str, Any]:
    """Return the prefix that routes a fit argument to a pipeline's last step, and that step."""
    if not hasattr(model, "steps"):
        return "", model
    name, step = model.steps[-1]
    prefix, last = _last_step(step)
    return f"{name}__{prefix}", last


def _weight_keyword(model: Any) -> str | None:
    from sklearn.utils.validation import has_fit_parameter

    prefix, last = _last_step(model)
    if has_fit_parameter(last, "sample_weight"):
        return f"{prefix}sample_weight"
    # Searches, ensembles and other wrappers pass their fit arguments on to what they wrap.
    wrapped = [getattr(last, name, None) for name in ("estimator", "regressor")]
    members = [member for _, member in getattr(last, "estimators", ())]
    keywords = {_weight_keyword(each) for each in (*wrapped, *members) if each is not None}
    inner = keywords.pop() if len(keywords) == 1 else None
    return None if inner is None else prefix + inner
