"""Saved files: what they keep, what they refuse, and that old ones still open."""

import copy
import dataclasses
import io
import json
import os
import pickle
import re
import stat
import threading
import tracemalloc
import warnings
import zipfile
from datetime import timedelta, timezone
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import contbal as cb
from contbal.diagnostics.regressions import fit_remaining
from contbal.formula import Source
from contbal.formula.alignment import Rows
from contbal.nuisance import crossfit
from contbal.storage import records
from contbal.storage.migrations import MIGRATIONS
from tests.saved import make
from tests.tables import assert_same, everything

pytestmark = pytest.mark.filterwarnings("ignore::contbal.ContbalWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")

KINDS = ("wade", "gps", "overlap", "two-arms", "comparison")
LATEST = make.FOLDER / f"v{records.VERSION}"
ANALYSES = ("groups", "projection", "sensitivity", "own-weights")
OLD_FILES = [(version, kind) for version in range(1, records.VERSION + 1) for kind in KINDS]
OLD_FILES += [(version, kind) for version in range(2, records.VERSION + 1) for kind in ANALYSES]
QUICK = {"learner": "linear", "repeats": 1, "folds": 2}


@pytest.fixture(scope="module")
def fresh():
    return make.examples()


@pytest.fixture(scope="module")
def fit():
    return cb.load(LATEST / "wade.contbal")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.contbal"


def forbid_fitting(monkeypatch):
    monkeypatch.setattr(crossfit, "run_tasks", lambda *_, **__: pytest.fail("it fitted again"))


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(part)
    elif dataclasses.is_dataclass(value):
        yield from arrays_in(tuple(getattr(value, f.name) for f in dataclasses.fields(value)))


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edited(path, edit, kind="wade"):
    """Write a copy of an example, after `edit(manifest, members)`."""
    parts = members(LATEST / f"{kind}.contbal")
    manifest = json.loads(parts["contbal.json"])
    edit(manifest, parts)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (parts | {"contbal.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)
    return path


def as_npy(array):
    np.save(buffer := io.BytesIO(), array, allow_pickle=True)
    return buffer.getvalue()


# What a file keeps.


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_result_gives_every_table_without_fitting(fresh, kind, path, monkeypatch):
    fresh[kind].save(path)
    loaded = cb.load(path)
    forbid_fitting(monkeypatch)
    found = everything(loaded)
    assert type(loaded) is type(fresh[kind])
    assert {"summary", "target_population", "params"} <= found.keys()
    assert_same(everything(fresh[kind]), found)


@pytest.mark.parametrize("kind", ANALYSES)
def test_a_loaded_analysis_gives_every_table_without_fitting(fresh, kind, path, monkeypatch):
    fresh[kind].save(path)
    forbid_fitting(monkeypatch)
    loaded = cb.load(path)
    assert type(loaded) is type(fresh[kind])
    assert_same(everything(fresh[kind]), everything(loaded))


@pytest.mark.parametrize(("arm", "estimand"), [("arm", "homoskedastic"), ("male", "general")])
def test_the_other_overlap_fits_need_no_fitting_once_loaded(arm, estimand, path, monkeypatch):
    fit = cb.overlap(f"earn ~ {arm} | age", make.survey()).fit(estimand, **QUICK)
    fit.save(path)
    forbid_fitting(monkeypatch)
    assert_same(everything(fit), everything(cb.load(path)))


def test_other_columns_stay_out_of_the_file_until_data_supplies_them(fresh, path):
    data, original = make.survey(), fresh["wade"]
    original.save(path)
    assert not any(b"unused" in content for content in members(path).values())
    loaded = cb.load(path)
    assert loaded.by("male").params.equals(original.by("male").params)
    with pytest.raises(cb.ContbalError, match="data="):
        loaded.target_population("unused")
    table = loaded.target_population("unused", data=data)
    assert table.equals(original.target_population("unused"))


def test_a_comparison_stores_shared_arrays_once(fresh, path):
    fresh["comparison"].save(path)
    contents = list(members(path).values())
    assert len(set(contents)) == len(contents)
    loaded = cb.load(path)
    first, second = (loaded[name]._fit.nuisances[0] for name in ("homoskedastic", "within"))
    assert first["treatment_mean"] is second["treatment_mean"]
    assert all(fit.model is loaded.model for fit in loaded.values())


def test_a_comparison_remembers_why_an_estimand_is_absent(path):
    fits = cb.wade("earn ~ male | age", make.survey()).compare(["gps", "homoskedastic"], **QUICK)
    fits.save(path)
    with pytest.raises(KeyError, match="left out"):
        cb.load(path)["gps"]


@pytest.mark.parametrize("kind", KINDS)
def test_loaded_arrays_are_read_only(kind):
    loaded = cb.load(LATEST / f"{kind}.contbal")
    arrays = list(arrays_in((loaded, loaded.model._sample)))
    assert len(arrays) > 8
    assert not any(array.flags.writeable for array in arrays)


@settings(max_examples=10, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    text=st.text(st.characters(exclude_categories=())), seed=st.integers(0, 2**80), x=st.floats()
)
def test_any_text_and_any_number_come_back_exactly(fit, path, text, seed, x):
    odd = dataclasses.replace(fit._fit.settings, seed=seed, variance_floor=x)
    changed = dataclasses.replace(fit._fit, notes=(text,), settings=odd)
    dataclasses.replace(fit, _fit=changed).save(path)
    loaded = cb.load(path)._fit
    assert (loaded.notes, repr(loaded.settings)) == ((text,), repr(odd))


def test_the_file_needs_only_zip_json_and_numpy(fit, path):
    fit.save(path)
    parts = members(path)
    manifest = json.loads(parts.pop("contbal.json"), parse_constant=pytest.fail)
    arrays = {name: np.load(io.BytesIO(raw), allow_pickle=False) for name, raw in parts.items()}
    assert arrays[manifest["result"]["estimate"]["params"]] == fit.params.to_numpy()
    assert "contbal." not in json.dumps(manifest)


def test_loading_evaluates_no_formula(tmp_path, path):
    mark = tmp_path / "mark"
    code = f"open({str(mark)!r}, 'w')"

    def plant(manifest, _):
        manifest["sample"]["formula"] = f"earn ~ dose | I({code})"
        manifest["sample"]["control_terms"][0] = manifest["sample"]["control_names"][0] = code

    assert code in everything(cb.load(edited(path, plant)))["target_population"].index
    assert not mark.exists()


def test_a_pickle_among_the_arrays_is_refused_and_not_run(tmp_path, path):
    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "mark"),)

    def plant(manifest, parts):
        parts[manifest["sample"]["outcome"]] = as_npy(np.array([Marks()]))

    with pytest.raises(cb.FileError, match="damaged"):
        cb.load(edited(path, plant))
    assert not (tmp_path / "mark").exists()


