"""What pickle calls. A pickle is `jaxot._restore(record)`, and names nothing else of jaxot's."""

import copyreg
from collections.abc import Callable
from typing import Any

import jax

from jaxot._base.records import Stored
from jaxot._base.status import ConvergenceError, ConvergenceWarning, Status
from jaxot._storage import exporting, format1, format2, format3, schema
from jaxot._storage.narrowing import CAST_COST, cast, for_plan, is_too_wide, narrowed, needs_x64
from jaxot._storage.plain import Record, field, items, part
from jaxot.costs._cost import Cost
from jaxot.costs._from_clouds import FromClouds
from jaxot.costs._source import FromRule

_FAILURES: dict[str, type[Exception]] = {
    "convergence error": ConvergenceError,
    "convergence warning": ConvergenceWarning,
}


def _restore(record: Record) -> Any:
    """The object that a record describes."""
    if (found := field(record, "format", int)) > schema.FORMAT:
        raise ValueError(f"This pickle has format {found}. Upgrade jaxot to open it.")
    if found == 3:
        record = format3.migrated(record)
    kind = field(record, "kind", str)
    if kind == "status":
        return Status(field(record, "value", int))
    if kind in _FAILURES:
        return _FAILURES[kind](*items(record, "args"))
    if issubclass(schema.KINDS[kind].cls, Cost):
        return _restore_cost(record)
    if is_too_wide(record):
        raise needs_x64("a plan or a result")
    if kind == "plan":
        record = record | {"cost": for_plan(record.get("cost"))}
    return schema.read(record)


_restore.__module__ = "jaxot"


def _holds(cost: object, kind: type) -> bool:
    """Whether a source of this kind is part of the cost, perhaps as a term or under a factor."""
    parts = jax.tree.leaves(cost, is_leaf=lambda x: isinstance(x, kind))
    return any(isinstance(x, kind) for x in parts)


def _restore_cost(record: Record) -> object:
    if not is_too_wide(record):
        return schema.read(record)
    cost = schema.read(narrowed(record))
    if _holds(cost, FromClouds):
        vars(cost)[CAST_COST] = schema.read(cast(record))
    return cost


def _set_state(blank: Stored, state: Record) -> None:
    """Pickle makes a blank instance and then fills it, for format 2 and for a user's subclass."""
    if state["format"] == 2:
        record = format2.migrated(schema.kind_of(type(blank)), part(state, "fields"))
        state = {"format": 3, **record}
    vars(blank).update(vars(_restore(state)))


def _check_storable(cost: Cost) -> None:
    if _holds(cost, FromRule):
        raise TypeError("A pairwise cost holds a function, so it cannot be pickled. Store x and y.")
    if cost._sharding is not None:
        raise TypeError(
            "A sharded cost holds devices, so it cannot be pickled. Store the original cost, and "
            "shard it again."
        )


def _reduce(x: Stored) -> tuple[object, ...]:
    if isinstance(x, Cost):
        _check_storable(x)
    record = {"format": schema.FORMAT, **schema.write(x)}
    if type(x) is schema.KINDS[field(record, "kind", str)].cls:
        return _restore, (record,)
    return object.__new__, (type(x),), record


def _reduce_status(status: Status) -> tuple[Callable[[Record], Status], tuple[Record]]:
    return _restore, ({"format": schema.FORMAT, "kind": "status", "value": int(status)},)


def _reduce_failure(
    failure: Exception,
) -> tuple[Callable[[Record], Exception], tuple[Record], object]:
    kind = next(name for name, cls in _FAILURES.items() if type(failure) is cls)
    record = {"format": schema.FORMAT, "kind": kind, "args": failure.args}
    return _restore, (record,), vars(failure) or None  # which holds its notes


def install() -> None:
    Stored._reduce, Stored._set_state = _reduce, _set_state
    copyreg.pickle(Status, _reduce_status)
    for failure in _FAILURES.values():
        copyreg.pickle(failure, _reduce_failure)
    format1.install()
    format3.install()
    exporting.install()
