"""Many idle controls make propensities noisy, which must not shorten an interval."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import contbal as cb
from contbal import refining
from contbal.second_stage.projector import Projector
from tests.benchmarks.straight import line
from tests.benchmarks.studies import ONE_SPLIT

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")


@pytest.fixture(autouse=True)
def nothing_found(monkeypatch):
    monkeypatch.setattr("contbal.second_stage.choosing.own_terms", lambda *_: {})
    monkeypatch.setattr("contbal.second_stage.lines.shared_trends", lambda *_: 0.0)
    monkeypatch.setattr(Projector, "select", lambda *_, **__: {})
    monkeypatch.setattr(refining, "_finer", lambda *_: (0.0, {}))


def draw(arms, seed, n=500):
    """Return the data, and the least SE of the first contrast, which the true propensities give."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, n))
    e = softmax(np.outer(line(x), [0, 0.8, -0.4][:arms]), axis=1)
    arm = np.sum(rng.uniform(size=(n, 1)) > e.cumsum(axis=1), axis=1)
    data = pd.DataFrame(x.T).add_prefix("x").assign(d=arm, y=line(x) + rng.normal(size=n))
    tilt = 1 / np.sum(1 / e, axis=1)
    return data, np.sqrt(tilt**2 @ (1 / e[:, 0] + 1 / e[:, 1])) / tilt.sum()


@pytest.mark.parametrize("arms", [2, 3])
def test_the_standard_error_is_not_below_the_oracles(arms):
    """The scores alone give about nine tenths of it."""
    ratios = []
    for seed in range(6):
        data, least = draw(arms, seed)
        ratios.append(cb.overlap("y ~ d | .", data).fit(rng=seed, **ONE_SPLIT).bse.iloc[0] / least)
    assert 1 < np.mean(ratios) < 1.4


def test_the_factor_is_the_ratio_of_the_two_sums_in_any_units():
    data = draw(2, 0)[0].assign(d=lambda of: 7 - 3 * of.d)
    model = cb.wade("y ~ d | .", data)
    fit = model.fit(**ONE_SPLIT)
    plain = model.fit(nuisance=fit.predictions(), repeats=1)
    v = data.d - fit.predictions().treatment_mean
    factor = (v @ v) / (1.5 * v.abs().sum())
    assert factor > 1.03
    assert fit.params.item() == pytest.approx(plain.params.item())
    assert fit.bse.item() == pytest.approx(factor * plain.bse.item())
    assert "SE widened by" in fit.summary().as_text()
