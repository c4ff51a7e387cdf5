"""Sums and maxima over each row's *free* columns: those on which it stores no dear entry.

A dear entry is one above the background. Row i's background term needs the sum of x over its free
columns. As `sum(x)` less the dear columns, that cancels when they hold most of the sum. So rank the
columns by size, find each row's largest free one, and sum only from there down. No column that is
then subtracted exceeds the result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import ZERO_EXPONENT, power_of_two
from jaxot._jax.batching import batch_max, loop
from jaxot._jax.meshes import aligned_with_step
from jaxot._jax.xla import top_k
from jaxot._operators.sparse.layout import Arranged, Layout, Operands, RowReduction, take


class Ranking(NamedTuple):
    """The few columns with the best scores, and a last place for a row with no free column."""

    scores: jax.Array  # in decreasing order
    cols: jax.Array
    beaten_by: jax.Array  # for each place, how many have a higher score
    best_free: jax.Array  # for each row, the place of its best free column


class _Bisection(NamedTuple):
    """Each row's best free place lies from `low` to `high`."""

    low: jax.Array
    high: jax.Array
    probe: jax.Array


def _is_dear_and_better(
    value: jax.Array, threshold: jax.Array, score: jax.Array, background: jax.Array
) -> jax.Array:
    return ((value > background) & (score > threshold)).astype(np.int32)


def _best_columns(score: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The `count` best scores and their columns, and the place below them."""
    integers = score.dtype == np.int32
    # Only floats have a fast top_k on CPU. Positive ones sort as their bits do.
    key = lax.bitcast_convert_type(score - 2 * ZERO_EXPONENT, np.float32) if integers else score
    cols = lax.pad(top_k(key, count)[1], np.int32(0), [(0, 1, 0)])
    real = lax.iota(np.int32, count + 1) < count
    return jnp.where(real, take(score, cols), ZERO_EXPONENT - 1 if integers else -np.inf), cols


def ranked(
    layout: Layout,
    values: Arranged,
    background: jax.Array,
    score: jax.Array,
    rows: int,
    *,
    stops_early: bool,
) -> Ranking:
    """Enough of the columns, by `score`, that every row has a free one among them.

    Unless it `stops_early`, the search for each row's place takes the steps of its worst case.
    """
    count = min(layout.width + 1, len(score))
    scores, cols = _best_columns(score, count)
    places, previous = lax.iota(np.int32, count + 1), lax.pad(scores, scores[0], [(1, -1, 0)])
    beaten_by = lax.cummax(jnp.where(scores < previous, places, 0))

    def bisect(bounds: _Bisection) -> _Bisection:
        low, high, probe = bounds
        operands = Operands((take(scores, probe),), (score,), (background,))
        dear = layout.reduce(RowReduction(_is_dear_and_better, (0,)), (values,), operands)
        all_dear = dear == take(beaten_by, probe)
        low = jnp.where(all_dear, probe, low)
        high = lax.max(low, jnp.where(all_dear, high, lax.min(dear, probe - 1)))
        return _Bisection(low, high, (low + high + 1) >> 1)

    def is_unsettled(bounds: _Bisection) -> jax.Array:
        return batch_max((bounds.high - bounds.low).astype(np.float32).sum() > 0)

    # Few of a row's entries are among the best columns, so counting those nearly settles it.
    start = _Bisection(*(lax.full_like(score, k, np.int32, (rows,)) for k in (0, count, count - 1)))
    if stops_early:
        return Ranking(scores, cols, beaten_by, loop(is_unsettled, bisect, start).low)
    start = aligned_with_step(start, bisect)
    end, _ = lax.scan(lambda x, _: (bisect(x), None), start, length=1 + count.bit_length())
    return Ranking(scores, cols, beaten_by, end.low)


def free_totals(
    ranking: Ranking, mantissa: jax.Array, exponent: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """For each row, its largest free column's exponent e, and `sum(x[exponent <= e]) / 2 ** e`.

    Here `x = mantissa * 2 ** exponent`, and the columns have been ranked by their exponents.
    """
    exponents, dtype = ranking.scores, mantissa.dtype
    places, last = lax.iota(np.int32, len(exponents)), len(exponents) - 2
    # Columns that tie with the last ranked one may be unranked, so they are summed apart.
    rest = jnp.where(
        exponent <= exponents[last], mantissa * power_of_two(exponent - exponents[last], dtype), 0
    )
    own = jnp.where(
        exponents > exponents[last],
        take(mantissa, ranking.cols),
        jnp.where(places == last, rest.sum(), 0),
    )

    # Suffix sums by recursive doubling, each in the unit of its own place's exponent.
    def doubled(stride: jax.Array, tails: jax.Array) -> jax.Array:
        later = lax.min(places + (1 << stride), np.int32(last + 1))
        return tails + take(tails, later) * power_of_two(take(exponents, later) - exponents, dtype)

    tails = lax.fori_loop(np.int32(0), np.int32(len(exponents).bit_length()), doubled, own)
    free_exponent = take(exponents, ranking.best_free)
    return free_exponent, take(tails, take(ranking.beaten_by, ranking.best_free))
