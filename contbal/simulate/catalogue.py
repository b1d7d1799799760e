"""The built-in designs: three from Yu (2026), four harder ones, and six of confounding."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy import special

from contbal._typing import Floats
from contbal.exceptions import OptionError, check_choice
from contbal.simulate.confounders import CONFOUNDERS, Confounder
from contbal.simulate.truth import KnownDesign, Law, Rule

DESIGNS = (
    "homoskedastic",
    "covariate",
    "general",
    "thresholds",
    "many",
    "spike",
    "hines",
    *CONFOUNDERS,
)


def design(name: str | int, *, effect: float | None = None) -> KnownDesign:
    """Return a built-in design.

    Parameters
    ----------
    name : str or int
        The paper's designs are "homoskedastic", "covariate" and "general", or 1, 2 and 3. The
        harder ones are "thresholds", "many", "spike" and "hines". Confounding is the whole
        difficulty of "oblique", "index", "product", "kang-schafer", "places" and "extremes".
    effect : float, optional
        The constant effect in "thresholds", "many" or "spike", by default 1; or in a design of
        confounding, by default 0.5.

    Returns
    -------
    KnownDesign

    Examples
    --------
    >>> import contbal as cb
    >>> list(cb.simulate.design(3).draw(5))
    ['y', 'd', 'x1', 'x2', 'x3', 'x4']
    >>> round(cb.simulate.design("thresholds", effect=-1).target("within"), 6)
    -1.0
    """
    if name in (1, 2, 3):
        name = DESIGNS[int(name) - 1]
    return _build(check_choice(name, DESIGNS, "design"), effect)


@cache
def _build(name: str, effect: float | None) -> KnownDesign:
    constant = {"thresholds": _thresholds, "many": _many, "spike": _spike}
    label = name if effect is None else f"{name}, effect {effect:g}"
    if name in constant:
        return KnownDesign(label, constant[name](1.0 if effect is None else effect))
    if name in CONFOUNDERS:
        return KnownDesign(label, _confounded(CONFOUNDERS[name], 0.5 if effect is None else effect))
    if effect is not None:
        raise OptionError(f"the effect in {name!r} varies by unit, so leave `effect` out.")
    slopes = {"homoskedastic": (0, 0), "covariate": (10, 0), "general": (10, 20)}
    return KnownDesign(name, _hines() if name == "hines" else _paper(*slopes[name]))


def _paper(by_control: float, by_dose: float) -> Law:
    def dose_rule(x: Floats) -> Rule:
        nodes, mass = _uniform_rule(0, 1, 32)
        # A smooth stretch of the nodes toward 0 and 1 absorbs the density's fractional powers.
        d, mass = nodes**2 * (3 - 2 * nodes), mass * nodes * (1 - nodes)
        mass = mass * np.exp((1 + x[0]) * np.log(d) + (1 + x[1]) * np.log1p(-d))
        return np.broadcast_to(d, mass.shape), mass / mass.sum(axis=1, keepdims=True)

    def noise_rule() -> Rule:
        z, mass = _uniform_rule(-3, 3, 16)
        mass = mass * np.exp(-(z**2) / 2)
        return z, mass / mass.sum()

    return Law(
        draw_controls=lambda n, rng: rng.uniform(size=(4, n)),
        draw_dose=lambda x, rng: rng.beta(2 + x[0], 2 + x[1]),
        draw_noise=lambda n, rng: special.ndtri(rng.uniform(special.ndtr(-3), special.ndtr(3), n)),
        control_rule=partial(_uniform_controls, 4, 0, 1),
        dose_rule=dose_rule,
        noise_rule=noise_rule,
        mean=lambda d, x: d - 0.5 * d**2 + x[0] * d + x[1] + x[2] ** 2,
        sd=lambda d, x: 0.5 * np.sqrt(1 + by_control * x[0] ** 2 + by_dose * d**2),
    )


def _thresholds(effect: float) -> Law:
    def s(x: Floats) -> Floats:
        return 1.0 * ((x[0] > 0) & (x[1] > -0.4))

    def t(x: Floats) -> Floats:
        return 1.0 * ((x[2] > 0.3) & (x[3] < 0.5))

    return _normal_law(
        lambda n, rng: rng.uniform(-1, 1, (6, n)),
        partial(_uniform_controls, 6, -1, 1),
        dose_mean=lambda x: s(x) + t(x),
        mean=lambda d, x: effect * d + 1.5 * s(x) + t(x),
    )


def _many(effect: float) -> Law:
    lags = np.arange(50)
    root = np.linalg.cholesky(0.5 ** np.abs(lags[:, None] - lags))

    def m(x: Floats) -> Floats:
        return np.tensordot(1 / (lags + 1) ** 2, x, axes=1)

    return _normal_law(
        lambda n, rng: root @ rng.normal(size=(50, n)),
        lambda: (np.zeros((50, 1)), np.ones(1)),
        dose_mean=lambda x: m(x) + 0.5 * np.tanh(2 * x[1]),
        mean=lambda d, x: effect * d + m(x) + 0.5 * np.abs(x[1]),
    )


def _confounded(confounder: Confounder, effect: float) -> Law:
    return _normal_law(
        confounder.draw_controls,
        # The controls only shift the means, so any one point will do.
        lambda: (confounder.draw_controls(1, np.random.default_rng(0)), np.ones(1)),
        dose_mean=lambda x: confounder.means(x)[0],
        mean=lambda d, x: effect * d + confounder.means(x)[1],
    )


def _spike(effect: float) -> Law:
    def chance(x: Floats) -> Floats:
        return 0.5 + 0.35 * np.sin(np.pi * x[0])

    def draw_dose(x: Floats, rng: np.random.Generator) -> Floats:
        positive = 1 + np.exp(0.5 * x[1] + 0.5 * rng.normal(size=x[0].shape))
        return positive * (rng.uniform(size=x[0].shape) < chance(x))

    def dose_rule(x: Floats) -> Rule:
        z, mass = _normal_rule(16)
        doses = np.hstack([0 * x[0], 1 + np.exp(0.5 * x[1] + 0.5 * z)])
        return doses, np.hstack([1 - chance(x), chance(x) * mass])

    def noise_rule() -> Rule:
        nodes, mass = special.roots_laguerre(3)
        return nodes - 1, mass

    return Law(
        draw_controls=lambda n, rng: rng.uniform(-1, 1, (5, n)),
        draw_dose=draw_dose,
        draw_noise=lambda n, rng: rng.exponential(size=n) - 1,
        control_rule=partial(_uniform_controls, 5, -1, 1),
        dose_rule=dose_rule,
        noise_rule=noise_rule,
        mean=lambda d, x: effect * d + 2 * np.sin(np.pi * x[0]) + x[1] + x[2] ** 2,
        sd=lambda d, x: 0.5 + 0.5 * d,
    )


def _hines() -> Law:
    """Return the design of Hines, Diaz-Ordaz and Vansteelandt."""
    return _normal_law(
        lambda n, rng: rng.uniform(-1, 1, (3, n)),
        partial(_uniform_controls, 3, -1, 1),
        dose_mean=lambda x: x[0] + 0.5 * x[0] ** 3 - 2 * x[1] ** 2 + x[0] ** 2 * x[1],
        dose_sd=lambda x: 1 + x[0] ** 2,
        mean=lambda d, x: d * (1 + x[0] - x[0] ** 2 - 0.5 * x[1] ** 2) + x[1] * (x[2] - x[0] ** 2),
    )


def _normal_law(
    draw_controls: Callable[[int, np.random.Generator], Floats],
    control_rule: Callable[[], Rule],
    *,
    dose_mean: Callable[[Floats], Floats],
    mean: Callable[[Floats, Floats], Floats],
    dose_sd: Callable[[Floats], Floats] = lambda x: np.ones_like(x[0]),
) -> Law:
    """Return a law with a normal dose and standard normal noise."""

    def dose_rule(x: Floats) -> Rule:
        z, mass = _normal_rule(5)
        doses = dose_mean(x) + dose_sd(x) * z
        return doses, np.broadcast_to(mass, doses.shape)

    return Law(
        draw_controls=draw_controls,
        draw_dose=lambda x, rng: rng.normal(dose_mean(x), dose_sd(x)),
        draw_noise=lambda n, rng: rng.normal(size=n),
        control_rule=control_rule,
        dose_rule=dose_rule,
        noise_rule=partial(_normal_rule, 3),
        mean=mean,
        sd=lambda d, x: np.ones_like(d),
    )


@cache
def _uniform_rule(low: float, high: float, k: int) -> Rule:
    nodes, mass = special.roots_legendre(k)
    return low + (high - low) * (nodes + 1) / 2, mass / 2


@cache
def _normal_rule(k: int) -> Rule:
    nodes, mass = special.roots_hermitenorm(k)
    return nodes, mass / mass.sum()


def _uniform_controls(p: int, low: float, high: float) -> Rule:
    """Return a grid over the first two controls. In every design the rest only shift the means."""
    nodes, mass = _uniform_rule(low, high, 20)
    x = np.zeros((p, len(nodes) ** 2))
    x[0], x[1] = np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes))
    return x, np.outer(mass, mass).ravel()
