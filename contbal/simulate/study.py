"""The outcome of a Monte Carlo study."""

import numpy as np
import pandas as pd

from contbal.estimands import ESTIMANDS
from contbal.report.model import Summary
from contbal.report.numbers import format_count, format_numbers
from contbal.report.panel import Panel


class Study:
    """The estimates of a Monte Carlo study, as `run` returns them.

    Examples
    --------
    >>> import contbal as cb
    >>> study = cb.simulate.run(1, n=200, draws=4, estimands=["within"], n_jobs=1)
    >>> "toprule" in study.summary().as_latex()
    True
    """

    def __init__(self, draws: pd.DataFrame) -> None:
        self._draws = draws

    def __repr__(self) -> str:
        return f"<Study of {len(self._draws):,} estimates. See .summary()>"

    @property
    def draws(self) -> pd.DataFrame:
        """Each draw's estimate, standard error and 95% interval, its target and its oracle."""
        return self._draws.copy()

    def table(self) -> pd.DataFrame:
        """Return the study's statistics, by sample size, design and estimand.

        Returns
        -------
        DataFrame
            `target`, mean `estimate`, `bias`, `sd`, `rmse`, `mean_se` and `coverage` of the 95%
            interval; the Monte Carlo errors `bias_error`, `sd_error` and `coverage_error`;
            `oracle_sd`, on the same draws with the true nuisances; and the numbers of `draws` and
            of those `refused`, which count as not covering and are left out of the rest.

        Examples
        --------
        >>> import contbal as cb
        >>> study = cb.simulate.run(1, n=200, draws=4, estimands=["within"], n_jobs=1)
        >>> study.table().index.tolist()
        [(200, 'homoskedastic', 'within')]
        """
        cells = self._draws.groupby(["n", "design", "estimand"], sort=False)
        rows = {key: _statistics(cell) for key, cell in cells}
        index = pd.MultiIndex.from_tuples(list(rows), names=["n", "design", "estimand"])
        return pd.DataFrame(list(rows.values()), index)

    def summary(self) -> Summary:
        """Return the paper's simulation table, with Monte Carlo errors in brackets.

        Examples
        --------
        >>> import contbal as cb
        >>> study = cb.simulate.run(1, n=200, draws=4, estimands=["within"], n_jobs=1)
        >>> "Coverage" in study.summary().as_text()
        True
        """
        table = self.table()
        panels = [_panel(n, part) for n, part in table.groupby(level="n", sort=False)]
        notes = [
            f"{format_count(table['draws'].max())} draws of each design and size. Each estimator "
            "is judged against its own target. Brackets hold Monte Carlo errors, in units of the "
            "last digit."
        ]
        for (n, design, estimand), count in table["refused"][table["refused"] > 0].items():
            notes.append(
                f"{estimand!r} was refused in {count} of the draws of {design!r} at n = {n}, which "
                "count as not covering."
            )
        return Summary("Monte Carlo results", panels, notes)


def _statistics(cell: pd.DataFrame) -> dict[str, float]:
    target, fitted = cell["target"].iloc[0], cell.dropna(subset="estimate")
    estimates, root = fitted["estimate"], np.sqrt(max(len(fitted), 1))
    sd = estimates.std()
    coverage = ((cell["lower"] <= target) & (target <= cell["upper"])).mean()
    # As in Agresti and Coull's interval, lest a few draws that all cover claim no error.
    padded = (coverage * len(cell) + 2) / (len(cell) + 4)
    return {
        "target": target,
        "estimate": estimates.mean(),
        "bias": estimates.mean() - target,
        "bias_error": sd / root,
        "sd": sd,
        # By the delta method, which allows for heavy tails.
        "sd_error": ((estimates - estimates.mean()) ** 2).std() / (2 * sd * root) if sd else 0.0,
        "rmse": np.sqrt(((estimates - target) ** 2).mean()),
        "mean_se": fitted["std_error"].mean(),
        "coverage": coverage,
        "coverage_error": np.sqrt(padded * (1 - padded) / len(cell)),
        "oracle_sd": fitted["oracle"].std(),
        "draws": len(cell),
        "refused": len(cell) - len(fitted),
    }


def _panel(n: int, table: pd.DataFrame) -> Panel:
    rows: list[list[str]] = []
    for design, part in table.groupby(level="design", sort=False):
        for i, ((_, _, estimand), row) in enumerate(part.iterrows()):
            names = ["estimate", "sd", "sd_error", "bias", "bias_error"]
            mean, sd, sd_error, bias, bias_error = _to_the_place_of(row["sd"], row[names])
            coverage = f"{row['coverage']:.3f} {_error(format(row['coverage_error'], '.3f'))}"
            label = ESTIMANDS[estimand].label if estimand in ESTIMANDS else "GPS"
            cells = [mean, f"{sd} {_error(sd_error)}", f"{bias} {_error(bias_error)}", coverage]
            rows.append(["" if i else str(design), label, *cells])
    header = ["Design", "Estimand", "Mean", "SD", "Bias", "Coverage"]
    return Panel(rows, header=header, title=f"n = {format_count(n)}", align="llrrrr", stubs=2)


def _error(text: str) -> str:
    """Bracket an error by its last digits, as in 0.119 (4), so that the table fits 80 columns."""
    digits = text.replace(".", "").lstrip("0") or "0"
    return f"({digits if digits.isdigit() else text})"


def _to_the_place_of(sd: float, values: pd.Series) -> list[str]:
    """Write three decimals where they suit the SD, and otherwise keep significant digits."""
    if 0.01 <= sd < 10:
        return [f"{value:.3f}".replace("-0.000", "0.000") for value in values]
    return format_numbers(list(values), digits=2)
