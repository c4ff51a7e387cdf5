"""Reductions over the columns that a row does not store as dear, which are its *free* ones.

A row's share of the background is the total less its dear columns, and that difference cancels
when those columns hold most of the total. So rank the columns, find each row's best free one, and
start the total there: nothing that is subtracted then exceeds the result.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, loop
from jaxot._base.powers import ZERO_EXPONENT, power_of_two
from jaxot._layouts.layout import Fold, Layout, Operands, Slots, take, top_k


def _outranks(value: jax.Array, bar: jax.Array, score: jax.Array, background: jax.Array) -> Any:
    return ((value > background) & (score > bar)).astype(np.int32)


def _ranked(score: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` best scores, falling, and their columns. One more place lies below them all."""
    levels = score.dtype == np.int32
    # Only floats have a fast top_k on CPU. Positive ones sort as their bits do.
    key = lax.bitcast_convert_type(score - 2 * ZERO_EXPONENT, np.float32) if levels else score
    order = lax.pad(top_k(key, count), np.int32(0), [(0, 1, 0)])
    real = lax.iota(np.int32, count + 1) < count
    return jnp.where(real, take(score, order), ZERO_EXPONENT - 1 if levels else -np.inf), order


def best_free(
    layout: Layout, values: Slots, background: jax.Array, score: jax.Array, rows: int
) -> tuple[jax.Array, ...]:
    """The `_ranked` columns, how many beat each, and each row's best free place among them.

    A row that is dear everywhere gets the place below them all.
    """
    count = min(layout.width + 1, len(score))
    best, order = _ranked(score, count)
    places, previous = lax.iota(np.int32, count + 1), lax.pad(best, best[0], [(1, -1, 0)])
    better = lax.cummax(jnp.where(best < previous, places, 0))

    def bisect(bounds: Any) -> Any:
        low, high, probe = bounds
        operands = Operands((take(best, probe),), (score,), (background,))
        dear = layout.reduce(Fold(_outranks, (0,)), (values,), operands)
        all_dear = dear == take(better, probe)
        low = jnp.where(all_dear, probe, low)
        high = lax.max(low, jnp.where(all_dear, high, lax.min(dear, probe - 1)))
        return low, high, (low + high + 1) >> 1

    # Few of a row's entries are among the best columns, so counting those nearly settles it.
    start = tuple(lax.full_like(score, k, np.int32, (rows,)) for k in (0, count, count - 1))
    return (
        best,
        order,
        better,
        loop(lambda x: batch_max((x[1] - x[0]).astype(np.float32).sum() > 0), bisect, start)[0],
    )


def free_totals(
    layout: Layout, values: Slots, background: jax.Array, x: tuple[jax.Array, jax.Array], rows: int
) -> tuple[jax.Array, jax.Array]:
    """Each row's highest free level of `x`, and in that unit the sum of all columns up to it.

    `x` is a mantissa and a level for each column, as `split` gives them.
    """
    mantissa, level = x
    best, order, better, first = best_free(layout, values, background, level, rows)
    places, last = lax.iota(np.int32, len(best)), len(best) - 2
    own = take(mantissa, order)
    # Columns that tie with the last ranked one may be unranked, so that level is summed apart.
    rest = jnp.where(level <= best[last], mantissa * power_of_two(level - best[last], own.dtype), 0)
    own = jnp.where(best > best[last], own, jnp.where(places == last, rest.sum(), 0))

    def double(stride: jax.Array, tails: jax.Array) -> jax.Array:
        later = lax.min(places + (1 << stride), np.int32(last + 1))
        return tails + take(tails, later) * power_of_two(take(best, later) - best, own.dtype)

    tails = lax.fori_loop(np.int32(0), np.int32(len(best).bit_length()), double, own)
    return take(best, first), take(tails, take(better, first))
