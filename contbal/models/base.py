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
        """Build a model from a formula and data.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment | controls``, each part in patsy's language. ``| .`` means all
            other columns, and ``| 1`` none. A formula is code: never take one from a stranger.
        data : DataFrame
            Or a Polars frame, an Arrow table or a dict of arrays. It is never changed.
        weights : str or array_like, optional
            Sampling weights, or their column. Their scale doesn't matter.
        cluster : str or array_like, optional
            Cluster ids, or their column.
        missing : {"drop", "raise", "indicate"}, default "drop"
            Drop and count rows with missing values, refuse them, or keep rows with missing
            controls and add an indicator for each incomplete control.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> cb.wade("y ~ d | x1 + x2 + I(x3**2)", data).nobs
        300
        """
        options = {"weights": weights, "cluster": cluster, "missing": missing}
        read = read_formula(
            formula, data, namespace=caller_namespace(), arms=cls._has_arms, **options
        )
        model = cls.__new__(cls)
        Specification.__init__(model, *read)
        return model
