"""Warning when two tables have the same labels in different orders.

pandas would align them, but jaxot takes every input by position. Tables are known by their
attributes, so pandas is never imported.
"""

import dataclasses
from typing import Literal

import numpy as np

from jaxot._base import checks

Axis = Literal["index", "columns"]

_SHOWN = 6  # labels in a warning


@dataclasses.dataclass(frozen=True)
class Labels:
    """A small, hashable digest of one axis's labels, which a cost can keep outside its pytree.

    Python hashes text differently in each process, so a pickled digest would match no other.
    """

    in_order: int  # a hash of the labels as they stand
    in_any_order: int  # a hash of the labels, sorted
    shown: str = dataclasses.field(compare=False)  # the first few


def labels_of(table: object, axis: Axis) -> Labels | None:
    """The digest of a frame's or a Series' labels. None if it has none, or only 0, 1, 2, ..."""
    labels = getattr(table, axis, None)
    # A list has an `index` too, which is a method.
    if labels is None or callable(labels) or _is_default(labels):
        return None
    try:
        keys = _keys(np.asarray(labels))
    except (TypeError, ValueError):  # not hashable or not a vector, and so not labels
        return None
    first = ", ".join(map(repr, labels[:_SHOWN])) + (", ..." if len(keys) > _SHOWN else "")
    return Labels(hash(keys.tobytes()), hash(np.sort(keys).tobytes()), f"[{first}]")


def _is_default(labels: object) -> bool:
    """Whether this is the RangeIndex that pandas gives an axis that nobody labelled."""
    return getattr(labels, "start", None) == 0 and getattr(labels, "step", None) == 1


def _keys(labels: np.ndarray) -> np.ndarray:
    """An integer for each label. Integers and times need no loop in Python."""
    if labels.ndim == 1 and labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    if labels.ndim == 1 and labels.dtype.kind in "Mm":
        return labels.astype(f"{labels.dtype.kind}8[ns]").view(np.int64)
    return np.fromiter(map(hash, labels.tolist()), np.int64, len(labels))


def warn_if_reordered(name_a: str, a: object, name_b: str, b: object, axis: Axis) -> None:
    """Warn if `a` and `b` have the same labels on `axis`, but in different orders.

    Each is whatever the user passed, or the `Labels` that were kept of it.
    """
    ours = a if isinstance(a, Labels) else labels_of(a, axis)
    if ours is None:
        return
    theirs = b if isinstance(b, Labels) else labels_of(b, axis)
    if theirs is not None and _is_reordered(ours, theirs):
        _warn(name_a, ours, name_b, theirs, axis)


def warn_if_any_reordered(name: str, tables: object) -> None:
    """Warn, once, if a list holds two Series with the same index in different orders."""
    if not isinstance(tables, list | tuple):
        return
    first_with: dict[int, tuple[int, Labels]] = {}
    for k, table in enumerate(tables):
        if (theirs := labels_of(table, "index")) is not None:
            first, ours = first_with.setdefault(theirs.in_any_order, (k, theirs))
            if _is_reordered(ours, theirs):
                _warn(f"{name}[{first}]", ours, f"{name}[{k}]", theirs, "index")
                return


def _is_reordered(ours: Labels, theirs: Labels) -> bool:
    return ours.in_any_order == theirs.in_any_order and ours.in_order != theirs.in_order


def _warn(name_a: str, ours: Labels, name_b: str, theirs: Labels, axis: Axis) -> None:
    checks.warn(
        f"{name_a} and {name_b} have the same labels in their {axis}, but in different orders: "
        f"{ours.shown} and {theirs.shown}. Values are taken by position, not by label. Align them "
        f"with .reindex({axis}=...), or pass .to_numpy() if the order is meant."
    )
