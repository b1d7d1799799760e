"""Set apart the few rows that lie far from every other row, in a control or in the predicted dose.

No other row tells what such a row's dose and outcome should be. A learner must extrapolate, and
its two errors there can outweigh the whole sample. Least squares would fit the row exactly, and so
give it no weight. The default learner does the same, and learns from the rest alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from contbal._typing import Bools, Floats, Ints
from contbal.formula.sample import Sample
from contbal.nuisance.binary import has_two_values
from contbal.nuisance.crossfit import Split
from contbal.nuisance.fold_fit import Plan
from contbal.nuisance.values import Nuisance, arm_column, nuisance_of

# In a smaller sample, a wide gap is too often chance.
_FEWEST_ROWS = 60
# A predicted dose needs so many others within two SDs of the dose's noise, to be learned from.
_NEIGHBOURS = 8
# Rows are set apart only if that costs less than this share of the clusters, and of any rare value.
_MOST_LOST = 0.1
# What an isolated row keeps of its chance of another arm, so that the chance can be divided by.
_LEAST_CHANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Isolated:
    """A sample's isolated `rows`, and the names of what is far out in them."""

    sample: Sample
    rows: Bools
    causes: tuple[str, ...] = ()

    @property
    def reason(self) -> str:
        """What sets the rows apart, in a note's words."""
        causes = [*dict.fromkeys(self.causes)]
        named = " or ".join(causes if len(causes) <= 3 else [*causes[:2], "another control"])
        return f"a value of {named} far beyond all the others"

    @property
    def counted(self) -> str:
        """How many they are, as the start of a sentence."""
        return "1 row has" if (count := self.rows.sum()) == 1 else f"{count:,} rows have"

    @cached_property
    def rest(self) -> Sample:
        """The sample of the other rows."""
        return self.sample.among(~self.rows)

    def without(self, plan: Plan, splits: Sequence[Split]) -> tuple[Plan, list[Split]]:
        """Return the plan and the folds of the other rows."""
        kept = ~self.rows
        supplied = {name: values[kept] for name, values in plan.supplied.items()}
        on_floor = {name: values[kept] for name, values in plan.supplied_on_floor.items()}
        folds = [
            Split(np.unique(of.labels[kept], return_inverse=True)[1], of.seed) for of in splits
        ]
        return replace(plan, sample=self.rest, supplied=supplied, supplied_on_floor=on_floor), folds

    def padded(self, values: np.ndarray, own: Floats | float | None = None) -> np.ndarray:
        """Return the other rows' values, with `own` or else their median in the isolated rows."""
        whole = np.empty(self.sample.n, values.dtype)
        whole[:], whole[~self.rows] = np.median(values) if own is None else own, values
        return whole

    def restored(self, nuisance: Nuisance, split: Split, slope: float | None = None) -> Nuisance:
        """Return predictions for all the rows, which leave the isolated ones no residual."""
        sample, arms = self.sample, self.sample.arms
        own: Mapping[str, Floats | float | None] = {
            "treatment_mean": sample.treatment,
            "outcome_mean": sample.outcome,
            "response": sample.outcome,
            "slope": slope,
        } | {
            arm_column("treatment_mean", arm): np.where(
                sample.treatment == j, 1 - (len(arms) - 1) * _LEAST_CHANCE, _LEAST_CHANCE
            )
            for j, arm in enumerate(arms)
        }
        predictions = {
            name: self.padded(values, own.get(name, own.get(nuisance_of(name))))
            for name, values in nuisance.predictions.items()
        }
        floored = {name: self.padded(of, False) for name, of in nuisance.floored.items()}
        return replace(nuisance, predictions=predictions, folds=split.labels, floored=floored)


def by_controls(sample: Sample, splits: Sequence[Split]) -> Isolated | None:
    """Return any rows with a control beyond a wide gap: at most √n/2, the farthest first."""
    if sample.n < _FEWEST_ROWS:
        return None
    distances, causes = np.zeros(sample.n, np.float32), np.zeros(sample.n, dtype=int)
    for j, control in enumerate(sample.controls.T):
        if (found := _distances(control)) is not None:
            causes[found > distances], distances = j, np.maximum(found, distances)
    if sample.effects:
        # A unit that is far as a whole is only compared with itself.
        units = sample.effects.codes[0]
        distances *= (np.bincount(units, distances == 0) > 0)[units]
    rows = distances > np.sort(distances)[-1 - int(np.sqrt(sample.n) / 2)]
    names = tuple(repr(sample.control_names[j]) for j in np.unique(causes[rows]))
    return (
        Isolated(sample, rows, names) if rows.any() and _can_spare(sample, rows, splits) else None
    )


