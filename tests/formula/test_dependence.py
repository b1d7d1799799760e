"""Copied rows and treatments of whole groups are noticed, and coarse data are not."""

import numpy as np
import pandas as pd
import pytest

import contbal as cb
from tests.formula.common import make_data, read

DATA = make_data(400).assign(person=np.arange(400))


def coarse(n, seed):
    rng = np.random.default_rng(seed)
    x, d = rng.integers(8, size=n), rng.integers(25, size=n)
    return pd.DataFrame({"y": rng.poisson(0.2 + x / 4 + d / 20), "d": d, "age": x, "income": x % 2})


@pytest.mark.parametrize(
    ("data", "copies"),
    [
        (pd.concat([DATA] * 2).assign(visit=np.arange(800)), 400),
        (pd.concat([DATA, DATA.iloc[:30]]), 30),
        (pd.concat([DATA, DATA.iloc[:200]]).assign(y=lambda f: f.y > f.y.median()), 200),
        (pd.concat([coarse(900, 0)] * 3), 2700 - len(coarse(900, 0).drop_duplicates())),
    ],
)
def test_copied_rows_are_counted(data, copies):
    with pytest.warns(cb.DataWarning, match=f"^{copies:,} of .* repeat another row.*cluster="):
        read("y ~ d | age + income", data)


def test_copies_within_their_cluster_are_allowed_for():
    assert read("y ~ d | income", pd.concat([DATA] * 3), cluster="person").notes == ()


@pytest.mark.parametrize("n", [60, 400, 5000])
def test_rows_that_are_identical_by_chance_draw_no_warning(n):
    for seed in range(10):
        data = coarse(n, seed)
        assert read("y ~ d | age", data).n == read("I(y > 0) ~ d | age", data).n == n


def test_clusters_of_one_row_draw_a_note():
    (note,) = read("y ~ d | age", DATA, cluster="person").notes
    assert note.startswith("400 of the 400 clusters of 'person' have one row each")


@pytest.mark.parametrize(
    "formula", ["y ~ d | own + local", "y ~ I(d > 0) | own + local", "y ~ d | own"]
)
def test_a_treatment_of_whole_groups_points_to_cluster(formula):
    rng, school = np.random.default_rng(0), np.arange(1500) % 50
    d, local, shock = rng.normal(size=(3, 50))[:, school]
    own, noise = rng.normal(size=(2, 1500))
    data = {"y": d + own + shock + noise, "d": d, "own": own, "local": local, "school": school}
    with pytest.warns(cb.DataWarning, match="assigned to whole groups.*cluster="):
        read(formula, data)
    assert read(formula, data, cluster="school").clusters.count == 50


@pytest.mark.parametrize(
    ("file", "formula"),
    [
        (None, "mdvis ~ lncoins | idp + physlm + disea + hlthg + hlthf + hlthp"),
        (None, "I(mdvis > 0) ~ lncoins | ."),
        ("sipp401k.csv", "net_tfa ~ e401 | age + inc + educ + fsize + marr + db + pira"),
        ("ncds.csv", "wage ~ Dany | white + maemp + paed_u + agepa + agema + sib_u"),
        ("nhefs.dta", "wt82_71 ~ smkintensity82_71 | sex + age + smokeintensity + wt71"),
        ("nmes.csv", "TOTALEXP ~ packyears | AGESMOKE + LASTAGE + MALE + C(marital)"),
        ("jobcorps.csv", "y ~ d | . - `Unnamed: 0`"),
    ],
)
def test_real_surveys_draw_no_warning(reference_data, file, formula):
    if file is None:
        data = cb.datasets.load_rand()
    else:
        data = (pd.read_stata if file.endswith("dta") else pd.read_csv)(reference_data / file)
    assert cb.wade(formula, data)._sample.cautions == ()
