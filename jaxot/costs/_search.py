"""Nearest-neighbour searches, compiled and on the host, in memory far below n x m."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from jaxot._jax.batching import batch_max
from jaxot._jax.blockwise import map_blocks
from jaxot._jax.xla import top_k
from jaxot._platforms.choice import epsilon_of, platform
from jaxot.costs._clouds import Parts, difference, pick, squared

_SPARE_CANDIDATES = 8  # beyond the k wanted, so that rounding seldom leaves a shortlist in doubt
_FEWEST_BLOCKS = 8  # so that one doubtful point makes only a small block be redone
_MERGING_ERROR = 2.0**-49  # 8 ulp of a point's 1-norm, for summing the parts of two points
_NARROWING_ERROR = 2.0**-22  # 2 ulp of float32


class TreeClouds(NamedTuple):
    """Each cloud with its parts summed into one array, as a k-d tree needs."""

    x: np.ndarray
    y: np.ndarray
    error: float  # what that can change a distance by. It is 0 if float64 holds every digit.

    def reach(self, radius: float) -> float:
        """The radius of a closed ball that holds every pair less than `radius` apart."""
        return radius + self.error if self.error else math.nextafter(radius, 0)


class Neighbours(NamedTuple):
    """For each x, its nearest y in order."""

    squares: jax.Array
    cols: jax.Array
    most_within: jax.Array  # a bound on how many y have a square below the limit


def for_trees(x: Parts[np.ndarray], y: Parts[np.ndarray]) -> TreeClouds:
    if len(x) == len(y) == 1:
        return TreeClouds(x[0], y[0], 0.0)
    origin = (y[0][:1],)
    ours, theirs = difference(x, origin), difference(y, origin)
    largest = max(abs(ours).sum(1).max(), abs(theirs).sum(1).max())
    return TreeClouds(ours, theirs, _MERGING_ERROR * largest)


def nearest_on_host(
    x: Parts[np.ndarray], y: Parts[np.ndarray], k: int, radius: float = np.inf
) -> np.ndarray:
    """The indices of each x's k nearest y. One beyond `radius` may be replaced with m."""
    if y[0].shape[1] > platform().most_tree_dimensions:
        return _best_of(_shortlists_by_product(x, y, k), x, y, k)
    merged = for_trees(x, y)
    tree, bound = KDTree(merged.y), np.inf if merged.error else radius
    lengths, cols = tree.query(merged.x, range(1, k + 1), distance_upper_bound=bound, workers=-1)
    if not merged.error:
        return np.asarray(cols)
    balls = map(tree.query_ball_point, merged.x, lengths[:, -1] + 2 * merged.error)
    return _best_of(map(np.array, balls), x, y, k)


def _shortlists_by_product(
    x: Parts[np.ndarray], y: Parts[np.ndarray], k: int
) -> Iterator[np.ndarray]:
    """For each x, the y that may be among its k nearest by `|x|^2 + |y|^2 - 2 x . y`."""
    m, d = y[0].shape
    centre = (np.median(y[0], axis=0),)
    own, other = difference(x, centre), difference(y, centre)
    rounding = (8 + d) * np.finfo(np.float64).eps  # of |x|^2 + |y|^2: centring, and d terms
    norms = (1 - rounding) * np.square(other).sum(1)
    for block in np.array_split(own, math.ceil(len(own) * m / platform().search_numbers)):
        for point, row in zip(block, -2 * block @ other.T, strict=True):
            row += norms  # the squares, less the point's own
            kth = np.partition(row, k - 1)[k - 1]
            # Near the kth, |y|^2 <= 2 |x - y|^2 + 2 |x|^2 <= 4 (|kth| + |x|^2), and a value may be
            # low by twice its rounding.
            yield np.flatnonzero(row <= kth + 16 * rounding * (abs(kth) + point @ point))


