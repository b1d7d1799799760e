"""The notebooks run. To renew their committed outputs: python -m tests.test_notebooks [NAME...]"""

import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
MACHINE_PATH = re.compile(r"/(home|Users|root|tmp)/|site-packages|[A-Z]:\\\\")
# The same code runs, on one split, with smaller forests and fewer draws.
HASTE = """
import contbal.learners.recipes, contbal.nuisance.folds
contbal.nuisance.folds.default_repeats = lambda n: 1
contbal.learners.recipes._FOREST_TREES = contbal.learners.recipes._TRIAL_TREES = 30
contbal.simulate.run = lambda *designs, run=contbal.simulate.run, **options: run(
    *designs, **options | {"draws": 3, "n_jobs": 1}
)
"""

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(path, folder, first_cell=None):
    """Return the notebook with fresh outputs, and with no record of when or where it ran."""
    notebook = nbformat.read(path, as_version=4)
    if first_cell:
        notebook.cells.insert(0, nbformat.v4.new_code_cell(first_cell))
    # With no folders to search, "python3" can only be this interpreter.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=kernels)
    client = NotebookClient(
        notebook, km=manager, timeout=900, record_timing=False, coalesce_streams=True
    )
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    if data := environment.get("CONTBAL_DATA"):
        environment["CONTBAL_DATA"] = str(Path(data).resolve())
    client.execute(cwd=str(folder), env=environment, cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def litter(notebook):
    """Return the outputs that are errors, warnings or progress bars, or that show a path."""
    return [
        output
        for cell in code_cells(notebook)
        for output in cell.outputs
        if output.output_type == "error"
        or output.get("name") == "stderr"
        or MACHINE_PATH.search(output.get("text") or output.get("data", {}).get("text/plain", ""))
    ]


@each_notebook
def test_a_notebook_runs_and_gives_no_warning(path, tmp_path, request):
    if path.stem in ("lottery", "panel", "job-corps"):
        request.getfixturevalue("reference_data")
    # A first plot on a new machine may announce the font cache, which is no fault of the notebook.
    found = litter(execute(path, tmp_path, HASTE))
    assert [output for output in found if "Warning" in str(output)] == []


@each_notebook
def test_a_notebook_is_committed_with_clean_outputs_from_one_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert notebook.metadata.kernelspec.name == "python3"
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell.outputs)
    assert litter(notebook) == []


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                notebook = execute(path, folder)
            if found := litter(notebook):
                sys.exit(f"{path.name} was left as it was, because of these outputs: {found}")
            nbformat.write(notebook, path)
