"""The two ways to build a model: from a formula, and from arrays."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

from contbal.exceptions import warnings_given
from contbal.formula import Sample, Source, caller_namespace, read_arrays, read_formula
from contbal.formula.memory import within_memory
from contbal.models.options import MODEL_OPTIONS, refuse_unknown
from contbal.results.specification import Specification

SomeModel = TypeVar("SomeModel", bound="Model")


class Model(Specification):
    """Base of the models. A model is a recipe: fitting it changes nothing in it."""

    _has_arms: ClassVar[bool] = False
    # A subclass passes its further options on among the `misspelt` ones.
    _options: ClassVar[tuple[str, ...]] = MODEL_OPTIONS

    def __init__(
        self,
        outcome: Any,
        treatment: Any,
        controls: Any = None,
        *,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> None:
        refuse_unknown(misspelt, self._options)
        options = {"weights": weights, "cluster": cluster, "missing": missing, **misspelt}
        self._read(read_arrays, outcome, treatment, controls, **options)

    @classmethod
    def from_formula(
        cls: type[SomeModel],
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        **misspelt: Any,
    ) -> SomeModel:
        """Build a model from a formula and data. Each model overrides this to give its own help."""
        refuse_unknown(misspelt, cls._options)
        options = {"weights": weights, "cluster": cluster, "missing": missing, **misspelt}
        model = cls.__new__(cls)
        model._read(read_formula, formula, data, namespace=caller_namespace(), **options)
        return model

    def _read(
        self, reader: Callable[..., tuple[Sample, Source]], *data: Any, **options: Any
    ) -> None:
        """Read the data. Warnings become notes too, for whoever sees only the table."""
        with (
            warnings_given() as given,
            within_memory("reading the data", "Use fewer rows or columns."),
        ):
            sample, source = reader(*data, arms=self._has_arms, **options)
        sample = replace(sample, notes=(*sample.notes, *given), cautions=tuple(given.values()))
        super().__init__(sample, source)
