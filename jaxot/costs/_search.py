"""Neighbour searches that run inside a compiled program, in memory far below n x m."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max
from jaxot._layouts.layout import top_k

_BLOCK_NUMBERS = 2**23
_CELL_STRIDES = np.array([0x9E3779B1, 0x01000193, 1], np.uint32)
_CANDIDATES_A_STEP = 16
_SPARE_CANDIDATES = 8


def _map_blocks(function: Any, rows: Any, block: int) -> Any:
    """Apply `function` to blocks of rows. The last block repeats a row, to keep one shape."""
    n = len(jax.tree.leaves(rows)[0])
    block = max(1, min(block, -(-n // 8)))
    blocks = -(-n // block)

    def split(x: jax.Array) -> jax.Array:
        return jnp.pad(x, [(0, blocks * block - n)] + [(0, 0)] * (x.ndim - 1), mode="edge").reshape(
            blocks, block, *x.shape[1:]
        )

    results = lax.map(function, jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(blocks * block, *x.shape[2:])[:n], results)


@jax.jit
def squared_distances(x: jax.Array, y: jax.Array, rows: jax.Array, cols: jax.Array) -> jax.Array:
    """`|x[rows] - y[cols]| ** 2`, never holding a difference for every pair at once."""

    @jax.checkpoint
    def block(pairs: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.square(x.at[pairs[0]].get(mode="clip") - y.at[pairs[1]].get(mode="clip")).sum(-1)

    if len(rows) * x.shape[1] <= _BLOCK_NUMBERS:
        return block((rows, cols))
    return _map_blocks(block, (rows, cols), _BLOCK_NUMBERS // x.shape[1])


@jax.jit(static_argnames="k")
def nearest(
    x: jax.Array, y: jax.Array, radius: jax.Array, k: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each x's k nearest y, their squared distances, and a bound on how many are within `radius`.

    A matrix product shortlists. Where its rounding could hide a neighbour, the block is redone
    from differences.
    """
    (m, d), centre = y.shape, y.mean(0, keepdims=True)
    shortlist, centred = min(m, k + _SPARE_CANDIDATES), y - centre
    norms = jnp.square(centred).sum(1)
    rounding = (4 + d**0.5) * float(jnp.finfo(x.dtype).eps)

    def block(points: jax.Array) -> tuple[jax.Array, ...]:
        own = points - centre
        total = jnp.square(own).sum(1)[:, None] + norms[None]
        at_least = (1 - rounding) * total - 2 * jnp.matmul(own, centred.T, precision="highest")
        cols = top_k(-at_least.astype(jnp.float32), shortlist)[1]  # only float32 is fast on CPU
        negated, best = top_k(-jnp.square(points[:, None] - y[cols]).sum(-1), k)
        unlisted = jnp.take_along_axis(at_least, cols[:, -1:], 1)[:, 0] * (1 - 2.0**-22)
        unsure = (unlisted < jnp.minimum(-negated[:, -1], radius**2)).any() & (shortlist < m)
        shortlisted = (
            jnp.take_along_axis(cols, best, 1),
            -negated,
            (at_least < radius**2).sum(1, dtype=jnp.int32),
        )

        def exact(point: jax.Array) -> tuple[jax.Array, ...]:
            squares = jnp.square(point[None] - y).sum(1)
            negated, cols = top_k(-squares, k)
            return cols, -negated, (squares < radius**2).sum(dtype=jnp.int32)

        return lax.cond(batch_max(unsure), lambda: lax.map(exact, points), lambda: shortlisted)

    return _map_blocks(block, x, _BLOCK_NUMBERS // max(m, shortlist * d))


@jax.jit(static_argnames="room")
def within_radius(
    x: jax.Array, y: jax.Array, radius: jax.Array, room: int
) -> tuple[jax.Array, jax.Array]:
    """Each x's neighbours, as (n, room) padded with m, and the room that would hold them all."""
    if x.shape[1] <= len(_CELL_STRIDES):
        return _cell_list(x, y, radius, room)
    cols, squares, bound = nearest(x, y, radius, min(room + 1, len(y)))
    found = (squares < radius**2).sum(1, dtype=jnp.int32)
    needed = jnp.where(found > room, jnp.maximum(bound, found), found).max()
    return jnp.where(squares < radius**2, cols, len(y))[:, :room], needed


def _cell_list(
    x: jax.Array, y: jax.Array, radius: jax.Array, room: int
) -> tuple[jax.Array, jax.Array]:
    """Sort y by cell, then walk each x's adjacent cells, however full they are.

    Cell numbers wrap round 2 ** 32. Cells that collide only add candidates, and cells adjacent
    along the last axis stay adjacent in the order.
    """
    m, d = y.shape
    strides = _CELL_STRIDES[-d:]
    # Slightly wide cells keep rounding from putting two neighbours two cells apart.
    side = 1.001 * radius + 4 * jnp.finfo(x.dtype).eps * jnp.maximum(
        jnp.abs(x).max(), jnp.abs(y).max()
    )

    def cells(points: jax.Array) -> jax.Array:
        index = jnp.clip(jnp.floor(points / side), -(2**30), 2**30).astype(jnp.int32)
        return (lax.bitcast_convert_type(index, jnp.uint32) * strides[None]).sum(
            1, dtype=jnp.uint32
        )

    keys, order = lax.sort_key_val(cells(y), jnp.arange(m, dtype=jnp.int32))
    ordered = y[order]
    shifts = np.array([(*shift, -1) for shift in itertools.product((-1, 0, 1), repeat=d - 1)])
    run_starts = (shifts @ strides.astype(np.int64)).astype(np.uint32)

    def block(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        low = cells(points)[:, None] + run_starts[None]
        first, last = (jnp.searchsorted(keys, key).astype(jnp.int32) for key in (low, low + 3))
        lengths = jnp.where(low + 3 < low, last + m, last) - first
        ends = jnp.cumsum(lengths, axis=1)
        origins, lines = first - (ends - lengths), jnp.arange(len(points))[:, None]

        def visit(step: jax.Array, state: Any) -> Any:
            cols, count = state
            places = (
                step * _CANDIDATES_A_STEP + jnp.arange(_CANDIDATES_A_STEP, dtype=jnp.int32)[None]
            )
            origin = origins[:, :1]
            for run in range(1, len(run_starts)):
                origin = jnp.where(places >= ends[:, run - 1, None], origins[:, run, None], origin)
            candidates = (origin + places) % m
            near = (places < ends[:, -1:]) & (
                jnp.square(points[:, None] - ordered[candidates]).sum(-1) < radius**2
            )
            counts = count[:, None] + jnp.cumsum(near, axis=1, dtype=jnp.int32)
            return cols.at[lines, jnp.where(near, counts - 1, room)].set(
                order[candidates], mode="drop"
            ), counts[:, -1]

        steps = batch_max(-(-ends[:, -1].max() // _CANDIDATES_A_STEP))
        start = jnp.full((len(points), room), m, jnp.int32), jnp.zeros(len(points), jnp.int32)
        return lax.fori_loop(jnp.int32(0), steps, visit, start)

    cols, counts = _map_blocks(block, x, 512)
    return cols, counts.max()
