"""Target populations as the rows of a table.

A frame of `target_population` has a row for each variable and then the rows of `SUMMARY_ROWS`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from contbal.diagnostics.population import SUMMARY_ROWS
from contbal.exceptions import OptionError
from contbal.report.fitted import Fitted
from contbal.report.numbers import format_count, format_numbers, format_percent
from contbal.report.panel import Panel
from contbal.report.table_rows import relabel

TITLE = "Target population"
EXPLANATION = "Target populations are described by means under each estimand's weights."
MOST_ROWS = 6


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
    """Write the effective size, the top decile's share of the weight and the outcome variance."""
    sizes, shares, variances = totals.to_numpy()
    cells = (
        [format_count(size) for size in sizes],
        [format_percent(share) for share in shares],
        format_numbers(variances, scale=min(variances)),
    )
    return [[label.capitalize(), *row] for label, row in zip(SUMMARY_ROWS, cells, strict=True)]


def beside_estimates(
    columns: Sequence[Fitted], variables: str | Sequence[str] | None, labels: Mapping[str, str]
) -> Panel:
    """Describe the population of each column that has one, after the sample that it came from."""
    frames = {
        (relabel(column.name, labels), f"({j})"): column.result.target_population(variables)
        for j, column in enumerate(columns, start=1)
        if hasattr(column.result, "target_population")
    }
    if not frames:
        raise OptionError("only contbal's results have a target population. Add one, or omit it.")

    shown: list[tuple[tuple[str, str], pd.Series]] = []
    sample = None
    for heading, frame in frames.items():
        # Outcome variances are left out, since the columns' outcomes and residuals may differ.
        if sample is None or not frame["sample"].iloc[:-1].equals(sample.iloc[:-1]):
            sample = frame["sample"]
            shown.append((("", "Sample"), sample))
        shown.append((heading, frame["target"]))
    means = pd.concat([split(series)[0] for _, series in shown], axis=1)
    totals = pd.concat([split(series)[1] for _, series in shown], axis=1)
    shifts = pd.concat([split(frame)[0]["shift"] for frame in frames.values()], axis=1)
    shifts = shifts.reindex(means.index)

    chosen, notes = largest_shifts(shifts) if variables is None else (list(range(len(means))), [])
    rows = [
        [relabel(means.index[i], labels), *mean_cells(list(means.iloc[i]), list(shifts.iloc[i]))]
        for i in chosen
    ]
    foot = [[relabel(label, labels), *cells] for label, *cells in total_rows(totals)[:-1]]
    return Panel(
        rows + foot,
        header=[["", *(heading[level] for heading, _ in shown)] for level in (0, 1)],
        title=TITLE,
        rules=[len(rows)],
        notes=[EXPLANATION, *notes],
    )
