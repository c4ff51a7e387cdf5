"""Immutable pytrees, and how the public ones are pickled.

A pickle names the public class alone. Its state is a format number and plain data, in which a
private record is a dictionary that gives its kind. Changing a record's fields needs a new format.
"""

import copy
import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxot._base.checks import is_traced, to_device

FORMAT = 2

_Class = TypeVar("_Class", bound=type)
_KINDS: dict[str, type] = {}


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a record as part of the pytree's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


def storable(cls: _Class) -> _Class:
    _KINDS[cls.__name__] = cls
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: _Class) -> _Class:
    """A frozen dataclass that is a pytree."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))
    return storable(cls)


class Stored:
    """The base of the public pytrees."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "fields": _plain(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"This pickle has format {state['format']}. Upgrade jaxot to open it.")
        vars(self).update(_rebuilt(state["fields"]))

    def __copy__(self) -> Any:
        return jax.tree.map(lambda x: x, self)

    def __deepcopy__(self, memo: Any) -> Any:
        return jax.tree.map(lambda x: copy.deepcopy(x, memo), self)


def _plain(x: Any) -> Any:
    if type(x) in _KINDS.values() and not isinstance(x, Stored):
        fields = x._asdict() if hasattr(x, "_asdict") else vars(x)
        return {"kind": type(x).__name__, **_plain(fields)}
    if isinstance(x, dict):
        return {name: _plain(value) for name, value in x.items()}
    if isinstance(x, tuple):
        return tuple(map(_plain, x))
    return np.asarray(x) if isinstance(x, jax.Array) and not is_traced(x) else x


def _rebuilt(x: Any) -> Any:
    if isinstance(x, dict):
        fields = {name: _rebuilt(value) for name, value in x.items() if name != "kind"}
        return _KINDS[x["kind"]](**fields) if "kind" in x else fields
    if isinstance(x, tuple):
        return tuple(map(_rebuilt, x))
    return to_device(x) if isinstance(x, np.ndarray) and x.dtype != jax.dtypes.float0 else x
