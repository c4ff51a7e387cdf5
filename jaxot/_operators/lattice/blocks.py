"""A Gaussian kernel's product through a block of lattice nodes.

A Gaussian is the convolution of two narrower ones. The trapezoid rule, on nodes z that are `step`
apart, gives that integral to the same relative error for every pair, however far apart:

    2 ** -|p - q| ** 2 = weight * sum_z 2 ** (-2 |p - z| ** 2) * 2 ** (-2 |z - q| ** 2).

So a product *spreads* a vector from the columns onto the nodes, and *gathers* it at the rows. Each
factor is a product over the axes, so on a cube of nodes, a *block*, both are matrix products.

Within a block the terms must fit the float range. Moving the rows by `-tilt` and the columns by
`+tilt` keeps every midpoint, and changes `|p - q| ** 2` only by a term in p and a term in q. Each
block has the tilt that brings the points which exchange mass there near to it.
"""

import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import matmul, total
from jaxot._base.powers import clamp
from jaxot._jax.blockwise import stack_blocks, sum_blocks
from jaxot._operators.blocks.gibbs import exp2

WIDTH = 16  # nodes along each axis of a block


class Chunked(NamedTuple):
    """One side of the kernel `2 ** (logs[i] + other.logs[j] - |p[i] - q[j]| ** 2)`.

    Each array is `(chunks, points in a chunk)`. Padding has logs of -inf.
    """

    axes: tuple[jax.Array, ...]
    logs: jax.Array


class Block(NamedTuple):
    """A block as one side sees it."""

    centre: jax.Array
    tilt: jax.Array  # the other side has its negative
    lowered: jax.Array  # taken off this side's logs, and added to the other's

    @property
    def opposite(self) -> Self:
        return self._replace(tilt=-self.tilt, lowered=-self.lowered)


class _Places(NamedTuple):
    """Points along one axis, in steps from a block's first node."""

    exact: jax.Array
    nearest: jax.Array  # of the block's nodes


def _placed(side: Chunked, block: Block, step: jax.Array) -> tuple[list[_Places], jax.Array]:
    """The points' places on each axis, and the log of each point's largest term in the block."""
    places, terms = [], [side.logs - block.lowered]
    for axis, points in enumerate(side.axes):
        tilt = block.tilt[axis]
        moved = points - (block.centre[axis] + tilt)
        exact = moved / step + (WIDTH - 1) / 2
        nearest = clamp(lax.round(lax.stop_gradient(exact)), 0, WIDTH - 1)
        places.append(_Places(exact, nearest))
        # With the other side's, these make up `|p - q| ** 2 - |moved p - moved q| ** 2`.
        terms.append(-2 * tilt * (2 * moved + tilt) - 2 * lax.square(step * (exact - nearest)))
    return places, total(terms)


def highest(side: Chunked, block: Block, step: jax.Array) -> jax.Array:
    """The log of the largest term that this side has in the block."""
    return _placed(side, block, step)[1].max()


def _factors(side: Chunked, block: Block, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A chunk's terms: on the first axis, `(WIDTH, points)`, and on all the others together."""
    places, logs = _placed(side, block, step)
    nodes = lax.iota(step.dtype, WIDTH)[:, None]

    def below_nearest(at: _Places) -> jax.Array:
        """`-2 * step ** 2 * ((node - exact) ** 2 - (nearest - exact) ** 2)`."""
        mirrored = (2 * at.exact - at.nearest)[None]
        return -2 * step**2 * (nodes - at.nearest[None]) * (nodes - mirrored)

    def outer(x: jax.Array, y: jax.Array) -> jax.Array:
        return lax.collapse(x[:, None] * y[None], 0, 2)

    others = [exp2(below_nearest(at)) for at in places[1:]] or [jnp.ones_like(logs)[None]]
    return exp2(below_nearest(places[0]) + logs[None]), functools.reduce(outer, others)


def through_block(
    rows: Chunked, cols: Chunked, block: Block, step: jax.Array, x: jax.Array
) -> jax.Array:
    """This block's part of the kernel times x, in chunks. `block` is as the rows see it."""

    def spread(chunk: tuple[Chunked, jax.Array]) -> jax.Array:
        first, others = _factors(chunk[0], block.opposite, step)
        return matmul(first * chunk[1][None], others.T)

    weight = (step * math.sqrt(4 * math.log(2) / np.pi)) ** len(rows.axes)
    nodes = weight * sum_blocks(spread, (cols, x))

    def gather(chunk: Chunked) -> jax.Array:
        first, others = _factors(chunk, block, step)
        return (first * matmul(nodes, others)).sum(0)

    return stack_blocks(gather, rows)
