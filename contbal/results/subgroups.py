"""The results of `by` and `project`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal._typing import Bools, Floats
from contbal.diagnostics.subgroups import Heterogeneity
from contbal.inference import Estimate
from contbal.report.entries import About
from contbal.results.base import Results
from contbal.results.coefficients import Coefficients
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.stats.contrast import ContrastResults

    from contbal.report.model import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HeterogeneityResults(Coefficients):
    """How an effect varies with moderators. With arms, each term has every contrast."""

    _whole: Results
    _fit: Heterogeneity

    @property
    def nobs(self) -> int:
        """The number of rows that have the moderators."""
        return self._fit.nobs

    @property
    def model(self) -> Specification:
        """The model that was fitted."""
        return self._whole.model._naming(self._names)

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "robust" or "cluster"."""
        return self._whole.cov_type

    @property
    def notes(self) -> tuple[str, ...]:
        """What looks wrong here and in the fit, with the remedies that tables leave out."""
        return (*self._fit.notes, *self._whole.notes)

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
        return self.wald_test(np.kron(self._differences, np.eye(len(self._contrasts))))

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
        from contbal.report.subgroups import summarize

        test = self._if_possible(self.equality_test)
        tables = self._estimates(alpha), self.simultaneous_conf_int(alpha)
        return summarize(
            self._title(labels),
            self._about,
            *tables,
            test,
            self._sizes,
            nobs=self.nobs,
            alpha=alpha,
            labels=labels,
        )

    def __repr__(self) -> str:
        return self._in_brief(self._whole.estimand)

    def _plot(
        self, shown: slice, alpha: float, labels: Labels, ax: "Axes | None", label: str
    ) -> "Axes":
        from contbal.report.plots.coefficients import plot_coefficients

        parts = [self.params, self.conf_int(alpha), self.simultaneous_conf_int(alpha)]
        table = relabel_rows(pd.concat(parts, axis=1).iloc[shown], labels)
        return plot_coefficients(table, self._testable[shown], alpha, label, ax)

    @property
    def _estimate(self) -> Estimate:
        return self._fit.estimate

    @property
    def _names(self) -> list[str]:
        if not self._fit.fit.sample.arms:
            return list(self._fit.terms)
        return [f"{term}: {contrast}" for term in self._fit.terms for contrast in self._contrasts]

    @property
    def _contrasts(self) -> list[str]:
        return self._whole.model.exog_names

    @property
    def _testable(self) -> Bools:
        return np.repeat(self._fit.testable & self._fit.fit.testable, len(self._contrasts))

    @property
    def _cautions(self) -> list[list[str]]:
        by_term = map(self._fit.footnotes, range(len(self._fit.terms)))
        return [footnotes for footnotes in by_term for _ in self._contrasts]

    @property
    def _about(self) -> About:
        return replace(self._whole._about, notes=self._fit.plain_notes)

    @property
    def _sizes(self) -> pd.DataFrame | None:
        if self._fit.sizes is None:
            return None
        columns = {name: of for name, of in vars(self._fit.sizes).items() if of is not None}
        return pd.DataFrame(columns, list(self._fit.terms), copy=True)

    def _effect(self, labels: Labels) -> str:
        sample = relabel_sample(self._fit.fit.sample, labels)
        return f"Effect of {sample.treatment_name} on {sample.outcome_name}"

    def _title(self, labels: Labels) -> str:
        raise NotImplementedError

    @property
    def _differences(self) -> Floats:
        """The combinations of the terms that are zero if the effect is the same everywhere."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GroupEffects(HeterogeneityResults):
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

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's `rows`, its `clusters` if any, and its `share` of the denominator.

        In one split, the effects weighted by the shares add up to the overall effect. Over
        several, the shares are averaged.
        """
        return pd.DataFrame(self._sizes)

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
        return f"{self._effect(labels)}, by {relabel(self._fit.moderators, labels)}"

    @property
    def _differences(self) -> Floats:
        return np.diff(np.eye(len(self._fit.terms)), axis=0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projection(HeterogeneityResults):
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
        shown = slice(0 if intercept else len(self._contrasts), None)
        label = f"{self._effect(labels)}: change per unit of the moderator"
        return self._plot(shown, alpha, labels, ax, label)

    def _title(self, labels: Labels) -> str:
        moderators = " + ".join(relabel(term, labels) for term in self._fit.moderators.split(" + "))
        return f"{self._effect(labels)}, projected on {moderators}"

    @property
    def _differences(self) -> Floats:
        return np.eye(len(self._fit.terms))[1:]