def test_a_file_from_a_big_endian_machine_gives_the_same_tables(fit, path):
    def swap(_, parts):
        for name in parts.keys() - {"contbal.json"}:
            array = np.load(io.BytesIO(parts[name]))
            parts[name] = as_npy(array.astype(array.dtype.newbyteorder(">")))

    assert str(cb.load(edited(path, swap)).summary()) == str(fit.summary())


# The promise to old files.


@pytest.mark.parametrize(("version", "kind"), OLD_FILES)
def test_files_of_every_version_still_give_their_numbers(version, kind, monkeypatch):
    folder = make.FOLDER / f"v{version}"
    then = json.loads((folder / "numbers.json").read_text())[kind]
    forbid_fitting(monkeypatch)
    loaded = cb.load(folder / f"{kind}.contbal")
    now = make.numbers(loaded)
    for name, table in then.pop("tables").items():
        for column, values in table.items() if isinstance(table, dict) else [(..., table)]:
            found = now["tables"][name] if column is ... else now["tables"][name][column]
            np.testing.assert_allclose(found, values, rtol=1e-7, atol=1e-10, err_msg=name)
    assert then == {key: now[key] for key in then}
    assert str(then.get("nobs", "Robustness")) in loaded.summary().as_text()


def test_old_files_keep_the_rows_labels_and_the_models_columns():
    data = make.survey()
    used = data.age.notna().to_numpy() & (data.weight > 0).to_numpy()
    wade, gps = (cb.load(make.FOLDER / "v1" / f"{kind}.contbal") for kind in ("wade", "gps"))
    assert list(wade.predictions().index) == list(data.index[used])
    assert list(gps._source.index) == list(make.odd_index()[used])
    for name in ("age", "male", "region", "village"):
        assert list(wade._source.frame[name]) == list(data[name][used])


