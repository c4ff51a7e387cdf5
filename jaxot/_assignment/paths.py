"""Shortest augmenting paths, one for each row that is still free.

With column potentials g, every matched row holds a column that minimises `C[i] - g`. Dijkstra's
search over those reduced costs leads from a free row to the nearest free column. Lowering g by the
distances keeps every match a best one, and leaves the free columns' potentials as they are. So if
those start at the highest, they end there, as an optimal matching with spare columns needs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._assignment.extended import ExtendedFloat
from jaxot._base.arrays import select
from jaxot._jax.batching import aligned, batch_max, light_loop, loop, where_active
from jaxot._jax.blockwise import map_blocks
from jaxot._operators.sparse.layout import take
from jaxot._platforms.choice import platform

FREE = -1


class Graph(NamedTuple):
    """The pairs that may be matched. There are at least as many columns as rows."""

    row: Callable[[jax.Array], jax.Array]  # a row's costs less any constant; inf forbids
    rows: jax.Array  # whether each is to be matched
    cols: jax.Array  # whether each may be used

    def by_row(self, function: Callable[..., jax.Array], *vectors: jax.Array) -> jax.Array:
        """`function(i, *(x[i] for x in vectors))` for each row i, a block of rows at a time."""
        every = lax.iota(np.int32, len(self.rows))
        most = max(platform().block_numbers // len(self.cols), 1)
        return map_blocks(lambda some: jax.vmap(function)(*some), (every, *vectors), most)


class Matching(NamedTuple):
    row_of_col: jax.Array
    g: ExtendedFloat  # the search computes in the precision of these potentials


class Augmented(NamedTuple):
    matching: Matching
    searches: jax.Array
    is_feasible: jax.Array


def inverted(partners: jax.Array, size: int) -> jax.Array:
    """From one side's partners, those of the other side, which has this `size`."""
    places = jnp.full(size, FREE, np.int32).at[jnp.where(partners == FREE, size, partners)]
    return places.set(lax.iota(np.int32, len(partners)), mode="drop")


def completed(graph: Graph, start: Matching) -> Augmented:
    """Match every free row of `start`, unless some row has no path to a free column."""
    is_free = graph.rows & (inverted(start.row_of_col, len(graph.rows)) == FREE)
    passed = jnp.cumsum(is_free, dtype=np.int32)
    free_rows = inverted(jnp.where(is_free, passed - 1, FREE), len(is_free))

    def rows_left(progress: Augmented) -> jax.Array:
        return jnp.where(progress.is_feasible, passed[-1] - progress.searches, 0)

    def advanced(progress: Augmented) -> Augmented:
        # Under `vmap` every search waits for the longest, and the last searches are the longest. So
        # an element with fewer free rows idles at first, and the last ones all run together.
        is_wanted = rows_left(progress) == batch_max(rows_left(progress))
        root = jnp.maximum(free_rows[progress.searches], 0)
        matching, is_found = _augmented(graph, progress.matching, root, is_wanted)
        return where_active(
            is_wanted, Augmented(matching, progress.searches + 1, is_found), progress
        )

    first = aligned(Augmented(start, jnp.int32(0), jnp.array(True)))
    return loop(lambda progress: batch_max(rows_left(progress)) > 0, advanced, first)


class _NearestColumn(NamedTuple):
    """The column to settle next. The loop carries it, or XLA would find it anew for each entry."""

    col: jax.Array
    row: jax.Array  # that is matched to it, or FREE
    distance: ExtendedFloat
    reduced: ExtendedFloat  # that row's reduced costs
    own: ExtendedFloat  # that row's reduced cost at this column


class _Dijkstra(NamedTuple):
    distance: ExtendedFloat  # of each column, with the sign bit set once it is settled
    via: jax.Array  # the column whose row offers that distance, or FREE for the root
    nearest: _NearestColumn


