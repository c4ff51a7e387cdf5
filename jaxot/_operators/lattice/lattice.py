"""Choosing the lattice for a kernel in given frames: its step, and the blocks that hold mass.

Its product is that of a kernel L with `|L - K| <= accuracy * K + negligible` in every entry.

- The relative part has the trapezoid rule's error, and the nodes beyond the lattice's ends.
- The absolute part has the blocks that are left out, and the terms that underflow in the others.
  It is bounded from each block's largest terms. If it is too large, the step shrinks, and with it
  the blocks and the range of their terms.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, tiny, total
from jaxot._jax.batching import aligned, batch_max, loop
from jaxot._jax.blockwise import sum_blocks
from jaxot._operators.lattice.blocks import WIDTH, Block, Chunked, highest, through_block

_FINER = 0.75  # the step of each try, over that of the last
# In a block, a pair's terms add up to less than this many times the product of its two largest. So
# do their losses to underflow, in units of the smallest float.
_TERMS_OVER_LARGEST = 16
_LARGEST_LOG = 100  # of one side's term, which `exp2` must not saturate


class Lattice(NamedTuple):
    """The blocks that are visited come first."""

    step: jax.Array
    blocks: Block  # stacked, as the rows see them
    listed: jax.Array  # how many blocks
    is_sound: jax.Array  # whether it keeps to the bound above

    @property
    def T(self) -> "Lattice":
        return self._replace(blocks=self.blocks.opposite)

    @jax.jit  # traced once, for all of a program's products
    def times(self, rows: Chunked, cols: Chunked, x: jax.Array) -> jax.Array:
        """`L @ x`, in chunks. It is differentiable to any order in the points, logs and x."""

        def part(numbered: tuple[jax.Array, Block]) -> jax.Array:
            number, block = numbered
            # In a batch, another element may have more blocks.
            return through_block(
                rows, cols, block, self.step, jnp.where(number < self.listed, x, 0)
            )

        numbers = lax.iota(np.int32, len(self.blocks.lowered))
        return sum_blocks(part, (numbers, self.blocks), self.listed)


def quadrature(accuracy: jax.Array, dimensions: int) -> Pair:
    """The step, and the margin of nodes past the outermost midpoints, for this relative error.

    With `s = 4 * log(2)`, each axis has an error of about `2 * exp(-pi ** 2 / (s * step ** 2))`, by
    Poisson's summation formula. The tails past the margin add less than `exp(-s * margin ** 2)`.
    """
    exponent, s = jnp.log(4 * dimensions / accuracy), 4 * math.log(2)
    return np.pi * lax.rsqrt(s * exponent), jnp.sqrt(exponent / s)


def bounding_box(side: Chunked) -> Pair:
    is_used = side.logs > -np.inf
    points = jnp.stack(side.axes)
    return tuple(  # type: ignore[return-value]
        sign * jnp.where(is_used[None], sign * points, -np.inf).max((1, 2)) for sign in (-1, 1)
    )


@jax.jit(static_argnames=("negligible", "room"))  # traced once, for all of a program's products
def lattice_for(
    rows: Chunked,
    cols: Chunked,
    accuracy: jax.Array,
    negligible: float,
    affordable: jax.Array,
    room: int,
) -> Lattice:
    """The coarsest sound lattice with up to `affordable` blocks, if there is one.

    `room` is a static bound on `affordable`.
    """
    step, margin = quadrature(accuracy, len(rows.axes))
    (row_low, row_high), (col_low, col_high) = bounding_box(rows), bounding_box(cols)
    low, high = (row_low + col_low) / 2 - margin, (row_high + col_high) / 2 + margin

    def counts_at(step: jax.Array) -> jax.Array:
        """How many blocks along each axis it takes to reach from `low` to `high`."""
        return jnp.ceil(((high - low) / step + 1) / WIDTH)

    def may_try(last: Lattice) -> jax.Array:
        return ~last.is_sound & (counts_at(_FINER * last.step).prod() <= affordable)

    def tried(last: Lattice) -> Lattice:
        finer = _FINER * last.step
        counts = jnp.where(may_try(last), counts_at(finer), 0).astype(np.int32)
        new = _surveyed(rows, cols, finer, (low + high) / 2, counts, negligible, last.blocks)
        kept: Lattice = jax.tree.map(lambda x, y: jnp.where(may_try(last), x, y), new, last)
        return kept

    vectors = jnp.zeros((room, len(rows.axes)), step.dtype)
    none = Block(vectors, vectors, vectors[:, 0])
    first = Lattice(step / _FINER, none, jnp.int32(0), jnp.array(False))
    return loop(lambda last: batch_max(may_try(last)), tried, aligned(first, (rows, cols)))


class _Survey(NamedTuple):
    number: jax.Array
    blocks: Block
    listed: jax.Array  # how many blocks
    lost: jax.Array  # a bound on what each entry of the kernel has lost so far


def _surveyed(
    rows: Chunked,
    cols: Chunked,
    step: jax.Array,
    middle: jax.Array,
    counts: jax.Array,
    negligible: float,
    blank: Block,
) -> Lattice:
    """Tilt each block of a box round `middle`, and list those that matter."""
    strides = jnp.cumprod(jnp.append(np.int32(1), counts[:-1]), dtype=np.int32)
    in_all = counts.prod(dtype=np.int32)

    def visit(so_far: _Survey) -> _Survey:
        place = so_far.number // jnp.maximum(strides, 1) % jnp.maximum(counts, 1)
        centre = middle + step * WIDTH * (2 * place + 1 - counts).astype(step.dtype) / 2
        tilt = (_leader(rows, centre) - _leader(cols, centre)) / 2
        block = Block(centre, tilt, jnp.zeros_like(step))
        of_rows, of_cols = highest(rows, block, step), highest(cols, block.opposite, step)
        bound = _TERMS_OVER_LARGEST * jnp.exp2(of_rows + of_cols)
        is_inside = so_far.number < in_all
        is_listed = is_inside & (bound * in_all.astype(step.dtype) > negligible / 2)
        underflow = _TERMS_OVER_LARGEST * jnp.exp2(of_rows + of_cols + math.log2(tiny(step)))
        lost = jnp.where(of_rows + of_cols < 2 * _LARGEST_LOG, underflow, np.inf)
        # Both sides then have the same largest term, which leaves each half of the range.
        block = block._replace(lowered=(of_rows - of_cols) / 2)
        blocks = jax.tree.map(
            lambda stack, x: stack.at[jnp.where(is_listed, so_far.listed, len(stack))].set(
                x, mode="drop"
            ),
            so_far.blocks,
            block,
        )
        return _Survey(
            so_far.number + 1,
            blocks,
            so_far.listed + is_listed.astype(np.int32),
            so_far.lost + jnp.where(is_inside, lost, 0),
        )

    start = aligned(_Survey(jnp.int32(0), blank, jnp.int32(0), jnp.zeros_like(step)), counts)
    end = loop(lambda so_far: so_far.number < batch_max(in_all), visit, start)
    return Lattice(step, end.blocks, end.listed, end.lost <= negligible / 2)


def _leader(side: Chunked, node: jax.Array) -> jax.Array:
    """The point with the largest term at this node."""
    logs = side.logs - 2 * total(lax.square(x - node[axis]) for axis, x in enumerate(side.axes))
    chunk = logs.max(1).argmax()  # in two steps, since a CPU's `argmax` is slow
    place = logs[chunk].argmax()
    return jnp.stack([x[chunk, place] for x in side.axes])
