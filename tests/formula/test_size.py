"""Time and memory grow with the data, and an impossible design is refused first."""

import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

import contbal as cb
from contbal.exceptions import DataError, FormulaError
from contbal.formula import read_formula
from tests.formula.common import read


def normals(n, p):
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, p))).add_prefix("x")


@pytest.mark.parametrize("template", ["{}", "({}):x2"])
def test_two_thousand_terms_are_read_quickly(template):
    data = normals(60, 2003)
    controls = template.format(" + ".join(data.columns[3:]))
    start = time.process_time()
    sample = read(f"x0 ~ x1 | {controls}", data)
    assert time.process_time() - start < 3
    factor = data[["x2"]].to_numpy() if "x2" in template else 1
    np.testing.assert_array_equal(sample.controls, data.iloc[:, 3:] * factor)


@pytest.mark.parametrize("gap", [False, True])
def test_reading_holds_about_two_copies_of_the_data(gap):
    data = normals(100_000, 22)
    if gap:
        data.iloc[0, 0] = np.nan
    tracemalloc.start()
    try:
        read_formula("x0 ~ x1 | .", data, namespace={})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2.5 * data.memory_usage().sum()


CAPPED = """
import resource, time
import numpy as np, pandas as pd
from contbal.exceptions import DataError
from contbal.formula import read_formula

n = 1_000_000
rng = np.random.default_rng(0)
data = pd.DataFrame({"y": rng.normal(size=n), "d": rng.normal(size=n), "id": np.arange(n)})
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, resource.RLIM_INFINITY))
for controls in "C(id)", "C(id % 201)", "C(id % 5)":
    start = time.process_time()
    try:
        print(read_formula(f"y ~ d | {controls}", data, namespace={})[0].controls.shape)
    except DataError as error:
        print(error)
    assert time.process_time() - start < 5
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory cap")
def test_a_design_too_large_for_memory_is_refused_with_its_size():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    million, over_the_cap, small = run.stdout.splitlines()
    assert "1,000,000 rows by 999,999 columns would take 8,000.0 GB" in million
    assert "'C(id)' alone" in million
    assert "200 columns would take 1.6 GB" in over_the_cap
    assert small == "(1000000, 4)"


@pytest.mark.parametrize(
    "term",
    [
        "bs(x2, df=10**6)",
        "cr(x2, 50_000)",
        "cc(x=x2, knots=np.linspace(-1, 1, 9000))",
        "bs(x2, degree=10**5)",
        "te(bs(x2, df=70), bs(x2, df=70), bs(x2, df=70))",
    ],
)
def test_a_huge_spline_is_refused_before_it_is_built(term):
    with pytest.raises(DataError, match=r"limit is .* smaller df"):
        read(f"x0 ~ x1 | {term}", normals(100, 3))


def test_a_splines_column_may_be_named_by_keyword():
    data = normals(100, 3)
    by_keyword, plain = (read(f"x0 ~ x1 | bs({x}, df=4)", data) for x in ("x=x2", "x2"))
    np.testing.assert_array_equal(by_keyword.controls, plain.controls)


@pytest.mark.parametrize("terms", [100, 200, 300, 400, 5000])
def test_a_long_sum_is_right_or_is_called_too_long(terms):
    data = normals(30, 3)
    formula = f"x0 ~ x1 | I({' + '.join(['x2'] * terms)})"
    try:
        outcome = np.allclose(read(formula, data).controls[:, 0], terms * data.x2)
    except FormulaError as error:
        outcome = terms > 100 and "too many steps" in str(error)
    assert outcome


@pytest.mark.parametrize("many", [10**9, 10**30])
def test_an_absurd_number_of_draws_or_repeats_is_refused(many):
    data = normals(60, 3)
    model = cb.wade("x0 ~ x1 | x2", data)
    for call in (
        lambda: model.fit(repeats=many),
        lambda: model.fit(learner="linear", repeats=1).simultaneous_conf_int(draws=many),
        lambda: cb.gps("x0 ~ x1 | x2", data).fit(draws=many),
        lambda: cb.simulate.run(draws=many),
        lambda: cb.simulate.design(1).draw(many * 1000),
    ):
        with pytest.raises(cb.OptionError, match=r"the limit is .* Ask for fewer"):
            call()


def test_a_fit_that_runs_out_of_memory_names_the_remedy():
    class Greedy(DummyRegressor):
        def fit(self, x, y):
            return np.empty(2**58)

    with pytest.raises(DataError, match=r"needs more memory .* n_jobs=1"):
        cb.wade("x0 ~ x1 | x2", normals(60, 3)).fit(learner=Greedy())


def test_a_gps_whose_working_copies_cannot_fit_is_refused_at_once(monkeypatch):
    model = cb.gps("x0 ~ x1 | .", normals(50_000, 42))
    monkeypatch.setattr("contbal.formula.memory.memory_limit", lambda: 40e6)
    with pytest.raises(DataError, match=r"the GPS needs at least .* 50,000 rows by 40 columns"):
        model.fit()
