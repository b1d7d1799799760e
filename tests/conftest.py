"""Fixtures for what a machine may lack: the reference data and pdflatex."""

import os
import shutil
from pathlib import Path

import matplotlib
import pytest
from hypothesis import Phase, settings

matplotlib.use("Agg")
# Shrinking a failing example would refit it for minutes.
PHASES = (Phase.explicit, Phase.generate)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, phases=PHASES)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference data sets."""
    folder = os.environ.get("CONTBAL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CONTBAL_DATA to the folder of reference data (see docs/development.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def pdflatex():
    """The path of pdflatex."""
    path = shutil.which("pdflatex")
    if path is None:
        pytest.skip("pdflatex is not installed")
    return path


def pytest_sessionfinish(session):
    """In CI nothing may skip: a skipped test is a promise that nobody checked."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CONTBAL_NO_SKIPS") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture
def first_stage_only(monkeypatch):
    """The second stage works on the whole sample, and accounts for each row's own part."""
    monkeypatch.setattr("contbal.refining.has_room", lambda sample: False)
