"""Finding the pairs of points within a radius."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.spatial import KDTree

from jaxot._base import checks
from jaxot._base.batching import batch_max
from jaxot._base.status import Status, status_if
from jaxot._layouts.blocks import map_blocks
from jaxot._layouts.pattern import EntryPattern
from jaxot.costs import _search
from jaxot.costs._clouds import Clouds, build, pair_squares, pick, squared
from jaxot.costs._cost import SparseCost
from jaxot.costs._sizing import check_size, expand_counts

_CELL_STRIDES = np.array([0x9E3779B1, 0x01000193, 1], np.uint32)
_CELL_LIST_ROWS = 4096


def truncated(
    given: Any, radius: Any, p: float, max_neighbors: Any, max_entries: int
) -> SparseCost:
    """The sparse cost between two clouds, which are `given` with their masks."""
    checks.positive("radius", radius, checks.working_dtype(*given[:2]))
    (n, m), reach, room = map(len, given[:2]), checks.as_array("radius", radius), 0
    if max_neighbors is not None:
        room = min(checks.count("max_neighbors", max_neighbors, least=1), m)
        checks.within_budget("This point cost has", n * room, max_entries, "Lower max_neighbors")
    traced = room and checks.is_traced(given, reach)
    on_host = None if traced else lambda clouds: _on_host(clouds, room, max_entries)
    return build(given, reach, None, p, on_host, (_compiled, room))._replace(_cheap=True)


def _on_host(clouds: Clouds, room: int, max_entries: int) -> tuple[EntryPattern, Any, int]:
    shape, radius = (len(clouds.keep_x), len(clouds.keep_y)), float(clouds.radius)
    own, other = (np.flatnonzero(keep).astype(np.int32) for keep in (clouds.keep_x, clouds.keep_y))
    x, y = pick(clouds.x, own), pick(clouds.y, other)
    rows = cols = np.zeros(0, int)
    if len(own) and len(other) and room:
        table = _search.nearest_on_host(x, y, min(room + 1, len(other)), radius)
        rows, cols = np.nonzero(table < len(other))[0], table[table < len(other)]
        near = np.sqrt(pair_squares(x, y, rows, cols)) < radius
        rows, cols = rows[near], cols[near]
    elif len(own) and len(other):
        rows, cols = _tree_pairs(*_search.for_trees(x, y, radius), max_entries)
    counts = np.bincount(rows, minlength=1)
    if not room:
        return EntryPattern.concrete(own[rows], other[cols], shape), np.int32(counts.max()), 0
    if counts.max() > room:
        sources, targets, reach = _search.for_trees(x, y, radius)
        count = KDTree(targets).query_ball_point(sources, reach, return_length=True).max()
        raise ValueError(f"A point has {count} neighbours. Raise max_neighbors, or lower radius.")
    padded: Any = np.full((shape[0], room), shape[1], np.int32)
    padded[own[rows], expand_counts(counts)[1]] = other[cols]
    return EntryPattern.from_table(padded, shape[1]), np.int32(counts.max()), 0


def _tree_pairs(x: np.ndarray, y: np.ndarray, radius: float, max_entries: int) -> Any:
    """The rows and columns of the pairs up to `radius` apart, sorted."""
    ours, theirs = (KDTree(cloud, balanced_tree=False) for cloud in (x, y))
    # The points in adjacent cells, hashed to m bins, bound a row's length at little cost.
    strides, m = _CELL_STRIDES[-x.shape[1] :].astype(np.int64), len(y)
    cells = (np.floor(np.clip(cloud[:, :3] / radius, -(2**52), 2**52)) for cloud in (x, y))
    own, other = (index.astype(np.int64) % m @ strides % m for index in cells)
    nearby = np.bincount(other, minlength=m)
    for stride in strides:
        nearby += np.roll(nearby, stride) + np.roll(nearby, -stride)

    def lengths(rows: np.ndarray) -> np.ndarray:
        return theirs.query_ball_point(x[rows], radius, return_length=True, workers=-1)

    check_size("This point cost has", nearby[own], lengths, max_entries, "Use a smaller radius")
    pairs = ours.sparse_distance_matrix(theirs, radius, output_type="ndarray")
    keys = np.sort(pairs["i"] << 32 | pairs["j"])
    return keys >> 32, keys & 2**32 - 1


def _compiled(clouds: Clouds, room: int) -> tuple[EntryPattern, jax.Array, jax.Array]:
    if not room:
        raise ValueError(
            "x, y, radius or mask is traced, so the cost's size is unknown. Pass max_neighbors: "
            "the same call on concrete points tells what is enough, in cost.neighbors_needed."
        )
    m, d = clouds.y[0].shape
    limit = jnp.maximum(clouds.radius**2, jnp.finfo(clouds.unit.dtype).tiny)
    if d <= len(_CELL_STRIDES):
        table, counts = _cell_list(clouds, limit, room)
    else:
        squares, cols, bound = _search.nearest(*clouds[:2], clouds.keep_y, limit, min(room + 1, m))
        near = (squares < limit) & clouds.keep_x[:, None]
        table, counts = jnp.where(near, cols, m)[:, :room], near.sum(1, dtype=jnp.int32)
        counts = jnp.where(counts > room, jnp.maximum(bound, counts), counts)
    fault = status_if(counts.max() > room, Status.TOO_FEW_NEIGHBORS)
    return EntryPattern.from_table(table, m), counts.max(), fault


def _cell_list(clouds: Clouds, limit: jax.Array, room: int) -> tuple[jax.Array, jax.Array]:
    """Sort y by cell, then walk each x's adjacent cells, however full they are.

    Cell numbers wrap round 2 ** 32. Cells that collide only add candidates, and cells adjacent
    along the last axis stay adjacent in the order.
    """
    x, y, keep_x, keep_y, radius, *_ = clouds
    (m, d), both = y[0].shape, jnp.concatenate([y[0], x[0]])
    # Slightly wide cells keep rounding from putting two neighbours two cells apart.
    side = 1.001 * radius + 4 * jnp.finfo(both.dtype).eps * jnp.abs(both).max()
    index = jnp.floor(jnp.clip(both / side, -(2**30), 2**30)).astype(jnp.int32).astype(jnp.uint32)
    cells: Any = sum(index[:, axis] * stride for axis, stride in enumerate(_CELL_STRIDES[-d:]))
    # Padding goes to a cell far from the origin's, as column m, which is nobody's neighbour.
    keys = jnp.where(keep_y, cells[:m], np.uint32(2**31))
    keys, order = lax.sort_key_val(keys, jnp.where(keep_y, jnp.arange(m, dtype=jnp.int32), m))
    shifts = np.array([(*shift, -1) for shift in itertools.product((-1, 0, 1), repeat=d - 1)])
    runs = ((shifts @ _CELL_STRIDES[-d:])[:, None] + [0, 3]).astype(np.uint32)

    def block(rows: Any) -> tuple[jax.Array, jax.Array]:
        points, cell, keep = rows
        edges = cell[None, None] + runs[..., None]
        found = jnp.searchsorted(keys, edges).astype(jnp.int32)
        lengths = found[:, 1] - found[:, 0] + jnp.where(edges[:, 1] < edges[:, 0], jnp.int32(m), 0)
        total = jnp.where(keep, sum(lengths), 0)

        def visit(step: jax.Array, state: Any) -> Any:
            (cols, count), place, passed = state, found[0, 0] + step, lengths[0]
            for run in range(1, len(runs)):
                place = jnp.where(step >= passed, found[run, 0] + step - passed, place)
                passed += lengths[run]
            col = order.take(jnp.where(place >= m, place - m, place), mode="clip")
            near = (step < total) & (col < m) & (squared(points, pick(y, col)) < limit)
            slot = jnp.arange(len(col), dtype=jnp.int32), jnp.where(near, count, room)
            return cols.at[slot].set(col, mode="drop"), count + near.astype(jnp.int32)

        start = jnp.full_like(total, m, shape=(len(total), room)), jnp.zeros_like(total)
        return lax.fori_loop(jnp.int32(0), batch_max(total.max()), visit, start)

    return map_blocks(block, (x, cells[m:], keep_x), _CELL_LIST_ROWS)
