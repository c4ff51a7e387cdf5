"""The layout of any pattern: each row is cut into chunks of one width. A product never scatters.

A product sums each chunk, and then each row's run of chunks. If a run is too long for one sum, it
is cut up and summed in the same way, as a tree, so one long row does not pad all the others. Each
round of cutting is a *level*, and its parts are *pieces*. Chunks are the pieces of the first level.
"""

import functools
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._jax.batching import with_batch_last
from jaxot._operators.sparse.layout import (
    Arranged,
    Operands,
    RowReduction,
    Term,
    array_module,
    ceil_divide,
    data_of,
    layer,
    take,
    take_or_fill,
)
from jaxot._platforms.choice import platform

# How many layers a CPU's loop unrolls, for a vector and for a batch. More are slower once a vector
# outgrows the cache.
_UNROLL, _BATCH_UNROLL = 2, 9
_WIDTHS = (4, 8, 16, 32, 64)  # the chunk widths that are tried for a concrete pattern
_LONGEST_RUN = 8  # each row sums up to this many pieces, and a longer one gets another level
_CHUNK_WORK = 2  # writing a chunk's sum and reading it again takes as long as this many entries
_MOST_THREADS = 64  # a CPU is 2.5 times slower if the chunks do not divide among its threads
_LEVEL_WORK = 30_000  # one more kernel to compile and launch counts as this many entries

# The chunk width and the run, for `of_any_degrees` and for `in_few_shapes`. A row of up to
# width * run entries needs no second level.
_TRACED_WIDTH, _TRACED_RUN = 16, 4
_ROUNDED_WIDTH, _ROUNDED_RUN = 8, 4
# Sizing the upper levels for the worst case would double the work. So `in_few_shapes` makes them
# this many times smaller whenever the long rows fit, as they usually do.
_LONG_ROWS_RARITY = 16


@record
class Runs:
    """Runs of up to `width` consecutive items."""

    start: AnyArray
    count: AnyArray
    width: int = static()

    def reduce(self, reduction: RowReduction, items: jax.Array) -> jax.Array:
        """One number for each run."""

        def item(start: AnyArray, count: AnyArray, k: jax.Array | int) -> jax.Array:
            found = take(items, lax.min(start + k, np.int32(len(items) - 1)))
            used = lax.expand_dims(k < count, range(start.ndim, found.ndim))
            return jnp.where(used, found, reduction.identity(items.dtype))

        if self.width <= _LONGEST_RUN and items.ndim > 1:  # for a batch, unrolling is far faster
            terms = (item(self.start, self.count, k) for k in range(self.width))
            return functools.reduce(reduction.combine, terms)
        places = lax.broadcasted_iota(np.int32, (1, self.width), 1)
        return reduction.along(item(self.start[:, None], self.count[:, None], places), 1)


@record
class Chunks:
    """Arranged values are a BCOO, batched over layers. Layer k has the k-th entry of each chunk."""

    indices: AnyArray  # (layers, chunks, 1): the columns, as BCOO holds them
    source: AnyArray  # (layers, chunks): the index into the cost's values, or -1 for padding
    owners: AnyArray | None  # each chunk's row, or None if chunk i is row i
    levels: tuple[Runs, ...]  # each sums runs of the level before it; the chunks come first
    pick: Runs | None  # each row's run among the chunks and the levels, laid end to end
    shape: tuple[int, int] = static()
    width: int = static()  # of the longest row, not of a chunk

    sharding: ClassVar[None] = None

    @classmethod
    def from_table(cls, cols: AnyArray, source: AnyArray, m: int) -> Self:
        """One chunk for each row, from arrays of shape (width, n)."""
        return cls(cols[..., None], source, None, (), None, (cols.shape[1], m), len(cols))

    def matrix(self, data: jax.Array) -> BCOO:
        return BCOO((data, jnp.asarray(self.indices)), shape=(len(data), self.shape[1]))

    def _by_chunk(self, operands: Operands) -> Operands:
        """With each row operand repeated for the row's chunks."""
        if self.owners is None:
            return operands
        return operands._replace(row=tuple(take(x, self.owners) for x in operands.row))

    def prepared(self, x: jax.Array) -> jax.Array:
        return x

    def arrange(self, values: jax.Array, fill: jax.Array) -> BCOO:
        return self.matrix(take_or_fill(values, fill, self.source))

    def transform(self, term: Term, arranged: tuple[Arranged, ...], operands: Operands) -> BCOO:
        row, col, scalars = self._by_chunk(operands)
        gathered = [take(x, self.indices[..., 0]) for x in col]
        data = map(data_of, arranged)
        return self.matrix(term(*data, *(x[None] for x in row), *gathered, *scalars))

    def reduce(
        self, reduction: RowReduction, arranged: tuple[Arranged, ...], operands: Operands
    ) -> jax.Array:
        data = tuple(map(data_of, arranged))
        return with_batch_last(_reduce, reduction)(self, data, operands.as_vectors())


