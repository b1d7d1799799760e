"""Label what `contbal.diagnostics` returns, for the tables that several kinds of result share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from contbal._arguments import check_alpha
from contbal._typing import Bools, Floats
from contbal.checks.scan import Scan
from contbal.diagnostics import population, precision, weighting
from contbal.exceptions import DataWarning, warn
from contbal.fitting import Estimated
from contbal.formula import Sample, Source, caller_namespace
from contbal.inference import Estimate

ColumnNames = str | Sequence[str] | None


def read_columns(
    sample: Sample, source: Source, columns: ColumnNames, data: Any
) -> tuple[Floats, tuple[str, ...]]:
    """Return the values and names of the variables to describe, with NaN where they are missing."""
    source = source.with_data(data)
    if columns is None:
        return sample.controls, sample.control_names
    read = source.columns(columns, caller_namespace(), all_levels=True)
    counts = zip(read.names, np.isnan(read.values).sum(axis=0), strict=True)
    if incomplete := [f"{name!r} ({count:,})" for name, count in counts if count]:
        warn(
            f"Some rows have no value of {', '.join(incomplete)}. Each variable is described by "
            "the rows that have it.",
            DataWarning,
        )
    return read.values, read.names


def estimates(
    estimate: Estimate, names: Sequence[str], testable: Bools | bool, alpha: float
) -> pd.DataFrame:
    """Return the table of `report.entries.Estimates`."""
    table = pd.DataFrame(estimate.interval(check_alpha(alpha)), pd.Index(names, name="term"))
    table["pvalue"] = estimate.pvalues(testable)
    statistic = (table["estimate"] / table["std_error"]).where(
        np.broadcast_to(testable, len(names))
    )
    table["z" if estimate.df is None else "t"] = statistic
    return table


def populations(
    fits: Mapping[str, Estimated], values: Floats, names: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the description of the sample and of each fit's population, and the fits' shifts."""
    described = population.describe(list(fits.values()), values)
    index = [*names, *population.SUMMARY_ROWS]
    shifts = population.shifts(next(iter(fits.values())).sample, described, values)
    table = pd.DataFrame(described, index, ["sample", *fits])
    return table, pd.DataFrame(shifts, index, list(fits))


def efficiency(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    """Lay out the rows of `precision.efficiency`."""
    return pd.DataFrame(list(rows.values()), list(rows), precision.EFFICIENCY)


def scans(tests: Mapping[str, Scan]) -> pd.DataFrame:
    """Lay out several tests by name."""
    rows = [(len(s.statistics), s.strongest, s.statistic, s.pvalue) for s in tests.values()]
    return pd.DataFrame(rows, list(tests), ["directions", "strongest", "statistic", "pvalue"])


def dose_weights(
    sample: Sample, source: Source, alpha: Floats, by: str | None, data: Any
) -> pd.DataFrame:
    """Return a balancing weight's weights on the doses, in all or within groups."""

    def frame(found: weighting.DoseWeights) -> pd.DataFrame:
        columns = {name: getattr(found, name) for name in ("weight", "cumulative", "sample_share")}
        return pd.DataFrame(columns, pd.Index(found.doses, name=sample.treatment_name))

    if by is None:
        return frame(weighting.of_rows(sample, alpha))
    groups = weighting.read_groups(sample, source.with_data(data), by, caller_namespace())
    tables = {label: frame(of) for label, of in weighting.of_groups(sample, alpha, groups).items()}
    return pd.concat(tables, names=[groups.name, sample.treatment_name])


def balance(
    sample: Sample, source: Source, alpha: Floats, columns: ColumnNames, data: Any
) -> pd.DataFrame:
    """Return each variable's correlation with the dose, and with a balancing weight."""
    values, names = read_columns(sample, source, columns, data)
    rows = weighting.balance(sample, alpha, values)
    return pd.DataFrame(rows, list(names), ["before", "after", "std_error"], dtype=float)
