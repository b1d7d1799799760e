"""Target populations as the rows of a table.

A frame of `target_population` has a row for each variable and then the rows of `SUMMARY_ROWS`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows
from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.exceptions import OptionError
from contbal.report.arrange import mark_thousands
from contbal.report.entries import Column
from contbal.report.numbers import format_count, format_numbers, format_percent
from contbal.report.panel import Panel

TITLE = "Target population"
EXPLANATION = "Target populations are described by means under each estimand's weights."
MOST_ROWS = 6
_TOTALS = ("Effective sample size", "Top decile's share", "Residual variance")


def split(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Part a frame's means from its totals."""
    return frame.iloc[: -len(SUMMARY_ROWS)], frame.iloc[-len(SUMMARY_ROWS) :]


def largest_shifts(shifts: pd.DataFrame) -> tuple[list[int], list[str]]:
    """Return the positions of the variables to show, and a note if that is not all of them."""
    if len(shifts) <= MOST_ROWS + 2:
        return list(range(len(shifts))), []
    order = np.argsort(-shifts.abs().max(axis=1).fillna(0).to_numpy(), kind="stable")
    note = f"Of {len(shifts):,} control columns, the {MOST_ROWS} whose means shift most are shown."
    return order[:MOST_ROWS].tolist(), [note]


def mean_cells(means: Sequence[float], shifts: Sequence[float]) -> list[str]:
    """Write one variable's means finely enough to tell them apart, as for years near 1986."""
    largest = np.fmax.reduce(np.abs(shifts))
    gap = np.fmax.reduce(means) - np.fmin.reduce(means)
    # A gap over its shift is about the variable's standard deviation.
    spread = gap / largest if largest > 0 else None
    # Beside that spread a tiny mean is as good as zero, and digits of its own would stick out.
    cells = format_numbers(means, scale=spread, allow_zero=True)
    return ["" if np.isnan(mean) else cell for mean, cell in zip(means, cells, strict=True)]


def total_rows(totals: pd.DataFrame) -> list[list[str]]:
    """Write the effective size, the top decile's share of the weight and the residual variance."""
    sizes, shares, variances = totals.to_numpy()
    cells = (
        [format_count(size) for size in sizes],
        [format_percent(share) for share in shares],
        mark_thousands(format_numbers(variances, scale=min(variances))),
    )
    return [[label, *row] for label, row in zip(_TOTALS, cells, strict=True)]


def beside_estimates(
    columns: Sequence[Column], variables: str | Sequence[str] | None, labels: Mapping[str, str]
) -> Panel:
    """Describe each column's population beneath it, and then the samples that they came from."""
    frames = {
        j: column.result.target_population(variables)
        for j, column in enumerate(columns)
        if hasattr(column.result, "target_population")
    }
    if not frames:
        raise OptionError("only contbal's results have a target population. Add one, or omit it.")

    if not all("target" in frame for frame in frames.values()):
        raise OptionError(
            "by_dose() has a population for each range, and a column has room for one. See its "
            "summary(), or pass its `fits` as the columns."
        )
    samples: dict[int, list[str]] = {}
    for j, frame in frames.items():
        # Residual variances are left out, since the columns' outcomes and residuals may differ.
        own = frame["sample"].iloc[:-1]
        first = next((k for k in samples if frames[k]["sample"].iloc[:-1].equals(own)), j)
        samples.setdefault(first, []).append(f"({j + 1})")
    shown = [*(f["target"] for f in frames.values()), *(frames[j]["sample"] for j in samples)]
    means, totals = (pd.concat([split(series)[k] for series in shown], axis=1) for k in (0, 1))
    shifts = pd.concat([split(frame)[0]["shift"] for frame in frames.values()], axis=1)
    shifts = shifts.reindex(means.index)

    def row(name: str, cells: Sequence[str]) -> list[str]:
        targets = dict(zip(frames, cells, strict=False))
        beneath = (targets.get(j, "") for j in range(len(columns)))
        return [relabel(name, labels), *beneath, *cells[len(frames) :]]

    chosen, notes = largest_shifts(shifts) if variables is None else (list(range(len(means))), [])
    rows = [
        row(means.index[i], mean_cells(list(means.iloc[i]), list(shifts.iloc[i]))) for i in chosen
    ]
    foot = [row(name, cells) for name, *cells in total_rows(totals)[:-1]]
    of_samples = [
        "Sample" if len(samples) == 1 else f"Sample of {', '.join(where)}"
        for where in samples.values()
    ]
    blank = [""] * len(samples)
    return Panel(
        rows + foot,
        header=[
            ["", *(relabel(column.name, labels, tidy=False) for column in columns), *blank],
            ["", *(f"({j + 1})" for j in range(len(columns))), *of_samples],
        ],
        title=TITLE,
        rules=[len(rows)],
        notes=[EXPLANATION, *notes],
        continues=True,
        thousands=True,
    )


def side_by_side(
    populations: pd.DataFrame, shifts: pd.DataFrame, labels: Labels
) -> tuple[list[list[str]], list[list[str]], list[str]]:
    """Return the rows of the means that shift most in any population, the totals, and any note."""
    (means, totals), shifts = split(populations), split(shifts)[0]
    chosen, notes = largest_shifts(shifts)
    means = relabel_rows(means, labels)
    rows = [
        [means.index[i], *mean_cells(list(means.iloc[i]), list(shifts.iloc[i]))] for i in chosen
    ]
    return rows, total_rows(totals), list(notes)
