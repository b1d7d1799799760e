"""Effects by subgroup, from the fitted scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from contbal._typing import Bools, Floats, Ints
from contbal.checks.evidence import Finding, give_warnings
from contbal.checks.stability import CLEARLY_POSITIVE
from contbal.diagnostics import projection
from contbal.diagnostics.moderators import check_moderators, uses_only_columns
from contbal.estimands import Dose
from contbal.exceptions import (
    ClusterWarning,
    ContbalWarning,
    DataError,
    DataWarning,
    DenominatorWarning,
    EstimationError,
    FormulaError,
    OverlapWarning,
    first_sentence,
)
from contbal.fitting import CrossFit
from contbal.formula import Namespace, Sample, Source
from contbal.formula.memory import check_copies
from contbal.inference import Estimate

_MOST_TERMS = 200
_FEW_UNITS = 30
_MOST_LISTED = 5
_COPIES_WITHIN = 6

# Where it holds, what is wrong there, and the warning to give.
_Doubt = tuple[Bools, str, type[ContbalWarning]]


MISSING = "Rows left out for a missing moderator: {:,} of {:,}."


@dataclass(frozen=True, eq=False)
class Sizes:
    """Each group's rows, its clusters if there are any, and its share of the denominator."""

    rows: Ints
    clusters: Ints | None
    share: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Heterogeneity:
    """How an effect varies with moderators. With arms, each term has every contrast.

    Attributes
    ----------
    testable : ndarray of bool
        For each term, whether the data support a p-value.
    cautions : mapping
        Each caution about the moderators, and the terms that it concerns.
    sizes : Sizes, optional
        Given for groups, and not for a projection.
    """

    fit: CrossFit
    moderators: str
    terms: tuple[str, ...]
    estimate: Estimate
    testable: Bools
    notes: tuple[str, ...]
    cautions: Mapping[str, Bools]
    nobs: int
    sizes: Sizes | None = None

    def footnotes(self, term: int) -> list[str]:
        """Return the short sentences that go with one term into every table."""
        return [
            *self.fit.footnotes,
            *(text for text, where in self.cautions.items() if where[term]),
        ]

    @property
    def plain_notes(self) -> list[str]:
        """The notes that a summary prints in full."""
        n = self.fit.sample.n
        missing = [MISSING.format(n - self.nobs, n)] if self.nobs < n else []
        return [*missing, *self.fit.plain_notes]


def by(fit: CrossFit, source: Source, groups: str, namespace: Namespace) -> Heterogeneity:
    """Estimate the effect within each group, and warn of what looks wrong."""
    sample = fit.sample
    read = source.groups(groups, namespace)
    codes, count = read.codes, len(read.labels)
    found = check_moderators(
        sample,
        source,
        {read.name: codes.astype(float)},
        read.variables,
        uses_only_columns=uses_only_columns(groups, source, namespace),
    )
    if count < 2:
        raise DataError(
            f"{read.name!r} has {'one' if count else 'no'} value on the rows used, so there "
            "are no groups to compare. Choose a moderator that varies."
        )
    if count > min(_MOST_TERMS, np.sum(codes >= 0) / 2):
        raise DataError(
            f"{read.name!r} makes {count:,} groups, which is too many. Cut it into a few, as "
            "in by('age > 50'), or fit a line with project()."
        )
    stem = read.name if read.name in source.frame.columns else f"({read.name})"
    terms = [f"{stem}[{label}]" for label in read.labels]
    basis = projection.dummies(codes, count)
    totals, distances = np.stack(
        [projection.denominators(score, sample, basis) for score in fit.scores], axis=1
    )
    varies = projection.groups_vary(sample, codes, count)
    clear = np.median(distances, axis=0) >= CLEARLY_POSITIVE
    units = projection.distinct(sample.clusters.of_rows, codes, count)
    doubts = _doubts(sample, varies, clear, few=units < min(_FEW_UNITS, sample.clusters.count))
    cautions = _cautions(found, doubts, "this group", count)
    found += [*_missing(codes >= 0), *_findings(doubts, terms)]
    estimate = _projected(fit, basis)
    shares = np.mean(totals / totals.sum(axis=1, keepdims=True), axis=0)
    sizes = Sizes(
        np.bincount(codes[codes >= 0], minlength=count), units if sample.clusters else None, shares
    )
    give_warnings(found)
    return Heterogeneity(
        fit=fit,
        moderators=read.name,
        terms=tuple(terms),
        estimate=estimate,
        testable=varies & clear,
        notes=tuple(finding.text for finding in found),
        cautions=cautions,
        nobs=int(np.sum(codes >= 0)),
        sizes=sizes,
    )


