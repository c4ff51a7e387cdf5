"""The layout of bands and grids: a few diagonals, each read as a shifted slice."""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.checks import AnyArray
from jaxot._base.records import record, static
from jaxot._jax.batching import with_batch_last
from jaxot._jax.xla import opaque
from jaxot._operators.sparse.layout import (
    Arranged,
    Operands,
    RowReduction,
    Term,
    all_layers,
    data_of,
    layer,
    take_or_fill,
)
from jaxot._platforms.choice import platform

_UNROLL = 9  # the diagonals in one pass of a CPU's loop: all those of a 3 x 3 stencil
_MOST_PLACES_PER_ENTRY = 2  # `Chunks` is faster for a band that is less than half full


@record
class Diagonals:
    """A layout with a layer for each diagonal, as in the DIA format.

    The rows and the columns are arrays of any rank, and a diagonal is a shift between the two.
    A *band* has a value for each entry, and a *stencil* has one for each diagonal.
    """

    starts: AnyArray  # (diagonals, rank): where each diagonal's slice begins in the padded columns
    source: AnyArray | None  # (diagonals, *rows): indices into the values or -1. None: a stencil
    rows: tuple[int, ...] = static()
    cols: tuple[int, ...] = static()
    padding: tuple[tuple[int, int], ...] = static()  # of the columns, before and after each axis
    wraps: tuple[int, ...] = static(default=())  # the periodic axes

    sharding: ClassVar[None] = None

    @classmethod
    def stencil(cls, offsets: np.ndarray, grid: tuple[int, ...], wraps: tuple[int, ...]) -> Self:
        reach = np.abs(offsets).max(0)
        padding = tuple((int(x), int(x)) for x in reach)
        return cls((offsets + reach).astype(np.int32), None, grid, grid, padding, wraps)

    @property
    def width(self) -> int:
        return self.starts.shape[-2]

    @property
    def whole(self) -> Self:
        """The layout before any sharding."""
        return self

    def inside(self) -> jax.Array:
        """For each diagonal and row, whether the column is on the grid."""
        ones = Operands(col=(jnp.ones(self.cols, bool),))
        return self.transform(lambda inside: inside, (), ones)

    def listed(self) -> Self:
        """This stencil with a value for each pair, numbered by offset and then by point."""
        inside = self.inside()
        source = jnp.where(inside, jnp.cumsum(inside, dtype=np.int32).reshape(inside.shape) - 1, -1)
        return dataclasses.replace(self, source=source)

    def arrange(self, values: jax.Array, fill: jax.Array) -> jax.Array:
        return values if self.source is None else take_or_fill(values, fill, self.source)

    def prepared(self, x: jax.Array) -> jax.Array:
        return self.padded(x, 0) if self.source is None else x

    def padded(self, x: jax.Array, outside: float) -> jax.Array:
        """A column operand as the slices read it. One that is padded already is left alone."""
        if x.size != math.prod(self.cols):
            return x
        x, axes = x.reshape(self.cols), list(enumerate(self.padding))
        if self.wraps:
            x = jnp.pad(x, [pair if k in self.wraps else (0, 0) for k, pair in axes], "wrap")
        edges = [(0, 0, 0) if k in self.wraps else (*pair, 0) for k, pair in axes]
        x = lax.pad(x, np.asarray(outside, x.dtype), edges)
        # Fused into the slices on a CPU, the padding would be recomputed for every diagonal.
        return x if platform().fuses_reductions else opaque(x)

    def _shaped(self, operands: Operands, outside: tuple[float, ...]) -> Operands:
        return Operands(
            tuple(x.reshape(self.rows) for x in operands.row),
            tuple(map(self.padded, operands.col, outside)),
            tuple(lax.broadcast(x, [1] * len(self.rows)) for x in operands.scalars),
        )

    def _term_at(
        self, term: Term, arranged: tuple[Arranged, ...], operands: Operands, k: jax.Array
    ) -> jax.Array:
        """`term` along diagonal k. The operands have been `_shaped`."""

        def shifted(x: jax.Array) -> jax.Array:
            batch = x.shape[len(self.rows) :]
            start = *layer(self.starts, k), *[np.int32(0)] * len(batch)
            return lax.dynamic_slice(x, start, self.rows + batch, allow_negative_indices=False)

        own = (layer(data_of(x), k) for x in arranged)
        return term(*own, *operands.row, *map(shifted, operands.col), *operands.scalars)

    def transform(
        self, term: Term, arranged: tuple[Arranged, ...], operands: Operands
    ) -> jax.Array:
        if not (operands.row or operands.col):
            return term(*arranged, *operands.scalars)
        shaped = self._shaped(operands, (0,) * len(operands.col))
        term_at = functools.partial(self._term_at, term, arranged, shaped)
        if platform().fuses_reductions:
            return all_layers(term_at, self.width)
        terms: jax.Array = lax.map(term_at, lax.iota(np.int32, self.width))
        return terms

    def totals(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        """The sum of `term` along each diagonal. Columns off the grid read as 0."""
        shaped = self._shaped(operands, (0,) * len(operands.col))
        total = jax.checkpoint(lambda k: self._term_at(term, (values,), shaped, k).sum())
        sums: jax.Array = lax.map(total, lax.iota(np.int32, self.width))
        return sums

    def reduce(
        self, reduction: RowReduction, arranged: tuple[Arranged, ...], operands: Operands
    ) -> jax.Array:
        # A stencil has no entries to read once for a whole batch, so transposing would not pay.
        plain = functools.partial(_reduce, reduction)
        reduce = plain if self.source is None else with_batch_last(_reduce, reduction)
        return reduce(self, arranged, self._shaped(operands, reduction.outside)).ravel()


def _reduce(
    reduction: RowReduction, band: Diagonals, arranged: tuple[Arranged, ...], operands: Operands
) -> jax.Array:
    term_at = functools.partial(band._term_at, reduction.term, arranged, operands)
    return reduction.over_layers(term_at, band.width, _UNROLL)


def find_band(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Diagonals | None:
    """The pattern as diagonals, if it fills them well enough."""
    diagonal, occupied = cols + (shape[0] - rows), np.zeros(sum(shape), bool)
    occupied[diagonal] = True
    count = np.count_nonzero(occupied)
    if not 0 < count * max(shape) <= _MOST_PLACES_PER_ENTRY * len(rows):
        return None
    source = np.full((count, shape[0]), -1, np.int32)
    source[(np.cumsum(occupied) - 1)[diagonal], rows] = np.arange(len(rows), dtype=np.int32)
    offsets = np.flatnonzero(occupied) - shape[0]
    padding = max(-int(offsets[0]), 0), max(shape[0] + int(offsets[-1]) - shape[1], 0)
    starts = (offsets + padding[0]).astype(np.int32)[:, None]
    return Diagonals(starts, source, shape[:1], shape[1:], (padding,))
