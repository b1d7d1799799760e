"""What a balancing weight does: over which doses it averages, and what it balances."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from contbal._labels import Labels, relabel, relabel_rows, relabel_sample
from contbal._typing import Floats, Ints
from contbal.diagnostics.weighting import correlation, dose_weights, normalize
from contbal.exceptions import DataWarning, EstimationError, OptionError, warn
from contbal.formula import Groups, Sample, Source, caller_namespace
from contbal.results.population import ColumnNames, read_columns
from contbal.results.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS = 60


class Weighting:
    """What a balancing weight does. A subclass supplies `model` and `_balancing_weight`."""

    model: Specification

    def _balancing_weight(self) -> Floats:
        """Return each row's α, on any scale."""
        raise NotImplementedError

    def dose_weights(self, by: str | None = None, *, data: Any = None) -> pd.DataFrame:
        """Return the weight that the estimate gives to the slope at each dose.

        Parameters
        ----------
        by : str, optional
            A column or expression of the controls, such as ``"male"`` or ``"age > 50"``. Each
            group then has a curve of its own, which integrates to one.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            By distinct dose, or by group and dose. `weight` is a step function that holds from
            each dose to the next and integrates to one; `cumulative` is its integral up to the
            dose; `sample_share` is the share of the sample at that dose.

        Examples
        --------
        >>> import numpy as np
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> table = cb.wade("y ~ d | .", data).fit(repeats=1).dose_weights()
        >>> print(round(table["weight"].iloc[:-1] @ np.diff(table.index), 6))
        1.0
        """
        alpha = self._balancing_weight()
        if by is None:
            return _dose_table(self.model._sample, alpha)
        source = self.model._source.with_data(data)
        return _dose_tables(self.model._sample, alpha, _read_groups(source, by))

    def plot_dose_weights(
        self,
        by: str | None = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the weight on each dose, over the dose's own distribution.

        Parameters
        ----------
        by, data
            As in `dose_weights`.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_dose_weights("x1 > 0.5")
        """
        from contbal.report.plots.doses import plot_dose_weights

        table = self.dose_weights(by, data=data)
        table.index.names = [relabel(name, labels) for name in table.index.names]
        return plot_dose_weights(table, relabel_sample(self.model._sample, labels), ax)

    def balance(self, columns: ColumnNames = None, *, data: Any = None) -> pd.DataFrame:
        """Return each control's association with the dose, before and after weighting.

        Parameters
        ----------
        columns : str or list of str, optional
            Columns or expressions of the data. By default, the controls.
        data : DataFrame, optional
            The data that were fitted. A loaded result needs them for columns outside its model.

        Returns
        -------
        DataFrame
            Each variable's correlation with the dose (`before`) and with the balancing weight
            (`after`), which is zero under balance. `std_error` is that of `after` for a fixed
            weight; a weight that was fitted to balance a control lies closer to zero than that.

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("many").draw(300)
        >>> table = cb.wade("y ~ d | x1 + x2", data).fit(repeats=1).balance()
        >>> bool((table["after"].abs() < table["before"].abs()).all())
        True
        """
        sample, alpha = self.model._sample, self._balancing_weight()
        values, names = read_columns(self.model, columns, data)
        rows = [
            (correlation(sample, sample.treatment, column)[0], *correlation(sample, alpha, column))
            for column in values.T
        ]
        return pd.DataFrame(rows, list(names), ["before", "after", "std_error"], dtype=float)

    def plot_balance(
        self,
        columns: ColumnNames = None,
        *,
        data: Any = None,
        labels: Labels = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a love plot of the correlations before and after weighting.

        Parameters
        ----------
        columns, data
            As in `balance`. Of more than 25 variables, the least balanced are drawn.
        labels : dict, optional
            What to print for the name of a variable.
        ax : matplotlib.axes.Axes, optional

        Examples
        --------
        >>> import contbal as cb
        >>> data = cb.simulate.design("general").draw(300)
        >>> ax = cb.wade("y ~ d | .", data).fit(repeats=1).plot_balance()
        """
        from contbal.report.plots.dots import plot_balance

        table = relabel_rows(self.balance(columns, data=data), labels)
        return plot_balance(table, relabel_sample(self.model._sample, labels), ax)


def _dose_table(sample: Sample, alpha: Floats, rows: Ints | slice = slice(None)) -> pd.DataFrame:
    """Return the dose weights of α among some rows."""
    dose, weights = sample.treatment[rows], sample.row_weights[rows]
    found = dose_weights(normalized(sample, alpha, rows), dose, weights)
    columns = {name: getattr(found, name) for name in ("weight", "cumulative", "sample_share")}
    return pd.DataFrame(columns, pd.Index(found.doses, name=sample.treatment_name))


def normalized(sample: Sample, alpha: Floats, rows: Ints | slice = slice(None)) -> Floats:
    """Return α on some rows, centred and scaled so that mean(α·D) = 1."""
    scaled = normalize(alpha[rows], sample.treatment[rows], sample.row_weights[rows])
    if scaled is None:
        raise EstimationError(
            f"the weight does not vary with {sample.treatment_name!r}, so it averages no slopes. "
            "A balancing weight is negative at low doses and positive at high ones."
        )
    return scaled


def _read_groups(source: Source, by: str) -> Groups:
    groups = source.groups(by, caller_namespace())
    others = [name for name in groups.variables if name not in source.control_variables]
    if set(others) & {*source.treatment_variables, *source.outcome_variables}:
        raise OptionError(
            f"{by!r} depends on the treatment or the outcome, and the weight is not balanced "
            "within such groups. Form them from the controls."
        )
    if len(groups.labels) > _MOST_GROUPS:
        raise OptionError(
            f"{by!r} takes {len(groups.labels):,} values, and at most {_MOST_GROUPS} groups can "
            "have dose weights. Cut it into groups, as in 'age > 50'."
        )
    if others:
        warn(
            f"{others[0]!r} is not among the controls, so the weight need not be balanced within "
            "its groups and their curves may mislead. Add it to the controls.",
            DataWarning,
        )
    if count := int(np.sum(groups.codes < 0)):
        warn(f"{by!r} is missing in {count:,} rows, which are in no group.", DataWarning)
    return groups


def _dose_tables(sample: Sample, alpha: Floats, groups: Groups) -> pd.DataFrame:
    tables, flat = {}, []
    for code, label in enumerate(groups.labels):
        try:
            tables[label] = _dose_table(sample, alpha, np.flatnonzero(groups.codes == code))
        except EstimationError:
            flat.append(label)
    cause = f"the weight does not vary with {sample.treatment_name!r}"
    if not tables:
        raise EstimationError(f"{cause} in any group of {groups.name!r}. Use wider groups.")
    if flat:
        warn(f"Groups {flat} of {groups.name!r} are left out: there {cause}.", DataWarning)
    return pd.concat(tables, names=[groups.name, sample.treatment_name])
