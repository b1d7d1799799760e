"""What the formula stage hands on: clean numbers and their names."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import Absorber, Effects, varies_within


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """The rows that a model uses, as finite, read-only float64 arrays.

    Attributes
    ----------
    outcome, treatment : ndarray of shape (n,)
        With `arms`, the treatment holds each row's position in `arms`.
    controls : ndarray of shape (n, p)
        No intercept, and no constant or duplicated column. `p` may be 0.
    control_names, control_terms : tuple of str
        For each column of `controls`, its name and the formula term that made it.
    rows : ndarray of shape (n,)
        The position of each row among the `n_given` rows of the caller's data.
    weights : ndarray of shape (n,), optional
        Positive sampling weights with mean 1.
    cluster_codes : ndarray of shape (n,), optional
        Codes 0 to G - 1, numbered by first appearance, so that the type of the ids is immaterial.
    crossed_codes : ndarray of shape (n,), optional
        Codes of a second way of clustering, which the folds ignore.
    jackknife : bool
        Whether a fit's variance leaves out each cluster in turn.
    effect_codes : ndarray of shape (q, n), optional
        Each row's level of each absorbed effect.
    arms : tuple of str
        The levels of a treatment that was read as categories; otherwise empty.
    dropped : tuple of (str, int)
        Each reason for dropping rows, with its count. The counts add up to `n_given` - n.
    notes : tuple of str
        Sentences about how the data were read. They end with the warnings that it drew.
    cautions : tuple of str
        Each of those warnings in brief, for the reader of a table.
    """

    outcome: Floats
    treatment: Floats
    controls: Floats
    outcome_name: str
    treatment_name: str
    control_names: tuple[str, ...]
    control_terms: tuple[str, ...]
    rows: Ints
    n_given: int
    formula: str | None = None
    weights: Floats | None = None
    weights_name: str | None = None
    cluster_codes: Ints | None = None
    cluster_name: str | None = None
    crossed_codes: Ints | None = None
    crossed_name: str | None = None
    jackknife: bool = False
    effect_codes: Ints | None = None
    effect_names: tuple[str, ...] = ()
    arms: tuple[str, ...] = ()
    dropped: tuple[tuple[str, int], ...] = ()
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.outcome)

    @property
    def plain_notes(self) -> tuple[str, ...]:
        """The notes for which no caution stands."""
        return self.notes[: len(self.notes) - len(self.cautions)]

    @property
    def codings(self) -> tuple[str, ...]:
        """The notes that say which label of the outcome or the treatment counts as 1."""
        return tuple(note for note in self.notes if re.search("['\"] counts as 1 and ", note))

    @cached_property
    def clusters(self) -> Clusters:
        """The independent units: the clusters, or else the rows."""
        ways = [of for of in (self.cluster_codes, self.crossed_codes) if of is not None]
        # Demeaning within a cluster leaves its sum alone. Any other effect takes freedom from it.
        across = [
            codes
            for codes in self.effects.codes
            if all(varies_within(codes, way).any() for way in ways)
        ]
        factor = (self.n - 1) / max(self.n - 1 - sum(int(of.max()) for of in across), 1)
        units = Clusters(self.n, self.cluster_codes, self.crossed_codes, self.jackknife, factor)
        if not (units and across):
            return units
        dose = self.within(self.treatment)
        return replace(units, visible=units.share_left_by(across, dose, self.row_weights))

    @property
    def effects(self) -> Effects:
        """The absorbed fixed effects. If there are none, the object is false."""
        codes = self.effect_codes
        return Effects(np.zeros((0, self.n), dtype=int) if codes is None else codes)

    def among(self, kept: Ints | Bools) -> "Sample":
        """Return the sample of some of the rows."""
        ways = [way.among(kept).codes for way in self.clusters.ways]
        return replace(
            self,
            outcome=self.outcome[kept],
            treatment=self.treatment[kept],
            controls=self.controls.T.take(np.arange(self.n)[kept], axis=1).T,
            rows=self.rows[kept],
            weights=None if self.weights is None else (w := self.weights[kept]) / w.mean(),
            cluster_codes=ways[0],
            crossed_codes=ways[1] if ways[1:] else None,
            effect_codes=self.effects.among(kept).codes if self.effects else None,
        )

    def within(self, values: Floats, precision: Floats | float = 1.0) -> Floats:
        """Return what any fixed effects leave of variables, under the weights times a precision."""
        if not self.effects:
            return values
        if np.ndim(precision):
            return self.effects.absorber(self.row_weights * precision)(values)
        return self._absorber(values)

    @cached_property
    def _absorber(self) -> Absorber:
        return self.effects.absorber(self.weights)

    @property
    def row_weights(self) -> Floats:
        """The sampling weights, or ones."""
        return np.ones(self.n) if self.weights is None else self.weights

    @property
    def arm_codes(self) -> Ints:
        """Each row's position among the arms."""
        return self.treatment.astype(np.intp)