@pytest.mark.parametrize("kind", KINDS)
def test_saving_a_loaded_file_again_loses_nothing(kind, path):
    cb.load(LATEST / f"{kind}.contbal").save(path)
    old, new = members(LATEST / f"{kind}.contbal"), members(path)
    before, after = (json.loads(parts.pop("contbal.json")) for parts in (old, new))
    assert (before["sample"], before["result"]) == (after["sample"], after["result"])
    assert before["source"].keys() == after["source"].keys()
    for name in re.findall(r"arrays/\d+\.npy", json.dumps([before["sample"], before["result"]])):
        np.testing.assert_array_equal(*(np.load(io.BytesIO(parts[name])) for parts in (old, new)))


@pytest.mark.parametrize("record", make.every_record().values(), ids=str)
def test_the_format_holds_every_field_of_every_stored_class(record):
    stored = [attribute.split(".")[0] for attribute, _ in record.keys.values()]
    # Each fit says for itself whether the one sample's variance is a jackknife.
    stored += ["sample"] * (record.has_sample and "sample" not in stored)
    stored += ["jackknife"] * (record.name == "sample")
    # The GPS's cautions are the first sentences of its notes.
    stored += ["cautions"] * (record.name == "gps")
    fields = [field.name for field in dataclasses.fields(record.cls)]
    assert sorted(fields) == sorted(stored), "see the top of contbal/storage/records.py"


def test_the_source_has_no_field_that_its_record_does_not_know():
    roles = {f"{role}_variables" for role in ("outcome", "treatment", "control", "option")}
    assert {f.name for f in dataclasses.fields(Source)} == {"frame", "rows", "partial", *roles}
    assert {f.name for f in dataclasses.fields(Rows)} == {"given", "used", "labelled"}


def test_the_keys_do_not_change_within_a_version():
    pinned = json.loads((LATEST / "format.json").read_text())
    assert make.described() == pinned, "see the top of contbal/storage/records.py"
    assert sorted(MIGRATIONS) == list(range(1, records.VERSION))


@pytest.mark.parametrize("kind", KINDS)
def test_the_names_of_fitted_values_do_not_change_within_a_version(fresh, kind):
    def names(result):
        if isinstance(result, cb.Comparison):
            return {estimand: names(fit) for estimand, fit in result.items()}
        fit_remaining(fit := result._fit)
        splits = getattr(fit, "nuisances", ())
        return set(fit.diagnostic_fits), [set(split.predictions) for split in splits]

    saved = cb.load(LATEST / f"{kind}.contbal")
    with pytest.MonkeyPatch.context() as patch:
        forbid_fitting(patch)
        then = names(saved)
    assert names(fresh[kind]) == then


def test_the_manual_describes_every_record_and_key(fit):
    manual = (Path(__file__).parents[2] / "docs/how-to/saving.md").read_text(encoding="utf-8")
    words = {word for name, keys in make.described().items() for word in (name, *keys)}
    words |= fit._source.to_record()[0].keys()
    for fit in cb.load(LATEST / "comparison.contbal").values():
        words |= fit._fit.diagnostic_fits.keys()
    assert {word for word in words if f"`{word}`" not in manual} == set()


def test_migrations_run_in_turn_from_the_files_version(fit, path, monkeypatch):
    def rename(manifest):
        manifest["result"]["estimate"] = manifest["result"].pop("former")

    def set_degrees(manifest):
        manifest["result"]["estimate"]["degrees_of_freedom"] = 7

    edited(path, lambda m, _: m["result"].update(former=m["result"].pop("estimate")))
    monkeypatch.setitem(MIGRATIONS, records.VERSION, rename)
    monkeypatch.setitem(MIGRATIONS, records.VERSION + 1, set_degrees)
    monkeypatch.setattr(records, "VERSION", records.VERSION + 2)
    loaded = cb.load(path)
    assert loaded.params.equals(fit.params)
    assert loaded.df_resid == 7


# What is refused.


def test_a_newer_file_asks_for_an_upgrade(path):
    edited(path, lambda m, _: m.update(version=records.VERSION + 1, written_by="9.1", result=None))
    with pytest.raises(cb.FileError, match=r"newer contbal \(9\.1\).*pip install --upgrade"):
        cb.load(path)


