"""Patterns: which pairs a cost stores, laid out by rows and by columns."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding

from jaxot._base.checks import MAX_INDEX, AnyArray, is_traced, to_device, within_budget
from jaxot._base.records import record, static
from jaxot._jax.blockwise import map_blocks
from jaxot._operators.sparse import lookup
from jaxot._operators.sparse.chunks import Chunks, fitted, of_any_degrees
from jaxot._operators.sparse.diagonals import Diagonals, find_band
from jaxot._operators.sparse.layout import Layout, Operands, Term, array_module, at, take
from jaxot._platforms.choice import platform

_Listing = TypeVar("_Listing")


_lay_out_traced = jax.jit(of_any_degrees, static_argnums=2)


def _lay_out(rows: AnyArray, cols: AnyArray, shape: tuple[int, int]) -> Chunks:
    if isinstance(rows, np.ndarray):
        return of_any_degrees(rows, cols, shape)
    chunks: Chunks = _lay_out_traced(rows, cols, shape)
    return chunks


def _lay_out_tightly(
    rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]
) -> tuple[Layout, Layout]:
    """By rows and by columns: as a band if it is one, and else in chunks."""
    n, m = shape
    by_row, by_col = find_band(rows, cols, (n, m)), find_band(cols, rows, (m, n))
    if by_row is None and n == m and len(rows) <= platform().most_equal_layout_entries:
        first, second = fitted([(rows, cols), (cols, rows)], shape)
        return first, second
    return by_row or fitted([(rows, cols)], (n, m))[0], by_col or fitted([(cols, rows)], (m, n))[0]


@record
class EntryPattern:
    """A list of pairs, each with a value of its own. A pair out of range is padding.

    A cost's *held* values are in the order of that list, padding included.
    """

    row_list: jax.Array
    col_list: jax.Array
    by_row: Layout
    by_col: Layout
    shape: tuple[int, int] = static()
    nse: int = static()  # sharding appends padding that this does not count
    padded: bool = static()  # whether any pair may be padding
    is_cheap: bool = static(default=False)  # whether no value is above the background

    is_stencil: ClassVar[bool] = False

    @classmethod
    def concrete(cls, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Self:
        """A pattern in the layouts that suit these pairs best."""
        by_row, by_col = to_device(_lay_out_tightly(rows, cols, shape))
        return cls(to_device(rows), to_device(cols), by_row, by_col, shape, len(rows), padded=False)

    @classmethod
    def traced(cls, rows: AnyArray, cols: AnyArray, shape: tuple[int, int]) -> Self:
        """A pattern whose shapes do not depend on its pairs. Padding is the pair (n, m)."""
        by_row, by_col = to_device((_lay_out(rows, cols, shape), _lay_out(cols, rows, shape[::-1])))
        return cls(to_device(rows), to_device(cols), by_row, by_col, shape, len(rows), padded=True)

    @classmethod
    def from_table(cls, cols: AnyArray, m: int) -> Self:
        """The pattern with row i's columns in `cols[i]`, which may be traced and padded with m."""
        xp, (n, width) = array_module(cols), cols.shape
        stored, index = cols < m, xp.arange(n * width, dtype=np.int32).reshape(n, width)
        rows = xp.where(stored, xp.arange(n, dtype=np.int32)[:, None], n).ravel()
        by_row = Chunks.from_table(xp.where(stored, cols, 0).T, xp.where(stored, index, -1).T, m)
        by_col = _lay_out(cols.ravel(), rows, (m, n))
        pairs, layouts = (to_device(rows), to_device(cols.ravel())), (by_row, by_col)
        by_row, by_col = to_device(layouts)
        return cls(*pairs, by_row, by_col, (n, m), n * width, padded=True)

    @property
    def sharding(self) -> NamedSharding | None:
        return self.by_row.sharding

    @property
    def domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that the two weights may have, besides flat."""
        return self.shape[:1], self.shape[1:]

    @property
    def T(self) -> Self:
        return dataclasses.replace(
            self,
            row_list=self.col_list,
            col_list=self.row_list,
            by_row=self.by_col,
            by_col=self.by_row,
            shape=self.shape[::-1],
        )

    def pairs(self) -> tuple[jax.Array, jax.Array]:
        return self.entries(self.row_list), self.entries(self.col_list)

    def entries(self, values: jax.Array) -> jax.Array:
        """The held values, one for each of `pairs()`."""
        return values if values.shape[-1] == self.nse else values[..., : self.nse]

    def mask(self, values: jax.Array, fill: jax.Array | float) -> jax.Array:
        """Replace the values of padding."""
        if not self.padded:
            return values
        stored = (self.row_list < self.shape[0]) & (self.col_list < self.shape[1])
        return jnp.where(stored, values, fill)

    def counts(self, dtype: np.dtype) -> jax.Array:
        """How many pairs have each held value."""
        return self.mask(jnp.ones(self.row_list.shape, dtype), 0)

    def covers_all(self) -> jax.Array | bool:
        """Whether every pair is stored, which leaves the background without meaning."""
        total = math.prod(self.shape)
        if self.nse < total or not self.padded:
            return self.nse == total
        return jnp.count_nonzero(self.mask(jnp.ones(self.row_list.shape, bool), False)) == total

    def places_of(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        """For each of these pairs, which held value it has, or -1 if it is not stored."""
        return lookup.places_in(self.pairs(), (rows, cols))

    def in_rows(self, values: jax.Array, fill: jax.Array, rows: jax.Array) -> jax.Array:
        """These rows of the matrix that has the held `values`, and `fill` on all other pairs."""
        return lookup.in_rows(self.pairs(), self.entries(values), fill, rows, self.shape)

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        """For each held value, the sum of `term` over the pairs that have it."""
        row = [at(x, self.row_list) for x in operands.row]
        col = [at(x, self.col_list) for x in operands.col]
        return self.mask(term(values, *row, *col), 0)


class _StencilLayout(Layout, Protocol):
    """The `Diagonals` of a stencil, perhaps sharded."""

    @property
    def whole(self) -> Diagonals: ...


@record
class GridPattern:
    """Every pair of grid points that differ by one of `offsets`. They share that offset's value.

    Its methods mean what those of `EntryPattern` do.
    """

    offsets: jax.Array  # (count, ndim)
    by_row: _StencilLayout
    by_col: _StencilLayout
    grid: tuple[int, ...] = static()
    nse: int = static()

    is_stencil: ClassVar[bool] = True
    is_cheap: ClassVar[bool] = True

    @classmethod
    def build(cls, offsets: np.ndarray, grid: tuple[int, ...], wraps: tuple[int, ...] = ()) -> Self:
        """`wraps` lists the periodic axes."""
        by_row, by_col = (to_device(Diagonals.stencil(x, grid, wraps)) for x in (offsets, -offsets))
        nse = int(_points_with_partner(offsets, grid, wraps).prod(1).sum())
        return cls(to_device(offsets.astype(np.int32)), by_row, by_col, grid, nse)

    @property
    def sharding(self) -> NamedSharding | None:
        return self.by_row.sharding

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self.grid)

    @property
    def domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.grid, self.grid

    @property
    def T(self) -> Self:
        with jax.ensure_compile_time_eval():
            offsets = -self.offsets
        return dataclasses.replace(self, offsets=offsets, by_row=self.by_col, by_col=self.by_row)

    def _list(self, part: Callable[["GridPattern"], _Listing]) -> _Listing:
        """`part(self)`, which has an item for each pair, and stays concrete under `jit`."""
        within_budget("Listing this grid cost takes", self.nse, MAX_INDEX, "Use a smaller radius")
        if is_traced(self):  # inside `shard_map`, the context below would lose track of the mesh
            return part(self)
        with jax.ensure_compile_time_eval():
            return part(self)

    def pairs(self) -> tuple[jax.Array, jax.Array]:
        pairs: _StencilPairs = self._list(_list_pairs)
        return pairs.rows, pairs.cols

    def listed(self) -> EntryPattern:
        """The same pairs, each with a value of its own."""
        by_row, by_col = self._list(_list_layouts)
        return EntryPattern(*self.pairs(), by_row, by_col, self.shape, self.nse, padded=False)

    def entries(self, values: jax.Array) -> jax.Array:
        return take(values, self._list(_list_pairs).offset_numbers)

    def mask(self, values: jax.Array, fill: jax.Array | float) -> jax.Array:
        return values

    def counts(self, dtype: np.dtype) -> jax.Array:
        by_axis = _points_with_partner(self.offsets, self.grid, self.by_row.whole.wraps)
        return jnp.prod(by_axis.astype(dtype), 1)

    def covers_all(self) -> bool:
        return self.nse == math.prod(self.shape)

    def _partners(self, rows: jax.Array) -> jax.Array:
        """For each of these rows and each offset, its column, or n if that is off the grid."""
        cols, is_inside, wraps = (
            jnp.zeros((1, 1), np.int32),
            jnp.array(True),
            self.by_row.whole.wraps,
        )
        for axis, (place, side) in enumerate(
            zip(jnp.unravel_index(rows, self.grid), self.grid, strict=True)
        ):
            moved = place[:, None] + self.offsets[None, :, axis]
            is_inside &= (axis in wraps) or (moved >= 0) & (moved < side)
            cols = cols * side + moved % side
        return jnp.where(is_inside, cols, self.shape[1])

    def places_of(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        def of_some(pairs: tuple[jax.Array, jax.Array]) -> jax.Array:
            is_match = self._partners(pairs[0]) == pairs[1][:, None]
            return jnp.where(is_match.any(1), lax.argmax(is_match, 1, np.int32), -1)

        return map_blocks(of_some, (rows, cols), platform().block_numbers // len(self.offsets))

    def in_rows(self, values: jax.Array, fill: jax.Array, rows: jax.Array) -> jax.Array:
        block, lines = jnp.full((len(rows), self.shape[1]), fill), lax.iota(np.int32, len(rows))
        return block.at[lines[:, None], self._partners(rows)].set(values[None], mode="drop")

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        return self.by_row.whole.totals(term, values, operands)


def _points_with_partner(
    offsets: AnyArray, grid: tuple[int, ...], wraps: tuple[int, ...]
) -> AnyArray:
    """For each offset and axis, how many points have a partner there."""
    edged = np.array([[axis not in wraps for axis in range(len(grid))]])
    lost = array_module(offsets).where(edged, abs(offsets), 0)
    points: AnyArray = np.array([grid], offsets.dtype) - lost
    return points


class _StencilPairs(NamedTuple):
    rows: jax.Array
    cols: jax.Array
    offset_numbers: jax.Array  # indices into `GridPattern.offsets`


@jax.jit
def _list_pairs(pattern: GridPattern) -> _StencilPairs:
    inside, grid = pattern.by_row.whole.inside().reshape(len(pattern.offsets), -1), pattern.grid
    which, rows = (x.astype(np.int32) for x in jnp.nonzero(inside, size=pattern.nse))
    strides = [math.prod(grid[k + 1 :]) for k in range(len(grid))]
    cols = jnp.zeros_like(rows)
    for k, stride in enumerate(strides):
        cols += (rows // stride + take(pattern.offsets[:, k], which)) % grid[k] * stride
    return _StencilPairs(rows, cols, which)


@jax.jit
def _list_layouts(pattern: GridPattern) -> tuple[Diagonals, Diagonals]:
    return pattern.by_row.whole.listed(), pattern.by_col.whole.listed()


Pattern = EntryPattern | GridPattern
