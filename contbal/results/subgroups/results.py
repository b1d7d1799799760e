"""The results of `by` and `project`."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal._typing import Bools, Floats
from contbal.exceptions import OptionError
from contbal.inference import Estimate
from contbal.results.base import Results
from contbal.results.hypotheses import Hypotheses
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from contbal.formula import Sample
    from contbal.report import Summary

MISSING = "Rows left out for a missing moderator: {:,} of {:,}."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Heterogeneity(Hypotheses):
    """How an effect varies with moderators. With arms, each term has every contrast."""

    nobs: int
    _fit: Results
    _moderators: str
    _terms: tuple[str, ...]
    _stored: Estimate
    # For each term, whether the data support a p-value.
    _clear: Bools
    _remarks: tuple[str, ...]
    # Each caution about the moderators, and the terms that it concerns.
    _doubts: Mapping[str, Bools]

    @property
    def model(self) -> Specification:
        """The model that was fitted."""
        model: Any = copy(self._fit.model)
        # This is where statsmodels' tables look for the names of the estimates.
        model.data = SimpleNamespace(param_names=self._names)
        return model

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "robust" or "cluster"."""
        return self._fit.cov_type

    @property
    def notes(self) -> tuple[str, ...]:
        """What looks wrong here and in the fit, with the remedies that tables leave out."""
        return (*self._remarks, *self._fit.notes)

    def equality_test(self) -> "ContrastResults":
        """Test that the effect is the same whatever the moderators.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            As from `wald_test`.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> cb.wade("y ~ d | .", data).fit(repeats=1).project("x1 + x2").equality_test().df_denom
        2
        """
        return self.wald_test(np.kron(self._differences, np.eye(len(self._fit._names))))

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the estimates with their own and simultaneous intervals, and the equality test.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> summary = cb.wade("y ~ d | .", data).fit(repeats=1).by("x1 > 0.5").summary()
        >>> "Equal effects" in summary.as_text()
        True
        """
        from contbal.results.subgroups.summary import summarize

        try:
            test = self.equality_test()
        except OptionError:
            test = None
        return summarize(self, test, alpha, labels)

    def _plot(
        self, shown: slice, alpha: float, labels: Labels, ax: "Axes | None", label: str
    ) -> "Axes":
        from contbal.report.plots.coefficients import plot_coefficients

        parts = [self.params, self.conf_int(alpha), self.simultaneous_conf_int(alpha)]
        table = relabel_rows(pd.concat(parts, axis=1).iloc[shown], labels)
        return plot_coefficients(table, self._testable_each[shown], alpha, label, ax)

    def __repr__(self) -> str:
        return self._in_brief(self._fit.estimand)

    @property
    def _estimate(self) -> Estimate:
        return self._stored

    @property
    def _names(self) -> list[str]:
        if not self._sample.arms:
            return list(self._terms)
        return [f"{term}: {contrast}" for term in self._terms for contrast in self._fit._names]

    @property
    def _testable_each(self) -> Bools:
        return np.repeat(self._clear & self._fit._testable, len(self._fit._names))

    @property
    def _testable(self) -> bool:
        return bool(self._testable_each.all())

    @property
    def _cautions(self) -> list[str]:
        return [*self._fit._cautions, *self._doubts]

    @property
    def _cautions_each(self) -> list[list[str]]:
        return [
            [*self._fit._cautions, *(text for text, where in self._doubts.items() if where[term])]
            for term in range(len(self._terms))
            for _ in self._fit._names
        ]

    @property
    def _plain_notes(self) -> list[str]:
        missing = self._fit.nobs - self.nobs
        return [
            *([MISSING.format(missing, self._fit.nobs)] if missing else []),
            *self._fit._plain_notes,
        ]

    @property
    def _sample(self) -> "Sample":
        return self._fit._sample

    @property
    def _label(self) -> str:
        return self._fit._label

    def _effect(self, labels: Labels) -> str:
        sample = relabel_sample(self._sample, labels)
        return f"Effect of {sample.treatment_name} on {sample.outcome_name}"

    def _options(self) -> list[tuple[str, str]]:
        return self._fit._options()

    def _title(self, labels: Labels) -> str:
        raise NotImplementedError

    @property
    def _differences(self) -> Floats:
        """The combinations of the terms that are zero if the effect is the same everywhere."""
        raise NotImplementedError

    @property
    def _sizes(self) -> pd.DataFrame | None:
        return None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupEffects(Heterogeneity):
    """The effect within each group, named like ``male[1]``. It reads and tests like a fit.

    Attributes
    ----------
    nobs : int
        The number of rows that have a group.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(500)
    >>> effects = cb.wade("y ~ d | .", data).fit(repeats=1).by("x1 > 0.5")
    >>> effects.cov_params().shape, int(effects.groups["rows"].sum())
    ((2, 2), 500)
    """

    _groups: pd.DataFrame

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's `rows`, its `clusters` if any, and its `share` of the denominator.

        In one split, the effects weighted by the shares add up to the overall effect. Over
        several, the shares are averaged.
        """
        return self._groups.copy()

    def plot(
        self, *, alpha: float = 0.05, labels: Labels = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot each group's effect with its own and its simultaneous interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).by("x1 > 0.5").plot()
        """
        return self._plot(slice(None), alpha, labels, ax, self._effect(labels))

    def _title(self, labels: Labels) -> str:
        return f"{self._effect(labels)}, by {relabel(self._moderators, labels)}"

    @property
    def _differences(self) -> Floats:
        return np.diff(np.eye(len(self._terms)), axis=0)

    @property
    def _sizes(self) -> pd.DataFrame:
        return self._groups


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projection(Heterogeneity):
    """The coefficients of the effect's best linear approximation. It reads and tests like a fit.

    Attributes
    ----------
    nobs : int
        The number of rows that have every moderator.

    Examples
    --------
    >>> import contbal as cb
    >>> data = cb.simulate.design("homoskedastic").draw(500)
    >>> line = cb.wade("y ~ d | .", data).fit(repeats=1).project("x1")
    >>> line.t_test("Intercept + 0.5 * x1").conf_int().shape
    (1, 2)
    """

    def plot(
        self,
        *,
        alpha: float = 0.05,
        intercept: bool = False,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot each coefficient with its own and its simultaneous interval.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        intercept : bool, default False
            Whether to draw the intercept, which is on another scale than the slopes.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).project("x1 + x2").plot()
        """
        shown = slice(0 if intercept else len(self._fit._names), None)
        label = f"{self._effect(labels)}: change per unit of the moderator"
        return self._plot(shown, alpha, labels, ax, label)

    def _title(self, labels: Labels) -> str:
        moderators = " + ".join(relabel(term, labels) for term in self._moderators.split(" + "))
        return f"{self._effect(labels)}, projected on {moderators}"

    @property
    def _differences(self) -> Floats:
        return np.eye(len(self._terms))[1:]