def _layer_terms(term: Term, operands: Operands, indices: jax.Array, *data: jax.Array) -> jax.Array:
    gathered = [take(x, lax.squeeze(indices, [1])) for x in operands.col]
    return term(*data, *operands.row, *gathered, *operands.scalars)


def _reduce(
    reduction: RowReduction, chunks: Chunks, data: tuple[jax.Array, ...], operands: Operands
) -> jax.Array:
    terms = functools.partial(_layer_terms, reduction.term, chunks._by_chunk(operands))
    sums = [
        reduction.over_layers(
            lambda k: terms(*(layer(x, k) for x in (chunks.indices, *data))),
            len(chunks.indices),
            _UNROLL if operands.col[0].ndim == 1 else _BATCH_UNROLL,
        )
    ]
    for level in chunks.levels:
        sums.append(level.reduce(reduction, sums[-1]))
    return (
        sums[0] if chunks.pick is None else chunks.pick.reduce(reduction, lax.concatenate(sums, 0))
    )


class _Tier(NamedTuple):
    """A level serves the rows of more than `reach` entries, in pieces that cover `span` entries."""

    reach: int
    span: int

    def pieces(self, degrees: np.ndarray) -> np.ndarray:
        """How many pieces each row has at this level."""
        return ceil_divide(np.where(degrees > self.reach, degrees, 0), self.span)


