import pytest

from contbal.learners.surfaces import Surface
from contbal.second_stage import choosing


@pytest.fixture
def force_basis(monkeypatch):
    """Replace the search by `count(stage)` cosines in two controls, with no finer basis after."""

    def force(count):
        def search(stage, *_):
            return {Surface(tuple(stage.dictionary.axes[:2])): count(stage)}

        monkeypatch.setattr(choosing, "search_past_lines", search)
        monkeypatch.setattr("contbal.refining._finer", lambda *_: (0.0, {}))

    return force
