"""Clusters and fixed effects: from their variables to codes, and the checks on them."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools, Floats, Ints
from contbal.clusters import Clusters
from contbal.effects import varies_within
from contbal.exceptions import ClusterWarning, DataError, DataWarning, warn
from contbal.formula import checks
from contbal.formula.design import Design
from contbal.formula.kinds import read_categories
from contbal.formula.sample import Sample
from contbal.formula.syntax import listing
from contbal.formula.variable import Variable, columns_of

MIN_CLUSTERS = 30
# Enough rows to show that a control varies within the effects, and is no copy of the dose.
_ROWS_TO_CHECK = 50_000


def read_ids(values: Any, name: str) -> Variable:
    """Read the ids of groups, and warn if they are too long for the floats that hold them."""
    dtype = getattr(values.dtype, "numpy_dtype", values.dtype)
    if dtype.kind == "f":
        sizes = np.abs(pd.Series(values).dropna().to_numpy(float))
        if (sizes[np.isfinite(sizes)] > 2.0 ** (np.finfo(dtype).nmant + 1)).any():
            warn(
                f"the ids in {name!r} are too long for the floats that hold them, so different "
                "groups may have merged. Read the file again with that column as text, or with "
                "dtype='Int64'.",
                DataWarning,
            )
    return read_categories(values, name)


def combined(parts: Sequence[Variable]) -> Variable:
    """Return a level for each combination of some ids. It is missing where any of them is."""
    codes = reduce(_pairs, (part.values + 1 for part in parts))
    return Variable(
        name=":".join(part.name for part in parts),
        values=np.where(np.any([part.missing for part in parts], axis=0), -1, codes),
        levels=tuple(range(codes.max(initial=-1) + 1)),
        kind="categorical",
        columns=columns_of(parts),
    )


def drop_singletons(absorb: Sequence[Variable], keep: Bools) -> tuple[Bools, list[tuple[str, int]]]:
    """Drop the rows that an effect fits exactly, until none is left, and count them by effect."""
    keep, counts = keep.copy(), dict.fromkeys(absorb, 0)
    settled = False
    while not settled:
        settled = True
        for effect in absorb:
            rows = np.flatnonzero(keep)
            alone = rows[np.bincount(effect.values[rows])[effect.values[rows]] == 1]
            keep[alone] = False
            counts[effect] += len(alone)
            settled &= not len(alone)
    worst = max(counts, key=counts.__getitem__).name
    if not keep.any():
        raise DataError(
            f"no rows are left once those that are alone in their level of {worst!r} are dropped. "
            "A fixed effect needs several rows to a level. Absorb a coarser one."
        )
    if 2 * (lost := sum(counts.values())) > lost + keep.sum():
        warn(
            f"{lost:,} of {lost + keep.sum():,} rows are alone in their level of {worst!r} or "
            "another fixed effect, and were dropped, so the estimate describes only the rest. "
            "Check that the ids repeat as they should.",
            DataWarning,
        )
    return keep, [(f"singleton in {of.name}", count) for of, count in counts.items() if count]


def sample_fields(
    clusters: Sequence[Variable], absorb: Sequence[Variable], dose: Floats
) -> tuple[dict[str, Any], list[str]]:
    """Return a `Sample`'s codes and names of groups, given on the rows used, with notes."""
    fields: dict[str, Any] = {}
    notes, remedy = [], "cluster at a finer level if the design allows."
    ways = {variable.name: pd.factorize(variable.values)[0] for variable in clusters}
    if absorb:
        fields["effect_names"] = tuple(effect.name for effect in absorb)
        fields["effect_codes"] = np.array([pd.factorize(effect.values)[0] for effect in absorb])
    if absorb and not ways:
        ways = {absorb[0].name: fields["effect_codes"][0]}
        notes.append(
            f"Errors are clustered by {absorb[0].name!r}, the first fixed effect. For another "
            "choice, pass cluster=."
        )
        remedy = "name the units first in absorb=, or pass cluster=."

    def preference(name: str) -> tuple[bool, bool, int]:
        splits_units = bool(absorb) and varies_within(fields["effect_codes"][0], ways[name]).any()
        sets_dose = Clusters(len(dose), ways[name]).share_within(dose[None]) < 1 / 2
        return bool(splits_units), not sets_dose, -ways[name].max()

    # Folds hold whole clusters of the first way. It has whole units, or sets the dose, or is finer.
    # Learners would otherwise read a cluster's dose from its rows in the other folds.
    names = sorted(ways, key=preference)
    for finer, coarser in zip(names, names[::-1], strict=True):
        if len(names) == 2 and not varies_within(ways[finer], ways[coarser]).any():
            notes.append(f"{finer!r} is nested in {coarser!r}, which alone sets the clusters.")
            names = [coarser]
    for name, role in zip(names, ("cluster", "crossed"), strict=False):
        notes += _check_clusters(name, ways[name], remedy)
        fields |= {f"{role}_name": name, f"{role}_codes": ways[name]}
    return fields, notes


