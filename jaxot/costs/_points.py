"""The distance between two point clouds."""

import math
from typing import Any, overload

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.placement import on_inputs_device
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import substitute
from jaxot._layouts.blocks import Formula
from jaxot.costs._clouds import read, recentred
from jaxot.costs._cost import SparseCost
from jaxot.costs._entry_checks import check_full_powers
from jaxot.costs._full import FullCost, full_cost
from jaxot.costs._rules import Distance
from jaxot.costs._within import truncated


@overload
def points(
    x: ArrayLike,
    y: ArrayLike,
    *,
    radius: None = None,
    p: float = ...,
    period: ArrayLike | None = ...,
    max_neighbors: int | None = ...,
    mask: tuple[ArrayLike | None, ArrayLike | None] | None = ...,
    max_entries: int = ...,
) -> FullCost: ...
@overload
def points(
    x: ArrayLike,
    y: ArrayLike,
    *,
    radius: ArrayLike,
    p: float = ...,
    period: ArrayLike | None = ...,
    max_neighbors: int | None = ...,
    mask: tuple[ArrayLike | None, ArrayLike | None] | None = ...,
    max_entries: int = ...,
) -> SparseCost: ...
@on_inputs_device
def points(
    x: ArrayLike,
    y: ArrayLike,
    *,
    radius: ArrayLike | None = None,
    p: float = 2,
    period: ArrayLike | None = None,
    max_neighbors: int | None = None,
    mask: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    max_entries: int = MAX_ENTRIES,
) -> FullCost | SparseCost:
    """`|x - y| ** p` between two clouds, differentiable in `x`, `y`, `radius` and `period`.

    With a `radius` it is the sparse cost `min(|x - y|, radius) ** p`. Concrete points are then
    searched on the host. Traced ones need `max_neighbors`, which fixes the cost's shapes. Their
    search is a cell list in up to 3 dimensions, near linear in n; above that, its time is n x m.

    Args:
        x: The row points, `(n, d)` or `(n,)`.
        y: The column points, `(m, d)` or `(m,)`.
        radius: Where to truncate the distance, if anywhere.
        p: The power of the distance. Where two points coincide, their gradient is 0.
        period: The length at which the axes wrap round: one for all, or one for each, with `inf`
            for an axis that does not.
        max_neighbors: Room for this many y within `radius` of one x. If it is too little, concrete
            points raise, and traced ones give every solve `Status.TOO_FEW_NEIGHBORS`.
            `cost.neighbors_needed` says how much is enough.
        mask: `(keep_x, keep_y)`, one boolean for each point. False marks padding, which has no
            neighbours and may hold any coordinates, even NaN. Give it zero weight.
        max_entries: The most entries to accept within `radius`.

    Examples:
        >>> import jax, jaxot, numpy as np
        >>> x = np.array([0.0, 1.0, 5.0])
        >>> print(jaxot.costs.points(x, x).todense()[0])
        [ 0.  1. 25.]
        >>> cost = jax.jit(lambda x: jaxot.costs.points(x, x, radius=2, max_neighbors=3))(x)
        >>> print(cost.todense()[0], cost.neighbors_needed)
        [0. 1. 4.] 2
    """
    given, p = read(x, y, (None, None) if mask is None else mask), checks.length("p", p)
    if radius is None and max_neighbors is not None:
        raise ValueError("max_neighbors is room for the points within a radius. Pass both or none.")
    periods = None if period is None else _read_period(period, given.x.shape[1])
    if radius is None:
        return _untruncated(given, p, periods)
    return truncated(given, radius, p, periods, max_neighbors, max_entries)


def _read_period(given: object, d: int) -> AnyArray:
    period = checks.as_array("period", given)
    if period.shape not in ((), (1,), (d,)):
        must = f"be a number, or one for each of the {d} axes"
        raise ValueError(f"period has shape {period.shape}, but must {must}.")
    host = checks.on_host(period)
    if period.dtype == bool or (host is not None and not (host > 0).all()):
        raise ValueError(f"period must be a positive length, or inf for no wrapping, not {given}.")
    return jnp.broadcast_to(period, (d,)) if host is None else np.broadcast_to(host, (d,))


def _untruncated(given: Any, p: float, period: Any) -> FullCost:
    dtype, fault = checks.working_dtype(*given[:2]), 0
    x, y = recentred(given, dtype, checks.on_host(period))
    if period is not None:
        period = checks.cast(period, dtype)
        if checks.is_traced(period):
            fault = status_if(~(period > 0).all(), Status.INVALID_INPUT)  # type: ignore[assignment]
            period = substitute(period, fault != 0, 1)
    if all(isinstance(z, np.ndarray) for z in (x, y)) and not checks.is_traced(period):
        with np.errstate(over="ignore"):
            reach = np.maximum(x.max(0) - y.min(0), y.max(0) - x.min(0))
        reach = reach if period is None else np.minimum(reach, np.asarray(period) / 2)
        check_full_powers(p, math.hypot(*reach), dtype)
    return full_cost(Formula(x, y, Distance(period, None, p)), (len(x), len(y)), fault)