def test_a_file_cut_short_anywhere_is_called_incomplete(path):
    whole = (LATEST / "wade.contbal").read_bytes()
    for size in [0, 2, 41, 42, *range(50, len(whole), 997), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(cb.FileError, match="damaged or incomplete"):
            cb.load(path)


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path, path):
    def content(source):
        cb.load(source).save(tmp_path / "again")
        return members(tmp_path / "again")

    whole, expected = (
        (LATEST / "two-arms.contbal").read_bytes(),
        content(LATEST / "two-arms.contbal"),
    )
    rng, refused = np.random.default_rng(0), 0
    # The zip's own directory, at the end, has no checksum.
    for position in [*rng.integers(len(whole), size=50), *rng.integers(-900, 0, size=50)]:
        damaged = bytearray(whole)
        damaged[position] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert content(path) == expected
        except cb.FileError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda m, _: m["result"].pop("estimate"), r"result\.estimate is missing"),
        (lambda m, _: m["sample"].update(extra=1), r"sample\.extra is unknown"),
        (lambda m, _: m["result"].update(kind="os.system"), r"result\.kind should be"),
        (lambda m, _: m["result"].update(estimand="median"), r"result\.estimand should be"),
        (lambda m, _: m["result"]["settings"].update(seed="0"), "seed should be integer"),
        (lambda m, _: m["sample"].update(weights=m["sample"]["clusters"]), "should be floats"),
        (lambda m, p: p.update({m["sample"]["weights"]: as_npy(np.ones(3))}), r"floats \(n\)"),
        (lambda m, p: p.pop(m["sample"]["outcome"]), r"npy' is missing"),
        (lambda m, _: m.update(version="1"), "its version is '1'"),
        (lambda m, _: m.update(source=[]), "damaged"),
    ],
)
def test_a_file_that_breaks_the_format_is_refused_with_the_place(path, edit, reason):
    with pytest.raises(cb.FileError, match=reason):
        cb.load(edited(path, edit))


def header_only(shape):
    raw = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        raw, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return raw.getvalue()


@pytest.mark.parametrize("true_to_its_header", [False, True])
@pytest.mark.parametrize(
    "find",
    [
        lambda m: m["sample"]["outcome"],
        lambda m: m["result"]["estimate"]["params"],
        lambda m: m["source"]["arrays"]["array1"],
        lambda m: "contbal.json",
    ],
)
def test_a_false_or_swollen_member_is_refused_without_being_read(path, find, true_to_its_header):
    parts = members(LATEST / "wade.contbal")
    name = find(json.loads(parts["contbal.json"]))
    start = header_only((2**21 if true_to_its_header else 10**13,))
    parts[name] = (parts[name] if name == "contbal.json" else start) + b" " * 2**24
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in parts.items():
            archive.writestr(member, content)
    tracemalloc.start()
    try:
        with pytest.raises(cb.FileError, match="damaged"):
            cb.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_a_file_larger_than_memory_is_refused(monkeypatch):
    monkeypatch.setattr("contbal.storage.archive.memory_limit", lambda: 1000)
    with pytest.raises(cb.FileError, match="too large to load"):
        cb.load(LATEST / "wade.contbal")


@pytest.mark.parametrize(
    "zone",
    [
        "Asia/Kolkata",
        tz.gettz("Australia/Sydney"),
        tz.tzoffset("mine", -12_600),
        tz.tzlocal(),
        timezone(timedelta(hours=1), "CET"),
    ],
    ids=repr,
)
def test_clock_times_survive_saving_in_any_time_zone(zone, path):
    when = pd.date_range("2021-01-01", periods=160, freq="55h", tz="UTC").tz_convert(zone)
    data = make.survey().assign(when=when).set_axis(when)
    cb.wade("earn ~ dose | when", data).fit(**QUICK).save(path)
    frame = cb.load(path)._source.frame
    assert list(frame["when"].dt.hour) == list(frame.index.hour) == list(when.hour)
    assert list(frame["when"]) == list(when)


def test_a_zone_that_this_machine_lacks_draws_a_warning(path):
    edited(path, lambda m, _: m["source"]["index"]["levels"][0].update(zone="Mars/Base"), "gps")
    with pytest.warns(cb.DataWarning, match="'Mars/Base' is not known here"):
        cb.load(path)


def test_other_files_are_called_foreign(fit, tmp_path, path):
    np.savez(tmp_path / "a.npz", x=np.ones(3))
    (tmp_path / "a.csv").write_text("y,d\n1,2\n")
    edited(path, lambda manifest, _: manifest.update(format="other"))
    for other in list(tmp_path.iterdir()):
        with pytest.raises(cb.FileError, match="is not a saved contbal result"):
            cb.load(other)
    path.write_bytes(pickle.dumps(fit))
    with pytest.raises(cb.FileError, match="looks like a pickle"):
        cb.load(path)


