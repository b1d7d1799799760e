"""From the pseudo-outcome to a curve and its slope, with their covariances and what is missing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from contbal import inference
from contbal._typing import Bools, Floats
from contbal.checks.evidence import Finding
from contbal.checks.predictions import left_by_search
from contbal.curves.doses import Scale, Support, written
from contbal.curves.predicted import Predicted, Stages
from contbal.curves.pseudo_outcome import PseudoOutcome, pseudo_outcome
from contbal.curves.smoothing import Local, choose_bandwidth, local_polynomial
from contbal.exceptions import ConfoundingWarning, EstimationError, OverlapWarning
from contbal.fitting import Settings
from contbal.formula.sample import Sample
from contbal.inference import Estimate
from contbal.weighted import effective_size

_FEWEST_EFFECTIVE_ROWS, _FEWEST_EFFECTIVE_CLUSTERS = 15, 5
# The shares of the population beyond which extrapolation draws a caution, and a blank.
_SOME_EXTRAPOLATED, _MOST_EXTRAPOLATED = 0.1, 0.25

EMPTY = "No estimate, since few rows or none are near this dose. by_dose() can span a gap."
THIN = "No estimate, since too few effective rows are in reach. A larger bandwidth may give one."
NO_OVERLAP = (
    f"No estimate, since overlap fails: over {_MOST_EXTRAPOLATED:.0%} of the population almost "
    "never has such a dose. by_dose() needs no such overlap."
)
FEW_CLUSTERS = "Few clusters have such a dose, so the interval may be too short."
AT_MASS = "No slope, since the curve may jump at a mass point. Use t_test() or by_dose()."
_CONFOUNDED = (
    "The learners have left confounding by the controls that biases the curve by about "
    '{:.1f} standard errors, so the band is unreliable. Use learner="auto".'
)
WEAK_OVERLAP = (
    f"Over {_SOME_EXTRAPOLATED:.0%} of the population almost never has such a dose, so the "
    "estimate leans on the outcome model."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothed:
    """The curve or its slope at each dose. The estimate is NaN where a dose is left blank.

    Attributes
    ----------
    bandwidth : ndarray
        In units of the dose. It is zero at a mass point.
    effective_rows : ndarray
        Kish's effective sample size, of the rows' weights in the estimate.
    extrapolated : ndarray
        The share of the population for which the estimate rests on the outcome model alone.
    cautions : tuple of str
        For each dose, why it is blank or doubtful; or "".
    """

    estimate: Estimate
    bandwidth: Floats
    effective_rows: Floats
    extrapolated: Floats
    cautions: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve:
    """E[Y(d)] and its slope at some doses. `shows_slope` says which of them a result presents."""

    sample: Sample
    doses: Floats
    jumps: Floats
    level: Smoothed
    slope: Smoothed
    settings: Settings
    notes: tuple[str, ...]
    shows_slope: bool = False

    @property
    def shown(self) -> Smoothed:
        """The level or the slope."""
        return self.slope if self.shows_slope else self.level


def fit_curve(
    sample: Sample,
    support: Support,
    doses: Floats,
    bandwidth: float | None,
    stages: Stages,
    settings: Settings,
) -> tuple[Curve, list[Finding]]:
    """Return the curve and what looks wrong."""
    predicted = stages.final if stages.staged else stages.first
    smoother = _Smoother(sample, support, predicted, pseudo_outcome(sample, support, predicted))
    scale = Scale()
    if bandwidth is None:
        scale, rows = support.scale, ~np.isin(sample.treatment, support.jumps)
        pseudo, weights = smoother.pseudo, sample.row_weights[rows]
        data = scale(sample.treatment[rows]), pseudo.values[rows], weights, pseudo.weights[rows]
        bandwidth = choose_bandwidth(*data, sample.clusters.among(rows))
    level, slope = (smoother.at(doses, scale, bandwidth, slope=of) for of in (False, True))
    given = np.isfinite(level.estimate.params)
    if not given.any():
        raise EstimationError(
            f"none of the doses can be estimated. {' '.join(dict.fromkeys(level.cautions))}"
        )
    found, remainder = [], stages.remainder
    if (coarse := stages.coarse) is not predicted:
        other = _Smoother(sample, support, coarse, pseudo_outcome(sample, support, coarse))
        of_level = other.at(doses, scale, bandwidth, slope=False).estimate.params
        size = _typical_move(level.estimate, of_level, np.isin(doses, support.jumps))
        if stages.staged:
            of_slope = other.at(doses, scale, bandwidth, slope=True).estimate.params
            level, slope = _widened(level, of_level), _widened(slope, of_slope)
            remainder = remainder._replace(move=size)
        elif size > 1:
            found.append(Finding(_CONFOUNDED.format(size), ConfoundingWarning))
    if stages.staged:
        found += left_by_search(remainder)
    notes = tuple(finding.text for finding in found)
    for caution in filter(None, dict.fromkeys(level.cautions)):
        where = [
            text for text, of in zip(written(doses), level.cautions, strict=True) if of == caution
        ]
        listed = ", ".join(where[:5]) + (f" and {len(where) - 5} more" if len(where) > 5 else "")
        found.append(Finding(f"At {sample.treatment_name} = {listed}: {caution}", OverlapWarning))
    curve = Curve(
        sample=sample,
        doses=doses,
        jumps=support.jumps,
        level=level,
        slope=slope,
        settings=settings,
        notes=notes,
    )
    return curve, found


@dataclass(frozen=True, eq=False)
class _Smoother:
    sample: Sample
    support: Support
    predicted: Predicted
    pseudo: PseudoOutcome

    def at(self, doses: Floats, scale: Scale, bandwidth: float, *, slope: bool) -> Smoothed:
        """Estimate the level or the slope at each dose that the data support."""
        sample, pseudo, knots = self.sample, self.pseudo, len(self.predicted.knots)
        at_jump, unit = np.isin(doses, self.support.jumps), scale.unit(doses)
        params, effective, extrapolated = np.full((3, len(doses)), np.nan)
        influence, shares = np.zeros((2, sample.n, len(doses)), order="F")
        on_knots, cautions = np.zeros((knots, len(doses))), []
        below, upper = self.predicted.interpolation(sample.treatment)
        for j, local in enumerate(self._windows(doses, at_jump, scale, bandwidth, slope)):
            if isinstance(local, str):
                effective[j] = 0
                cautions.append(local)
                continue
            rows, weights = local.rows, local.weights / (unit[j] if slope else 1)
            pulls = np.abs(weights * pseudo.weights[rows])
            effective[j] = effective_size(pulls)
            units = effective_size(sample.clusters.among(rows).sums(pulls))
            extrapolated[j] = np.average(
                pseudo.extrapolated[pseudo.cells[rows]], weights=np.abs(weights)
            )
            cautions.append(_caution(effective[j], units, extrapolated[j]))
            if cautions[-1] in (NO_OVERLAP, THIN):
                continue
            params[j] = weights @ pseudo.values[rows]
            influence[rows, j] = weights * local.residuals(pseudo.values[rows])
            shares[rows, j] = np.einsum("ij,ji->i", local.basis, local.solver) / len(local.solver)
            on_knots[:, j] = np.bincount(below[rows], weights * (1 - upper[rows]), knots)
            on_knots[:, j] += np.bincount(below[rows] + 1, weights * upper[rows], knots)
        # The mean of μ over the rows has a sampling error too.
        population = sample.row_weights / sample.row_weights.sum()
        responses = self.predicted.response @ on_knots
        influence += population[:, None] * (responses - population @ responses)
        estimate = inference.from_influence(params, influence, sample, shares)
        blank = np.where(np.isnan(params), np.nan, 1.0)
        return Smoothed(
            estimate=replace(estimate, cov=estimate.cov * np.outer(blank, blank)),
            bandwidth=bandwidth * unit * ~at_jump,
            effective_rows=effective,
            extrapolated=extrapolated,
            cautions=tuple(cautions),
        )

    def _windows(
        self, doses: Floats, at_jump: Bools, scale: Scale, bandwidth: float, slope: bool
    ) -> Iterator[Local | str]:
        """Yield each dose's fit, or why it has none. A mass point's is the mean of its own rows."""
        sample, empty = self.sample, self.support.is_empty_at(doses)
        seen = scale(sample.treatment)
        weights = sample.row_weights * ~np.isin(sample.treatment, self.support.jumps)
        for j, at in enumerate(scale(doses)):
            if at_jump[j]:
                rows = np.flatnonzero(sample.treatment == doses[j])
                mean = sample.row_weights[rows] / sample.row_weights[rows].sum()
                yield AT_MASS if slope else Local(rows, mean, np.ones((len(rows), 1)), mean[None])
            elif empty[j]:
                yield EMPTY
            else:
                yield local_polynomial(seen, weights, at, bandwidth, slope=slope) or THIN


def _caution(rows: float, units: float, extrapolated: float) -> str:
    """Return the gravest doubt about a dose, given its effective rows and clusters."""
    if extrapolated > _MOST_EXTRAPOLATED:
        return NO_OVERLAP
    if rows < _FEWEST_EFFECTIVE_ROWS or units < _FEWEST_EFFECTIVE_CLUSTERS:
        return THIN
    if units < _FEWEST_EFFECTIVE_ROWS:
        return FEW_CLUSTERS
    return WEAK_OVERLAP if extrapolated > _SOME_EXTRAPOLATED else ""


def _typical_move(estimate: Estimate, other: Floats, at_jump: Bools) -> float:
    """Return the root mean square distance to another curve in SEs, or a larger one at a jump."""
    moves = (other - estimate.params) / np.where(estimate.se > 0, estimate.se, np.nan)
    given = np.isfinite(moves)
    typical = np.linalg.norm(moves[given]) / np.sqrt(given.sum() or 1)
    return float(np.max(np.abs(moves[given & at_jump]), initial=typical))


def _widened(fine: Smoothed, coarse: Floats) -> Smoothed:
    """Allow for as large an error again as a finer basis has removed, and of the same shape."""
    move = np.nan_to_num(fine.estimate.params - coarse)
    cov = fine.estimate.cov + np.outer(move, move)
    return replace(fine, estimate=replace(fine.estimate, cov=cov))
