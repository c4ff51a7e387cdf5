"""Patterns: which pairs a cost stores, laid out by rows and by columns."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.checks import MAX_INDEX, to_device, within_budget
from jaxot._layouts.layout import Layout, Operands, Term, static, take
from jaxot._layouts.padded import Block, PaddedRows, pad_rows
from jaxot._layouts.scattered import Scattered
from jaxot._layouts.shifted import Stencil, find_band


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EntryPattern:
    """A list of pairs, each with a value of its own. A pair out of range is padding."""

    row_list: Any
    col_list: Any
    by_row: Layout
    by_col: Layout
    shape: tuple[int, int] = static()
    nse: int = static()  # sharding appends padding that this does not count
    padded: bool = static()

    is_stencil: ClassVar[bool] = False

    @classmethod
    def concrete(cls, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> "EntryPattern":
        def lay_out(rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> Layout:
            return to_device(find_band(rows, cols, shape) or pad_rows([(rows, cols)], shape)[0])

        layouts = lay_out(rows, cols, shape), lay_out(cols, rows, shape[::-1])
        return cls(to_device(rows), to_device(cols), *layouts, shape, len(rows), False)

    @classmethod
    def traced(cls, rows: jax.Array, cols: jax.Array, shape: tuple[int, int]) -> "EntryPattern":
        layouts = Scattered.build(rows, cols, shape), Scattered.build(cols, rows, shape[::-1])
        return cls(rows, cols, *layouts, shape, len(rows), True)

    @classmethod
    def from_table(cls, cols: jax.Array, m: int) -> "EntryPattern":
        """The pattern with row i's columns in `cols[i]`, which may be traced and padded with m."""
        n, width = cols.shape
        stored, index = cols < m, jnp.arange(n * width, dtype=jnp.int32).reshape(n, width)
        rows = jnp.where(stored, lax.broadcasted_iota(jnp.int32, cols.shape, 0), n).ravel()
        block = Block.of(None, jnp.where(stored, cols, 0).T, jnp.where(stored, index, -1).T)
        layouts = PaddedRows((block,), None, (n, m)), Scattered.build(cols.ravel(), rows, (m, n))
        return cls(rows, cols.ravel(), *layouts, (n, m), n * width, True)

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

    def covers_all(self) -> jax.Array | bool:
        """Whether every pair is stored, which leaves the background without meaning."""
        total = math.prod(self.shape)
        if self.nse < total or not self.padded:
            return self.nse == total
        return jnp.count_nonzero(self.mask(jnp.ones(self.row_list.shape, bool), False)) == total

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        """For each held value, the sum of `term` over the pairs that have it."""
        row = [x.at[self.row_list].get(mode="clip") for x in operands.row]
        col = [x.at[self.col_list].get(mode="clip") for x in operands.col]
        return self.mask(term(values, *row, *col), 0)

    def per_entry(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        """`term` at each of `pairs()`."""
        return self.entries(self.per_value(term, values, operands))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GridPattern:
    """Every pair of grid points that differ by one of `offsets`. They share that offset's value."""

    offsets: Any  # (count, ndim)
    by_row: Layout
    by_col: Layout
    grid: tuple[int, ...] = static()
    nse: int = static()

    is_stencil: ClassVar[bool] = True

    @classmethod
    def build(cls, offsets: np.ndarray, grid: tuple[int, ...]) -> "GridPattern":
        nse = int(np.prod(np.array(grid) - np.abs(offsets), axis=1).sum())
        layouts = Stencil.build(offsets, grid), Stencil.build(-offsets, grid)
        return to_device(cls(offsets.astype(np.int32), *layouts, grid, nse))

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

    def _enumerate(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        within_budget("Listing this grid cost takes", self.nse, MAX_INDEX, "Use a smaller radius")
        with jax.ensure_compile_time_eval():
            return _list_pairs(self.offsets, self.grid, self.nse)

    def pairs(self) -> tuple[jax.Array, jax.Array]:
        return self._enumerate()[:2]

    def entries(self, values: jax.Array) -> jax.Array:
        return take(values, self._enumerate()[2])

    def mask(self, values: jax.Array, fill: jax.Array | float) -> jax.Array:
        return values

    def covers_all(self) -> bool:
        return self.nse == math.prod(self.shape)

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        row = [x.reshape(self.grid) for x in operands.row]
        axes = range(len(self.grid))

        @jax.checkpoint
        def total(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            value, offset = pair
            col = [jnp.roll(x.reshape(self.grid), -offset, tuple(axes)) for x in operands.col]
            target = [lax.broadcasted_iota(jnp.int32, self.grid, k) + offset[k] for k in axes]
            inside = jnp.stack([(x >= 0) & (x < n) for x, n in zip(target, self.grid, strict=True)])
            return jnp.where(inside.all(0), term(value, *row, *col), 0).sum()

        return lax.map(total, (values, self.offsets))

    def per_entry(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        rows, cols, offset = self._enumerate()
        row, col = [take(x, rows) for x in operands.row], [take(x, cols) for x in operands.col]
        return term(take(values, offset), *row, *col)


@jax.jit(static_argnames=("grid", "nse"))
def _list_pairs(offsets: jax.Array, grid: tuple[int, ...], nse: int) -> tuple[jax.Array, ...]:
    """The row, column and offset of each pair. The rows that have an offset form a box."""
    boxes = jnp.array(grid, jnp.int32)[None] - jnp.abs(offsets)
    sizes = boxes.prod(1, dtype=jnp.int32)
    which = jnp.repeat(jnp.arange(len(sizes), dtype=jnp.int32), sizes, total_repeat_length=nse)
    rest = jnp.arange(nse, dtype=jnp.int32) - (jnp.cumsum(sizes) - sizes)[which]
    rows = cols = jnp.zeros(nse, jnp.int32)
    for axis in reversed(range(len(grid))):
        rest, within = jnp.divmod(rest, boxes[which, axis])
        shift, stride = offsets[which, axis], math.prod(grid[axis + 1 :])
        rows += (within + jnp.maximum(-shift, 0)) * stride
        cols += (within + jnp.maximum(shift, 0)) * stride
    return rows, cols, which


Pattern = EntryPattern | GridPattern
