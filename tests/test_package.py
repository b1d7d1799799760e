"""The package as a whole: its public surface and its import."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

import contbal as cb

RELEASED = json.loads((Path(__file__).parent / "released_names.json").read_text())


def test_importing_the_package_loads_no_heavy_library():
    heavy = {"lightgbm", "sklearn", "statsmodels", "matplotlib", "pooch", "rdata", "dask"}
    code = "import sys, contbal; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], check=True, capture_output=True, text=True
    )
    assert not heavy & set(loaded.stdout.split())


@pytest.mark.parametrize("module", [cb, cb.simulate, cb.datasets])
def test_every_public_function_and_class_has_a_docstring(module):
    public = [getattr(module, name) for name in module.__all__]
    assert all(thing.__doc__ for thing in public if callable(thing))


@pytest.mark.parametrize("owner", RELEASED)
def test_every_released_name_and_argument_is_still_offered(owner):
    """The file lists what 80839b2 offered. Each argument keeps its place, kind and default."""
    thing = cb
    for part in owner.split(".")[1:]:
        thing = getattr(thing, part)
    for name, then in RELEASED[owner].items():
        assert hasattr(thing, name) or name in thing.__dataclass_fields__, name
        if then:
            now = inspect.signature(getattr(thing, name)).parameters.values()
            now = [f"{p.name} {p.kind.name} {p.default!r}" for p in now]
            positional = [p for p in then if " POSITIONAL" in p]
            assert now[: len(positional)] == positional, name
            assert set(then) <= set(now), name
