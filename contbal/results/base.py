"""What every fitted model offers."""

import os
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels
from contbal._typing import Floats
from contbal.formula import Sample, Source
from contbal.inference import Estimate
from contbal.results.hypotheses import Hypotheses
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from contbal.report import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Hypotheses):
    """Base of the results of `wade`, `gps` and `overlap`. A result never changes.

    Attributes
    ----------
    model
        Has `endog_names`, `exog_names`, `control_names` and `formula`.
    estimand : str
        The estimand's name.
    """

    model: Specification
    estimand: str
    # The estimate is stored, not recomputed, so that a saved result keeps its numbers for ever.
    _stored: Estimate
    # Sentences on what looked wrong in the fit, with their remedies.
    _remarks: tuple[str, ...] = ()
    # The same in brief, for a table's reader. A result from the first saved format has none.
    _short_warnings: tuple[str, ...] = ()
    _denominator_is_clear: bool = True
    # Fits that only a diagnostic needs. They are made on first use, and saved with the result.
    _fitted_later: dict[str, Floats] = field(default_factory=dict)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.n

    @property
    def cov_type(self) -> str:
        """How the covariance was estimated: "robust", "cluster" or "bootstrap"."""
        return "robust" if self._sample.clusters is None else "cluster"

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read and what looks wrong, with the remedies that tables leave out."""
        return (*self._sample.notes, *self._remarks)

    def summary(self, *, alpha: float = 0.05, labels: Labels = None) -> "Summary":
        """Return the summary: text in a terminal, HTML in a notebook, or ``.as_latex()``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.
        labels : dict, optional
            What to print for the name of a variable.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> summary = cb.wade("y ~ d | .", data).fit(repeats=1).summary()
        >>> "toprule" in summary.as_latex()
        True
        """
        from contbal.results.summary import summarize

        return summarize(self, self, alpha=alpha, labels=labels)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the result to a file that `contbal.load` reads. The file holds row-level data.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced only once the new one is whole.

        Examples
        --------
        See `contbal.load`.
        """
        from contbal.results.storage import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        # Cached values are left out: they are as large as the rest, and quick to compute again.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # NumPy's copies and pickles come back writable.
        _freeze((state, self._sample))

    def __repr__(self) -> str:
        return self._in_brief(self.estimand)

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    @property
    def _source(self) -> Source:
        return self.model._source

    @property
    def _estimate(self) -> Estimate:
        return self._stored

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _testable(self) -> bool:
        return self._denominator_is_clear

    @property
    def _cautions(self) -> list[str]:
        of_fit = self._short_warnings or super()._cautions
        return list(dict.fromkeys([*self._sample.cautions, *of_fit]))

    @property
    def _plain_notes(self) -> list[str]:
        """The notes that a summary prints in full, because no footnote stands for them."""
        return [*self._sample.plain_notes, *(() if self._short_warnings else self._remarks)]

    # What each kind of result tells the summary.

    @property
    def _title(self) -> str:
        """The summary's heading."""
        raise NotImplementedError

    @property
    def _label(self) -> str:
        """The estimand's name in a table."""
        raise NotImplementedError

    @property
    def _description(self) -> str:
        """The estimand in words."""
        raise NotImplementedError

    @property
    def _method(self) -> str:
        """The method's short name in a comparison."""
        raise NotImplementedError

    @property
    def _stratum_weight(self) -> str:
        """The weight g(x) of a stratum of the controls, as text."""
        raise NotImplementedError

    def _options(self) -> list[tuple[str, str]]:
        """Return the header's entries on how the fit was made, such as the learner and seed."""
        raise NotImplementedError

    def _held_out_fit(self) -> pd.DataFrame | None:
        """Return the table of `nuisance_fit`, if the method has one."""
        return None

    def _fit_the_rest(self) -> None:
        """Fill `_fitted_later` with all that any diagnostic needs, before saving."""


def _freeze(value: object) -> None:
    """Make read-only every array within tuples, dicts and dataclasses."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            _freeze(part)
    elif is_dataclass(value):
        _freeze(vars(value))
