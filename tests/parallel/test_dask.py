"""Tasks on a Dask cluster of two processes, on loopback."""

import logging
import multiprocessing
import os
import sys
import threading
import time
from collections import Counter

import cloudpickle
import joblib
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import contbal as cb
from contbal._parallel import run_tasks, stop_if_abandoned

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    # Workers can't import a test module, so its functions must travel whole.
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    method = "spawn" if sys.platform == "win32" else "forkserver"
    with dask.config.set({"distributed.worker.multiprocessing-method": method}):
        # Workers that start, or restart, from a process that has done the imports save seconds.
        distributed.utils.get_mp_context()
        multiprocessing.set_forkserver_preload(["distributed", "contbal", "lightgbm"])
        yield from start_cluster()


def start_cluster():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard there is a health page, whose usual port may be taken.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def on_dask(client):
    client.wait_for_workers(2, timeout=60)
    yield lambda **options: joblib.parallel_config(backend="dask", **options)
    wait_until(lambda: not client.cluster.scheduler.tasks)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    extra = {"w": rng.uniform(1, 2, 301), "g": rng.integers(50, size=301)}
    return cb.simulate.design("general").draw(301).assign(arm=rng.choice([*"abc"], 301), **extra)


@pytest.fixture(scope="module")
def model(data):
    return cb.wade("y ~ d | x1 + x2 + x3", data, weights="w", cluster="g")


def run(function, items, shared=None, **options):
    options = {"n_jobs": None, "progress": False, "label": ""} | options
    return list(run_tasks(function, shared, items, **options))


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def note(path):
    with open(path, "a") as file:
        file.write(f"{os.getpid()}\n")


def notes(path):
    return Counter(path.read_text().split())


def numbers(result):
    return [*result.params, *result.bse]


def test_every_model_gives_exactly_the_local_numbers(on_dask, client, model, data):
    def fit():
        fits = model.compare(["gps", "general", "within"], repeats=2, folds=2, progress=False)
        arms = cb.overlap("y ~ arm | x1 + x2", data).fit(repeats=1, folds=2, progress=False)
        return numbers(fits) + numbers(arms)

    def tasks_run():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    local, before = fit(), tasks_run()
    with on_dask():
        assert fit() == local
    assert tasks_run() - before == 4 + 8 + 2  # The folds, the bootstrap draws, and the arms' folds.


def test_draws_that_fit_inside_a_task_give_the_local_numbers(on_dask):
    def draw(design, seed):
        model = cb.wade("y ~ d | .", design.draw(200, rng=seed))
        fit = model.fit(repeats=1, learner="linear", n_jobs=1 if seed % 2 else None)
        return fit.params.item(), os.getpid()

    design = cb.simulate.design("general")
    with on_dask():
        remote, places = zip(*run(draw, range(8), design, prefer="processes"), strict=True)
    assert list(remote) == [draw(design, seed)[0] for seed in range(8)]
    assert os.getpid() not in places


def test_a_fits_data_are_packed_once_and_unpacked_once_by_each_worker(on_dask, model, tmp_path):
    def unpack():
        note(tmp_path / "unpacked")
        return Counted()

    class Counted(LinearRegression):
        def __reduce__(self):
            note(tmp_path / "packed")
            return cloudpickle.loads, (cloudpickle.dumps(Unpacks()),)

        def fit(self, x, y, sample_weight=None):
            note(tmp_path / "fitted")
            time.sleep(0.02)
            return super().fit(x, y, sample_weight)

    class Unpacks:
        def __reduce__(self):
            return unpack, ()

    with on_dask():
        model.fit(learner=Counted(), repeats=4, progress=False)
    workers = notes(tmp_path / "fitted")
    assert (len(workers), workers.total()) == (2, 2 * 20)
    assert notes(tmp_path / "packed") == {str(os.getpid()): 1}
    assert notes(tmp_path / "unpacked") == dict.fromkeys(workers, 1)


