import os
import re
import subprocess
import sys

import pytest

import contbal as cb
from contbal.__main__ import main


def test_the_worked_example_prints_the_rand_estimate_even_on_an_ascii_console(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    environment.pop("CONTBAL_DATA", None)
    run = subprocess.run(
        [sys.executable, "-m", "contbal"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr
    assert max(map(len, run.stdout.splitlines())) <= 80
    assert all(part in run.stdout for part in ("Held-out fit", "\nTarget population\n", "HC1"))
    assert re.search("OLS +Homoskedastic +Adaptive", run.stdout)
    # DoubleML with LightGBM gives -0.238, with a standard error of 0.017.
    estimate = re.search(r"^lncoins +(-[\d.]+)", run.stdout, re.MULTILINE)[1]
    assert float(estimate) == pytest.approx(-0.238, abs=0.017)
    _, default, adaptive = map(float, re.findall(r"\((0\.\d+)\)", run.stdout)[-3:])
    assert adaptive < 1.05 * default
    assert not list(tmp_path.iterdir())


def test_the_command_reports_its_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split() == ["contbal", cb.__version__]
