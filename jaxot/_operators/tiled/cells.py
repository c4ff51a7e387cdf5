"""The order of a balanced k-d tree, in which a run of points is a compact cell."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import tiny
from jaxot._jax.batching import aligned
from jaxot._platforms.choice import platform

_SIGN = np.uint32(1 << 31)
_LAST = np.uint32(2**32 - 1)


def power_of_two_from(count: float) -> int:
    """The least power of two that is at least `count`."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


def cell_size(n: int) -> int:
    """How many points a cell has, on a side of n points."""
    return power_of_two_from(max(platform().cell_points, n / platform().most_cells))


def centroid_size(n: int) -> int:
    """How many points share a centroid in the coarse problem, on a side of n points."""
    return power_of_two_from(max(platform().centroid_points, n / platform().most_centroids))


def tree_order(positions: jax.Array, leaf: int) -> jax.Array:
    """A permutation of the points' indices, padded with n up to a length that is a power of two.

    Every aligned run of `leaf * 2 ** k` of them is a node of the tree. Any order would be correct:
    a poor one only makes wide cells.
    """
    n = len(positions)
    size = max(power_of_two_from(n), leaf)
    depth = size.bit_length() - 1

    def split(level: jax.Array, order: jax.Array) -> jax.Array:
        """Sort each node of this level along its widest direction."""
        node_bits, is_padding = (depth - level).astype(np.uint32), order == n
        points = positions.take(order, axis=0, mode="clip").reshape(-1, leaf, positions.shape[1])
        node = lax.iota(np.uint32, size)[::leaf] >> node_bits
        heights = _along_widest(points, is_padding.reshape(-1, leaf), node).ravel()
        return order[_sorted_within_nodes(heights, is_padding, node_bits)]

    start = jnp.minimum(lax.iota(np.int32, size), n)
    levels = lax.iota(np.int32, depth - (leaf.bit_length() - 1))
    order, _ = lax.scan(lambda x, k: (split(k, x), None), aligned(start, positions), levels)
    return order


def cells_of(order: jax.Array, n: int, size: int) -> jax.Array:
    """The `order` in rows of `size`, without the rows that are all padding."""
    return order.reshape(-1, size)[: -(-n // size)]


def _along_widest(points: jax.Array, is_padding: jax.Array, node: jax.Array) -> jax.Array:
    """Each point's coordinate along its node's principal axis, measured from the node's mean.

    The first axis of `points` runs over the leaves, and `node` gives each leaf's node.
    """

    def over_node(x: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(x.sum(1), node, len(node), indices_are_sorted=True)[node, None]

    counts = (~is_padding).astype(points.dtype)[..., None]
    centred = counts * (points - over_node(counts * points) / jnp.maximum(over_node(counts), 1))
    # One step of the power method, from the axis of greatest variance.
    variances = over_node(lax.square(centred))
    along_axis = jnp.take_along_axis(centred, variances.argmax(2, keepdims=True), 2)
    scale = jnp.maximum(variances.max(2, keepdims=True), tiny(points))
    return (centred * (over_node(centred * along_axis) / scale)).sum(2)


def _sorted_within_nodes(
    heights: jax.Array, is_padding: jax.Array, node_bits: jax.Array
) -> jax.Array:
    """The permutation that sorts each run of `2 ** node_bits` by height, with padding last.

    Sorting one array of integers is six times as fast on a CPU as sorting by a key. So an integer
    holds the node, then as many leading bits of the height as fit, then the place in the node.
    """
    place = lax.iota(np.uint32, len(heights))
    depth, in_node = len(heights).bit_length() - 1, (np.uint32(1) << node_bits) - 1
    bits = lax.bitcast_convert_type(heights.astype(np.float32), np.uint32)
    rank = jnp.where(bits < _SIGN, bits | _SIGN, ~bits) >> depth  # rises with the height
    rank = jnp.where(is_padding, _LAST >> depth, rank)
    keys = ((place & ~in_node) << (32 - depth)) | (rank << node_bits) | (place & in_node)
    return (place & ~in_node) | (lax.sort(keys, is_stable=False) & in_node)
