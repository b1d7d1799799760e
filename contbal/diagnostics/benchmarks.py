"""Refit without some controls, to see how strong a confounder they would have been."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from contbal import predicting
from contbal._arguments import as_list
from contbal._typing import Bools, Floats
from contbal.diagnostics.bias import gains
from contbal.estimands import Estimand
from contbal.exceptions import OptionError, did_you_mean
from contbal.fitting import SUPPLIED, CrossFit
from contbal.formula import Sample
from contbal.nuisance.choice import NAMED, Method, choose
from contbal.nuisance.crossfit import Split
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Nuisance, nuisance_of


def read_benchmarks(sample: Sample, variables: Sequence[str], benchmark: Any) -> dict[str, Bools]:
    """Return the control columns that each benchmark leaves out, by its label."""
    if not isinstance(benchmark, Mapping):
        entries = as_list(benchmark)
        benchmark = {" + ".join(map(str, as_list(entry))): entry for entry in entries}
    chosen = {}
    for label, names in benchmark.items():
        if not (names := as_list(names)):
            raise OptionError(f"the benchmark {label!r} is empty. Name at least one control.")
        chosen[str(label)] = np.any([_columns(sample, variables, name) for name in names], axis=0)
    return chosen


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits a result's regressions again on other controls, with its folds and seeds."""

    fit: CrossFit
    learner: Any
    n_jobs: int | None
    progress: bool | None

    def gains(self, left_out: Bools) -> Floats:
        """Return cf_y, cf_d, ρ and the change in each contrast when columns are left out."""
        pairs = []
        for (estimand, sample), short, long in zip(
            self._problems, self._refit(~left_out), self._long, strict=True
        ):
            of_short, of_long = (
                estimand.benchmark_moments(sample, of, short) for of in (short, long)
            )
            pairs.append((of_short, of_long))
        return gains(pairs)

    @cached_property
    def _problems(self) -> list[tuple[Estimand, Sample]]:
        return [self.fit.estimand.benchmark(self.fit.sample, split) for split in self.fit.nuisances]

    @property
    def _repeats_the_fit(self) -> bool:
        return self._problems[0][1] is self.fit.sample

    @cached_property
    def _long(self) -> Sequence[Nuisance]:
        """The fit on all the controls. Only the controls may differ between it and the others."""
        if self.learner is None and self._repeats_the_fit:
            return self.fit.true_to_size
        return self._refit(np.ones(len(self.fit.sample.control_names), dtype=bool))

    @cached_property
    def _methods(self) -> dict[str, Method]:
        estimand, sample = self._problems[0]
        if self.learner is not None:
            return choose(self.learner, estimand.nuisance_names)
        learners = self.fit.settings.learners
        needed = [learners[name] for name in estimand.columns(sample)]
        if unknown := [name for name in needed if name not in NAMED]:
            made = "your own predictions" if SUPPLIED in unknown else f"your own {unknown[0]}"
            raise OptionError(
                f"a benchmark fits the model again, but this result was made with {made} and "
                "keeps no learner. Pass one, as in sensitivity(benchmark=..., learner=...)."
            )
        known = {nuisance_of(column): name for column, name in learners.items() if name in NAMED}
        return choose(known, estimand.nuisance_names)

    def _refit(self, kept: Bools) -> list[Nuisance]:
        settings = self.fit.settings
        splits = [
            Split(of.folds, seed)
            for of, seed in zip(self.fit.nuisances, settings.split_seeds, strict=True)
        ]
        batches = [splits] if self._repeats_the_fit else [[split] for split in splits]
        fitted: list[Nuisance] = []
        for (estimand, sample), batch in zip(self._problems, batches, strict=False):
            wanted = tuple(estimand.columns(sample).values())
            plan = Plan(_keeping(sample, kept), self._methods, wanted, {}, settings.variance_floor)
            (predicted,) = predicting.predict(
                plan, [estimand], batch, check=False, n_jobs=self.n_jobs, progress=self.progress
            )
            fitted += (split.true_to_size(sample) for split in predicted.nuisances)
        return fitted


def _keeping(sample: Sample, kept: Bools) -> Sample:
    where = np.flatnonzero(kept).tolist()
    return replace(
        sample,
        controls=np.asfortranarray(sample.controls[:, where]),
        control_names=tuple(sample.control_names[j] for j in where),
        control_terms=tuple(sample.control_terms[j] for j in where),
    )


def _columns(sample: Sample, variables: Sequence[str], name: Any) -> Bools:
    """Find every column made from a variable; or else a term, a column, or a sum of these."""
    if not isinstance(name, str):
        raise OptionError(f"a benchmark names controls, as in ['age', 'male'], not {name!r}.")
    # Longest first, so that "age" is not found in a column called "age group".
    options = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])(?:{options})(?![\w(])")
    columns = np.array(
        [
            name in pattern.findall(term) or _squeezed(name) in map(_squeezed, (term, column))
            for term, column in zip(sample.control_terms, sample.control_names, strict=True)
        ],
        dtype=bool,
    )
    if columns.any():
        return columns
    if len(parts := re.split(r"\+(?![^(]*\))", name)) > 1:
        return np.any([_columns(sample, variables, part.strip()) for part in parts], axis=0)
    hint = did_you_mean(name, {*variables, *sample.control_terms} - {name})
    raise OptionError(
        f"there is no control {name!r} to benchmark against.{hint} See model.control_names."
    )


def _squeezed(text: str) -> str:
    return "".join(text.split())