def project(
    fit: CrossFit, source: Source, moderators: str | Sequence[str], namespace: Namespace
) -> Heterogeneity:
    """Project the effect on moderators, and warn of what looks wrong."""
    sample = fit.sample
    if np.iterable(moderators) and not isinstance(moderators, str):
        moderators = list(moderators)
    read = source.columns(moderators, namespace)
    used = np.isnan(read.values).sum(axis=1) == 0
    _check_design(read.values[used], read.names)
    found = check_moderators(
        sample,
        source,
        dict(zip(read.names, read.values.T, strict=True)),
        read.variables,
        uses_only_columns=uses_only_columns(moderators, source, namespace),
    )
    basis, back = projection.orthonormal(read.values, used, sample.row_weights)
    distances = [projection.weakest_denominator(s, sample, basis) for s in fit.scores]
    varies = np.array([projection.basis_varies(sample, basis)])
    clear = np.array([np.median(distances) >= CLEARLY_POSITIVE])
    few = np.array([_has_rare_dummy(sample, read.values, used)])
    doubts, place = _doubts(sample, varies, clear, few=few), "part of the moderators' range"
    cautions = _cautions(found, doubts, place, len(back))
    found += [*_missing(used), *_findings(doubts, [place])]
    estimate = _projected(fit, basis).transform(np.kron(back, np.eye(len(fit.estimate.params))))
    give_warnings(found)
    return Heterogeneity(
        fit=fit,
        moderators=moderators if isinstance(moderators, str) else " + ".join(moderators),
        terms=("Intercept", *read.names),
        estimate=estimate,
        testable=np.repeat(varies & clear, len(back)),
        notes=tuple(finding.text for finding in found),
        cautions=cautions,
        nobs=int(used.sum()),
    )


def _projected(fit: CrossFit, basis: projection.Basis) -> Estimate:
    sample, estimand = fit.sample, fit.estimand
    try:
        if sample.effects and isinstance(estimand, Dose):
            check_copies(sample.n, basis.shape[1], _COPIES_WITHIN, "moderators with fixed effects")
            splits = []
            for split in fit.nuisances:
                (v,), u = estimand.residuals(sample, split)
                plain = projection.project_within(v, u, estimand.precision(split), sample, basis)
                splits.append(plain.widened(split.widening))
        else:
            splits = [projection.project(score, sample, basis) for score in fit.scores]
    except np.linalg.LinAlgError:
        cause = "the controls predict the treatment exactly"
        if fit.isolated is not None:
            cause += ", or every row is isolated and has no weight,"
        raise EstimationError(
            f"{cause} for some values of the moderators, so there is nothing to estimate from. "
            "Merge those rows with another group."
        ) from None
    return projection.combine_blocks(
        splits, len(fit.estimate.params), partial(fit.estimand.combine, fit.sample)
    )


def _has_rare_dummy(sample: Sample, values: Floats, used: Bools) -> bool:
    for column in values.T:
        low, high = column[used].min(), column[used].max()
        if np.isin(column[used], [low, high]).all():
            sides = projection.distinct(
                sample.clusters.of_rows, np.where(used, column == high, -1), 2
            )
            if sides.min() < min(_FEW_UNITS, sample.clusters.count):
                return True
    return False


def _doubts(sample: Sample, varies: Bools, clear: Bools, *, few: Bools) -> list[_Doubt]:
    """Say where the data can't support an estimate, giving each place its gravest reason."""
    units = sample.clusters.noun
    lacking = "an arm has no rows" if sample.arms else "the treatment does not vary"
    doubts: list[_Doubt] = [
        (
            ~varies,
            f"{lacking}, so the estimate means nothing and no p-value is given",
            OverlapWarning,
        ),
        (
            varies & ~clear,
            f"the denominator is not clearly positive or rests on a few {units}, so the "
            "estimate and its interval are unreliable and no p-value is given",
            DenominatorWarning,
        ),
        (
            varies & clear & few,
            f"there are fewer than {_FEW_UNITS} {units}, so the interval may be too short",
            ClusterWarning if sample.clusters else DataWarning,
        ),
    ]
    return [doubt for doubt in doubts if doubt[0].any()]


def _findings(doubts: list[_Doubt], places: Sequence[str]) -> list[Finding]:
    return [
        Finding(f"In {_listed(places, where)}, {what}. Use coarser moderators.", category)
        for where, what, category in doubts
    ]


def _cautions(
    of_moderators: list[Finding], doubts: list[_Doubt], place: str, n_terms: int
) -> dict[str, Bools]:
    """Return a table's footnotes, each with the terms that it concerns."""
    cautions = {first_sentence(found.text): np.ones(n_terms, bool) for found in of_moderators}
    for where, what, _ in doubts:
        cautions[f"In {place}, {what}."] = np.broadcast_to(where, n_terms)
    return cautions


def _listed(places: Sequence[str], where: Bools) -> str:
    chosen = [place for place, keep in zip(places, where, strict=True) if keep]
    more = len(chosen) - _MOST_LISTED
    return ", ".join(chosen[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def _missing(used: Bools) -> list[Finding]:
    if used.all():
        return []
    return [Finding(MISSING.format(np.sum(~used), len(used)))]


def _check_design(values: Floats, names: Sequence[str]) -> None:
    if not names:
        raise FormulaError("there is no moderator that varies. Name one, as in project('age').")
    if len(names) > min(_MOST_TERMS, len(values) / 2):
        raise DataError(
            f"the moderators make {len(names):,} columns, too many for their {len(values):,} "
            "complete rows. Use fewer terms or levels, or moderators with fewer missing values."
        )
    if (j := projection.first_redundant(values)) is not None:
        raise FormulaError(
            f"{names[j]!r} is constant, or a linear function of the moderators before it, so its "
            "coefficient is not defined. Leave it out."
        )
