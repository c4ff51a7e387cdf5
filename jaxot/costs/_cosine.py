"""The cosine distance between two sets of vectors."""

from __future__ import annotations

from typing import NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxot._base import checks
from jaxot._base.checks import MAX_ENTRIES, AnyArray
from jaxot._base.labels import labels_of
from jaxot._base.tangents import nan_if, substitute
from jaxot._jax.meshes import with_automatic_sharding
from jaxot._jax.placement import on_inputs_device
from jaxot._operators.sparse.matrix import Rounding
from jaxot.costs._clouds import GivenClouds, read, with_one_cloud
from jaxot.costs._entry_checks import extra_roundings, unit_roundoff
from jaxot.costs._from_clouds import sharing_if_same, untruncated
from jaxot.costs._full import FullCost
from jaxot.costs._masks import Masks, keeping
from jaxot.costs._sparse_cost import SparseCost
from jaxot.costs._within import check_max_neighbors, truncated

_Mask = tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None

# If two points each move by e, their squared distance, which is at most 2, changes by under 6 e.
_COST_PER_POSITION_ERROR = 6


@overload
def cosine(
    x: ArrayLike,
    y: ArrayLike | None = ...,
    *,
    radius: None = None,
    max_neighbors: None = ...,
    mask: _Mask = ...,
    max_entries: int = ...,
) -> FullCost: ...
@overload
def cosine(
    x: ArrayLike,
    y: ArrayLike | None = ...,
    *,
    radius: ArrayLike,
    max_neighbors: int | None = ...,
    mask: _Mask = ...,
    max_entries: int = ...,
) -> SparseCost: ...
@on_inputs_device
def cosine(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    radius: ArrayLike | None = None,
    max_neighbors: int | None = None,
    mask: tuple[ArrayLike | None, ArrayLike | None] | ArrayLike | None = None,
    max_entries: int = MAX_ENTRIES,
) -> FullCost | SparseCost:
    """The cosine distance between two sets of vectors.

        C[i, j] = 1 - x[i] @ y[j] / (|x[i]| * |y[j]|)

    With a `radius` it is the sparse cost `min(C[i, j], radius)`, whose pairs are found as in
    `points`. A zero vector has no direction: its costs are NaN, and it must be masked or have zero
    weight.

    Args:
        x: The row vectors, `(n, d)`.
        y: The column vectors, `(m, d)`. None takes x against itself.
        radius: Where to truncate `1 - cos`, or None for a full cost.
        max_neighbors: The most vectors of y that may lie within `radius` of one x. Traced vectors
            need it, as in `points`.
        mask: `(keep_x, keep_y)`, with a boolean for each vector. False stands for padding, which
            has no weight in a solve, and no part in `mean()`. Either mask may be None. Without
            `y`, one mask is enough.
        max_entries: The most pairs to accept within `radius`.

    Returns:
        An n x m `FullCost`, or with a `radius` a `SparseCost` whose background is `radius`. It is
        differentiable in `x` and `y`.

    Examples:
        >>> import jaxot
        >>> print(jaxot.costs.cosine([[2, 0]], [[1, 0], [0, 5], [-3, 0]]).todense().round(3))
        [[0. 1. 2.]]
    """
    other, masks = with_one_cloud(x, y, mask)
    given = read(x, other, masks)
    check_max_neighbors(radius, max_neighbors)
    dtype = checks.working_dtype(given.x, given.y)
    rows, cols = _on_sphere(given.x, given.keep_x, dtype), _on_sphere(given.y, given.keep_y, dtype)
    sphere = GivenClouds(rows.points, cols.points, rows.masks.is_usable, cols.masks.is_usable)
    error = max(rows.position_error, cols.position_error) + _extra_error(rows.points, cols.points)
    cost: FullCost | SparseCost
    if radius is None:
        cost = sharing_if_same(untruncated(sphere, 2, None, error), x, y, masks)
        # Different directions may have been rounded to one.
        cost = cost._replace(_hides_difference=checks.to_device(_may_differ(given.x, given.y)))
    else:
        given_radius = checks.positive("radius", radius, dtype)
        chord = jnp.sqrt(given_radius) if isinstance(given_radius, jax.Array) else given_radius**0.5
        cost = truncated(sphere, chord, 2, None, max_neighbors, max_entries)
        relative, absolute, least = cost._rounding
        # Taking the radius's root, and squaring it again, adds rounding errors.
        relative += (8 + 2 * extra_roundings("sqrt", given_radius)) * unit_roundoff(dtype)
        bounds = relative, absolute + _COST_PER_POSITION_ERROR * error
        cost = cost._replace(_rounding=Rounding(*bounds, least))
    labels = labels_of(x, "index"), labels_of(other, "index")
    return cost._replace(_masks=checks.to_device((rows.masks, cols.masks)), _labels=labels)


