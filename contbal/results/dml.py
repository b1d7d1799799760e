"""What the cross-fitted results of `wade` and `overlap` share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from contbal import inference
from contbal._arguments import is_whole
from contbal._typing import Floats
from contbal.diagnostics import arm_balance
from contbal.diagnostics.held_out import held_out_fit
from contbal.exceptions import OptionError
from contbal.inference import Estimate
from contbal.nuisance.crossfit import Split, mean_shares
from contbal.nuisance.descriptive import descriptive_split
from contbal.nuisance.values import Arms, Nuisance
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
    _second_stage: inference.Shift | None = None
    _leftover: inference.Shift | None = None

    def _score(self, nuisance: Nuisance) -> Score:
        """Return one split's score, with a column of `a` for each of `params`."""
        raise NotImplementedError

    def _residual(self, split: Nuisance) -> Floats:
        """Return one split's r = Y − μ."""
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

    def nuisance_fit(self) -> pd.DataFrame:
        """Return how well each nuisance predicts rows that it did not see, averaged over splits.

        Returns
        -------
        DataFrame
            By nuisance: its `learner`, `rmse`, `r2`, and a column for the weight of each member
            of the default stack. For the slope, `r2` is the share of the partially linear
            residual that a varying slope explains. An arm's mean and variance are judged on that
            arm's rows.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(300)
        >>> list(cb.wade("y ~ d | .", data).fit(repeats=1).nuisance_fit().index)
        ['treatment_mean', 'outcome_mean']
        """
        fits = [self._errors(split) for split in self._nuisances]
        rows = {}
        for name in fits[0]:
            rmse, r2 = np.mean([fit[name] for fit in fits], axis=0)
            shares = mean_shares([split.members.get(name, {}) for split in self._nuisances])
            rows[name] = {"learner": self._settings.learners[name], "rmse": rmse, "r2": r2} | shares
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="nuisance"))

    def _held_out_fit(self) -> pd.DataFrame:
        return self.nuisance_fit()

    def _errors(self, split: Nuisance) -> dict[str, tuple[float, float]]:
        if self._by_arm:
            return arm_balance.held_out_fit(self._sample, Arms.read(self._sample, split))
        return held_out_fit(
            self._sample,
            split,
            weighted=self.estimand in ("general", "adaptive")
            or "outcome_mean_correction" in self._fitted_later,
        )

    @property
    def _by_arm(self) -> bool:
        """Whether the nuisances are by arm. Two arms are usually fitted as a dose of 0 or 1."""
        return not self._holds("outcome_mean")

    def _cluster_ids(self) -> Any:
        """Return each row's cluster, by the user's own label if it came from a column."""
        name, source = self._sample.cluster_name, self._source
        return (
            source.frame[name].array if name in source.option_variables else self._sample.clusters
        )

    def _cluster_index(self) -> pd.Index:
        """Return the clusters' labels, in the order of their codes."""
        if self._sample.clusters is None:
            raise OptionError("this model has no clusters. Build it with `cluster=`.")
        first = np.unique(self._sample.clusters, return_index=True)[1]
        return pd.Index(self._cluster_ids()[first], name=self._sample.cluster_name or "cluster")

    def _averaged(self, of_split: Callable[[Nuisance], Floats]) -> Floats:
        return sum(map(of_split, self._nuisances), np.zeros(self.nobs)) / len(self._nuisances)

    def _descriptive_split(self) -> Split:
        return descriptive_split(self._sample, self._settings.seed, self._nuisances[0].folds)

    def _squared_residuals(self) -> Floats:
        return self._averaged(lambda split: self._residual(split) ** 2)

    def _holds(self, nuisance: str) -> bool:
        return nuisance in self._nuisances[0]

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
        if floor := self._floor():
            options.append(("Variance floor", floor))
        se = np.where(self._estimate.se > 0, self._estimate.se, np.inf)
        if self._second_stage is not None:
            moves = self._second_stage.change / se
            moved = f"moved it {moves[np.abs(moves).argmax()]:+.1f} SE"
            options.append(("Second stage", moved if moves.any() else "nothing to remove"))
        if self._leftover is not None:
            j = np.abs(self._leftover.change / se).argmax()
            left = f"{-self._leftover.change[j] / se[j]:+.1f} SE ({self._leftover.std_error[j] / se[j]:.1f})"
            options.append(("Confounding left", left if self._leftover.functions else "none found"))
        return options

    def _floor(self) -> str:
        """Say what the floor of the outcome's variance was, if there was one."""
        if (given := self._settings.variance_floor) is not None:
            return f"{given:g}"
        floored = [
            split[name][rows]
            for split in self._nuisances
            for name, rows in split.floored.items()
            if name.startswith("variance")
        ]
        if not floored:
            return ""
        values = np.concatenate(floored)
        return f"{np.median(values):.3g} (default)" if values.size else "not reached"

    def confounding_check(self) -> pd.DataFrame:
        """Measure the confounding that the learners have left in the observed controls."""
        from contbal import fitting
        from contbal.estimands import ARM_ESTIMANDS, ESTIMANDS

        estimand = (ARM_ESTIMANDS if self._by_arm else ESTIMANDS)[self.estimand]
        shift = self._leftover or fitting.leftover_confounding(
            self._sample, estimand, self._nuisances[0], self._settings.split_seeds[0]
        )
        se = np.where(self._estimate.se > 0, self._estimate.se, np.inf)
        columns = {"shift": shift.change / se, "std_error": shift.std_error / se}
        return pd.DataFrame(columns | {"functions": shift.functions}, self._names)
