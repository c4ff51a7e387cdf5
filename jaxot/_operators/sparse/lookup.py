"""Finding pairs in a list of pairs. Every loop here has a fixed length."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._jax.meshes import aligned
from jaxot._operators.sparse.layout import at


class SortedPairs(NamedTuple):
    """A list of pairs, by row and then by column."""

    rows: jax.Array
    cols: jax.Array
    places: jax.Array  # in the list as it was given

    @classmethod
    def of(cls, rows: jax.Array, cols: jax.Array) -> Self:
        return cls(*lax.sort((rows, cols, lax.iota(np.int32, len(rows))), num_keys=2))

    def count_before(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """For each of these pairs, how many of the list sort before it. By bisection."""
        size = len(self.rows)

        def advanced(count: jax.Array, stride: jax.Array) -> tuple[jax.Array, None]:
            row, col = at(self.rows, count + stride - 1), at(self.cols, count + stride - 1)
            is_before = (row < rows) | ((row == rows) & (col < cols))
            return jnp.where(is_before & (stride <= size - count), count + stride, count), None

        strides = 1 << lax.iota(np.int32, size.bit_length())[::-1]
        start = jnp.zeros(jnp.broadcast_shapes(rows.shape, cols.shape), np.int32)
        return lax.scan(advanced, aligned(start, (self, rows, cols)), strides)[0] if size else start

    def find(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """Each pair's first place in the list, or -1."""
        if not len(self.rows):
            return jnp.full(jnp.broadcast_shapes(rows.shape, cols.shape), -1, np.int32)
        first = self.count_before(rows, cols)
        is_found = (at(self.rows, first) == rows) & (at(self.cols, first) == cols)
        return jnp.where(is_found, at(self.places, first), -1)


def places_in(listed: Pair, wanted: Pair) -> jax.Array:
    """The place of each `wanted` pair among the `listed` ones, which are distinct, or -1.

    Only the wanted pairs are sorted, since they are usually far fewer.
    """
    asked, count = SortedPairs.of(*wanted), len(wanted[0])
    answers = asked.find(*listed)
    slots = jnp.full(count, -1, np.int32).at[jnp.where(answers < 0, count, answers)]
    places = slots.set(lax.iota(np.int32, len(answers)), mode="drop")
    return at(places, asked.find(*wanted))  # a pair that is wanted twice shares one answer


def in_rows(
    listed: Pair, values: jax.Array, fill: jax.Array, rows: jax.Array, shape: tuple[int, int]
) -> jax.Array:
    """Some `rows` of the matrix that has `values` on the `listed` pairs, and else `fill`."""
    (n, m), count = shape, len(rows)
    # Each row that is wanted gets one line of the block. The others, and padding, fall off its end.
    lines = jnp.full(n + 1, count, np.int32).at[rows].set(lax.iota(np.int32, count))
    block = jnp.full((count, m), fill).at[at(lines, listed[0]), listed[1]].set(values, mode="drop")
    return at(block, at(lines, rows))
