"""Effects by subgroup, from the fitted scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from contbal._typing import Bools, Floats
from contbal.diagnostics import projection
from contbal.diagnostics.findings import CLEARLY_POSITIVE, Finding, give_warnings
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
from contbal.formula import caller_namespace
from contbal.inference import Estimate
from contbal.results.dml import DMLResults
from contbal.results.subgroups.moderators import check_moderators, uses_only_columns
from contbal.results.subgroups.results import MISSING, GroupEffects, Projection

_MOST_TERMS = 200
_FEW_UNITS = 30
_MOST_LISTED = 5

# Where it holds, what is wrong there, and the warning to give.
_Doubt = tuple[Bools, str, type[ContbalWarning]]


class Subgroups(DMLResults):
    """Effects by subgroup, from the fitted scores."""

    def by(self, groups: str, *, data: Any = None) -> GroupEffects:
        """Estimate the effect within each group, from the fitted scores and with no refit.

        Parameters
        ----------
        groups : str
            A column or an expression, such as ``"male"`` or ``"age > 50"``. It must be a function
            of the controls. Rows where it is missing are left out and counted.
        data : DataFrame, optional
            The data that were fitted, for columns that were added since or that a loaded result
            lacks.

        Returns
        -------
        GroupEffects

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> list(fit.by("x1 > 0.5").params.index)
        ['(x1 > 0.5)[False]', '(x1 > 0.5)[True]']
        """
        sample, namespace = self._sample, caller_namespace()
        source = self._source.with_data(data)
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
            [projection.denominators(score, sample, basis) for score in self._scores], axis=1
        )
        varies = projection.groups_vary(sample, codes, count)
        clear = np.median(distances, axis=0) >= CLEARLY_POSITIVE
        units = projection.units(codes, count, sample.clusters)
        doubts = self._doubts(varies, clear, few=units < min(_FEW_UNITS, self._units))
        cautions = _cautions(found, doubts, "this group", count)
        found += [*_missing(codes >= 0), *_findings(doubts, terms)]
        table = pd.DataFrame({"rows": projection.units(codes, count, None)}, terms)
        if sample.clusters is not None:
            table["clusters"] = units
        estimate = self._projected(basis)
        table["share"] = np.mean(totals / totals.sum(axis=1, keepdims=True), axis=0)
        give_warnings(found)
        return GroupEffects(
            _fit=self,
            _moderators=read.name,
            _terms=tuple(terms),
            _stored=estimate,
            _clear=varies & clear,
            _remarks=tuple(finding.text for finding in found),
            _doubts=cautions,
            nobs=int(np.sum(codes >= 0)),
            _groups=table,
        )

    def project(self, moderators: str | Sequence[str], *, data: Any = None) -> Projection:
        """Fit the best linear approximation to the effect, from the scores and with no refit.

        Parameters
        ----------
        moderators : str or list of str
            A formula's right-hand side, such as ``"age + C(region)"``, or a list of terms. They
            must be functions of the controls. There is always an intercept. Rows where one is
            missing are left out and counted.
        data : DataFrame, optional
            As in `by`.

        Returns
        -------
        Projection

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("homoskedastic").draw(500)
        >>> fit = cb.wade("y ~ d | .", data).fit(repeats=1)
        >>> list(fit.project("x1 + x2").params.index)
        ['Intercept', 'x1', 'x2']
        """
        sample, namespace = self._sample, caller_namespace()
        source = self._source.with_data(data)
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
        distances = [projection.weakest_denominator(s, sample, basis) for s in self._scores]
        varies = np.array([projection.basis_varies(sample, basis)])
        clear = np.array([np.median(distances) >= CLEARLY_POSITIVE])
        few = np.array([self._has_rare_dummy(read.values, used)])
        doubts, place = self._doubts(varies, clear, few=few), "part of the moderators' range"
        cautions = _cautions(found, doubts, place, len(back))
        found += [*_missing(used), *_findings(doubts, [place])]
        estimate = self._projected(basis).transform(np.kron(back, np.eye(len(self._names))))
        give_warnings(found)
        return Projection(
            _fit=self,
            _moderators=moderators if isinstance(moderators, str) else " + ".join(moderators),
            _terms=("Intercept", *read.names),
            _stored=estimate,
            _clear=np.repeat(varies & clear, len(back)),
            _remarks=tuple(finding.text for finding in found),
            _doubts=cautions,
            nobs=int(used.sum()),
        )

    @property
    def _units(self) -> int:
        return self._sample.n_clusters or self.nobs

    def _projected(self, basis: projection.Basis) -> Estimate:
        try:
            splits = [projection.project(score, self._sample, basis) for score in self._scores]
        except np.linalg.LinAlgError:
            raise EstimationError(
                "the controls predict the treatment exactly for some values of the moderators, so "
                "there is nothing to estimate from. Merge those rows with another group."
            ) from None
        return projection.combine_blocks(splits, len(self._names), self._combine)

    def _has_rare_dummy(self, values: Floats, used: Bools) -> bool:
        for column in values.T:
            low, high = column[used].min(), column[used].max()
            if np.isin(column[used], [low, high]).all():
                sides = projection.units(
                    np.where(used, column == high, -1), 2, self._sample.clusters
                )
                if sides.min() < min(_FEW_UNITS, self._units):
                    return True
        return False

    def _doubts(self, varies: Bools, clear: Bools, *, few: Bools) -> list[_Doubt]:
        """Say where the data can't support an estimate, giving each place its gravest reason."""
        clustered = self._sample.clusters is not None
        units = "clusters" if clustered else "rows"
        lacking = "an arm has no rows" if self._sample.arms else "the treatment does not vary"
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
                ClusterWarning if clustered else DataWarning,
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
