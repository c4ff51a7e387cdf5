"""Nearest-neighbour searches, compiled and on the host, in memory far below n x m."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from jaxot._base.batching import batch_max
from jaxot._layouts.blocks import map_blocks
from jaxot.costs._clouds import BLOCK_NUMBERS, Parts, difference, pick, squared

_TREE_DIMENSIONS = 8  # above this, a k-d tree loses to a matrix product
_SPARE_CANDIDATES = 8


def for_trees(x: Parts, y: Parts, radius: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Each cloud as one array, and `radius` with room for the rounding, which only int64 has."""
    if len(x) == len(y) == 1:
        return x[0], y[0], np.nextafter(radius, 0)
    one, two = (difference(cloud, (y[0][:1],)) for cloud in (x, y))
    return one, two, radius + 2.0**-49 * max(abs(one).sum(1).max(), abs(two).sum(1).max())


def nearest_on_host(x: Parts, y: Parts, k: int, radius: float = np.inf) -> np.ndarray:
    """Each x's k nearest y. Those beyond `radius` may be given as m."""
    (m, d), (sources, targets, slack) = y[0].shape, for_trees(x, y, 0)

    def by_product() -> Any:
        centre, rounding = (np.median(y[0], axis=0),), (8 + d) * np.finfo(float).eps
        own, centred = difference(x, centre), difference(y, centre)
        norms = (1 - rounding) * np.square(centred).sum(1)
        for block in np.array_split(own, -(-len(own) * m // BLOCK_NUMBERS)):
            for point, row in zip(block, -2 * block @ centred.T, strict=True):
                row += norms  # the squares, less the point's own
                kth = np.partition(row, k - 1)[k - 1]
                yield np.flatnonzero(row <= kth + 16 * rounding * (abs(kth) + point @ point))

    shortlists = by_product()
    if d <= _TREE_DIMENSIONS:
        tree, bound = KDTree(targets), np.inf if slack else radius
        lengths, cols = tree.query(sources, range(1, k + 1), distance_upper_bound=bound, workers=-1)
        if not slack:
            return cols
        shortlists = map(np.array, map(tree.query_ball_point, sources, lengths[:, -1] + 2 * slack))
    ranks = ((j, squared(pick(x, i), pick(y, j))) for i, j in enumerate(shortlists))
    return np.array([j[squares.argsort(stable=True)[:k]] for j, squares in ranks])


def _lowest(x: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """Exact at this recall. Unlike `lax.top_k`, it does not gather a sharded batch."""
    # On CPU, a slice of the bare result would turn it into a full sort.
    negated, places = map(lax.optimization_barrier, lax.approx_max_k(-x, k, recall_target=1.0))
    return -negated, places


@jax.jit(static_argnames="k")
def nearest(x: Parts, y: Parts, keep_y: Any, limit: Any, k: int) -> tuple[jax.Array, ...]:
    """The squares and columns of each x's k nearest kept y, and a bound on those below `limit`.

    A matrix product shortlists. Where its rounding could hide a neighbour, the block is redone
    from differences.
    """
    (m, d), dtype, narrow = y[0].shape, y[0].dtype, np.finfo(np.float32)
    centre = (y[0].sum(0, keepdims=True) / jnp.maximum(keep_y.sum(dtype=dtype), 1),)
    shortlist, centred = min(m, k + _SPARE_CANDIDATES), difference(y, centre)
    barred = jnp.where(keep_y, 0, jnp.inf).astype(dtype)
    norms = jnp.square(centred).sum(1) + barred
    rounding = (2 + len(x) + len(y) + d**0.5) * float(jnp.finfo(dtype).eps)

    def exact(point: Parts) -> tuple[jax.Array, ...]:
        squares = squared(tuple(part[None] for part in point), y) + barred
        return *_lowest(squares, k), (squares < limit).sum(dtype=jnp.int32)

    def block(points: Parts) -> tuple[jax.Array, ...]:
        own = difference(points, centre)
        total = jnp.square(own).sum(1)[:, None] + norms[None]
        at_least = (1 - rounding) * total - 2 * jnp.matmul(own, centred.T, precision="highest")
        rough, cols = _lowest(at_least.astype(jnp.float32), shortlist)  # the fast dtype on CPU
        squares = squared(tuple(part[:, None] for part in points), pick(y, cols)) + barred[cols]
        squares, best = _lowest(squares, k)
        unlisted = jnp.minimum(rough[:, -1], narrow.max) * (1 - 2.0**-22) - narrow.tiny
        sure = unlisted.astype(dtype) >= jnp.minimum(squares[:, -1], limit)
        unsure = (~sure.all() & (shortlist < m)) | ~jnp.isfinite(jnp.square(own).sum())
        listed = squares, jnp.take_along_axis(cols, best, 1), (at_least < limit).sum(1, jnp.int32)
        return lax.cond(batch_max(unsure), lambda: lax.map(exact, points), lambda: listed)

    return map_blocks(block, x, min(BLOCK_NUMBERS // max(m, shortlist * d), -(-len(x[0]) // 8)))