def check_effects(sample: Sample) -> list[str]:
    """Refuse a dose or an outcome that the effects absorb, and name the controls that they do."""
    effects, targets = listing(sample.effect_names), {}
    for role in ("treatment", "outcome"):
        what = f"the {role} {getattr(sample, f'{role}_name')!r}"
        targets[what] = getattr(sample, role)
        if not sample.within(targets[what]).any():
            raise DataError(
                f"the fixed effects of {effects} absorb {what}: it does not vary within them, so "
                "nothing is left to estimate an effect from. Leave out the effect at whose level "
                "it varies, and pass that as cluster=."
            )
    rows = sample.effects.subsample(np.arange(sample.n), _ROWS_TO_CHECK, np.random.default_rng(0))
    absorb = sample.effects.among(rows).absorber(None)
    within = Design(absorb(sample.controls[rows].T).T, sample.control_names, sample.control_terms)
    # Where the effects take nearly all the rows' freedom, any few controls fit the rest exactly.
    if absorb.freedom.sum() > 2 * len(within.names) + 10:
        demeaned = {
            f"{what} within the fixed effects": absorb(of[rows]) for what, of in targets.items()
        }
        checks.check_not_determined({what: of for what, of in demeaned.items() if of.any()}, within)
    varying = {
        term
        for term, left, column in zip(within.terms, within.values.T, sample.controls.T, strict=True)
        if left.any() or (len(rows) < sample.n and sample.within(column).any())
    }
    if absorbed := [term for term in dict.fromkeys(within.terms) if term not in varying]:
        return [
            f"The fixed effects absorb {listing(absorbed)}, which can enter only in interactions."
        ]
    return []


def _check_clusters(name: str, codes: Ints, remedy: str) -> list[str]:
    sizes = np.bincount(codes)
    if len(sizes) == 1:
        raise DataError(
            f"{name!r} puts all the rows used in one cluster, from which no standard error can be "
            f"computed. {remedy.capitalize()}"
        )
    if len(sizes) < MIN_CLUSTERS:
        few = f"{name!r} has only {len(sizes)} clusters"
        warn(
            f"{few}. With fewer than {MIN_CLUSTERS}, clustered standard errors tend to be too "
            f"small. Treat them with caution, or {remedy}",
            ClusterWarning,
            caution=f"{few}, so standard errors tend to be too small.",
        )
    # As when the wrong id was named.
    if (lone := int(np.sum(sizes == 1))) >= 0.9 * len(codes):
        return [
            f"{lone:,} of the {len(sizes):,} clusters of {name!r} have one row each, so "
            "clustering makes little or no difference."
        ]
    return []


def _pairs(first: Ints, second: Ints) -> Ints:
    return pd.factorize(first.astype(np.int64) * (second.max(initial=0) + 1) + second)[0]
