"""The kinds of value in a saved file. Each writes itself as JSON, and checks what it reads."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Protocol

import numpy as np


@dataclass
class Context:
    """What one file's values share: `store` while it is written, the rest while it is read."""

    store: Any = None
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    sample: Any = None
    # The length that each letter in the arrays' shapes has been found to stand for.
    sizes: dict[str, int] = field(default_factory=dict)


class Codec(Protocol):
    """One kind of value. Its `str` describes it in the file's own terms."""

    def write(self, value: Any, context: Context) -> Any:
        """Return the value as JSON."""

    def read(self, stored: Any, context: Context, where: str) -> Any:
        """Return the value, or raise a ValueError that names `where`."""


def require(holds: bool, where: str, expected: object) -> None:
    """Refuse a stored value that is not what the format says."""
    if not holds:
        raise ValueError(f"{where} should be {expected}")


@dataclass(frozen=True)
class _Plain:
    kind: type
    name: str

    def write(self, value: Any, context: Context) -> Any:
        return self.kind(value)

    def read(self, stored: Any, context: Context, where: str) -> Any:
        require(type(stored) is self.kind, where, self)
        return stored

    def __str__(self) -> str:
        return self.name


class _Number:
    """JSON has no NaN or infinity, so those are text."""

    def write(self, value: Any, context: Context) -> Any:
        return float(value) if math.isfinite(value) else str(float(value))

    def read(self, stored: Any, context: Context, where: str) -> float:
        require(type(stored) in (int, float) or stored in ("nan", "inf", "-inf"), where, self)
        return float(stored)

    def __str__(self) -> str:
        return "number"


TEXT, INTEGER, BOOLEAN = _Plain(str, "text"), _Plain(int, "integer"), _Plain(bool, "boolean")
NUMBER = _Number()


