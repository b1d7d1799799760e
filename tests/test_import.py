import subprocess
import sys

import pytest

import contbal as cb


def test_importing_the_package_loads_nothing_that_a_fit_can_do_without():
    code = "import sys, contbal; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "contbal.models.wade" in loaded
    assert not loaded & {"contbal.report.model", "contbal.simulate", "contbal.storage"}


def test_the_package_offers_its_public_names_and_no_others():
    assert dir(cb) == sorted(cb.__all__)
    assert all(hasattr(cb, name) for name in cb.__all__)
    with pytest.raises(AttributeError, match="'tabel'"):
        _ = cb.tabel


@pytest.mark.parametrize("name", ["wade", "gps", "overlap"])
def test_each_entry_point_has_an_example_of_its_own(name):
    assert f"cb.{name}(" in getattr(cb, name).__doc__
