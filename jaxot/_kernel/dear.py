"""Reductions over the columns that a row does not store as dear.

A row's share of the background is the total less its dear columns, and that difference cancels
when those columns hold most of the total. So rank the columns, find each row's best rank that is
not dear, and start the total there: nothing that is subtracted then exceeds the result.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import ZERO_EXPONENT, excess, gibbs, power_of_two, split
from jaxot._layouts.layout import Fold, Layout, Operands, Slots, Term, take, top_k

_WORD = 32


def _ranks(order: jax.Array, size: int) -> jax.Array:
    """Each column's place in `order`, or `len(order)`. Searching avoids a scatter."""
    count = len(order)
    members, places = lax.sort_key_val(order, jnp.arange(count, dtype=jnp.int32))
    columns = jnp.arange(size, dtype=jnp.int32)
    found = jnp.searchsorted(members, columns, method="scan_unrolled")
    found = jnp.minimum(found.astype(jnp.int32), count - 1)
    ranks = jnp.where(take(members, found) == columns, take(places, found), count)
    # Every entry reads this table at random, and a narrow one stays in the cache.
    return ranks.astype(np.min_scalar_type(count))


def first_free(
    layout: Layout, values: Slots, background: jax.Array, score: jax.Array, rows: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The best columns by falling score, each column's rank, and each row's first free rank.

    A row that is dear everywhere gets the rank one past the last.
    """
    count = min(layout.width + 1, len(score))
    order = top_k(score, count)[1]
    rank = _ranks(order, len(score))

    def over_dear(term: Term, start: jax.Array) -> jax.Array:
        def masked(
            value: jax.Array, start: jax.Array, rank: jax.Array, level: jax.Array
        ) -> jax.Array:
            return jnp.where(value > level, term(rank.astype(jnp.int32) - start), 0)

        return layout.reduce(
            Fold(masked, (count,)), (values,), Operands((start,), (rank,), (background,))
        )

    def bisect(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        known, step = state
        below = over_dear(lambda gap: (gap < 0).astype(jnp.int32), known + step)
        return jnp.where((below == known + step) & (below <= count), below, known), step >> 1

    known = jnp.zeros(rows, jnp.int32)  # every rank below this is dear
    if count >= _WORD:
        largest = jnp.int32(2 ** (count.bit_length() - 1))
        known, _ = lax.while_loop(lambda state: state[1] >= _WORD, bisect, (known, largest))
    taken = over_dear(lambda gap: jnp.uint32(1) << gap.astype(jnp.uint32), known)
    first = known + lax.population_count(taken & ~(taken + 1)).astype(jnp.int32)
    return order, rank, jnp.minimum(first, count)


def _tail_sums(mantissa: jax.Array, level: jax.Array) -> jax.Array:
    """For each r, the sum over s >= r of `mantissa[s] * 2 ** (level[s] - level[r])`."""
    places = jnp.arange(len(level), dtype=jnp.int32)

    def double(stride: jax.Array, tail: jax.Array) -> jax.Array:
        later = places + (1 << stride).astype(jnp.int32)
        gap = level.at[later].get(mode="clip") - level
        return tail + tail.at[later].get(mode="fill", fill_value=0) * power_of_two(gap, tail.dtype)

    return lax.fori_loop(0, len(level).bit_length(), double, mantissa)


def exact_product(
    layout: Layout,
    energies: Slots,
    background: jax.Array,
    factors: tuple[Slots, jax.Array] | None,
    frames: tuple[jax.Array, jax.Array],
    x: jax.Array,
) -> jax.Array:
    """The product of `kernel`, with an error of about one ulp for each entry of a row."""
    row_frame, col_frame = frames
    mantissa, level = split(x, col_frame)
    # Only floats have a fast top_k on CPU. Positive ones sort as their bits do, so none is rounded.
    score = lax.bitcast_convert_type(level - 2 * ZERO_EXPONENT, jnp.float32)
    order, rank, first = first_free(layout, energies, background, score, len(row_frame))

    top_level = take(level, order)
    unranked = jnp.where(rank == len(order), mantissa, 0) * power_of_two(
        level - top_level[-1], x.dtype
    )
    is_last = jnp.arange(len(order)) == len(order) - 1
    tails = _tail_sums(take(mantissa, order) + jnp.where(is_last, unranked.sum(), 0), top_level)
    # Columns of one level are counted together, so that an entry need not look up its rank.
    tails = take(tails, jnp.searchsorted(-top_level, -top_level))
    first_level = top_level.at[first].get(mode="fill", fill_value=ZERO_EXPONENT)
    shared = gibbs(row_frame + first_level, background) * tails.at[first].get(mode="clip")

    def term(*arguments: jax.Array) -> jax.Array:
        energy, *factor, frame, first_level, mantissa, level, background, common = arguments
        counted = (energy <= background) | (level <= first_level)
        own = factor[0] if factor else 1
        multiplier = jnp.where(counted, excess(energy, background, own, common), own)
        base = jnp.where(counted, jnp.minimum(energy, background), energy)
        return mantissa * multiplier * gibbs(frame + level, base)

    slots = (energies,) if factors is None else (energies, factors[0])
    common = jnp.ones((), x.dtype) if factors is None else factors[1]
    operands = Operands((row_frame, first_level), (mantissa, level), (background, common))
    return common * shared + layout.reduce(Fold(term, (0, ZERO_EXPONENT)), slots, operands)
