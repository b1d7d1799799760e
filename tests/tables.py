"""Compare two results by all that they show."""

import inspect

import pandas as pd

import contbal as cb


def everything(result):
    """Call every public method that needs no argument, so that new diagnostics are covered."""
    found = {}
    for name in dir(result):
        if name.startswith(("_", "plot")) or name in ("model", "items", "keys", "values"):
            continue
        value = getattr(result, name)
        if inspect.ismethod(value):
            try:
                inspect.signature(value).bind()
            except TypeError:
                continue
            value = value()
        found[name] = value.summary() if hasattr(value, "summary") else value
    if isinstance(result, cb.Comparison):
        for estimand, fit in result.items():
            found |= {f"{estimand}.{name}": value for name, value in everything(fit).items()}
    return found


def assert_same(left, right):
    assert left.keys() == right.keys()
    for name, value in left.items():
        if isinstance(value, pd.DataFrame | pd.Series):
            # Text comes back in the installed pandas's own type for it.
            frames = pd.DataFrame(value), pd.DataFrame(right[name])
            pd.testing.assert_frame_equal(*frames, check_exact=True, check_dtype=False, obj=name)
        else:
            assert str(value) == str(right[name]), name