def _augmented(
    graph: Graph, matching: Matching, root: jax.Array, is_wanted: jax.Array
) -> tuple[Matching, jax.Array]:
    """The matching with the free row `root` added along a shortest path, and whether one exists."""
    (row_of_col, g), every = matching, lax.iota(np.int32, len(graph.cols))

    def reduced(row: jax.Array) -> ExtendedFloat:
        return g.like(graph.row(jnp.maximum(row, 0))) - g

    def nearest(distances: ExtendedFloat) -> _NearestColumn:
        col = _nearest(distances, row_of_col)
        row = take(row_of_col, col)
        costs = reduced(row)
        return _NearestColumn(col, row, distances[col], costs, costs[col])

    def can_settle(search: _Dijkstra) -> jax.Array:
        return (search.nearest.row != FREE) & (search.nearest.distance.high < np.inf)

    def settled(search: _Dijkstra) -> _Dijkstra:
        col, _, distance, costs, own = search.nearest
        # Rounding may leave a match a little costlier than another column. That counts as a tie.
        extra = costs - own
        offers = distance + jax.tree.map(lambda x: jnp.where(extra.high > 0, x, 0), extra)
        is_better = offers < search.distance
        distances = select(every == col, -distance, select(is_better, offers, search.distance))
        new = _Dijkstra(distances, jnp.where(is_better, col, search.via), nearest(distances))
        return where_active(can_settle(search), new, search)

    from_root = reduced(root)
    lowest = from_root.min()
    distances = from_root - lowest
    # abs clears the sign of a -0.0, which would read as settled.
    distances = replace(distances, high=jnp.abs(distances.high))
    unreached = g.like(jnp.full_like(lowest.high, np.inf))
    distances = select(is_wanted & (lowest.high < np.inf), distances, unreached)
    first = _Dijkstra(distances, jnp.full_like(every, FREE), nearest(distances))
    search = light_loop(lambda search: batch_max(can_settle(search)), settled, aligned(first))

    length = search.nearest.distance
    is_found, is_settled = length.high < np.inf, _is_settled(search.distance)
    # g[j] -= length - distance[j] for each settled column, whose distance is held negated.
    lowered = select(is_found & is_settled, g - (length + search.distance), g)
    end = jnp.where(is_found, search.nearest.col, FREE)
    return Matching(_shifted_along(row_of_col, search.via, end, root), lowered), is_found


def _is_settled(distances: ExtendedFloat) -> jax.Array:
    return jnp.signbit(distances.high.astype(np.float32))  # a TPU cannot read the bits of float64


def _nearest(distances: ExtendedFloat, row_of_col: jax.Array) -> jax.Array:
    """The nearest column that is not settled. A free column wins a tie, which ends the search."""
    if distances.high.dtype == np.float32:
        # The minimum of unsigned integers vectorises on a CPU. They keep the order of numbers that
        # are not negative, and put the settled ones, with their sign bit, last.
        keys = lax.bitcast_convert_type(distances.high, np.uint32)
    else:
        keys = jnp.where(_is_settled(distances), np.inf, distances.high)
    is_nearest = distances.among_least((keys == _least(keys)) & ~_is_settled(distances))
    m, every = len(keys), lax.iota(np.uint32, len(keys))
    rank = _least(jnp.where(is_nearest, jnp.where(row_of_col == FREE, every, every + m), 2 * m))
    return jnp.where(rank < m, rank, rank - m).astype(np.int32)


def _least(x: jax.Array) -> jax.Array:
    """`x.min()`, for numbers that are not negative."""
    # The CPU splits a lone minimum into three kernels, but fuses a pair of reductions into one.
    largest = np.inf if x.dtype.kind == "f" else np.iinfo(x.dtype).max
    start = np.asarray(largest, x.dtype), np.zeros((), x.dtype)
    low, high = lax.reduce(
        (x, x), start, lambda p, q: (lax.min(p[0], q[0]), lax.max(p[1], q[1])), [0]
    )
    return lax.min(low, high)


def _shifted_along(
    row_of_col: jax.Array, via: jax.Array, end: jax.Array, root: jax.Array
) -> jax.Array:
    """Walk back from the `end` of the path, and give each column the row that offered it."""

    def back(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        col, owners = state
        before = jnp.where(col == FREE, FREE, via[col])
        row = jnp.where(before == FREE, root, row_of_col[before])
        return before, owners.at[jnp.where(col == FREE, len(owners), col)].set(row, mode="drop")

    start = aligned((end, row_of_col))
    return light_loop(lambda state: batch_max(state[0] != FREE), back, start)[1]
