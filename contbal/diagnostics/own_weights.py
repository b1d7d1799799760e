"""Evaluate a balancing weight of the user's own, beside the optimal ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from contbal import inference
from contbal._typing import Floats
from contbal.checks.scan import Scan
from contbal.checks.stability import CLEARLY_POSITIVE
from contbal.diagnostics import conditions, precision, regressions
from contbal.diagnostics.comparison import Compared
from contbal.exceptions import DenominatorWarning, EstimationError, warn
from contbal.inference import Estimate
from contbal.nuisance import descriptive
from contbal.scores import Score


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """A weight `alpha`, the tests of its conditions, and its estimates.

    Attributes
    ----------
    scale : Estimate
        Its covariance with the dose, which should be one.
    variances : mapping
        The variance and its noise part, for "yours" and for each fit that it is set beside.
    """

    compared: Compared
    alpha: Floats
    scans: Mapping[str, Scan]
    adjusted: Estimate
    plain: Estimate
    scale: Estimate
    variances: Mapping[str, tuple[float, float]]
    testable: bool

    def efficiency(self) -> dict[str, list[float]]:
        """Return each weight's row of `precision.EFFICIENCY`."""
        plain = next(iter(self.compared.fits.values()))
        return precision.efficiency(self.variances, plain.estimate.cov[0, 0], plain.sample.n)


def evaluate(compared: Compared, alpha: Floats) -> Evaluation:
    """Check a weight, given the partially linear fit and, after it, any better informed one."""
    fits = list(compared.cross_fits("evaluate_weights()", at_least=1).values())
    base, best, sample = fits[0], fits[-1], fits[0].sample
    if base.estimand.is_debiased:
        raise EstimationError(" ".join(compared.failures.values()))
    split, e = base.descriptive_split, regressions.plain_mean(base, "treatment_mean")
    imbalance = descriptive.on_controls(sample, alpha, split)
    # With α itself freed of the controls, the score is orthogonal whether or not it is balanced.
    net = alpha - imbalance
    residuals = ((*base.estimand.residuals(sample, of), of.widening) for of in base.nuisances)
    scores = [Score(a=net * u, b=net * v, widening=widening) for (v,), u, widening in residuals]
    adjusted = inference.combine([inference.solve(score, sample) for score in scores])
    strength = abs(np.median([inference.denominator_t(score, sample) for score in scores]))
    if strength < CLEARLY_POSITIVE:
        warn(
            f"Given the controls, alpha is barely related to {sample.treatment_name!r}, so its "
            "estimate is unreliable and has no p-value. A balancing weight rises with the dose.",
            DenominatorWarning,
        )
    noise = precision.noise_part(best, [net] * len(scores), scores)
    variances = {"yours": (float(adjusted.cov[0, 0]), noise)}
    for fit in fits:
        variances[fit.name] = fit.estimate.cov[0, 0], precision.noise_variance(fit, best)
    alpha.flags.writeable = False
    return Evaluation(
        compared=compared,
        alpha=alpha,
        scans={
            "balance": conditions.balance(sample, alpha, e, imbalance),
            "normalization": conditions.normalization(sample, alpha),
            "non-negativity": conditions.non_negativity(sample, alpha, e, split),
        },
        adjusted=adjusted,
        plain=conditions.mean_of(sample, alpha * sample.outcome),
        scale=conditions.scale(sample, alpha),
        variances=variances,
        testable=bool(strength >= CLEARLY_POSITIVE),
    )
