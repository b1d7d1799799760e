"""Tasks on one machine: order, thread limits, errors, Ctrl-C and silence."""

import gc
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, RegressorMixin
from threadpoolctl import ThreadpoolController

import contbal as cb
from contbal._parallel import (
    cached_property,
    one_blas_thread,
    progress,
    run_tasks,
    stop_if_abandoned,
)
from contbal._parallel.processes import on_backend


def run(function, items, shared=None, **options):
    options = {"n_jobs": 2, "progress": None, "label": "Counting"} | options
    return run_tasks(function, shared, items, **options)


def place(*_):
    return os.getpid(), threading.get_ident()


def limits(controller):
    return [library.num_threads for library in controller.lib_controllers]


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name == "contbal"]


@pytest.fixture(scope="module")
def model():
    return cb.wade("y ~ d | .", cb.simulate.design("general").draw(200))


@pytest.fixture
def controller():
    """The libraries, set to three threads whatever the environment says."""
    controller = ThreadpoolController()
    before = limits(controller)
    with controller.limit(limits=3):
        assert set(limits(controller)) == {3}
        yield controller
    assert limits(controller) == before


@settings(max_examples=20)
@given(st.lists(st.integers(0, 3), max_size=8), st.sampled_from([None, 1, 2, 5, -1]))
def test_values_come_in_the_order_of_the_items(pauses, n_jobs):
    def pause(shared, item):
        time.sleep(item[1] / 1000)
        return shared + item[0]

    values = run(pause, list(enumerate(pauses)), 10, n_jobs=n_jobs)
    assert list(values) == list(range(10, 10 + len(pauses)))
    assert not our_threads()


def test_tasks_run_at_once_on_as_many_threads_as_asked_for():
    def meet(barrier, _):
        barrier.wait(timeout=10)
        return place()

    assert len(set(run(meet, range(6), threading.Barrier(3), n_jobs=3))) == 3
    with joblib.parallel_config(n_jobs=4):
        assert len(set(run(meet, range(8), threading.Barrier(4), n_jobs=None))) == 4
    cores = joblib.cpu_count()
    assert len(set(run(meet, range(cores), threading.Barrier(cores), n_jobs=None))) == cores


def test_light_tasks_get_threads_only_when_a_number_of_jobs_is_set():
    assert set(run(place, range(4), n_jobs=None, light=True)) == {place()}
    assert place() not in set(run(place, range(4), n_jobs=2, light=True))
    with joblib.parallel_config(n_jobs=2):
        assert place() not in set(run(place, range(4), n_jobs=None, light=True))


@pytest.mark.parametrize(
    ("config", "n_jobs"),
    [({"n_jobs": 1}, None), ({"backend": "sequential"}, 2), ({"backend": "loky", "n_jobs": 2}, 1)],
)
def test_one_job_means_this_thread(config, n_jobs):
    with joblib.parallel_config(**config):
        assert set(run(place, range(4), n_jobs=n_jobs)) == {place()}


def test_work_inside_other_parallel_work_takes_no_more_cores():
    def inner(*_):
        by_joblib = joblib.Parallel(2, prefer="threads")(joblib.delayed(place)() for _ in range(3))
        return {*run(place, range(3)), *by_joblib} == {place()}

    def by_default():
        return set(run(place, range(3), n_jobs=None)) == {place()}

    assert all(run(inner, range(2)))
    assert all(joblib.Parallel(2, "threading")(joblib.delayed(by_default)() for _ in range(2)))


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2"])
def test_a_bad_number_of_jobs_is_refused(model, n_jobs):
    with pytest.raises(cb.OptionError, match="n_jobs"):
        model.fit(n_jobs=n_jobs)


# Thread limits.


@pytest.mark.filterwarnings("ignore::contbal.DataWarning")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_users_learner_gets_one_blas_and_one_openmp_thread(model, controller, n_jobs):
    seen = set()

    class Watches(RegressorMixin, BaseEstimator):
        def fit(self, x, y):
            seen.update(limits(controller))

        def predict(self, x):
            return x[:, 0]

    assert {library.user_api for library in controller.lib_controllers} == {"blas", "openmp"}
    model.fit(learner=Watches(), repeats=1, n_jobs=n_jobs)
    assert (seen, set(limits(controller))) == ({1}, {3})


def test_limits_outlast_an_inner_call_and_are_restored_after_an_error(controller):
    def nested(*_):
        list(run(place, range(2)))
        raise cb.DataError(limits(controller))

    for n_jobs in (1, 2):
        with pytest.raises(cb.DataError) as caught:
            list(run(nested, range(2), n_jobs=n_jobs))
        assert (set(caught.value.args[0]), set(limits(controller))) == ({1}, {3})


def test_limits_hold_until_the_last_of_two_overlapping_calls_ends(controller):
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with one_blas_thread():
            entered.set()
            first_left.wait(10)
            return limits(controller)

    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            seen = pool.submit(second)
            entered.wait(10)
        first_left.set()
        assert (set(seen.result()), set(limits(controller))) == ({1}, {3})


