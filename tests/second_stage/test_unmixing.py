"""Subgroups keep their own effects through the second stage."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal.second_stage import dose
from tests.benchmarks.studies import ONE_SPLIT

N = 1500
pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


@pytest.fixture(autouse=True)
def many_functions(force_basis):
    force_basis(lambda _: 400)


def fitted(moderator, difference=1.0, **options):
    """Fit a slope that is larger in one group, with little noise. The basis knows only a and b."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(N, 3)), columns=[*"abc"])
    data = data.assign(d=rng.choice([-1.0, 1.0], N), g=data[moderator] > 0.5, c=data.c > 0.5)
    data["y"] = difference * data.g * data.d + 0.05 * rng.normal(size=N)
    data["id"], data["w"] = np.arange(N) // 10, rng.uniform(0.3, 3, N)
    return cb.wade("y ~ d | a + b + c", data, **options).fit(**ONE_SPLIT)


def error(fit):
    return abs(fit.project("g").params.iloc[1] - 1)


@pytest.mark.parametrize(
    ("moderator", "options"),
    [("c", {}), ("a", {}), ("c", {"weights": "w"}), ("a", {"cluster": "id"})],
    ids=["apart from the basis", "within it", "weighted", "clustered"],
)
def test_a_difference_between_groups_keeps_its_size(monkeypatch, moderator, options):
    fit = fitted(moderator, **options)
    monkeypatch.setattr(dose, "unmixed", lambda stage, basis, v, r, *_: r)
    mixed = fitted(moderator, **options)
    assert error(mixed) > 0.08
    assert error(fit) < 0.03
    assert fit.params.item() == pytest.approx(mixed.params.item(), abs=1e-12)


def test_a_constant_effect_is_left_alone(monkeypatch):
    fit = fitted("c", difference=0)
    monkeypatch.setattr(dose, "unmixed", lambda stage, basis, v, r, *_: r)
    pd.testing.assert_frame_equal(fit.predictions(), fitted("c", difference=0).predictions())
