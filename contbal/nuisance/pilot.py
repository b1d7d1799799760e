"""A first estimate of the effect, from a fold's training rows."""

import numpy as np

from contbal._typing import Floats


def pilot_effect(
    controls: Floats,
    outcome: Floats,
    treatment: Floats,
    dose_residual: Floats,
    weights: Floats | None,
) -> float:
    """Return Σv·Ỹ / Σv·D̃, where v is the dose's residual and tildes mark linear residuals.

    It is linear in the outcome, and adding c·D to the outcome adds exactly c to it.
    """
    n = len(outcome)
    root = np.ones(n) if weights is None else np.sqrt(weights)
    x = np.vstack([root, controls * root])
    variables = np.array([outcome - outcome.mean(), treatment - treatment.mean()]) * root
    # The penalty is slight unless the controls are about as many as the rows.
    penalty = 1e-6 + len(x) ** 2 / n
    if len(x) <= n:
        gram = x @ x.T + penalty * np.eye(len(x))
        residuals = variables - np.linalg.solve(gram, x @ variables.T).T @ x
    else:
        residuals = penalty * np.linalg.solve(x.T @ x + penalty * np.eye(n), variables.T).T
    v = dose_residual * root
    # If v barely tracks the dose, the ratio would explode, and the linear estimate is safer.
    if v @ residuals[1] < 0.1 * np.linalg.norm(v) * np.linalg.norm(residuals[1]):
        v = residuals[1]
    numerator, denominator = residuals @ v
    return float(numerator / denominator) if denominator > 0 else 0.0
