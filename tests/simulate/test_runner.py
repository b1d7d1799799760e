"""The Monte Carlo runner and its table."""

import subprocess
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

import contbal as cb
from contbal.simulate import runner

QUICK = {"n": 100, "estimands": ["homoskedastic", "within"], "learner": "linear", "n_jobs": 1}


def test_the_table_holds_the_statistics_of_the_draws():
    study = cb.simulate.run(2, draws=30, **QUICK)
    draws = study.draws.query("estimand == 'within'")
    row = study.table().loc[100, "covariate", "within"]
    assert draws.estimate.nunique() == row.draws == 30
    assert row.bias == pytest.approx(draws.estimate.mean() - 1)
    assert row.sd == pytest.approx(np.std(draws.estimate, ddof=1))
    assert row.bias_error == pytest.approx(row.sd / np.sqrt(30))
    assert row.coverage == np.mean(np.abs(draws.estimate - 1) < 1.959964 * draws.std_error)
    assert np.corrcoef(draws.estimate, draws.oracle)[0, 1] > 0.8


def test_processes_give_the_same_numbers():
    one, two = (cb.simulate.run(1, draws=8, **QUICK | {"n_jobs": jobs}).draws for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_an_interrupted_study_resumes_with_only_what_it_lacks(tmp_path, monkeypatch):
    path, fitted, fit = tmp_path / "draws.jsonl", [], runner._fit
    cb.simulate.run(1, draws=4, path=path, **QUICK)
    path.write_text(path.read_text()[:-30])
    monkeypatch.setattr(runner, "_fit", lambda *given: fitted.append(given[3]) or fit(*given))
    resumed = cb.simulate.run(1, draws=5, path=path, **QUICK)
    assert fitted == [["within"], ["homoskedastic", "within"]]
    again = cb.simulate.run(1, draws=5, path=path, **QUICK)
    assert len(fitted) == 2
    for study in (again, cb.simulate.run(1, draws=5, **QUICK)):
        pd.testing.assert_frame_equal(resumed.draws, study.draws, check_exact=True)


def own_design(effect, name="mine"):
    def draw(n, rng):
        x, v, noise = rng.normal(size=(3, n))
        return pd.DataFrame({"y": effect * (x + v) + x + noise, "d": x + v, "x": x})

    return cb.simulate.Design(name, draw, effect)


def test_stored_draws_are_not_reused_after_the_design_or_the_options_change(tmp_path):
    def mean(design, **options):
        study = cb.simulate.run(design, draws=2, path=tmp_path / "draws", **QUICK | options)
        return study.draws.estimate.mean()

    first = mean(own_design(2))
    assert mean(own_design(5)) == pytest.approx(5, abs=0.5)
    assert mean(own_design(2), folds=3) != first


def test_a_file_that_holds_something_else_is_left_alone(tmp_path):
    (path := tmp_path / "thesis.tex").write_text("Chapter 1")
    with pytest.raises(cb.FileError, match="left alone"):
        cb.simulate.run(1, draws=1, path=path, **QUICK)
    assert path.read_text() == "Chapter 1"


def test_refused_draws_are_counted_as_misses():
    def draw(n, rng):
        return pd.DataFrame({"y": rng.normal(size=n), "d": rng.integers(2, size=n)})

    design = cb.simulate.Design("binary", draw, 0, formula="y ~ d | 1")
    study = cb.simulate.run(design, n=50, draws=3, estimands=["gps"], n_jobs=1)
    assert study.table()[["refused", "coverage"]].values.tolist() == [[3, 0]]
    assert "refused in 3" in study.summary().as_text()


def test_the_table_with_gps_fits_a_terminal_and_compiles(pdflatex, tmp_path):
    options = QUICK | {"estimands": ["covariate-robust", "gps"], "gps": {"draws": 20}}
    summary = cb.simulate.run([1, own_design(1, "50% & $x_1$")], draws=4, **options).summary()
    assert "GPS" in summary.as_text()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(preamble + summary.as_latex() + r"\end{document}")
    subprocess.run([pdflatex, "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, input=b"")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"draws": 0}, "positive"), ({"lerner": "auto"}, "'learner'"), ({"n": []}, "positive")],
)
def test_bad_options_are_refused_before_any_draw(options, message):
    with pytest.raises(cb.OptionError, match=message):
        cb.simulate.run(1, **options)


def test_a_study_on_threads_is_quiet_and_leaves_the_warning_filters_alone():
    def draw(n, rng):
        assert ("ignore", None, cb.ContbalWarning, None, 0) not in warnings.filters
        data = cb.simulate.design(1).draw(n, rng=rng)
        return data.assign(village=np.arange(n) % 10)

    few = cb.simulate.Design("few clusters", draw, 1.0, cluster="village")
    with warnings.catch_warnings(), joblib.parallel_config(backend="threading"):
        warnings.simplefilter("error", cb.ContbalWarning)
        cb.simulate.run(few, n=100, draws=16, estimands="homoskedastic", learner="linear", n_jobs=2)
        with pytest.raises(cb.ClusterWarning):
            cb.wade("y ~ d | x1", few.draw(100), cluster="village")
