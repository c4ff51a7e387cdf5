"""The layout of any pattern: each row cut into chunks of one width. It only gathers.

A product sums each chunk, and then each row's run of chunks. A run that is too long for that is cut
into runs again, so a hub row pads no other.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO

from jaxot._base.batching import with_batch_last
from jaxot._base.records import record, static
from jaxot._layouts.layout import Fold, Operands, Term, fill_slots, layer, take

# More gathers to a pass are slower once the vector outgrows the cache.
_UNROLL, _BATCH_UNROLL = 2, 9
_WIDTHS = (4, 8, 16, 32, 64)
_LONGEST_RUN = 8
_LEVEL_WORK = 30_000  # what one more kernel to launch and to compile is worth, in entries
_TRACED_WIDTH, _TRACED_RUN = 16, 4


@record
class Runs:
    """Runs of up to `width` consecutive items."""

    start: Any
    count: Any
    width: int = static()

    def reduce(self, fold: Fold, items: jax.Array) -> jax.Array:
        def item(start: jax.Array, count: jax.Array, k: Any) -> jax.Array:
            found = take(items, lax.min(start + k, np.int32(len(items) - 1)))
            used = lax.expand_dims(k < count, range(start.ndim, found.ndim))
            return jnp.where(used, found, fold.identity(items.dtype))

        if self.width <= _LONGEST_RUN and items.ndim > 1:  # a batch, which this way is far faster
            terms = (item(self.start, self.count, k) for k in range(self.width))
            return functools.reduce(fold.combine, terms)
        places = lax.broadcasted_iota(np.int32, (1, self.width), 1)
        return fold.along(item(self.start[:, None], self.count[:, None], places), 1)


@record
class Chunks:
    """Its slots are a BCOO batched over layers. Layer k holds the k-th entry of every chunk."""

    indices: Any  # (layers, chunks, 1): the columns, as BCOO holds them
    source: Any  # (layers, chunks): the index into the cost's values, or -1 for padding
    owners: Any  # each chunk's row, or None if chunk i is row i
    levels: tuple[Runs, ...]  # each sums runs of the level before it; the chunks come first
    pick: Runs | None  # each row's run among the chunks and the levels, laid end to end
    shape: tuple[int, int] = static()
    width: int = static()

    @classmethod
    def from_table(cls, cols: Any, source: Any, m: int) -> "Chunks":
        """One chunk for each row, from arrays of shape (width, n)."""
        return cls(cols[..., None], source, None, (), None, (cols.shape[1], m), len(cols))

    def matrix(self, data: jax.Array) -> BCOO:
        return BCOO((data, self.indices), shape=(len(data), self.shape[1]))

    def _by_chunk(self, operands: Operands) -> Operands:
        if self.owners is None:
            return operands
        return operands._replace(row=tuple(take(x, self.owners) for x in operands.row))

    def arrange(self, values: jax.Array, fill: jax.Array) -> BCOO:
        return self.matrix(fill_slots(values, fill, self.source))

    def transform(self, term: Term, slots: tuple[BCOO, ...], operands: Operands) -> BCOO:
        row, col, scalars = self._by_chunk(operands)
        gathered = [take(x, self.indices[..., 0]) for x in col]
        data = (matrix.data for matrix in slots)
        return self.matrix(term(*data, *(x[None] for x in row), *gathered, *scalars))

    def reduce(self, fold: Fold, slots: tuple[BCOO, ...], operands: Operands) -> jax.Array:
        data = tuple(matrix.data for matrix in slots)
        return with_batch_last(_reduce, fold)(self, data, operands.as_vectors())


def _layer_terms(term: Term, operands: Operands, indices: jax.Array, *data: jax.Array) -> jax.Array:
    gathered = [take(x, lax.squeeze(indices, [1])) for x in operands.col]
    return term(*data, *operands.row, *gathered, *operands.scalars)


def _reduce(fold: Fold, chunks: Chunks, data: tuple[jax.Array, ...], operands: Operands) -> Any:
    terms = functools.partial(_layer_terms, fold.term, chunks._by_chunk(operands))
    sums = [
        fold.over_layers(
            lambda k: terms(*(layer(x, k) for x in (chunks.indices, *data))),
            len(chunks.indices),
            _UNROLL if operands.col[0].ndim == 1 else _BATCH_UNROLL,
        )
    ]
    for level in chunks.levels:
        sums.append(level.reduce(fold, sums[-1]))
    return sums[0] if chunks.pick is None else chunks.pick.reduce(fold, lax.concatenate(sums, 0))


def _spans(width: int, run: int, longest: int) -> list[tuple[int, int]]:
    """For each level: it serves the rows of more than `reach` entries, in pieces of `span`."""
    levels = [(0, width)]
    while (reach := run * levels[-1][1]) < longest:
        # The longer the rows, the fewer there can be, so each level can be wider than the last.
        enough = -(-longest // reach)
        step = max(2 * run, enough if enough <= reach else reach // 4)
        levels.append((reach, step * levels[-1][1]))
    return levels


def _build(
    xp: Any, order: Any, cols: Any, rows: Runs, m: int, run: int, levels: list[tuple[Any, int, int]]
) -> Chunks:
    """Lay out the entries `order`, in which `rows` gives each row's run. `xp` is np or jnp.

    Each level is (the number of each row's first piece, how many pieces there are, their span).
    """
    start, count, below, before, owners, cuts = rows.start, rows.count, 1, 0, [], []
    picked = xp.zeros((2, len(start)), np.int32)
    for first, size, span in levels:
        step, piece, first = span // below, xp.arange(size, dtype=np.int32), first.astype(np.int32)
        pieces = -(-count // step)
        owner = xp.searchsorted(first, piece, side="right").astype(np.int32) - 1
        offset = xp.minimum(piece - first[owner], pieces[owner]) * step
        owners.append(owner)
        cuts.append(Runs(start[owner] + offset, xp.clip(count[owner] - offset, 0, step), step))
        ends = (pieces > 0) & (pieces <= run)
        picked = xp.where(ends[None], xp.stack([before + first, pieces]), picked)
        start, count, below, before = first, xp.where(ends, 0, pieces), span, before + size
    layers = xp.arange(cuts[0].width, dtype=np.int32)[:, None]
    used = layers < cuts[0].count[None]
    entries = order[xp.where(used, cuts[0].start[None] + layers, 0)]
    indices, source = xp.where(used, cols[entries], 0), xp.where(used, entries, -1)
    if run == 1:
        return Chunks.from_table(indices, source, m)
    above, shape = (tuple(cuts[1:]), Runs(picked[0], picked[1], run)), (len(start), m)
    return Chunks(indices[..., None], source, owners[0], *above, shape, rows.width)


def _sorted_on_host(rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The entries in the order of their rows, and where each row starts. Row n is padding."""
    entries = np.arange(len(rows) + 1, dtype=np.int32)
    # Transposing is a counting sort, several times as fast as argsort.
    matrix = scipy.sparse.csc_array((np.ones(len(rows), bool), rows, entries), (n + 1, len(rows)))
    by_row = matrix.tocsr()
    return by_row.indices.astype(np.int32, copy=False), by_row.indptr[:-1].astype(np.int32)


def _sorted_traced(rows: Any, n: int) -> tuple[Any, Any]:
    ordered, order = lax.sort_key_val(rows, lax.iota(np.int32, len(rows)))
    return order, jnp.searchsorted(ordered, lax.iota(np.int32, n + 1)).astype(np.int32)


def fitted(parts: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> list[Chunks]:
    """Lay out each `(rows, cols)` part on the host, tightly, and all with the same shapes."""
    n, m = shape
    parts = [part if len(part[0]) else (np.full(1, n), np.zeros(1, np.int32)) for part in parts]
    orders, starts = zip(*(_sorted_on_host(rows, n) for rows, _ in parts), strict=True)
    degrees = np.diff(starts)
    longest, histogram = max(1, int(degrees.max())), np.bincount(degrees.ravel())

    def run_for(width: int) -> int:
        return min(-(-longest // width), _LONGEST_RUN)

    def work(width: int) -> float:
        chunks = histogram @ -(-np.arange(len(histogram)) // width)
        several = chunks * (width + 2) + degrees.size * run_for(width) + _LEVEL_WORK * len(parts)
        return degrees.size * width if width == longest else several

    width = min([longest, *(w for w in _WIDTHS if w < longest)], key=work)
    levels: list[list[Any]] = [[] for _ in parts]
    for reach, span in _spans(width, run_for(width), longest):
        pieces = -(-np.where(degrees > reach, degrees, int(width == longest)) // span)
        for own, first in zip(levels, np.cumsum(pieces, 1) - pieces, strict=True):
            own.append((first, int(pieces.sum(1).max()), span))
    return [
        _build(np, order, part[1], Runs(start[:-1], degree, longest), m, run_for(width), own)
        for part, order, start, degree, own in zip(
            parts, orders, starts, degrees, levels, strict=True
        )
    ]


def of_any_degrees(rows: Any, cols: Any, shape: tuple[int, int], longest: int = 0) -> Chunks:
    """A layout whose shapes do not depend on the pairs, which may be traced.

    If a bound on the `longest` row is known, each row is one chunk of that width.
    """
    (n, m), entries, xp = shape, len(rows), np if isinstance(rows, np.ndarray) else jnp
    order, start = (_sorted_on_host if xp is np else _sorted_traced)(rows, n)
    runs, row = Runs(start[:-1], start[1:] - start[:-1], min(m, entries)), xp.arange(n)
    if longest:
        return _build(xp, order, cols, runs, m, 1, [(row, n, longest)])
    # A row's start, scaled down, leaves it room for its pieces without counting those before it.
    (_, width), *above = _spans(_TRACED_WIDTH, _TRACED_RUN, runs.width)
    levels = [(runs.start // width + row.astype(np.int32), entries // width + n, width)]
    levels += [(runs.start // reach, entries // reach + 1, span) for reach, span in above]
    return _build(xp, order, cols, runs, m, _TRACED_RUN, levels)


def rounded_up(size: int) -> int:
    """To 2 or 3 times a power of two, so that few programs serve all sizes."""
    return min(k << (-(-size // k) - 1).bit_length() for k in (2, 3))


def in_few_shapes(rows: np.ndarray, cols: np.ndarray, n: int) -> list[Chunks]:
    """Both directions of an n x n pattern, in shapes that change twice as its size doubles."""
    width, run = 8, 4
    directions = [(*_sorted_on_host(own, n), other) for own, other in ((rows, cols), (cols, rows))]
    degrees, spans = np.diff([start for _, start, _ in directions]), _spans(width, run, n)
    pieces = [-(-np.where(degrees > reach, degrees, 0) // span) for reach, span in spans]
    chunks, *needed = (int(own.sum(1).max()) for own in pieces)
    chunks = rounded_up(max(chunks, 2**11))
    room = [chunks * width // reach for reach, _ in spans[1:]]
    # Long rows are usually rare, and then room for the worst case would double the work.
    if all(count <= size // 16 + 2 for count, size in zip(needed, room, strict=True)):
        room = [size // 16 + 1 for size in room]
    layouts = []
    for k, (order, start, other) in enumerate(directions):
        firsts = (np.cumsum(own[k]) - own[k] for own in pieces)
        sizes = chunks, *(size + 1 for size in room)
        levels = list(zip(firsts, sizes, (span for _, span in spans), strict=True))
        layouts.append(_build(np, order, other, Runs(start[:-1], degrees[k], n), n, run, levels))
    return layouts
