"""The package as a whole: its public surface, its import, and the order of its stages."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import contbal as cb

PACKAGE = Path(cb.__file__).parent


def imported_by(part):
    """Every module that a file or folder of the package imports."""
    path = PACKAGE / part
    files = [path] if path.is_file() else list(path.rglob("*.py"))
    assert files
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    plain = {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
    return plain | {node.module for node in nodes if isinstance(node, ast.ImportFrom)}


@pytest.mark.parametrize("part", ["learners", "nuisance", "scores.py", "inference.py"])
def test_numeric_stages_do_not_use_pandas(part):
    assert "pandas" not in imported_by(part)


@pytest.mark.parametrize(
    "part", ["formula", "learners", "nuisance", "results", "diagnostics", "report"]
)
def test_no_stage_imports_the_models(part):
    assert not [name for name in imported_by(part) if name.startswith("contbal.models")]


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