class Choice:
    """One of a few names."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names

    def write(self, value: str, context: Context) -> str:
        """Return the name, unless it could not be read back."""
        return self.read(value, context, repr(value))

    def read(self, stored: Any, context: Context, where: str) -> str:
        """Return the name, if it is known."""
        require(isinstance(stored, str) and stored in self.names, where, self)
        return stored

    def __str__(self) -> str:
        return " or ".join(f'"{name}"' for name in self.names)


class Array:
    """The name of an array. A letter in its shape stands for one length throughout a file."""

    _KINDS: Mapping[str, str] = {"floats": "f", "integers": "iu", "booleans": "b"}

    def __init__(self, kind: str, *shape: str | int) -> None:
        self.kind, self.shape = kind, shape

    def write(self, value: np.ndarray, context: Context) -> str:
        """Store the array and return its name."""
        require(self._fits(value, context), f"an array of {value.dtype} {value.shape}", self)
        return context.store(value)

    def read(self, stored: Any, context: Context, where: str) -> np.ndarray:
        """Return the array, read-only."""
        array = context.arrays[TEXT.read(stored, context, where)]
        require(self._fits(array, context), where, self)
        return array

    def _fits(self, array: np.ndarray, context: Context) -> bool:
        return (
            array.dtype.kind in self._KINDS[self.kind]
            and array.ndim == len(self.shape)
            and all(
                size == (want if isinstance(want, int) else context.sizes.setdefault(want, size))
                for want, size in zip(self.shape, array.shape, strict=True)
            )
        )

    def __str__(self) -> str:
        return f"{self.kind} ({', '.join(map(str, self.shape))})"


@dataclass(frozen=True)
class Nullable:
    """A value, or null."""

    of: Codec

    def write(self, value: Any, context: Context) -> Any:
        """Return the value as JSON."""
        return None if value is None else self.of.write(value, context)

    def read(self, stored: Any, context: Context, where: str) -> Any:
        """Return the value, or None."""
        return None if stored is None else self.of.read(stored, context, where)

    def __str__(self) -> str:
        return f"{self.of} or null"


@dataclass(frozen=True)
class ListOf:
    """Any number of values of one kind."""

    of: Codec

    def write(self, value: Any, context: Context) -> list:
        """Return the values as a JSON list."""
        return [self.of.write(item, context) for item in value]

    def read(self, stored: Any, context: Context, where: str) -> tuple:
        """Return the values as a tuple."""
        require(isinstance(stored, list), where, self)
        return tuple(self.of.read(item, context, f"{where}[{i}]") for i, item in enumerate(stored))

    def __str__(self) -> str:
        return f"list of {self.of}"


@dataclass(frozen=True)
class Pair:
    """A list of two values."""

    first: Codec
    second: Codec

    def write(self, value: Any, context: Context) -> list:
        """Return the values as a JSON list."""
        first, second = value
        return [self.first.write(first, context), self.second.write(second, context)]

    def read(self, stored: Any, context: Context, where: str) -> tuple:
        """Return the values as a tuple."""
        require(isinstance(stored, list) and len(stored) == 2, where, self)
        first, second = stored
        return self.first.read(first, context, where), self.second.read(second, context, where)

    def __str__(self) -> str:
        return f"[{self.first}, {self.second}]"


@dataclass(frozen=True)
class MapOf:
    """Values of one kind by name, in order."""

    of: Codec

    def write(self, value: Mapping[str, Any], context: Context) -> dict:
        """Return the values as a JSON object."""
        return {name: self.of.write(item, context) for name, item in value.items()}

    def read(self, stored: Any, context: Context, where: str) -> dict:
        """Return the values as a dict."""
        require(isinstance(stored, dict), where, self)
        return {key: self.of.read(item, context, f"{where}.{key}") for key, item in stored.items()}

    def __str__(self) -> str:
        return f"map of {self.of}"


@dataclass(frozen=True)
class Record:
    """A dataclass as a JSON object.

    Attributes
    ----------
    name : str
        What the file and its documentation call it.
    keys : mapping
        For each key in the file, the attribute that it holds and that value's kind.
    has_sample : bool
        Whether the class also takes the sample, which a file holds only once.
    build : callable, optional
        Makes the instance from the attributes, in place of `cls`. They may then be dotted.
    """

    name: str
    cls: type
    keys: Mapping[str, tuple[str, Codec]]
    has_sample: bool = False
    build: Callable[..., Any] | None = None

    def write(self, value: Any, context: Context) -> dict:
        """Return the attributes by key."""
        return {
            key: codec.write(attrgetter(attribute)(value), context)
            for key, (attribute, codec) in self.keys.items()
        }

    def read(self, stored: Any, context: Context, where: str) -> Any:
        """Return an instance. No key may be missing, and none is passed over."""
        require(isinstance(stored, dict), where, f"a record of {self}")
        if odd := sorted(stored.keys() ^ self.keys.keys()):
            raise ValueError(f"{where}.{odd[0]} is {'unknown' if odd[0] in stored else 'missing'}")
        values = {
            attribute: codec.read(stored[key], context, f"{where}.{key}")
            for key, (attribute, codec) in self.keys.items()
        }
        return (self.build or self.cls)(
            **values, **({"sample": context.sample} if self.has_sample else {})
        )

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class WithSample:
    """A fit to a sample of its own, as a pair of the two. Its arrays have lengths of their own."""

    first: Codec
    second: Codec

    def write(self, value: Any, context: Context) -> list:
        """Return the sample and the fit as a JSON list."""
        return Pair(self.first, self.second).write(
            (value.sample, value), Context(store=context.store)
        )

    def read(self, stored: Any, context: Context, where: str) -> Any:
        """Return the fit."""
        require(isinstance(stored, list) and len(stored) == 2, where, self)
        own = Context(arrays=context.arrays)
        own.sample = self.first.read(stored[0], own, where)
        return self.second.read(stored[1], own, where)

    def __str__(self) -> str:
        return f"[{self.first}, {self.second}]"


class OneOf:
    """One of several records, whose name is under the key "kind"."""

    def __init__(self, *records: Record) -> None:
        self.records = {record.name: record for record in records}

    def write(self, value: Any, context: Context) -> dict:
        """Return the record of the value's class."""
        for name, record in self.records.items():
            if type(value) is record.cls:
                return {"kind": name, **record.write(value, context)}
        raise TypeError(f"the format has no record for a {type(value).__name__}.")

    def read(self, stored: Any, context: Context, where: str) -> Any:
        """Return an instance of the class that "kind" names."""
        require(isinstance(stored, dict), where, self)
        rest = dict(stored)
        kind = Choice(self.records).read(rest.pop("kind", None), context, f"{where}.kind")
        return self.records[kind].read(rest, context, where)

    def __str__(self) -> str:
        return " or ".join(self.records)
