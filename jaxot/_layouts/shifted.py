"""The layout of bands and grids: a few diagonals, each read as a shifted slice."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import with_batch_last
from jaxot._layouts.layout import (
    Fold,
    Operands,
    Term,
    as_vectors,
    fill_slots,
    layer,
    map_layers,
    static,
)

_UNROLL = 9
_MOST_PADDING = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagonals:
    """Its slots have a layer for each diagonal: a value for each row, or one for all rows."""

    starts: Any  # of each diagonal's slice, in the padded column vector
    source: Any  # (diagonals, rows) indices into the values, -1 for padding; None for a stencil
    length: int = static()  # the number of rows
    padding: tuple[int, int] = static()

    @property
    def width(self) -> int:
        return self.starts.shape[-1]

    @property
    def longest_row(self) -> int:
        return self.width

    def arrange(self, values: jax.Array, fill: jax.Array) -> jax.Array:
        if self.source is None:
            return values[:, None]
        return map_layers(functools.partial(fill_slots, values, fill), self.source)

    def _pad(self, col: tuple[jax.Array, ...], outside: tuple[float, ...]) -> tuple[jax.Array, ...]:
        padded = [
            lax.pad(x, jnp.asarray(fill, x.dtype), [(*self.padding, 0)])
            for x, fill in zip(col, outside, strict=True)
        ]
        # Fused into the slices, the padding would be recomputed for every diagonal.
        return lax.optimization_barrier(tuple(padded))

    def transform(self, term: Term, slots: tuple[jax.Array, ...], operands: Operands) -> jax.Array:
        if not (operands.row or operands.col):
            return term(*slots, *operands.scalars)
        col = self._pad(operands.col, (0,) * len(operands.col))
        padded = operands._replace(col=col)
        term_at = functools.partial(self._term_at, term, self.starts, slots, padded)
        return lax.map(term_at, jnp.arange(self.width, dtype=jnp.int32))

    def _term_at(
        self,
        term: Term,
        starts: jax.Array,
        slots: tuple[jax.Array, ...],
        operands: Operands,
        k: jax.Array,
    ) -> jax.Array:
        start = layer(starts, k)
        col = [
            lax.dynamic_slice_in_dim(x, start, self.length, allow_negative_indices=False)
            for x in operands.col
        ]
        return term(*(layer(x, k) for x in slots), *operands.row, *col, *operands.scalars)

    def reduce(self, fold: Fold, slots: tuple[jax.Array, ...], operands: Operands) -> jax.Array:
        def reduce_band(*arguments: Any) -> jax.Array:
            term_at = functools.partial(self._term_at, fold.term, *arguments)
            return fold.over_layers(term_at, self.width, _UNROLL)

        padded = as_vectors(operands._replace(col=self._pad(operands.col, fold.outside)))
        # A stencil has no entries to read once for a whole batch, so transposing would not pay.
        reduce = reduce_band if self.source is None else with_batch_last(reduce_band)
        return lax.optimization_barrier(reduce(self.starts, slots, padded))


def find_band(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Diagonals | None:
    """The pattern as diagonals, if it fills them well enough."""
    diagonal = cols.astype(np.int64) - rows + shape[0]
    occupied = np.bincount(diagonal) > 0
    count = np.count_nonzero(occupied)
    if not 0 < count * max(shape) <= _MOST_PADDING * len(rows):
        return None
    source = np.full((count, shape[0]), -1, np.int32)
    source[(np.cumsum(occupied) - 1)[diagonal], rows] = np.arange(len(rows), dtype=np.int32)
    offsets = np.flatnonzero(occupied) - shape[0]
    padding = -int(offsets[0]), shape[0] + int(offsets[-1]) - shape[1]
    return Diagonals((offsets - offsets[0]).astype(np.int32), source, shape[0], padding)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stencil:
    """A grid as a band. A margin after each line keeps shifts from wrapping onto real points."""

    band: Any
    grid: tuple[int, ...] = static()
    extents: tuple[int, ...] = static()  # with the margins
    lead: int = static()  # the padding at each end of the first axis

    @classmethod
    def build(cls, offsets: np.ndarray, grid: tuple[int, ...]) -> "Stencil":
        reach, *later = (int(x) for x in np.abs(offsets).max(0))
        margins, lead = (0, *later), reach + 1
        extents = [size + margin for size, margin in zip(grid, margins, strict=True)]
        strides = [math.prod(extents[axis + 1 :]) for axis in range(len(grid))]
        starts = (offsets @ np.array(strides) + lead * strides[0]).astype(np.int32)
        return cls(Diagonals(starts, None, math.prod(extents), (0, 0)), grid, tuple(extents), lead)

    @property
    def width(self) -> int:
        return self.band.width

    @property
    def longest_row(self) -> int:
        return self.width

    def arrange(self, values: jax.Array, fill: jax.Array) -> jax.Array:
        return self.band.arrange(values, fill)

    def transform(self, term: Term, slots: tuple[jax.Array, ...], operands: Operands) -> jax.Array:
        return self.band.transform(term, slots, operands)

    def _embed(self, x: jax.Array, fill: float, lead: int) -> jax.Array:
        if len(x) == (self.extents[0] + 2 * lead) * math.prod(self.extents[1:]):
            return x  # it came from `embedded`, or needs no margins
        margins = [(0, end - size, 0) for size, end in zip(self.grid, self.extents, strict=True)]
        padded = lax.pad(
            x.reshape(self.grid), jnp.asarray(fill, x.dtype), [(lead, lead, 0), *margins[1:]]
        )
        # Fused with the flattening, the pad would divide to find each index.
        return lax.optimization_barrier(padded).ravel()

    def embedded(self, row: jax.Array, col: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Operands that many folds share, given their margins once. The margins are 0."""
        return self._embed(row, 0, 0), self._embed(col, 0, self.lead)

    def reduce(self, fold: Fold, slots: tuple[jax.Array, ...], operands: Operands) -> jax.Array:
        row = tuple(self._embed(x, 0, 0) for x in operands.row)
        col = tuple(
            self._embed(x, fill, self.lead)
            for x, fill in zip(operands.col, fold.outside, strict=True)
        )
        result = self.band.reduce(fold, slots, operands._replace(row=row, col=col))
        return result.reshape(self.extents)[tuple(map(slice, self.grid))].ravel()