def _tiers(width: int, run: int, longest: int) -> list[_Tier]:
    """The chunks, and then levels until a row of `longest` entries has at most `run` pieces."""
    tiers = [_Tier(0, width)]
    while (reach := run * tiers[-1].span) < longest:
        # The longer the rows, the fewer there can be, so each level can be wider than the last.
        enough = ceil_divide(longest, reach)
        step = max(2 * run, enough if enough <= reach else reach // 4)
        tiers.append(_Tier(reach, step * tiers[-1].span))
    return tiers


class _Level(NamedTuple):
    """Where the rows' pieces go in one level."""

    first: AnyArray  # the number of each row's first piece
    size: int  # how many pieces there is room for
    span: int  # how many entries a piece covers

    @classmethod
    def packed(cls, pieces: np.ndarray, size: int, span: int) -> Self:
        """With each row's `pieces` straight after those of the row before."""
        return cls(np.cumsum(pieces) - pieces, size, span)


class _Sorted(NamedTuple):
    """A list of pairs, in the order of their rows."""

    order: AnyArray  # the entries' places in the list
    start: AnyArray  # where each row starts in `order`
    degrees: AnyArray  # how many entries each row has
    cols: AnyArray  # each entry's column, in the order of the list


def _sorted_by_row(rows: AnyArray, cols: AnyArray, n: int) -> _Sorted:
    """Row n is padding, and comes last."""
    if not isinstance(rows, np.ndarray):
        ordered, order = lax.sort_key_val(rows, lax.iota(np.int32, len(rows)))
        start = jnp.searchsorted(ordered, lax.iota(np.int32, n + 1)).astype(np.int32)
        return _Sorted(order, start[:-1], start[1:] - start[:-1], cols)
    entries = np.arange(len(rows) + 1, dtype=np.int32)
    # Transposing is a counting sort, several times as fast as argsort.
    matrix = scipy.sparse.csc_array((np.ones(len(rows), bool), rows, entries), (n + 1, len(rows)))
    by_row = matrix.tocsr()
    bounds = by_row.indptr[:-1].astype(np.int32)
    return _Sorted(by_row.indices.astype(np.int32, copy=False), bounds[:-1], np.diff(bounds), cols)


def _cut(
    start: AnyArray, count: AnyArray, level: _Level, step: int
) -> tuple[AnyArray, AnyArray, Runs]:
    """Cut each row's `count` items from `start` into pieces of `step`.

    Returns how many pieces each row has, each piece's row, and the pieces. Spare ones are empty.
    """
    xp = array_module(start)
    pieces, piece = -(-count // step), xp.arange(level.size, dtype=np.int32)
    owner = xp.searchsorted(level.first, piece, side="right").astype(np.int32) - 1
    offset = xp.minimum(piece - level.first[owner], pieces[owner]) * step
    return pieces, owner, Runs(start[owner] + offset, xp.clip(count[owner] - offset, 0, step), step)


def _build(entries: _Sorted, m: int, longest: int, run: int, levels: list[_Level]) -> Chunks:
    """Cut the rows level by level, each until it has `run` pieces or fewer.

    No row has more than `longest` entries.
    """
    xp, n = array_module(entries.start), len(entries.start)
    start, count = entries.start, entries.degrees  # each row's run in the level below
    span_below, pieces_before = 1, 0
    owners, cuts = [], []
    pick_start = pick_count = xp.zeros(n, np.int32)
    for level in levels:
        level = level._replace(first=level.first.astype(np.int32))
        pieces, owner, cut = _cut(start, count, level, level.span // span_below)
        owners.append(owner)
        cuts.append(cut)
        ends = (pieces > 0) & (pieces <= run)
        pick_start = xp.where(ends, pieces_before + level.first, pick_start)
        pick_count = xp.where(ends, pieces, pick_count)
        start, count = level.first, xp.where(ends, 0, pieces)
        span_below, pieces_before = level.span, pieces_before + level.size

    chunks, *above = cuts
    layers = xp.arange(chunks.width, dtype=np.int32)[:, None]
    used = layers < chunks.count[None]
    places = entries.order[xp.where(used, chunks.start[None] + layers, 0)]
    cols, source = xp.where(used, entries.cols[places], 0), xp.where(used, places, -1)
    if run == 1:
        return Chunks.from_table(cols, source, m)
    pick = Runs(pick_start, pick_count, run)
    return Chunks(cols[..., None], source, owners[0], tuple(above), pick, (n, m), longest)


def _run_for(width: int, longest: int) -> int:
    return min(ceil_divide(longest, width), _LONGEST_RUN)


def _best_width(degrees: np.ndarray, longest: int) -> int:
    """The chunk width that makes a product cheapest.

    `degrees[k, i]` is the length of row i in the k-th of the patterns that must share the width.
    """
    histogram = np.bincount(degrees.ravel())

    def work(width: int) -> int:
        if width == longest:  # each row is one chunk
            return degrees.size * width
        chunks = int(histogram @ ceil_divide(np.arange(len(histogram)), width))
        picking = degrees.size * _run_for(width, longest) + _LEVEL_WORK * len(degrees)
        return chunks * (width + _CHUNK_WORK) + picking

    return min([longest, *(width for width in _WIDTHS if width < longest)], key=work)


def fitted(parts: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> list[Chunks]:
    """Lay out each `(rows, cols)` part on the host, tightly, and all with the same shapes."""
    n, m = shape
    only_padding = np.full(1, n), np.zeros(1, np.int32)
    parts = [(rows, cols) if len(rows) else only_padding for rows, cols in parts]
    by_row = [_sorted_by_row(rows, cols, n) for rows, cols in parts]
    degrees = np.stack([entries.degrees for entries in by_row])
    longest = max(1, int(degrees.max()))
    width = _best_width(degrees, longest)
    run = _run_for(width, longest)
    if run == 1:
        return [_one_chunk_a_row(entries, m, width) for entries in by_row]
    tiers = _tiers(width, run, longest)
    sizes = [int(tier.pieces(degrees).sum(1).max()) for tier in tiers]
    if sizes[0] > platform().most_undivided_chunks:
        sizes[0] += -sizes[0] % _MOST_THREADS
    return [_packed(entries, m, longest, run, tiers, sizes) for entries in by_row]


def _one_chunk_a_row(entries: _Sorted, m: int, width: int) -> Chunks:
    n = len(entries.start)
    return _build(entries, m, width, 1, [_Level(array_module(entries.start).arange(n), n, width)])


def _packed(
    entries: _Sorted, m: int, longest: int, run: int, tiers: list[_Tier], sizes: list[int]
) -> Chunks:
    """On the host, with room for `sizes` pieces in the levels."""
    levels = [
        _Level.packed(tier.pieces(np.asarray(entries.degrees)), size, tier.span)
        for tier, size in zip(tiers, sizes, strict=True)
    ]
    return _build(entries, m, longest, run, levels)


def of_any_degrees(
    rows: AnyArray, cols: AnyArray, shape: tuple[int, int], longest: int = 0
) -> Chunks:
    """A layout whose shapes do not depend on the pairs, which may be traced.

    If a bound on the `longest` row is known, each row is one chunk of that width.
    """
    (n, m), count = shape, len(rows)
    entries = _sorted_by_row(rows, cols, n)
    if longest:
        return _one_chunk_a_row(entries, m, longest)
    longest, row = min(m, count), array_module(rows).arange(n, dtype=np.int32)
    # A row's start, scaled down, leaves it room for its pieces without counting those before it.
    (_, width), *above = _tiers(_TRACED_WIDTH, _TRACED_RUN, longest)
    levels = [_Level(entries.start // width + row, count // width + n, width)]
    levels += [_Level(entries.start // reach, count // reach + 1, span) for reach, span in above]
    return _build(entries, m, longest, _TRACED_RUN, levels)


def rounded_up(size: int) -> int:
    """To 2 or 3 times a power of two, so that few programs serve all sizes."""
    return min(k << (ceil_divide(size, k) - 1).bit_length() for k in (2, 3))


def in_few_shapes(rows: np.ndarray, cols: np.ndarray, n: int) -> list[Chunks]:
    """Both layouts of an n x n pattern. Their sizes are `rounded_up`, so few programs compile."""
    directions = _sorted_by_row(rows, cols, n), _sorted_by_row(cols, rows, n)
    degrees = np.stack([entries.degrees for entries in directions])
    tiers = _tiers(_ROUNDED_WIDTH, _ROUNDED_RUN, n)
    chunks, *needed = (int(tier.pieces(degrees).sum(1).max()) for tier in tiers)
    chunks = rounded_up(max(chunks, platform().fewest_padded_chunks))
    worst = [chunks * _ROUNDED_WIDTH // tier.reach + 1 for tier in tiers[1:]]
    usual = [(size - 1) // _LONG_ROWS_RARITY + 2 for size in worst]
    is_usual = all(count <= size for count, size in zip(needed, usual, strict=True))
    sizes = [chunks, *(usual if is_usual else worst)]
    return [_packed(entries, n, n, _ROUNDED_RUN, tiers, sizes) for entries in directions]
