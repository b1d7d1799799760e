"""Fit a copy of the user's estimator, with a seed and the row weights in every part of it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from contbal._typing import Floats


def fit_clone(template: Any, x: Floats, y: np.ndarray, weights: Floats | None, seed: int) -> Any:
    """Return a fitted copy of `template`."""
    from sklearn import config_context, get_config
    from sklearn.exceptions import UnsetMetadataPassedError
    from sklearn.utils.metadata_routing import get_routing_for_object

    if weights is None:
        model = _repeatable_clone(template, seed)
        model.fit(x, y)
        return model
    if get_config()["enable_metadata_routing"]:
        # The user's own routing of the weights stands, if it is complete.
        with suppress(UnsetMetadataPassedError, NotImplementedError):
            if get_routing_for_object(last_step(template)).consumes("fit", ["sample_weight"]):
                model = _repeatable_clone(template, seed)
                model.fit(x, y, sample_weight=weights)
                return model
    model = _repeatable_clone(template, seed)
    for part in _own_parts(model, template):
        if hasattr(part, "steps"):
            kind: type = type(part)
            part.__class__ = _taking_weights(kind)
    with config_context(enable_metadata_routing=False):
        model.fit(x, y, sample_weight=weights)
    return model


def last_step(model: Any) -> Any:
    """Return a pipeline's last step, or any other estimator itself."""
    return last_step(model.steps[-1][1]) if hasattr(model, "steps") else model


def takes_weights(model: Any) -> bool:
    """Tell whether sample weights can reach every estimator that makes the predictions."""
    from sklearn.utils.validation import has_fit_parameter

    last = last_step(model)
    if has_fit_parameter(last, "sample_weight"):
        return True
    # Searches, ensembles and other wrappers pass their fit arguments on to what they wrap.
    wrapped = [getattr(last, name, None) for name in ("estimator", "regressor")]
    wrapped += [member for _, member in getattr(last, "estimators", ())]
    wrapped = [each for each in wrapped if hasattr(each, "fit")]
    return bool(wrapped) and all(map(takes_weights, wrapped))


def _repeatable_clone(template: Any, seed: int) -> Any:
    """Return a clone that is seeded, serial and quiet, wherever the user left that unset."""
    from sklearn.base import clone

    model = clone(template, safe=False)
    for part in _own_parts(model, template):
        library = type(part).__module__.partition(".")[0]
        defaults = {"random_state": seed % 2**31}
        if not hasattr(part, "get_params"):
            if getattr(part, "random_state", seed) is None:
                part.random_state = defaults["random_state"]
            continue
        # In scikit-learn an unset n_jobs is one thread; in LightGBM and XGBoost it is every core.
        if library != "sklearn":
            defaults["n_jobs"] = 1
        given = part.get_params(deep=False)
        settings = {name: value for name, value in defaults.items() if given.get(name, 0) is None}
        if library == "lightgbm" and not {"verbose", "verbosity"} & given.keys():
            settings["verbose"] = -1
        if settings:
            part.set_params(**settings)
    return model


def _own_parts(model: Any, template: Any) -> list[Any]:
    """Return the parts of a clone, less any that it shares with the user's, as frozen ones are."""
    shared = {id(part): part for part in _parts(template)}
    return [part for part in _parts(model) if id(part) not in shared]


def _parts(value: Any) -> Iterator[Any]:
    """Yield every estimator and splitter, even those that are only candidates in a search."""
    inside: Any = ()
    if isinstance(value, Mapping):
        inside = value.values()
    elif isinstance(value, list | tuple):
        inside = value
    elif isinstance(value, type):
        return
    elif hasattr(value, "get_params"):
        yield value
        inside = value.get_params(deep=False).values()
    elif hasattr(value, "get_n_splits"):
        yield value
    for each in inside:
        yield from _parts(each)


@cache
def _taking_weights(pipeline: type) -> type:
    """Return a kind of pipeline that takes `sample_weight` under that very name.

    Searches weight their scores, and ensembles their members, only if it does.
    """

    def fit(self: Any, x: Any, y: Any = None, sample_weight: Any = None, **options: Any) -> Any:
        if sample_weight is not None:
            options[f"{self.steps[-1][0]}__sample_weight"] = sample_weight
        return pipeline.fit(self, x, y, **options)  # type: ignore[attr-defined]

    return type(pipeline.__name__, (pipeline,), {"fit": fit})
