"""Nearest neighbours show an error that a smooth basis leaves along the edges of a map."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal import refining
from contbal.learners.features import Features
from contbal.learners.selection import Residuals
from contbal.learners.surfaces import Axis, Surface
from contbal.second_stage.edges import blurred_edges
from contbal.second_stage.projector import Projector
from tests.benchmarks.studies import ONE_SPLIT, with_warnings

N = 3000


@pytest.fixture
def town():
    """A disc in the middle of a map raises the dose and the outcome. The dose has no effect."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (N, 2)), columns=["east", "north"])
    radius = np.hypot(data.east, data.north)
    border = 0.6 + 0.15 * np.sin(5 * np.arctan2(data.east, data.north))
    v, noise = rng.normal(size=(2, N))
    return data.assign(beyond=radius - border, v=v, noise=noise, unit=np.arange(N) // 6).eval(
        "d = 4 * (beyond < 0) + v \n y = 4 * (beyond < 0) + noise"
    )


def finder(town, **options):
    """Return what tests two residuals, after a surface of 150 functions on the map."""
    sample = cb.wade("y ~ d | east + north", town, **options)._sample
    stage = Projector(sample, refining.dictionary_of(sample, Features(sample.controls), 0, 1))
    basis = {Surface(tuple(map(Axis.of_values, sample.controls.T))): 150}

    def find(v, r):
        v, r = sample.within(np.asarray(v)), sample.within(np.asarray(r))
        return blurred_edges(stage, basis, Residuals(v, r[None]), sample.row_weights, 0)

    return find


@pytest.mark.parametrize("options", [{}, {"cluster": "unit", "weights": "w"}, {"absorb": "unit"}])
def test_the_rows_that_are_found_lie_along_the_border(town, options):
    find = finder(town.assign(w=1 + np.arange(N) % 3), **options)
    edges = find(town.d, town.y)
    near = town.beyond.abs() < town.beyond.abs().quantile(0.3)
    assert edges.z > 3
    assert edges.shares @ near > (0.5 if "absorb" in options else 0.9)


@pytest.mark.parametrize("clustered", [False, True])
def test_slopes_and_noise_that_are_larger_on_the_border_raise_few_alarms(town, clustered):
    """The level is one in √3000. The rows of a cluster share a place and a shock."""
    rng, unit = np.random.default_rng(1), town.unit.to_numpy()
    if clustered:
        town = town.iloc[6 * unit].reset_index(drop=True).assign(unit=unit)
    find = finder(town, cluster="unit" if clustered else None)
    near, alarms = (town.beyond.abs() < 0.1).to_numpy(), 0
    for pair in rng.normal(size=(30, 2, N)):
        v, noise = pair + clustered * pair[:, unit]
        alarms += find(v, near * v + (1 + near) * noise) is not None
    assert alarms <= 3


def test_a_link_that_only_sharpens_the_border_leaves_an_interval_that_covers(town):
    fit, said = with_warnings(cb.wade("y ~ d | east + north", town).fit, **ONE_SPLIT)
    oracle = town.v @ town.noise / (town.v @ town.v)
    assert abs(fit.params.item() - oracle) < fit.bse.item()
    assert [type(of) for of in said] == [cb.ConfoundingWarning]


def test_a_finer_basis_on_the_edges_cuts_the_bias_whatever_the_units(town, monkeypatch):
    def fit(data):
        return with_warnings(cb.wade("y ~ d | east + north", data).fit, **ONE_SPLIT)

    fine, oracle = fit(town)[0], town.v @ town.noise / (town.v @ town.v)
    other = fit(town.assign(east=3 - 100 * town.east, y=town.y + 2 * town.d))[0]
    monkeypatch.setattr(refining, "blurred_edges", lambda *_: None)
    coarse = fit(town)[0]
    assert abs(fine.params.item() - oracle) < 0.8 * abs(coarse.params.item() - oracle)
    assert fine.bse.item() > coarse.bse.item()
    assert other.params.item() - 2 == pytest.approx(fine.params.item(), abs=1e-6)
    assert other.bse.item() == pytest.approx(fine.bse.item(), rel=1e-5)
