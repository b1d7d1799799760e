"""The second stage: the outcome as a quadratic in the dose t and the score S."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from contbal._typing import Bools, Floats

N_TERMS = 6
# Below this ratio of eigenvalues, the normal equations would lose too many digits.
_WELL_CONDITIONED = 1e-7
_COLLINEAR = 1e-11


@dataclass(frozen=True, eq=False, kw_only=True)
class Fits:
    """Both stages under b sets of weights, in standardised units of dose and outcome.

    Attributes
    ----------
    derivative : ndarray of shape (b,)
        The average total derivative, or NaN where the rows don't determine it.
    coefficients : ndarray of shape (b, 6)
        Of 1, t, t², S, S² and t·S, where S is the score less `score_centre`.
    loading_mean, loading_square : ndarray of shape (b, k) and (b, k, k)
        The mean of c(X) and of c(X)·c(X)'.
    """

    derivative: Floats
    coefficients: Floats
    score_centre: Floats
    loading_mean: Floats
    loading_square: Floats

    @classmethod
    def join(cls, parts: Sequence["Fits"]) -> "Fits":
        """Return the fits of all parts, in order."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in names})

    def where(self, keep: Bools) -> "Fits":
        """Return the chosen fits."""
        return Fits(**{field.name: getattr(self, field.name)[keep] for field in fields(self)})

    def curves(self, t: Floats, a: Floats, a_slope: Floats) -> tuple[Floats, Floats]:
        """Return the mean over rows of the fitted outcome at each dose, and its slope: (b, m)."""
        b0, b1, b2, b3, b4, b5 = self.coefficients.T[:, :, None]
        centre = self.score_centre[:, None]
        score, slope = self.loading_mean @ a - centre, self.loading_mean @ a_slope
        moment = self.loading_square @ a
        square = np.einsum("bkm,km->bm", moment, a) - 2 * centre * score - centre**2
        square_slope = 2 * (np.einsum("bkm,km->bm", moment, a_slope) - centre * slope)
        return (
            b0 + b1 * t + b2 * t**2 + b3 * score + b4 * square + b5 * t * score,
            b1 + 2 * b2 * t + b3 * slope + b4 * square_slope + b5 * (score + t * slope),
        )


def fit_outcome(
    y: Floats, t: Floats, a: Floats, a_slope: Floats, loadings: Floats, weights: Floats
) -> Fits:
    """Fit the outcome under b sets of weights (b, n) that each sum to one."""
    # A failed first stage is carried along as zeros, since LAPACK refuses NaN.
    failed = np.isnan(loadings[:, :, 0]).any(axis=1)
    loadings[failed] = 0
    score, slope = (np.einsum("bkn,kn->bn", loadings, of) for of in (a, a_slope))
    centre = _sums(weights, score)
    score -= centre[:, None]

    terms = np.empty((len(weights), N_TERMS + 1, len(y)))
    root = np.sqrt(weights, out=terms[:, 0])
    for row, (earlier, factor) in enumerate(
        [(0, t), (1, t), (0, score), (3, score), (3, t), (0, y)], start=1
    ):
        np.multiply(terms[:, earlier], factor, out=terms[:, row])
    gram = terms @ terms.transpose(0, 2, 1)
    norms = np.sqrt(np.einsum("bii->bi", gram))
    norms[norms == 0] = 1
    gram /= norms[:, :, None] * norms[:, None]

    left, right = gram[:, :-1, :-1], gram[:, :-1, -1:]
    eigenvalues = np.linalg.eigvalsh(left)
    easy = eigenvalues[:, 0] > _WELL_CONDITIONED * eigenvalues[:, -1]
    coefficients = np.full((len(weights), N_TERMS), np.nan)
    coefficients[easy] = np.linalg.solve(left[easy], right[easy])[:, :, 0]
    for b in np.flatnonzero(~easy & ~failed):
        slopes = _term_slopes(t, score[b], slope[b]) * root[b] / norms[b, :-1, None]
        coefficients[b] = _solve_collinear(terms[b] / norms[b, :, None], slopes)
    coefficients *= norms[:, -1:] / norms[:, :-1]

    _, b1, b2, b3, b4, b5 = coefficients.T
    weighted = weights * slope
    derivative = b1 + 2 * b2 * (weights @ t) + b3 * weighted.sum(axis=1)
    derivative += 2 * b4 * _sums(weighted, score) + b5 * (weighted @ t)
    loadings = loadings * root[:, None]
    return Fits(
        derivative=derivative,
        coefficients=coefficients,
        score_centre=centre,
        loading_mean=np.einsum("bkn,bn->bk", loadings, root),
        loading_square=loadings @ loadings.transpose(0, 2, 1),
    )


def _sums(left: Floats, right: Floats) -> Floats:
    return np.einsum("bn,bn->b", left, right)


def _term_slopes(t: Floats, score: Floats, slope: Floats) -> Floats:
    return np.array([0 * t, np.ones_like(t), 2 * t, slope, 2 * score * slope, score + t * slope])


def _solve_collinear(terms: Floats, slopes: Floats) -> Floats:
    """Solve by QR, or return NaN if equally good fits have different slopes.

    Without controls a normal score is itself a quadratic in the dose. That collinearity is
    harmless, unlike the one that comes from a dose with too few values.
    """
    r = np.asarray(np.linalg.qr(terms.T, mode="r"))
    u, singular, vt = np.linalg.svd(r[:N_TERMS, :N_TERMS])
    kept = singular > _COLLINEAR * singular[0]
    if np.linalg.norm(vt[~kept] @ slopes) > 1e-6 * np.linalg.norm(slopes):
        return np.full(N_TERMS, np.nan)
    return (r[:N_TERMS, -1] @ u[:, kept] / singular[kept]) @ vt[kept]
