"""The first stage: the density of the dose given the controls.

Every model's score has the form S(d, x) = a(d)·c(x): a few fixed functions of the dose, times
loadings that are fitted to the controls. The dose-response curve then needs only two moments of
c(X), so a bootstrap draw is a handful of numbers from which any dose can be read later.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre, polynomial

from contbal._typing import Floats
from contbal.gps_model.regression import standardize

DENSITIES = ("auto", "lognormal", "normal", "series")
# The share of the dose's variance below which the controls are taken to determine it.
NO_VARIANCE = 1e-12
_HIGHEST_DEGREE = 10


@dataclass(frozen=True, kw_only=True)
class Density:
    """A model of s = (dose or its logarithm − centre) / scale, given the controls.

    "normal" and "lognormal" have a mean that is linear in the controls and a constant variance,
    and their score is the log density of the dose. "series" expands the density of s in Legendre
    polynomials whose coefficients are linear in the controls. It can dip below zero, so its score
    is the density itself.
    """

    name: str
    logged: bool
    centre: float
    scale: float
    degree: int = 2

    def functions(self, dose: Floats) -> tuple[Floats, Floats]:
        """Return a(d) and its derivative in the dose, each of shape (degree + 1, len(dose))."""
        s, unit = self._position(dose), np.eye(self.degree + 1)
        if self.name == "series":
            unit *= np.sqrt(2 * np.arange(self.degree + 1) + 1)
            values, slopes = legendre.legval(s, unit), legendre.legval(s, legendre.legder(unit))
        else:
            values = polynomial.polyval(s, unit)
            slopes = polynomial.polyval(s, polynomial.polyder(unit))
        return values, slopes / (self.scale * dose if self.logged else self.scale)

    def targets(self, functions: Floats) -> Floats:
        """Return the rows of a(D) that are regressed on the controls."""
        return functions[1:] if self.name == "series" else functions[1:2]

    def loadings(self, targets: Floats, fitted: Floats, weights: Floats) -> Floats:
        """Return c(x) as (b, degree + 1, n), from b regressions whose weights each sum to one."""
        c = np.empty((len(fitted), self.degree + 1, fitted.shape[-1]))
        if self.name == "series":
            c[:, 0], c[:, 1:] = 1, fitted
            return c
        mean = fitted[:, 0]
        variance = np.einsum("bn,bn->b", weights, (targets[0] - mean) ** 2)[:, None]
        precision = 1 / np.where(variance > NO_VARIANCE, variance, np.nan)
        # −(s − mean)² / 2σ² by powers of s, less log(dose) if it is logged. Constants don't matter.
        c[:, 1] = mean * precision
        c[:, 0] = c[:, 1] * mean / -2
        c[:, 1] -= self.scale * self.logged
        c[:, 2] = precision / -2
        return c

    def _position(self, dose: Floats) -> Floats:
        return ((np.log(dose) if self.logged else dose) - self.centre) / self.scale


@dataclass(frozen=True)
class Candidate:
    """A normal or log-normal model, with how well it fits."""

    density: Density
    unexplained: float
    # Per row, of the dose in levels, and without the constant that both models share.
    log_likelihood: float


def candidates(dose: Floats, basis: Floats, weights: Floats) -> dict[str, Candidate]:
    """Fit the normal model and, if the dose is positive, the log-normal. Weights sum to one."""
    found = {}
    for name in ("normal", "lognormal") if dose.min() > 0 else ("normal",):
        logged = name == "lognormal"
        s, centre, scale = standardize(np.log(dose) if logged else dose, weights)
        unexplained = float(weights @ (s - (basis @ (weights * s)) @ basis) ** 2)
        with np.errstate(divide="ignore"):
            log_likelihood = -np.log(scale) - np.log(unexplained) / 2 - centre * logged
        density = Density(name=name, logged=logged, centre=float(centre), scale=float(scale))
        found[name] = Candidate(density, unexplained, float(log_likelihood))
    return found


def series(dose: Floats, basis: Floats, weights: Floats, *, logged: bool) -> Density:
    """Return the series whose degree has the least leave-one-out integrated squared error."""
    ends = np.array([dose.min(), dose.max()])
    low, high = map(float, np.log(ends) if logged else ends)
    # Higher powers than the dose has values would repeat the lower ones.
    degree = min(_HIGHEST_DEGREE, len(np.unique(dose)) - 1)
    longest = Density(
        name="series", logged=logged, centre=(low + high) / 2, scale=(high - low) / 2, degree=degree
    )
    targets = longest.targets(longest.functions(dose)[0])
    residuals = targets - ((targets * weights) @ basis.T) @ basis
    leverage = weights * np.einsum("pn,pn->n", basis, basis)
    # A row with a dummy of its own can't be predicted from the others.
    usable = leverage < 1 - 1e-8
    held_out = targets[:, usable] - residuals[:, usable] / (1 - leverage[usable])
    loss = np.cumsum((held_out * (held_out - 2 * targets[:, usable])) @ weights[usable])
    return replace(longest, degree=2 + int(np.argmin(loss[1:])))