def test_concurrent_fits_give_the_numbers_of_a_lone_one(model, controller):
    def fit(n_jobs):
        return model.fit(repeats=1, n_jobs=n_jobs).params.item()

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(fit, [1, 2, 3])) == {fit(1)}
    assert set(limits(controller)) == {3}


# Stopping.


def spin(seconds, check=lambda: None):
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        check()


@pytest.mark.parametrize("check", [stop_if_abandoned, lambda: None], ids=["ours", "users"])
def test_an_error_in_one_task_arrives_at_once_and_stops_the_others(controller, check):
    started = []

    def task(_, item):
        started.append(item)
        if item == 1:
            raise cb.LearnerError("no good")
        spin(30, check)

    start = time.monotonic()
    with pytest.raises(cb.LearnerError, match=r"^no good$"):
        list(run(task, range(20)))
    assert time.monotonic() - start < 3
    assert (sorted(started), our_threads(), set(limits(controller))) == ([0, 1], [], {3})


@pytest.mark.parametrize("through_joblib", [False, True])
def test_dropping_the_generator_stops_the_work_in_silence(through_joblib, capfd):
    def task(_, item):
        time.sleep(0.1 * item)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # joblib's threads stand in for its processes, which take seconds to start.
        backend = joblib.parallel.ThreadingBackend(nesting_level=0)
        values = (
            on_backend(backend, task, 0, range(50), 2) if through_joblib else run(task, range(50))
        )
        next(values)
        start = time.monotonic()
        del values
        gc.collect()
    assert time.monotonic() - start < 5
    assert (caught, our_threads(), capfd.readouterr().err) == ([], [], "")


INTERRUPTED = """
import signal, threading, warnings

with warnings.catch_warnings(record=True):  # Some releases of these warn on import.
    import contbal as cb, lightgbm
    from sklearn.ensemble import RandomForestRegressor

signal.signal(signal.SIGINT, signal.default_int_handler)
data = cb.simulate.design("general").draw(20_000)
model, quiet = cb.wade("y ~ d | .", data), {"n_jobs": 2, "progress": False}
for fit in [
    lambda: model.fit("general", repeats=100, **quiet),
    lambda: model.fit(learner=RandomForestRegressor(2000), **quiet),
    lambda: cb.gps("y ~ d | .", data).fit(draws=10**6, **quiet),
]:
    try:
        print("started", flush=True)
        fit()
    except KeyboardInterrupt:
        print(sum(thread.name == "contbal" for thread in threading.enumerate()), flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_a_long_fit_and_leaves_no_thread():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as child:
        try:
            for _ in range(3):
                assert child.stdout.readline() == "started\n"
                time.sleep(0.7)
                start = time.monotonic()
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "0\n"
                assert time.monotonic() - start < 2.5
            assert (child.stdout.read(), child.wait()) == ("", 0)
        finally:
            child.kill()


# The bar.


@pytest.mark.parametrize(
    ("show", "seconds", "terminal", "shown"),
    [
        (None, 0, True, False),
        (None, 0.7, True, True),
        (None, 0.7, False, False),
        (True, 0, False, True),
        (False, 0.7, True, False),
    ],
)
def test_the_bar_appears_on_slow_work_in_a_terminal_or_on_request(
    capsys, monkeypatch, show, seconds, terminal, shown
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "SECONDS_BEFORE_BAR", 0.3)
    list(run(lambda *_: time.sleep(seconds), range(2), progress=show))
    out, err = capsys.readouterr()
    assert (out, bool(err), "Counting" in err and "0/2" in err) == ("", shown, shown)


def test_a_notebook_without_widgets_gets_no_warning(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "IPython.utils._process_emscripten", sys)
    for name in ("tqdm.auto", "tqdm.autonotebook", "tqdm.notebook"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    progress._bar_class.cache_clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        list(run(place, range(2), progress=True))
    assert "Counting" in capsys.readouterr().err
    assert "tqdm.autonotebook" not in sys.modules


# Processes.


def test_processes_give_the_numbers_and_errors_of_threads(model):
    def fail(*_):
        raise cb.LearnerError("no good")

    def fit():
        return model.compare(["gps", "general"], repeats=1, n_jobs=2, progress=False)

    local = fit()
    # A low threshold has joblib map the arrays into memory, as it does with large data.
    with joblib.parallel_config(backend="loky", max_nbytes=100):
        assert os.getpid() not in {pid for pid, _ in run(place, range(2), progress=False)}
        remote = fit()
        with pytest.raises(cb.LearnerError, match=r"^no good$"):
            list(run(fail, range(2)))
    np.testing.assert_array_equal([local.params, local.bse], [remote.params, remote.bse])


def test_work_that_cannot_be_pickled_gets_a_remedy():
    with pytest.raises(cb.OptionError, match=r"can't be pickled.*n_jobs=1"):
        list(run(place, range(2), threading.Lock(), prefer="processes"))


def test_threads_fill_the_cached_properties_of_two_objects_at_once():
    both_inside = threading.Barrier(2, timeout=10)

    class Fold:
        @cached_property
        def turn(self):
            return both_inside.wait()

    folds = [Fold(), Fold()]
    turns = list(run(lambda _, fold: fold.turn, folds))
    assert sorted(turns) == [0, 1]
    assert [fold.turn for fold in folds] == turns
