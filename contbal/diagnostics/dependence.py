"""Tell from the data whether one variable is a function of others.

Any column is trivially a function of a continuous one in a finite sample, so only simple functions
count: linear ones, those that repeated values confirm, and curves with few turns.
"""

from collections.abc import Sequence

import numpy as np

from contbal._typing import Floats

_SPARE_ROWS = 5
_MOST_TURNS = 8
_FEW_LEVELS = 50


def is_function_of_any(values: Floats, columns: Floats, terms: Sequence[str]) -> bool:
    """Tell whether `values` follow exactly from all the columns, from one term's, or from one."""
    if np.ptp(values) == 0:
        return True
    if not columns.size:
        return False
    owners = np.array(terms)
    parts = [columns, *(columns[:, owners == term] for term in dict.fromkeys(terms))]
    return (
        _is_linear(values, columns)
        or any(is_function_of(values, part) for part in parts if part.shape[1] > 1)
        or any(is_function_of(values, column[:, None]) for column in columns.T)
    )


def is_function_of(values: Floats, columns: Floats) -> bool:
    """Tell whether equal rows of `columns` share a value, and are many or lie on a simple curve."""
    order = np.lexsort(columns.T)
    tied, ordered = (np.diff(columns[order], axis=0) == 0).all(axis=1), values[order]
    if np.diff(ordered)[tied].any():
        return False
    if tied.mean() >= 0.5:
        return True
    if columns.shape[1] > 1:
        return False
    levels = len(np.unique(values))
    # A rare category turns seldom in any order, so the order must also beat chance.
    by_chance = _turns(np.random.default_rng(0).permutation(values))
    return _turns(ordered) <= min(_MOST_TURNS + levels * (levels <= _FEW_LEVELS), by_chance / 10)


def explained_share(values: Floats, columns: Floats) -> float:
    """Return the held-out R² of a deep tree, which nears one for a function of a few columns."""
    from sklearn.model_selection import KFold, cross_val_predict
    from sklearn.tree import DecisionTreeRegressor

    if not columns.size or len(values) < 2 * _SPARE_ROWS:
        return 0.0
    values = (values - values.mean()) / values.std()
    tree, folds = DecisionTreeRegressor(random_state=0), KFold(5, shuffle=True, random_state=0)
    predicted = cross_val_predict(tree, _standardised(columns), values, cv=folds)
    return float(1 - np.mean((values - predicted) ** 2))


def _is_linear(values: Floats, columns: Floats) -> bool:
    centred, columns = values - values.mean(), _standardised(columns)
    slopes, _, rank, _ = np.linalg.lstsq(columns, centred, rcond=None)
    # The tolerance allows for a column stored in single precision.
    exact = np.abs(centred - columns @ slopes).max() <= 1e-5 * np.abs(centred).max()
    return bool(exact and rank + _SPARE_ROWS < len(values))


def _standardised(columns: Floats) -> Floats:
    spreads = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spreads > 0, spreads, 1)


def _turns(values: Floats) -> int:
    steps = np.sign(np.diff(values))
    return int(np.count_nonzero(np.diff(steps[steps != 0])))