def _best_of(
    shortlists: Iterator[np.ndarray], x: Parts[np.ndarray], y: Parts[np.ndarray], k: int
) -> np.ndarray:
    """The k nearest in each x's shortlist, from differences."""
    best = []
    for row, cols in enumerate(shortlists):
        squares = squared(tuple(part[row] for part in x), pick(y, cols))
        best.append(cols[squares.argsort(stable=True)[:k]])
    return np.array(best)


def _lowest(x: jax.Array, k: int) -> tuple[jax.Array, jax.Array]:
    """The k smallest values along the last axis, in rising order, and their indices."""
    negated, places = top_k(-x, k)
    return -negated, places


@jax.jit(static_argnames="k")
def nearest(
    x: Parts[jax.Array], y: Parts[jax.Array], keep_y: jax.Array, limit: jax.Array | None, k: int
) -> Neighbours:
    """Each x's k nearest y among `keep_y`. With a `limit`, only squares below it are reliable.

    `|x|^2 + |y|^2 - 2 x . y`, which is a matrix product, picks a shortlist, and exact differences
    rank it. If the product's rounding could have hidden a neighbour, the whole block of rows is
    redone from differences.
    """
    (m, d), dtype, narrow = y[0].shape, y[0].dtype, np.finfo(np.float32)
    centre = (y[0].sum(0, keepdims=True) / jnp.maximum(keep_y.sum(dtype=dtype), 1),)
    listed, centred = min(m, k + _SPARE_CANDIDATES), difference(y, centre)
    inf_if_masked = jnp.where(keep_y, 0, jnp.inf).astype(dtype)
    norms = jnp.square(centred).sum(1) + inf_if_masked
    # `rounding` is the product's error, as a share of |x|^2 + |y|^2. Missing a pair within a radius
    # would break the cost's error bound, so take the worst case for a sum of d terms. Without a
    # radius, a miss only swaps two neighbours that nearly tie, and the typical sqrt(d) is enough.
    terms = math.sqrt(d) if limit is None else d
    rounding = (2 + len(x) + len(y) + terms) * epsilon_of(dtype)
    cutoff = jnp.inf if limit is None else limit

    def from_differences(point: Parts[jax.Array]) -> Neighbours:
        squares = squared(tuple(part[None] for part in point), y) + inf_if_masked
        lowest, cols = _lowest(squares, k)
        return Neighbours(lowest, cols, (squares < cutoff).sum(dtype=jnp.int32))

    def block(points: Parts[jax.Array]) -> Neighbours:
        own = difference(points, centre)
        total = jnp.square(own).sum(1)[:, None] + norms[None]
        lower_bounds = (1 - rounding) * total - 2 * jnp.matmul(own, centred.T, precision="highest")
        rough, cols = _lowest(lower_bounds.astype(jnp.float32), listed)  # the fast dtype on CPU
        squares = (
            squared(tuple(part[:, None] for part in points), pick(y, cols)) + inf_if_masked[cols]
        )
        squares, best = _lowest(squares, k)
        shortlisted = Neighbours(
            squares, jnp.take_along_axis(cols, best, 1), (lower_bounds < cutoff).sum(1, jnp.int32)
        )
        # No y that is off the shortlist has a square below this.
        unlisted = jnp.minimum(rough[:, -1], narrow.max) * (1 - _NARROWING_ERROR) - narrow.tiny
        is_sure = unlisted.astype(dtype) >= jnp.minimum(squares[:, -1], cutoff)
        overflowed = ~jnp.isfinite(jnp.square(own).sum())
        in_doubt = (~is_sure.all() & (listed < m)) | overflowed
        found: Neighbours = lax.cond(
            batch_max(in_doubt), lambda: lax.map(from_differences, points), lambda: shortlisted
        )
        return found

    most_rows = min(
        platform().search_numbers // max(m, listed * d), math.ceil(len(x[0]) / _FEWEST_BLOCKS)
    )
    neighbours: Neighbours = map_blocks(block, x, most_rows)
    return neighbours
