"""Notice rows that are plainly not independent, although no clusters say so."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from contbal._typing import Floats, Ints
from contbal.exceptions import DataWarning, warn
from contbal.formula.sample import Sample

_FEWEST_GROUPS = 10
_FEW_COPIES = 0.02
# An outcome is coarse if two rows at random agree with at least this chance.
_COARSE = 0.05
# Five times the median of a squared standard normal.
_BEYOND_NOISE = 2.25
# The median squared bend when groups explain 4% of the variance. Large samples resolve less.
_BEYOND_CURVATURE = 0.1


class _Agreement(NamedTuple):
    """Counts of the cells with several rows: all, those with one value, and those by chance."""

    cells: int
    unanimous: int
    by_chance: int


def warn_of_dependence(sample: Sample) -> None:
    """Warn of copied rows or, failing that, of a treatment that was assigned to whole groups."""
    doses = pd.factorize(sample.treatment)[0]
    # Either fault repeats doses, so a continuous dose clears most data at once.
    if doses.max() + 1 > (1 - _FEW_COPIES) * sample.n:
        return
    if copies := _count_copies(sample):
        found = f"{copies:,} of {sample.n:,} rows repeat another row in every variable of the model"
        warn(
            f"{found}, far more than chance would. Each counts as a new observation, which makes "
            "the standard error too small. If a merge duplicated them, remove the copies; if they "
            "are records of the same units, pass the units' id as cluster=.",
            DataWarning,
            caution=f"{found}, so the standard error may be too small.",
        )
    elif not sample.clusters and (found := _describe_groups(sample, doses)):
        warn(
            f"{found}. If it was assigned to whole groups, such as states or schools, pass their "
            "id as cluster=: otherwise the standard error is too small, and a learner can "
            "recognise a group and its treatment from the other folds.",
            DataWarning,
            caution=f"{sample.treatment_name!r} seems to vary only by group, but the standard "
            "error is not clustered.",
        )


def _count_copies(sample: Sample) -> int:
    """Count the repeated rows, or return 0 if coarse variables can explain them."""
    outcome = pd.factorize(sample.outcome)[0]
    if outcome.max() + 1 > (1 - _FEW_COPIES) * sample.n:
        return 0
    cells = _combine(sample.treatment, *sample.controls.T)
    if sample.clusters:  # Copies within a cluster are allowed for.
        first = np.unique(_combine(cells, outcome, sample.clusters.of_rows), return_index=True)[1]
        cells, outcome = cells[first], outcome[first]
    times = np.bincount(_combine(cells, outcome))
    if (copies := len(cells) - len(times)) < _FEW_COPIES * len(cells):
        return 0
    if len(times) >= 2 * _FEWEST_GROUPS and np.gcd.reduce(times) > 1:
        return copies
    # Different people with the same dose and controls seldom all have the same outcome too. A
    # coarse outcome needs more evidence, since a few cells may all but determine it.
    found = _agreement(cells, outcome)
    excess, room = found.unanimous - found.by_chance, found.cells - found.by_chance
    if np.sum(np.bincount(outcome) ** 2.0) < _COARSE * len(outcome) ** 2:
        return copies if excess >= max(_FEWEST_GROUPS, room / 2) else 0
    few_cells = 5 * len(times) < len(cells)
    return copies if excess >= max(2 * _FEWEST_GROUPS, 0.9 * room) and not few_cells else 0


def _describe_groups(sample: Sample, doses: Ints) -> str:
    """Say what shows that the treatment varies only by group, if anything does."""
    name = sample.treatment_name
    if 2 * (doses.max() + 1) > sample.n:
        return ""
    probes = range(0, sample.n, max(sample.n // 4, 1))
    for control, column in zip(sample.control_names, sample.controls.T, strict=True):
        # A few rows clear nearly every control: they have no twin, or one with another dose.
        twins = [doses[column == column[row]] for row in probes]
        if any(map(np.ptp, twins)) or max(map(len, twins)) == 1:
            continue
        groups = pd.factorize(column)[0]
        found = _agreement(groups, doses)
        repeated = _FEWEST_GROUPS <= groups.max() + 1 <= sample.n / 2
        if repeated and found.unanimous == found.cells >= 3 * (found.by_chance + 1):
            return f"{name!r} never differs between rows that have the same {control!r}"
    if not sample.arms and _outcomes_move_together(sample, doses):
        return (
            f"{name!r} takes only {doses.max() + 1:,} values in {sample.n:,} rows, and rows that "
            "share one have outcomes more alike than a smooth effect would make them"
        )
    return ""


def _outcomes_move_together(sample: Sample, doses: Ints) -> bool:
    """Tell whether each dose's mean outcome strays from its two neighbours' by more than noise."""
    sizes = np.bincount(doses)
    if len(sizes) < 2 * _FEWEST_GROUPS or np.mean(sizes == 1) > 0.1:
        return False
    # Ranks, since a long tail would hide the groups.
    ranks = pd.Series(sample.outcome).rank().to_numpy()
    means = np.bincount(doses, ranks) / sizes
    within = np.sum((ranks - means[doses]) ** 2) / (sample.n - len(sizes))
    order = np.argsort(np.bincount(doses, sample.treatment) / sizes)
    bends = np.convolve(means[order], [1, -2, 1], "valid")
    noise = np.convolve(1 / sizes[order], [1, 4, 1], "valid")
    return bool(np.mean(bends**2 > within * (_BEYOND_NOISE * noise + _BEYOND_CURVATURE)) > 0.5)


def _agreement(cells: Ints, values: Ints) -> _Agreement:
    """Leave out the cells that hold only the commonest value: zeros tend to come together."""
    shared, commonest = np.bincount(cells) > 1, np.bincount(values).argmax()

    def count(values: Ints) -> tuple[int, int]:
        one_of = np.zeros(len(shared), values.dtype)
        one_of[cells] = values
        mixed = np.bincount(cells, values != one_of[cells]) > 0
        return int(mixed.sum()), int(np.sum(shared & ~mixed & (one_of != commonest)))

    mixed, unanimous = count(values)
    by_chance = count(np.random.default_rng(0).permutation(values))[1]
    return _Agreement(mixed + unanimous, unanimous, by_chance)


def _combine(*columns: Floats | Ints) -> Ints:
    """Return a code for each distinct row of the columns."""
    digest = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        digest = pd.util.hash_array(digest ^ (column + 0.0).view(np.uint64))
    return pd.factorize(digest)[0]