def test_bad_paths_are_named(fit, tmp_path):
    for action, where, message in [
        (cb.load, tmp_path, "is a folder"),
        (cb.load, tmp_path / "absent", "there is no file"),
        (cb.load, None, "must be a file's name"),
        (cb.load, "a\0b", "must be a file's name"),
        (fit.save, tmp_path, "is a folder"),
        (fit.save, f"{tmp_path}/new/", "is a folder"),
        (fit.save, tmp_path / "absent" / "fit", "there is no folder"),
        (fit.save, tmp_path / ("x" * 300), "can't write"),
        (fit.save, io.BytesIO(), "must be a file's name"),
    ]:
        with pytest.raises(cb.FileError, match=message):
            action(where)
    assert not list(tmp_path.iterdir())


# Writing.


@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
@pytest.mark.parametrize(
    ("cause", "seen"),
    [(OSError(28, "No space left"), cb.FileError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_no_other(fit, path, monkeypatch, step, cause, seen):
    def fail(*_, **__):
        raise cause

    path.write_bytes(b"old")
    monkeypatch.setattr(step, fail)
    with pytest.raises(seen):
        fit.save(path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"old")


@posix
def test_a_write_that_outgrows_its_quota_leaves_the_old_file_and_no_other(fit, path):
    import resource

    path.write_bytes(b"old")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, before[1]))
    try:
        with pytest.raises(cb.FileError, match="can't write"):
            fit.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], b"old")


@posix
def test_a_new_file_has_ordinary_permissions_and_a_replaced_one_keeps_its_own(fit, tmp_path, path):
    (tmp_path / "ordinary").touch()
    fit.save(path)
    assert path.stat().st_mode == (tmp_path / "ordinary").stat().st_mode
    path.chmod(0o600)
    fit.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@posix
def test_saving_follows_links_and_the_home_folder_but_replaces_no_pipe(fit, path, monkeypatch):
    monkeypatch.setenv("HOME", str(path.parent))
    (path.parent / "link").symlink_to(path)
    fit.save("~/link")
    assert (path.parent / "link").is_symlink()
    assert cb.load("~/fit.contbal").nobs == fit.nobs
    os.mkfifo(path.parent / "pipe")
    with pytest.raises(cb.FileError, match="not an ordinary file"):
        fit.save("~/pipe")


def test_saving_twice_gives_the_same_bytes_and_no_warning(fit, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.save(tmp_path / "a")
        fit.save(str(tmp_path / "b"))
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


# pickle and deepcopy.

COPIERS = pytest.mark.parametrize(
    "copier", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)


@COPIERS
@pytest.mark.parametrize("kind", KINDS)
def test_a_copied_result_is_the_same_and_read_only(fresh, kind, copier):
    summary = str(fresh[kind].summary())
    for original in (fresh[kind], cb.load(LATEST / f"{kind}.contbal")):
        copied = copier(original)
        assert not any(a.flags.writeable for a in arrays_in((copied, copied.model._sample)))
        assert copied.params.equals(original.params)
    assert str(copier(fresh[kind]).summary()) == summary


@COPIERS
def test_the_callers_functions_and_learners_do_not_stop_a_copy(copier):
    class Locked(LinearRegression):
        def __reduce__(self):
            raise TypeError("can't be pickled")

    lock = threading.Lock()

    def squashed(x):
        with lock:
            return np.tanh(x / 50)

    data, controls = make.survey().dropna(), "squashed(age) + bs(weight, df=4) + C(region)"
    wade = cb.wade(f"earn ~ dose | {controls}", data)
    overlap = cb.overlap(f"earn ~ arm | {controls}", data)
    gps = cb.gps(f"earn ~ dose | {controls}", data, density="series")
    own = QUICK | {"learner": Locked()}
    for model, run in [
        (wade, lambda m: m.fit(**own)),
        (wade, lambda m: m.compare(["homoskedastic"], **own)),
        (overlap, lambda m: m.fit(**QUICK)),
        (gps, lambda m: m.fit(draws=20)),
    ]:
        result = run(model)
        assert run(copier(model)).params.equals(result.params)
        assert copier(result).bse.equals(result.bse)
