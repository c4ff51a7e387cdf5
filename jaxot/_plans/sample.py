"""Independent draws of pairs, in proportion to a plan's mass.

A dense plan draws a row, and then a column of it. Any other is cut into O(nse + n) *segments*, each
within one row: a single pair, or an outer product on a range of columns. It draws a segment, and
then a column of that.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, total
from jaxot._base.powers import power_of_two
from jaxot._jax.batching import batch_max, branch, loop
from jaxot._operators.blocks.pattern import batch_headroom
from jaxot._operators.energy import energy
from jaxot._operators.sparse.layout import at
from jaxot._operators.sparse.matrix import SparseMatrix
from jaxot._operators.sparse.product import entry
from jaxot._plans import parts
from jaxot._plans.categorical import RangeTree, SumTree, categorical
from jaxot._plans.coupling import ListedCoupling, PlanOnMatrix
from jaxot._plans.parts import Outer
from jaxot._plans.terms import ListedPairs, ScaledKernel
from jaxot._platforms.choice import platform


def pairs(plan: PlanOnMatrix, key: jax.Array, count: int) -> Pair:
    """The rows and the columns of `count` draws. All are -1 if the plan has no mass."""
    if parts.is_dense(plan):
        return _from_dense(plan, key, count)
    terms, every_row = parts.terms_by_kind(plan), lax.iota(np.int32, plan.shape[0])
    others = [_whole_rows(outer) for outer in terms.outers]
    others += [_single_pairs(ListedPairs(every_row, every_row, x.masses)) for x in terms.diagonals]

    def draw(main: list[_Segments]) -> Pair:
        return _from_segments(main + others, key, count)

    if isinstance(plan.coupling, ListedCoupling):
        return draw([_single_pairs(plan.coupling.pairs)])
    matrix = parts.sparse_matrix(plan)
    if matrix.pattern.is_cheap:
        return draw(_over_background(matrix, terms.kernels))
    return branch(
        batch_max((matrix.values.stored > matrix.values.background).any()),
        lambda: draw(_between_entries(matrix, terms.kernels)),
        lambda: draw(_over_background(matrix, terms.kernels)),
    )


def _unless_empty(masses: jax.Array, rows: jax.Array, cols: jax.Array) -> Pair:
    has_mass = masses.sum() > 0
    return jnp.where(has_mass, rows, -1), jnp.where(has_mass, cols, -1)


class _DrawState(NamedTuple):
    served: jax.Array  # how many draws have a column, in the order of their rows
    cols: jax.Array


def _from_dense(plan: PlanOnMatrix, key: jax.Array, count: int) -> Pair:
    """Draw the rows, and then visit them in order, so that each is computed about once."""
    (n, m), (row_key, col_key), row_sums = plan.shape, jax.random.split(key), plan.row_sums()
    rows = categorical(row_key, row_sums, count)
    sorted_rows, order = lax.sort_key_val(rows, lax.iota(np.int32, count))
    # Numbering the distinct rows lets a block skip those that were not drawn.
    numbers = jnp.cumsum(jnp.diff(sorted_rows, prepend=sorted_rows[:1]) > 0, dtype=np.int32)
    distinct = jnp.zeros(min(n, count), np.int32).at[numbers].set(sorted_rows)
    numbers_per_row = m * parts.block_matrix(plan).formula.rule.width
    block_numbers = platform().block_numbers // batch_headroom((n, m))
    height = min(max(block_numbers // numbers_per_row, 1), n, count)
    mean_draws = count * height // n  # in a block
    room = min(max(platform().fewest_block_draws, 2 * mean_draws), count)

    def serve_block(state: _DrawState) -> _DrawState:
        draws, first = state.served + lax.iota(np.int32, room), at(numbers, state.served)
        block = parts.dense_rows(plan, at(distinct, first + lax.iota(np.int32, height)))
        rows_in_block = at(numbers, draws) - first
        own_key = jax.random.fold_in(col_key, state.served)
        found = SumTree.of(block).draw(own_key, room, rows_in_block)
        is_served = (rows_in_block < height) & (draws < count)
        cols = state.cols.at[jnp.where(is_served, at(order, draws), count)].set(found, mode="drop")
        return _DrawState(state.served + is_served.sum(dtype=np.int32), cols)

    start = _DrawState(jnp.int32(0), jnp.zeros(count, np.int32))
    end = loop(lambda state: batch_max(state.served < count), serve_block, start)
    return _unless_empty(row_sums, rows, end.cols)


class _Segments(NamedTuple):
    rows: jax.Array
    masses: jax.Array
    draw_cols: Callable[[jax.Array, jax.Array], jax.Array]  # from a key and the segments drawn


def _from_segments(groups: list[_Segments], key: jax.Array, count: int) -> Pair:
    groups = [group for group in groups if len(group.rows)]
    segment_key, *col_keys = jax.random.split(key, 1 + len(groups))
    masses = jnp.concatenate([group.masses for group in groups])
    drawn = categorical(segment_key, masses, count)
    rows = cols = jnp.zeros_like(drawn)
    # Each group answers for its own draws and for those of the later groups, which overwrite them.
    for group, col_key in zip(groups, col_keys, strict=True):
        rows = jnp.where(drawn >= 0, at(group.rows, drawn), rows)
        cols = jnp.where(drawn >= 0, group.draw_cols(col_key, drawn), cols)
        drawn -= len(group.rows)
    return _unless_empty(masses, rows, cols)


def _single_pairs(listed: ListedPairs) -> _Segments:
    return _Segments(listed.rows, listed.masses, lambda _, drawn: at(listed.cols, drawn))


def _whole_rows(outer: Outer) -> _Segments:
    """All rows of an outer product have the same distribution over the columns."""
    mantissas, exponents = outer.column_factors()
    top = exponents.max()
    weights = mantissas * power_of_two(exponents - top, mantissas.dtype)
    row_sums = entry(outer.energy, outer.frames[0], outer.left, top, weights.sum())
    rows = lax.iota(np.int32, len(row_sums))
    return _Segments(rows, row_sums, lambda key, drawn: categorical(key, weights, len(drawn)))


def _over_background(matrix: SparseMatrix, kernels: list[ScaledKernel]) -> list[_Segments]:
    """With no cost above the background, a kernel is its background everywhere, plus an excess."""
    (rows, cols), costs = matrix.pattern.pairs(), matrix.pattern.entries(matrix.values.stored)
    backgrounds = [Outer.on_background(kernel, matrix) for kernel in kernels]

    def excess(kernel: ScaledKernel, background: Outer) -> jax.Array:
        """`P - background = P * (1 - 2 ** (energy - the background's energy))`."""
        bits = jnp.minimum(energy(costs, *kernel.scale) - background.energy, 0)
        return kernel.mass(costs, rows, cols) * -jnp.expm1(bits * math.log(2))

    stored = parts.listed_pairs(rows, cols, total(map(excess, kernels, backgrounds)), matrix.shape)
    return [_single_pairs(stored), *map(_whole_rows, backgrounds)]


def _between_entries(matrix: SparseMatrix, kernels: list[ScaledKernel]) -> list[_Segments]:
    """The stored pairs, and the background on the gaps between them. Nothing is subtracted."""
    (rows, cols), costs = matrix.pattern.pairs(), matrix.pattern.entries(matrix.values.stored)
    masses = total(kernel.mass(costs, rows, cols) for kernel in kernels)
    stored = parts.listed_pairs(rows, cols, masses, matrix.shape)
    gaps = _gaps(stored, matrix.shape)
    backgrounds = (Outer.on_background(kernel, matrix) for kernel in kernels)
    return [_single_pairs(stored), *(_on_gaps(background, gaps) for background in backgrounds)]


class _Gaps(NamedTuple):
    """The columns `starts <= j < ends` of each of the `rows`. Padding has the row n."""

    rows: jax.Array
    starts: jax.Array
    ends: jax.Array


def _gaps(stored: ListedPairs, shape: tuple[int, int]) -> _Gaps:
    """One gap ends at each stored pair, and one at the end of each row. Some are empty."""
    n, m = shape
    rows = jnp.append(stored.rows, lax.iota(np.int32, n))
    ends = jnp.append(stored.cols, jnp.full(n, m, np.int32))
    rows, ends = lax.sort((rows, ends), num_keys=2)
    is_first_of_row = jnp.diff(rows, prepend=rows[:1] - 1) > 0
    return _Gaps(rows, jnp.where(is_first_of_row, 0, jnp.roll(ends, 1) + 1), ends)


def _on_gaps(outer: Outer, gaps: _Gaps) -> _Segments:
    mantissas, exponents = outer.column_factors()
    top, dtype = exponents.max(), mantissas.dtype
    tree = RangeTree.of(jnp.log2(mantissas) + (exponents - top).astype(dtype))
    # mass = left * 2 ** (F + top - energy) * sum(right * 2 ** (G - top)), over the gap's columns
    row_bits = (at(outer.frames[0], gaps.rows) + top).astype(dtype) - outer.energy
    bits = tree.range_log_sums(gaps.starts, gaps.ends) + row_bits
    masses = jnp.exp2(bits + jnp.log2(at(outer.left, gaps.rows)))

    def draw_cols(key: jax.Array, drawn: jax.Array) -> jax.Array:
        return tree.draw(key, at(gaps.starts, drawn), at(gaps.ends, drawn))

    return _Segments(gaps.rows, jnp.where(gaps.rows < len(outer.left), masses, 0), draw_cols)
