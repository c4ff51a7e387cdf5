"""The distance between two point clouds."""

from __future__ import annotations

from typing import overload

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.labels import labels_of
from jaxot._jax.placement import on_inputs_device
from jaxot.costs._clouds import read, with_one_cloud
from jaxot.costs._from_clouds import sharing_if_same, untruncated
from jaxot.costs._full import FullCost
from jaxot.costs._masks import keeping
from jaxot.costs._sparse_cost import SparseCost
from jaxot.costs._within import check_max_neighbors, truncated


@overload
def points(
    x: ArrayLike,
    y: ArrayLike | None = ...,
    *,
    radius: None = None,
    p: float = ...,
    period: ArrayLike | None = ...,
    max_neighbors: int | None = ...,
    mask: tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None = ...,
    max_entries: int = ...,
) -> FullCost: ...
@overload
def points(
    x: ArrayLike,
    y: ArrayLike | None = ...,
    *,
    radius: ArrayLike,
    p: float = ...,
    period: ArrayLike | None = ...,
    max_neighbors: int | None = ...,
    mask: tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None = ...,
    max_entries: int = ...,
) -> SparseCost: ...
@on_inputs_device
def points(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    radius: ArrayLike | None = None,
    p: float = 2,
    period: ArrayLike | None = None,
    max_neighbors: int | None = None,
    mask: tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None = None,
    max_entries: int = MAX_ENTRIES,
) -> FullCost | SparseCost:
    """A power of the Euclidean distance between two point clouds, or within one.

        C[i, j] = |x[i] - y[j]| ** p                  without a radius
        C[i, j] = min(|x[i] - y[j]|, radius) ** p     with one

    With a `radius`, only the pairs within it are stored. Concrete points are searched on the host.
    Traced ones need `max_neighbors`, which fixes the cost's shapes. Their search takes time nearly
    linear in n in up to 3 dimensions, and n x m above that.

    Args:
        x: The row points, `(n, d)` or `(n,)`.
        y: The column points, `(m, d)` or `(m,)`. None takes x against itself.
        radius: Where to truncate the distance, or None for a full cost.
        p: The power of the distance. Where two points coincide, the gradient of their cost is 0.
        period: The length at which the axes wrap round: one for all, or one for each, with `inf`
            for an axis that does not. Distances are then taken the short way round.
        max_neighbors: The most points of y that may lie within `radius` of one x. If there are
            more, concrete points raise, and traced ones give every solve the status
            `TOO_FEW_NEIGHBORS`. `cost.neighbors_needed` says how many are enough.
        mask: `(keep_x, keep_y)`, with a boolean for each point. False stands for padding, which
            may hold any coordinates, even NaN. It has no weight in a solve, and no part in
            `mean()`. Either mask may be None. Without `y`, one mask is enough.
        max_entries: The most pairs to accept within `radius`.

    Returns:
        An n x m `FullCost`, or with a `radius` a `SparseCost` whose background is `radius ** p`.
        It is differentiable in `x`, `y`, `radius` and `period`.

    Examples:
        >>> import jax, jaxot, numpy as np
        >>> x = np.array([0.0, 1.0, 5.0])
        >>> print(jaxot.costs.points(x).todense()[0])
        [ 0.  1. 25.]
        >>> cost = jax.jit(lambda x: jaxot.costs.points(x, x, radius=2, max_neighbors=3))(x)
        >>> print(cost.todense()[0], cost.neighbors_needed)
        [0. 1. 4.] 2

    References:
        - Pele and Werman, "Fast and robust earth mover's distances", ICCV 2009, for transport
          with a truncated distance.
    """
    other, masks = with_one_cloud(x, y, mask)
    given, p = read(x, other, masks), checks.length("p", p)
    check_max_neighbors(radius, max_neighbors)
    periods = None if period is None else _read_period(period, given.x.shape[1])
    cost = (
        sharing_if_same(untruncated(given, p, periods), x, y, masks)
        if radius is None
        else truncated(given, radius, p, periods, max_neighbors, max_entries)
    )
    labels = labels_of(x, "index"), labels_of(other, "index")
    return cost._replace(_masks=(keeping(given.keep_x), keeping(given.keep_y)), _labels=labels)


def _read_period(given: object, d: int) -> AnyArray:
    period = checks.as_array("period", given)
    if period.shape not in ((), (1,), (d,)):
        must = f"be a number, or one for each of the {d} axes"
        raise ValueError(f"period has shape {period.shape}, but must {must}.")
    host = checks.on_host(period)
    if period.dtype == bool or (host is not None and not (host > 0).all()):
        raise ValueError(f"period must be a positive length, or inf for no wrapping, not {given}.")
    return jnp.broadcast_to(period, (d,)) if host is None else np.broadcast_to(host, (d,))
