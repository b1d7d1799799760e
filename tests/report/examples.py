"""Tables that are hard to draw, and a way to compile LaTeX."""

import subprocess
from dataclasses import replace

from contbal.report.model import Summary
from contbal.report.panel import Panel

AWKWARD_NAMES = [
    "a_b % c & d $e$ #f",
    r"^ ~ < > | { } \ \input{x}",
    "[18, 65)",
    "*starred*",
    "Q(\"x\")[T.'a'] -- `b`",
    "año Größe Łódź ząb Việt îï þ",
    "αβΩ τ̂ σ² ≥ 5 €",
    "年齢 доход 🙂",
    "<script>alert(1)</script> &amp;",
    "=1+1",
    "two\nlines\x1b[31m",
    "C(a_very_long_variable_name_of_the_sort_that_surveys_have, Treatment('none'))[T.other]" * 2,
    "W" * 90,
]


def awkward_summary():
    rows = [[name, "-0.0240***", "1.23e-09", "[-0.045, 0.003]"] for name in AWKWARD_NAMES]
    panels = [
        Panel.pairs(zip(AWKWARD_NAMES[:4], AWKWARD_NAMES[-4:], strict=True)),
        Panel(rows, header=AWKWARD_NAMES[2:6], title=AWKWARD_NAMES[1]),
    ]
    return Summary(AWKWARD_NAMES[0], panels, AWKWARD_NAMES[:5] + AWKWARD_NAMES[-2:])


def regression_summary(columns, terms):
    rows = []
    for i in range(terms):
        rows.append([f"term_{i}", *(f"-{i}.{j:03}7" + "*" * (j % 4) for j in range(columns))])
        rows.append(["", *(f"({j}.{i:03}1)" for j in range(columns))])
    rows.append(["Observations", *["20,190"] * columns])
    header = [
        ["", *(f"Outcome {j // 3}" for j in range(columns))],
        ["", *(["Homoskedastic", "OLS", "Covariate-robust"][j % 3] for j in range(columns))],
    ]
    panel = Panel(rows, header=header, rules=[2 * terms])
    return Summary("Estimates", [panel], ["* p<0.1, ** p<0.05, *** p<0.01."])


def compile_latex(pdflatex, folder, tables, *, options="10pt", preamble=""):
    """Compile the tables, and fail if any of them loses a character or leaves the page."""
    (folder / "page.tex").write_text(
        f"\\documentclass[{options}]{{article}}{preamble}\\usepackage{{booktabs}}\n"
        "\\begin{document}\n" + "\\clearpage\n".join(tables) + "\\end{document}\n",
        encoding="ascii",
    )
    command = [pdflatex, "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120, check=False)
    log = (folder / "page.log").read_text(encoding="latin-1")
    assert run.returncode == 0, log[-1500:]
    for fault in ("Overfull", "Float too large", "Missing character"):
        assert fault not in log, log[log.index(fault) :][:600]


def altered(result, **fields):
    """Return a result whose fit has other fields, such as notes or a doubtful denominator."""
    return replace(result, _fit=replace(result._fit, **fields))
