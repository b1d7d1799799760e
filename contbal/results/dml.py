"""What the cross-fitted results of `wade` and `overlap` share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from contbal import inference
from contbal._arguments import is_whole
from contbal.exceptions import OptionError
from contbal.inference import Estimate
from contbal.nuisance.values import Nuisance
from contbal.results.population import Population
from contbal.scores import Score


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a fit was made.

    Attributes
    ----------
    learners : dict
        The name of each nuisance's learner, or "supplied".
    split_seeds : tuple of int
        The seed of each split's learners, with which a benchmark fits them again.
    """

    learners: dict[str, str]
    folds: int
    repeats: int
    seed: int
    split_seeds: tuple[int, ...]
    own_folds: bool = False
    variance_floor: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DMLResults(Population):
    """Base of the results of debiased machine learning."""

    _nuisances: tuple[Nuisance, ...]
    _settings: Settings

    def _score(self, nuisance: Nuisance) -> Score:
        """Return one split's score, with a column of `a` for each of `params`."""
        raise NotImplementedError

    def _combine(self, splits: Sequence[Estimate]) -> Estimate:
        """Combine the splits' estimates of `params`."""
        return inference.combine(splits)

    @cached_property
    def _scores(self) -> tuple[Score, ...]:
        return tuple(map(self._score, self._nuisances))

    def splits(self) -> pd.DataFrame:
        """Return each split's own estimate, to show how much the random folds matter.

        Returns
        -------
        DataFrame
            By repeat and name: `estimate`, `std_error`, and `denominator_t`, the number of
            standard errors by which the denominator lies above zero.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> len(cb.wade("y ~ d | .", data).fit(repeats=3).splits())
        3
        """
        frames = []
        for score in self._scores:
            estimate = inference.solve(score, self._sample)
            t = inference.denominator_t(score, self._sample)
            columns = {"estimate": estimate.params, "std_error": estimate.se, "denominator_t": t}
            frames.append(pd.DataFrame(columns, self._names))
        return pd.concat(dict(enumerate(frames)), names=["repeat", "name"])

    def predictions(self, *, repeat: int = 0) -> pd.DataFrame:
        """Return one split's out-of-fold predictions, in the form that `nuisance=` takes.

        Parameters
        ----------
        repeat : int, default 0
            Which split.

        Returns
        -------
        DataFrame
            A column for each nuisance, and the row's `fold`, on the index of the rows used.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).predictions())
        ['treatment_mean', 'outcome_mean', 'fold']
        """
        if not (is_whole(repeat, 0) and repeat < len(self._nuisances)):
            raise OptionError(
                f"there is no repeat {repeat!r}. Choose from 0 to {len(self._nuisances) - 1}."
            )
        nuisance = self._nuisances[repeat]
        columns = {**nuisance.predictions, "fold": nuisance.folds}
        return pd.DataFrame(columns, self._source.index, copy=True)

    @property
    def _method(self) -> str:
        return "DML"

    def _options(self) -> list[tuple[str, str]]:
        settings = self._settings
        folds = f"{settings.folds} (given)" if settings.own_folds else str(settings.folds)
        options = [
            ("Learner", ", ".join(dict.fromkeys(settings.learners.values()))),
            ("Folds", folds),
            ("Repeats", str(settings.repeats)),
            ("Seed", str(settings.seed)),
        ]
        if settings.variance_floor is not None:
            options.append(("Variance floor", f"{settings.variance_floor:g}"))
        return options
