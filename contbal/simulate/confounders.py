"""Six ordinary shapes of confounding: the controls, and the means of the dose and the outcome."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from contbal._typing import Floats


class Confounder(NamedTuple):
    """D = e + Z and Y = effect·D + g + Z, where `means` gives e and g from controls as (p, ...)."""

    draw_controls: Callable[[int, np.random.Generator], Floats]
    means: Callable[[Floats], tuple[Floats, Floats]]


def _uniform(p: int) -> Callable[[int, np.random.Generator], Floats]:
    return lambda n, rng: rng.uniform(size=(p, n))


def _normal(p: int) -> Callable[[int, np.random.Generator], Floats]:
    return lambda n, rng: rng.normal(size=(p, n))


def _oblique(x: Floats) -> tuple[Floats, Floats]:
    a, b = (x[0] > 0.6) & (x[1] < 0.5), x[2] + x[3] > 1.1
    return 1.5 * a + b, 2.0 * a + b


def _index(x: Floats) -> tuple[Floats, Floats]:
    t = np.tensordot([1, -1, 1, 0.5, -0.5, 0.5, 1, -1], x[:8], axes=1) / 2.4
    return np.tanh(2 * t), -1.2 * np.tanh(2 * t) + 0.4 * t**2


def _product(x: Floats) -> tuple[Floats, Floats]:
    m = np.exp(0.3 * x[:5].sum(axis=0))
    return m, m + 0.5 * x[5]


def _draw_kang_schafer(n: int, rng: np.random.Generator) -> Floats:
    w = rng.normal(size=(4, n))
    return np.array(
        [
            np.exp(w[0] / 2),
            w[1] / (1 + np.exp(w[0])) + 10,
            (w[0] * w[2] / 25 + 0.6) ** 3,
            (w[1] + w[3] + 20) ** 2,
        ]
    )


def _kang_schafer(x: Floats) -> tuple[Floats, Floats]:
    """Undo Kang and Schafer's transformations, to find the normals that the means are linear in."""
    w1 = 2 * np.log(x[0])
    w2 = (x[1] - 10) * (1 + np.exp(w1))
    w3 = 25 * (np.cbrt(x[2]) - 0.6) / w1
    w4 = np.sqrt(x[3]) - 20 - w2
    return -w1 + 0.5 * w2 - 0.25 * w3 - 0.1 * w4, 2 * w1 + w2 + w3 + w4


def _places(x: Floats) -> tuple[Floats, Floats]:
    centres = np.random.default_rng(0).uniform(size=(12, 2))
    m = np.sum([np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.012) for a, b in centres], axis=0)
    return 1.5 * m + x[2], 2 * m - x[3]


def _extremes(x: Floats) -> tuple[Floats, Floats]:
    m, q = x[:3].max(axis=0), np.abs(x[3] - x[4])
    return m + 0.5 * q, -m - q


CONFOUNDERS = {
    "oblique": Confounder(_uniform(8), _oblique),
    "index": Confounder(_normal(12), _index),
    "product": Confounder(_normal(10), _product),
    "kang-schafer": Confounder(_draw_kang_schafer, _kang_schafer),
    "places": Confounder(_uniform(6), _places),
    "extremes": Confounder(_normal(8), _extremes),
}
