"""Drawing a few columns for each row, as a by-product of summing it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import matmul, tiny
from jaxot._base.powers import scrambled

GROUPS = 16  # of columns, dealt in turn. A row draws one column from each.


class Draws(NamedTuple):
    """For each row and each group of columns, one column and the group's share of the row."""

    cols: jax.Array
    shares: jax.Array


def _chunk_size(m: int) -> int:
    """A draw picks one of a group's chunks, and then one of this many columns in it."""
    return 1 << math.ceil(math.log2(max(m / GROUPS, 1)) / 2)


def padded_size(m: int) -> int:
    return m + -m % (GROUPS * _chunk_size(m))


def _pick(weights: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A place along the last axis, in proportion to `weights`, and their total."""
    size = weights.shape[-1]
    # On CPU, a cumulative sum is several times slower than this product.
    running = matmul(weights, np.tri(size, dtype=weights.dtype).T)
    total, uniform = running[..., -1], ((noise >> 16).astype(weights.dtype) + 0.5) / 2**16
    passed = (running < (uniform * total)[..., None]).astype(np.float32).sum(-1)
    return jnp.minimum(passed, size - 1).astype(np.int32), total


def draw(terms: jax.Array, rows: jax.Array, seed: jax.Array) -> tuple[jax.Array, Draws]:
    """The total of each row of `terms`, and its draws. They depend only on `rows` and `seed`."""
    terms = terms.reshape(len(terms), _chunk_size(terms.shape[1]), -1, GROUPS)
    group = lax.broadcasted_iota(np.uint32, (1, GROUPS), 1)
    noise = scrambled(scrambled(rows[:, None] * GROUPS + group + 1) + seed.astype(np.uint32))
    # The CPU fuses a sum that it does not recognise, and buffers the terms of a plain one.
    chunks = lax.reduce(terms, np.zeros((), terms.dtype), lambda x, y: x - -y, [1])
    chunk, masses = _pick(chunks.swapaxes(1, 2), noise)
    inside = jnp.take_along_axis(terms, chunk[:, None, None], 2, mode="promise_in_bounds")
    place, _ = _pick(inside[:, :, 0].swapaxes(1, 2), scrambled(noise))
    total, cols = masses.sum(1), (place * terms.shape[2] + chunk) * GROUPS + group.astype(np.int32)
    return total, Draws(cols, masses / jnp.maximum(total, tiny(total))[:, None])
