"""The manual's examples run, and it covers the public names and the warnings."""

import ast
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import contbal as cb

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)

PAGES = [ROOT / "README.md", *(p for p in sorted(DOCS.rglob("*.md")) if "_build" not in p.parts)]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (cb, cb.datasets, cb.simulate)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def read(path):
    return path.read_text(encoding="utf-8")


def subclasses(base):
    classes = filter(inspect.isclass, PUBLIC.values())
    return {value.__name__ for value in classes if issubclass(value, base)}


@pytest.mark.filterwarnings("error::contbal.ContbalWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(read(page))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_examples_of_a_page_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CONTBAL_DATA", raising=False)
    text, namespace = read(page), {"__name__": "example"}
    try:
        for block in BLOCK.finditer(text):
            # Padded, so that a traceback shows the page's own line.
            code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        plt.close("all")


def test_the_api_reference_lists_exactly_the_public_names():
    text = "".join(map(read, (DOCS / "api").glob("*.md")))
    listed = re.findall(r"^\.\. (?:auto\w+|py:data):: (\S+)$", text, re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


def test_every_public_method_and_property_has_a_docstring():
    # Sphinx would leave one without a docstring out of the reference, and say nothing.
    bare = [
        f"{name}.{member}"
        for name, owner in PUBLIC.items()
        if inspect.isclass(owner) and not issubclass(owner, Exception)
        for member, value in inspect.getmembers(owner)
        if not member.startswith("_")
        and (inspect.isroutine(value) or isinstance(value, property))
        and not inspect.getdoc(value)
    ]
    assert not bare


def test_every_warning_class_has_a_section_and_every_error_a_row():
    text = read(DOCS / "warnings.md")
    assert set(re.findall(r"^## (\w+Warning)$", text, re.MULTILINE)) == subclasses(Warning)
    rows = set(re.findall(r"^\| `(\w+Error)` \|", text, re.MULTILINE))
    assert rows == subclasses(cb.ContbalError) - {"ContbalError"}


def test_the_messages_that_the_manual_quotes_are_in_the_code():
    strings = "\n".join(
        node.value
        for path in Path(cb.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(read(path)))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = re.findall(r'^\| (".*?") \|', read(DOCS / "warnings.md"), re.MULTILINE)
    quotes = re.findall(r'"(.*?)"', " ".join(cells))
    assert quotes
    assert [quote for quote in quotes if quote not in strings] == []
