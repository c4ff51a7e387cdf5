"""Plain data: NumPy arrays, numbers, strings, None, and tuples and dictionaries of them.

A *record* is a dictionary of plain data whose "kind" says what it describes.
"""

from typing import TypeVar

import jax
import numpy as np

from jaxot._base import checks

Record = dict[str, object]

_Expected = TypeVar("_Expected")


def field(record: Record, name: str, expected: type[_Expected]) -> _Expected:
    found = record.get(name)
    if not isinstance(found, expected):
        raise ValueError(f"This pickle is damaged: it has no {expected.__name__} called {name}.")
    return found


def part(record: Record, name: str) -> Record:
    return field(record, name, dict)


def items(record: Record, name: str) -> tuple[object, ...]:
    return field(record, name, tuple)


def array(record: Record, name: str) -> np.ndarray:
    return checks.to_numpy(record[name])


def is_gradient(integers: object) -> bool:
    """Whether this stands in a gradient where its cost or plan has integers."""
    return bool(checks.to_numpy(integers).dtype == jax.dtypes.float0)


def zero_gradient(data: object) -> object:
    """With each array as a gradient would have it, if nothing depended on it."""

    def zero(x: object) -> object:
        if not isinstance(x, np.ndarray):
            return x
        return np.zeros(x.shape, x.dtype if checks.is_float(x) else jax.dtypes.float0)

    return jax.tree.map(zero, data)