def test_each_worker_receives_one_copy_of_the_data_and_of_what_items_share(
    on_dask, client, monkeypatch
):
    from distributed.comm import tcp

    def look(shared, item):
        time.sleep(0.01)
        return shared[item[1]] + item[0][item[1]]

    def fetched():
        def received(dask_worker):
            return sum(transfer["total"] for transfer in dask_worker.transfer_incoming_log)

        return sum(client.run(received).values())

    sent, to_frames, before = [], tcp.to_frames, fetched()

    async def counted(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        sent.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    shared, labels = np.random.default_rng(0).normal(size=(2, 500_000))
    # The scheduler is in this process too, so this sees all that it and the client send.
    monkeypatch.setattr(tcp, "to_frames", counted)
    with on_dask():
        values = run(look, [(labels, i) for i in range(40)], shared)
    assert values == list((shared + labels)[:40])
    # One copy goes to the scheduler and one to a worker, from which the other fetches it once.
    size = shared.nbytes + labels.nbytes
    assert 2 < sum(sent) / size < 2.1
    assert 0.95 < (fetched() - before) / size < 1.1


def test_a_few_long_tasks_on_large_data_use_every_thread(on_dask, tmp_path):
    def meet(*_):
        note(tmp_path / "started")
        wait_until(lambda: notes(tmp_path / "started").total() == 4)

    with on_dask():
        run(meet, range(4), np.ones(2_000_000))
    assert list(notes(tmp_path / "started").values()) == [2, 2]


def test_n_jobs_caps_the_tasks_under_way_and_one_job_stays_here(on_dask):
    def span(*_):
        start = time.time()
        time.sleep(0.05)
        return start, time.time()

    with on_dask(n_jobs=2):
        spans = run(span, range(8))
        assert run(lambda *_: os.getpid(), range(2), n_jobs=1) == [os.getpid()] * 2
    assert max(sum(a <= start < b for a, b in spans) for start, _ in spans) <= 2


def test_an_error_arrives_as_itself_and_stops_the_other_tasks(on_dask, tmp_path):
    def task(_, item):
        if item == 0:
            wait_until((tmp_path / "started").exists)
            raise cb.LearnerError("no good")
        note(tmp_path / "started")
        try:
            wait_until(stop_if_abandoned)
        finally:
            note(tmp_path / "stopped")

    start = time.monotonic()
    with on_dask(), pytest.raises(cb.LearnerError, match=r"^no good$") as caught:
        run(task, range(4))
    assert "in task" in str(caught.value.__cause__)
    wait_until((tmp_path / "stopped").exists)
    wait_until(lambda: notes(tmp_path / "stopped") == notes(tmp_path / "started"))
    assert time.monotonic() - start < 10


def test_what_cannot_travel_is_refused_clearly(on_dask, monkeypatch):
    class Odd(Exception):
        def __init__(self, first, second):
            super().__init__(first + second)

    def fail(*_):
        raise Odd("no ", "good")

    with on_dask():
        with pytest.raises(cb.OptionError, match="can't be pickled"):
            run(fail, range(2), threading.Lock())
        with pytest.raises(RuntimeError, match="Odd: no good"):
            run(fail, range(2))
        monkeypatch.setattr("contbal._version.__version__", "0.0.0")
        with pytest.raises(cb.ContbalError, match="Install one version everywhere"):
            run(fail, range(2))


def test_a_fit_survives_the_death_of_a_worker(on_dask, model, tmp_path):
    here = os.getpid()

    class Dies(LinearRegression):
        def fit(self, x, y, sample_weight=None):
            if os.getpid() != here:
                note(tmp_path / "fitted")
                if notes(tmp_path / "fitted").total() > 10 and first_to(tmp_path / "died"):
                    os._exit(1)
            return super().fit(x, y, sample_weight)

    with on_dask():
        remote = model.fit(learner=Dies(), repeats=4, progress=False)
    assert (tmp_path / "died").exists()
    assert numbers(remote) == numbers(model.fit(learner=Dies(), repeats=4))


def test_data_that_die_with_every_worker_are_sent_again(on_dask, client, tmp_path):
    doomed = set(client.run(os.getpid).values())

    def task(shared, item):
        if item >= 4 and os.getpid() in doomed:
            note(tmp_path / "died")
            os._exit(1)
        return shared + item

    with on_dask():
        assert run(task, range(12), 100) == list(range(100, 112))
    assert len(notes(tmp_path / "died")) == 2


def test_a_worker_may_die_as_the_data_arrive(on_dask, client):
    def die_on_receipt(dask_worker):
        dask_worker.handlers["update_data"] = lambda **_: os._exit(1)

    client.run(die_on_receipt)
    with on_dask():
        assert run(lambda shared, item: shared + item, range(6), 1) == list(range(1, 7))


def test_a_task_that_kills_every_worker_ends_in_an_error_about_memory(on_dask):
    with on_dask(), pytest.raises(cb.ContbalError, match=r"keep dying.*memory"):
        run(lambda *_: os._exit(1), range(1))


def first_to(path):
    try:
        path.mkdir()
    except FileExistsError:
        return False
    return True
