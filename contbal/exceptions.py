"""The errors and warnings that contbal raises about its input."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

__all__ = [
    "ClusterWarning",
    "ContbalError",
    "ContbalWarning",
    "DataError",
    "DataWarning",
    "DenominatorWarning",
    "EstimationError",
    "FileError",
    "FormulaError",
    "LearnerError",
    "NoiseWarning",
    "OptionError",
    "OverlapWarning",
]


class ContbalError(ValueError):
    """Base of every error that contbal raises about its input.

    Examples
    --------
    >>> import contbal as cb
    >>> try:
    ...     cb.wade("y ~ d + x", {"y": [1, 2], "d": [0, 1], "x": [3, 5]})
    ... except cb.ContbalError as error:
    ...     print(type(error).__name__)
    FormulaError
    """


class FormulaError(ContbalError):
    """The formula cannot be read, or does not describe a valid model."""


class DataError(ContbalError):
    """The data hold values that cannot be used as they are."""


class OptionError(ContbalError):
    """An argument has a value that is not allowed."""


class LearnerError(ContbalError):
    """A learner cannot do what a nuisance regression needs."""


class EstimationError(ContbalError):
    """The data cannot support the estimate that was asked for."""


class FileError(ContbalError):
    """A data set or a saved result cannot be fetched, read or written."""


class ContbalWarning(UserWarning):
    """Base of every warning that contbal gives.

    Examples
    --------
    To stop at any warning, in a script that produces published numbers:

    >>> import warnings
    >>> import contbal as cb
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", cb.ContbalWarning)
    """


class DataWarning(ContbalWarning):
    """The data or the formula may not mean what was intended."""


class OverlapWarning(ContbalWarning):
    """The controls leave little variation in the treatment, overall or for some rows."""


class DenominatorWarning(ContbalWarning):
    """The denominator of the estimate is not clearly positive."""


class NoiseWarning(ContbalWarning):
    """The outcome's noise does not behave as the estimand assumes."""


class ConfoundingWarning(ContbalWarning):
    """The learners have left confounding by the observed controls in the estimate."""


class ClusterWarning(ContbalWarning):
    """There are too few clusters for clustered standard errors to be reliable."""


_given: ContextVar[dict[str, str] | None] = ContextVar("given", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)
# A full stop inside a quoted name ends no sentence.
_SENTENCE = re.compile(r"""(?:(?<!\w)(['"]).*?\1(?!\w)|.)*?(?:\.(?= )|$)""", re.DOTALL)


@contextmanager
def warnings_given() -> Iterator[dict[str, str]]:
    """Collect the messages that `warn` gives inside the block, each with its caution."""
    messages: dict[str, str] = {}
    token = _given.set(messages)
    try:
        yield messages
    finally:
        _given.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no warning inside the block. Python's own filters would be shared by all threads."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


def first_sentence(message: str) -> str:
    """Return the part of a message that says what is wrong, without the remedy that follows."""
    found = _SENTENCE.match(message)
    return capitalized(found[0] if found else message)


def capitalized(message: str) -> str:
    """Return a message as a sentence for a table."""
    return message[:1].upper() + message[1:]


def warn(message: str, category: type[ContbalWarning], *, caution: str | None = None) -> None:
    """Warn at the user's own line, however deep in the package the cause was found.

    `caution` is what a table's reader is told, by default the message's first sentence.
    """
    if (messages := _given.get()) is not None:
        messages[capitalized(message)] = capitalized(caution or first_sentence(message))
    if _silent.get():
        return
    package = Path(__file__).parent
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def did_you_mean(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known word, in any letter case, or ""."""
    by_folded = {str(name).casefold(): str(name) for name in known}
    near = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def check_choice(value: object, choices: Iterable[str], what: str) -> str:
    """Return `value` if it is one of `choices`, or raise an error that lists them."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    listed = ", ".join(map(repr, choices))
    raise OptionError(
        f"there is no {what} {value!r}.{did_you_mean(value, choices)} Choose from {listed}."
    )
