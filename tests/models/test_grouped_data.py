"""Fixed effects and clusters that would give a wrong number that looks fine."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb

QUICK = {"learner": "linear", "repeats": 1}


def panel(groups, periods):
    """An effect of 1, confounded by a group's own level."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), periods)
    level, (x, v, noise) = rng.normal(size=groups)[g], rng.normal(size=(3, len(g)))
    return pd.DataFrame({"y": 3 * level + v + x + noise, "d": level + v, "x": x, "g": g})


def dummies(data):
    return pd.get_dummies(data[["x", "g"]], columns=["g"], drop_first=True)


def test_dummies_for_the_clusters_are_refused_however_they_are_written():
    data = panel(60, 10)
    with pytest.raises(cb.DataError, match="absorb="):
        cb.WADE(data.y, data.d, dummies(data), cluster=data.g).fit(**QUICK)
    with pytest.raises(cb.DataError, match="occurs in no other fold"):
        cb.wade("y ~ d | x + C(g)", data).fit(folds=data.g % 5, **QUICK)


def test_the_remedy_for_fixed_effects_finds_the_effect():
    data = panel(60, 10)
    within = data[["y", "d", "x"]] - data.groupby("g").transform("mean")
    fit = cb.wade("y ~ d | x", within, cluster=data.g).fit(**QUICK)
    assert fit.params["d"] == pytest.approx(1, abs=3 * fit.bse["d"])
    assert not fit.notes


def test_dummies_for_tiny_groups_draw_a_warning_and_large_groups_none():
    short, long = panel(100, 3), panel(20, 30)
    with pytest.warns(cb.DataWarning, match="adjust only in part"):
        cb.WADE(short.y, short.d, dummies(short)).fit(**QUICK)
    assert not cb.WADE(long.y, long.d, dummies(long)).fit(**QUICK).notes


def test_one_huge_cluster_among_many_draws_a_warning():
    data = panel(100, 10)
    with pytest.warns(cb.ClusterWarning, match="rests on about [2-4] of the 41 clusters"):
        cb.wade("y ~ d | x", data, cluster=np.minimum(data.g, 40)).fit(**QUICK)


@pytest.mark.filterwarnings("ignore::contbal.ClusterWarning")
def test_a_few_treated_clusters_never_share_a_fold():
    data = panel(40, 10)
    fit = cb.wade("y ~ I(g < 3) | x", data, cluster="g").fit(learner="linear", repeats=20)
    assert {fit.predictions(repeat=r).fold[data.g < 3].nunique() for r in range(20)} == {3}


def test_a_warning_from_building_the_model_is_in_the_summary():
    with pytest.warns(cb.ClusterWarning):
        model = cb.wade("y ~ d | x", panel(12, 20), cluster="g")
    assert "tend to be too small" in " ".join(model.fit(**QUICK).summary().as_text().split())