def _extra_error(x: AnyArray, y: AnyArray) -> jax.Array | float:
    """What an accelerator may add to `position_error`, in the two divisions and the root."""
    points = y if isinstance(x, np.ndarray) else x
    roundings = 2 * extra_roundings("div", points) + extra_roundings("sqrt", points)
    return roundings * unit_roundoff(points.dtype)


def _may_differ(x: AnyArray, y: AnyArray) -> AnyArray:
    """Whether two sets of vectors have the same shape, but not the same numbers."""
    if x.shape != y.shape:
        return np.asarray(False)
    if isinstance(x, np.ndarray) and isinstance(y, np.ndarray):
        return np.asarray((x != y).any())
    return with_automatic_sharding(lambda x, y: jnp.any(x != y), *checks.to_device((x, y)))


class _Sphere(NamedTuple):
    """Vectors scaled to length `sqrt(1 / 2)`, so that `|x - y| ** 2 = 1 - cos(x, y)`."""

    points: AnyArray
    masks: Masks
    position_error: float


def _on_sphere(vectors: AnyArray, keep: AnyArray | None, dtype: np.dtype) -> _Sphere:
    # The roundings in a coordinate: two divisions, a sum of d squares under a root, and the root.
    roundings = vectors.shape[1] / 2 + 5
    if not isinstance(vectors, np.ndarray) or isinstance(keep, jax.Array):
        kept = np.ones(len(vectors), bool) if keep is None else keep
        on_device = checks.to_device(checks.cast(vectors, dtype)), checks.to_device(kept)
        points, blank = with_automatic_sharding(_traced_on_sphere, *on_device)
        return _Sphere(points, Masks(keeping(keep).masked, blank), roundings * unit_roundoff(dtype))
    wide = vectors.astype(np.float64)
    largest = np.abs(wide).max(1, keepdims=True)
    wide = np.divide(wide, largest, out=np.ones_like(wide), where=largest > 0)
    wide /= np.sqrt(2 * (wide**2).sum(1, keepdims=True))
    # Only vectors that came with more digits than the dtype keep them.
    held = wide if vectors.dtype == np.float64 else wide.astype(dtype)
    is_zero = (largest[:, 0] == 0) & (True if keep is None else keep)
    masks = Masks(None if keep is None else ~keep, is_zero if is_zero.any() else None)
    return _Sphere(held, masks, roundings * unit_roundoff(wide.dtype) + unit_roundoff(held.dtype))


def _traced_on_sphere(vectors: jax.Array, keep: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points, which are NaN for a vector that is not finite, and which vectors are zero."""
    vectors = jnp.where(keep[:, None], vectors, 1)
    largest = jnp.abs(lax.stop_gradient(vectors)).max(1, keepdims=True)
    is_zero, invalid = largest == 0, ~(largest < np.inf)
    scaled = jnp.where(is_zero, 1, vectors) / jnp.where(is_zero | invalid, 1, largest)
    scaled = substitute(scaled, invalid, 1)
    return nan_if(scaled / jnp.sqrt(2 * (scaled**2).sum(1, keepdims=True)), invalid), is_zero[:, 0]
