"""The two ways to build a model: from a formula, and from arrays."""

from typing import Any, ClassVar, TypeVar

from contbal.formula import caller_namespace, read_arrays, read_formula
from contbal.results.specification import Specification

SomeModel = TypeVar("SomeModel", bound="Model")


class Model(Specification):
    """Base of the models. A model is a recipe: fitting it changes nothing in it."""

    _has_arms: ClassVar[bool] = False

    def __init__(
        self,
        outcome: Any,
        treatment: Any,
        controls: Any = None,
        *,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
    ) -> None:
        options = {"weights": weights, "cluster": cluster, "missing": missing}
        super().__init__(*read_arrays(outcome, treatment, controls, arms=self._has_arms, **options))

    @classmethod
    def from_formula(
        cls: type[SomeModel],
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
    ) -> SomeModel:
        """Build a model from a formula and data. Each model overrides this to give its own help."""
        options = {"weights": weights, "cluster": cluster, "missing": missing}
        read = read_formula(
            formula, data, namespace=caller_namespace(), arms=cls._has_arms, **options
        )
        model = cls.__new__(cls)
        Specification.__init__(model, *read)
        return model
