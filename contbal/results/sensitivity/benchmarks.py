"""Refit without some controls, to see how strong a confounder they would have been."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from contbal import fitting
from contbal._arguments import as_list
from contbal._typing import Bools, Floats
from contbal.diagnostics.confounding import gains
from contbal.diagnostics.representers import Moments, arm_moments, line_moments
from contbal.estimands import ARM_ESTIMANDS, ESTIMANDS
from contbal.exceptions import OptionError, did_you_mean
from contbal.formula import Sample
from contbal.nuisance.arms import ARM_NUISANCES, ArmRegressions
from contbal.nuisance.choice import NAMED, Method, choose
from contbal.nuisance.crossfit import Split
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.regressions import Regressions
from contbal.nuisance.values import NUISANCE_NAMES, Nuisance
from contbal.results.dml import DMLResults


def read_benchmarks(fit: DMLResults, benchmark: Any) -> dict[str, Bools]:
    """Return the control columns that each benchmark leaves out, by its label."""
    if not isinstance(benchmark, Mapping):
        entries = as_list(benchmark)
        benchmark = {" + ".join(map(str, as_list(entry))): entry for entry in entries}
    chosen = {}
    for label, names in benchmark.items():
        if not (names := as_list(names)):
            raise OptionError(f"the benchmark {label!r} is empty. Name at least one control.")
        chosen[str(label)] = np.any([_columns(fit, name) for name in names], axis=0)
    return chosen


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits a result's regressions again on other controls, with its folds and seeds."""

    fit: DMLResults
    learner: Any
    n_jobs: int | None
    progress: bool | None

    def gains(self, left_out: Bools) -> Floats:
        """Return cf_y, cf_d, ρ and the change in each contrast when columns are left out."""
        shorts = self._crossfit(~left_out)
        return gains(
            [self._moments(*of) for of in zip(self._samples, shorts, self._long, strict=True)]
        )

    def _moments(self, sample: Sample, short: Nuisance, long: Nuisance) -> tuple[Moments, Moments]:
        if self.fit._by_arm:
            # The tilt must not change between the two, nor depend on the controls left out.
            return arm_moments(sample, short, short), arm_moments(sample, long, short)
        return line_moments(sample, short), line_moments(sample, long)

    @cached_property
    def _long(self) -> list[Nuisance]:
        """The fit on all the controls. Only the controls may differ between it and the others."""
        if self.learner is None and not self._is_weighted:
            return list(self.fit._nuisances)
        return self._crossfit(np.ones(len(self.fit._sample.control_names), dtype=bool))

    @property
    def _is_weighted(self) -> bool:
        return self.fit._holds("variance")

    @cached_property
    def _samples(self) -> list[Sample]:
        """Each split's sample. Refitted precisions would absorb all that a control explains."""
        sample = self.fit._sample
        if not self.fit._by_arm:
            sample = replace(sample, arms=())
        if not self._is_weighted:
            return [sample] * len(self.fit._nuisances)
        weights = [sample.row_weights / split["variance"] for split in self.fit._nuisances]
        return [replace(sample, weights=w / w.mean()) for w in weights]

    @cached_property
    def _regressions(self) -> Mapping[str, str]:
        if self.fit._by_arm:
            return {name: name for name in self.fit._nuisances[0].predictions}
        return ESTIMANDS["homoskedastic" if self._is_weighted else self.fit.estimand].regressions

    @cached_property
    def _methods(self) -> dict[str, Method]:
        names = ARM_NUISANCES if self.fit._by_arm else NUISANCE_NAMES
        if self.learner is not None:
            return choose(self.learner, names)
        learners = self.fit._settings.learners
        needed = [learners[name] for name in self._regressions]
        if unknown := [name for name in needed if name not in NAMED]:
            made = "your own predictions" if "supplied" in unknown else f"your own {unknown[0]}"
            raise OptionError(
                f"a benchmark fits the model again, but this result was made with {made} and "
                "keeps no learner. Pass one, as in sensitivity(benchmark=..., learner=...)."
            )
        known = {n.partition("[")[0]: name for n, name in learners.items() if name in NAMED}
        return choose(known, names)

    @cached_property
    def _splits(self) -> list[Split]:
        seeded = zip(self.fit._nuisances, self.fit._settings.split_seeds, strict=True)
        return [Split(nuisance.folds, seed) for nuisance, seed in seeded]

    def _crossfit(self, kept: Bools) -> list[Nuisance]:
        kind = ArmRegressions if self.fit._by_arm else Regressions
        wanted, floor = tuple(self._regressions.values()), self.fit._settings.variance_floor
        batches = [[split] for split in self._splits] if self._is_weighted else [self._splits]
        fitted = []
        estimand = (
            ARM_ESTIMANDS[self.fit.estimand]
            if self.fit._by_arm
            else ESTIMANDS["homoskedastic" if self._is_weighted else self.fit.estimand]
        )
        for sample, splits in zip(self._samples, batches, strict=False):
            plan = Plan(_keeping(sample, kept), self._methods, wanted, variance_floor=floor)
            (of_plan,) = fitting.fit_nuisances(
                kind,
                plan,
                [estimand],
                splits,
                check=False,
                n_jobs=self.n_jobs,
                progress=self.progress,
            )
            fitted += of_plan.nuisances
        return fitted


def _keeping(sample: Sample, kept: Bools) -> Sample:
    where = np.flatnonzero(kept).tolist()
    return replace(
        sample,
        controls=np.asfortranarray(sample.controls[:, where]),
        control_names=tuple(sample.control_names[j] for j in where),
        control_terms=tuple(sample.control_terms[j] for j in where),
    )


def _columns(fit: DMLResults, name: Any) -> Bools:
    """Find every column made from a variable; or else a term, a column, or a sum of these."""
    sample, variables = fit._sample, fit._source.control_variables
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
        return np.any([_columns(fit, part.strip()) for part in parts], axis=0)
    hint = did_you_mean(name, {*variables, *sample.control_terms} - {name})
    raise OptionError(
        f"there is no control {name!r} to benchmark against.{hint} See model.control_names."
    )


def _squeezed(text: str) -> str:
    return "".join(text.split())
