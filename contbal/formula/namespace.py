"""The caller's variables, which a formula may use beside the columns of the data."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path
from types import FrameType
from typing import Any

Namespace = Mapping[str, Any]

_PACKAGE = Path(__file__).parents[1]
_COMPREHENSIONS = {"<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>"}


def caller_namespace() -> Namespace:
    """Return the variables of the first stack frame outside the package."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and _PACKAGE in Path(frame.f_code.co_filename).parents:
        frame = frame.f_back
    if frame is None:
        return {}
    scopes = [dict(frame.f_locals)]
    # A comprehension can have a frame of its own, which sees only the variables that its code
    # names. Those named inside a formula's string are in the function that holds it.
    inner, outer = frame, frame.f_back
    while outer is not None and inner.f_code.co_name in _COMPREHENSIONS:
        if any(constant is inner.f_code for constant in outer.f_code.co_consts):
            scopes.append(dict(outer.f_locals))
            inner = outer
        outer = outer.f_back
    return ChainMap(*scopes, frame.f_globals)