def by_predicted_dose(
    sample: Sample, splits: Sequence[Split], before: Isolated | None, fits: Sequence[Nuisance]
) -> Isolated | None:
    """Return those isolated `before` with any rows whose far dose the `fits` to the rest missed."""
    if sample.n < _FEWEST_ROWS or sample.effects or "treatment_mean" not in fits[0]:
        return None
    if has_two_values(sample.treatment):
        # The rows with the highest chance of a rare treatment are the ones that tell most.
        return None
    rows = before.rows.copy() if before else np.zeros(sample.n, dtype=bool)
    e = np.mean([fit["treatment_mean"] for fit in fits], axis=0)
    if not len(far := np.flatnonzero(~rows)[_missed_tails(e, sample.treatment[~rows] - e)]):
        return None
    rows[far] = True
    causes = f"the predicted {sample.treatment_name!r}", *(before.causes if before else ())
    return Isolated(sample, rows, causes) if _can_spare(sample, rows, splits) else None


def _distances(values: Floats) -> Floats | None:
    """Return how far out the rows beyond a wide gap lie, in SDs of the rest. Others get zero.

    Errors of g SDs in both means bias an estimate by g²/√n standard errors. So a gap is wide at
    n^¼ SDs. It must leave at most n^⅓ rows on its far side, too few to be learned from.
    """
    n, most = len(values), int(np.cbrt(len(values)))
    # This spares a slow sort: neither a gap nor any row's distance from the mean exceeds the range.
    if np.ptp(values) ** 2 * (np.sqrt(n) + 4 * most) < n * values.var():
        return None
    ordered = np.sort(values)
    if ordered[most] == ordered[-1 - most]:
        return None
    centred, counts = ordered - ordered[n // 2], []
    for side in centred, -centred[::-1]:
        bulk, tail = side[most : n - most - 1], side[n - most - 1 :]
        sizes = len(bulk) + np.arange(1, most + 1)
        means = (bulk.sum() + np.cumsum(tail[:-1])) / sizes
        spreads = np.sqrt((np.sum(bulk**2) + np.cumsum(tail[:-1] ** 2)) / sizes - means**2)
        if (wide := np.diff(tail) > n**0.25 * spreads).any():
            # The next value of a rare count is many SDs away, but is no farther than usual.
            steps = np.diff(side[most : n - most])
            wide &= np.diff(tail) > 2.5 * np.median(steps[steps > 0])
        counts.append(int(most - wide.argmax()) if wide.any() else 0)
    if not any(counts):
        return None
    rest = ordered[counts[1] : n - counts[0]]
    beyond = np.maximum(np.maximum(values - rest[-1], rest[0] - values), 0)
    return (beyond / rest.std()).astype(np.float32)


def _missed_tails(e: Floats, v: Floats) -> Ints:
    """Return the rows whose predictions `e` are sparse, if errors there can bias by a quarter SE.

    Where the dose's own noise doubles toward a tail, its rows hold real weight. They stay, unless
    the last prediction is beyond a wide gap even in that noise.
    """
    count = int(np.sqrt(len(e)))
    order, found = np.argsort(e, kind="stable"), [np.zeros(0, dtype=np.intp)]
    usual = v[order[count:-count]].std()
    for side in order, order[::-1]:
        noise = max(np.median(np.abs(v[side[:count]])) / ndtri(0.75), usual)
        reach = np.abs(e[side[:count]] - e[side[_NEIGHBOURS : count + _NEIGHBOURS]])
        rows = side[: np.max(np.flatnonzero(reach > 2 * noise), initial=-1) + 1]
        is_noise = noise > 2 * usual and reach[0] < len(e) ** 0.25 * noise
        if not is_noise and np.sum(v[rows] ** 2) > (2 * len(rows) + count / 4) * noise**2:
            found.append(rows)
    return np.concatenate(found)


def _can_spare(sample: Sample, rows: Bools, splits: Sequence[Split]) -> bool:
    """Tell whether the other rows hold all that a fit needs."""
    groups = [of != np.median(of) for of in (sample.treatment, sample.outcome)]
    groups += [sample.treatment == j for j in range(len(sample.arms))]
    return (
        all(rows[group].sum() < _MOST_LOST * group.sum() for group in groups)
        and sample.clusters.among(~rows).count > (1 - _MOST_LOST) * sample.clusters.count
        and all(np.ptp(split.labels[~rows]) for split in splits)
    )
