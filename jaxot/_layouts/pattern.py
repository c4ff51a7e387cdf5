"""Patterns: which pairs a cost stores, laid out by rows and by columns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.checks import MAX_INDEX, to_device, within_budget
from jaxot._base.records import record, static
from jaxot._layouts.chunks import Chunks, fitted, of_any_degrees
from jaxot._layouts.layout import Layout, Operands, Term, take
from jaxot._layouts.shifted import Diagonals, find_band

_MOST_TWINNED = 2**18  # up to here, the two directions get equal shapes, and so share their kernels
_lay_out_traced = jax.jit(of_any_degrees, static_argnums=2)


def _lay_out(rows: Any, cols: Any, shape: tuple[int, int]) -> Chunks:
    return (of_any_degrees if isinstance(rows, np.ndarray) else _lay_out_traced)(rows, cols, shape)


@record
class EntryPattern:
    """A list of pairs, each with a value of its own. A pair out of range is padding."""

    row_list: Any
    col_list: Any
    by_row: Layout
    by_col: Layout
    shape: tuple[int, int] = static()
    nse: int = static()  # sharding appends padding that this does not count
    padded: bool = static()
    is_cheap: bool = static(default=False)  # no value is above the background: `Cost._proven`

    is_stencil: ClassVar[bool] = False

    @classmethod
    def concrete(cls, rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]) -> "EntryPattern":
        parts, shapes = [(rows, cols), (cols, rows)], [shape, shape[::-1]]
        layouts: Any = [find_band(*part, size) for part, size in zip(parts, shapes, strict=True)]
        if layouts[0] is None and shape[0] == shape[1] and len(rows) <= _MOST_TWINNED:
            layouts = fitted(parts, shape)
        by_row, by_col = (x or fitted([parts[k]], shapes[k])[0] for k, x in enumerate(layouts))
        return to_device(cls(rows, cols, by_row, by_col, shape, len(rows), False))

    @classmethod
    def traced(cls, rows: Any, cols: Any, shape: tuple[int, int]) -> "EntryPattern":
        """A pattern whose shapes do not depend on its pairs. Padding is the pair (n, m)."""
        layouts = _lay_out(rows, cols, shape), _lay_out(cols, rows, shape[::-1])
        return to_device(cls(rows, cols, *layouts, shape, len(rows), True))

    @classmethod
    def from_table(cls, cols: Any, m: int) -> "EntryPattern":
        """The pattern with row i's columns in `cols[i]`, which may be traced and padded with m."""
        xp, (n, width) = np if isinstance(cols, np.ndarray) else jnp, cols.shape
        stored, index = cols < m, xp.arange(n * width, dtype=np.int32).reshape(n, width)
        rows = xp.where(stored, xp.arange(n, dtype=np.int32)[:, None], n).ravel()
        by_row = Chunks.from_table(xp.where(stored, cols, 0).T, xp.where(stored, index, -1).T, m)
        by_col = _lay_out(cols.ravel(), rows, (m, n))
        return to_device(cls(rows, cols.ravel(), by_row, by_col, (n, m), n * width, True))

    @property
    def domains(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that the two weights may have, besides flat."""
        return self.shape[:1], self.shape[1:]

    @property
    def T(self) -> Self:
        n, m = self.shape
        flipped = self.col_list, self.row_list, self.by_col, self.by_row, (m, n)
        return type(self)(*flipped, self.nse, self.padded, self.is_cheap)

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

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        """For each held value, the sum of `term` over the pairs that have it."""
        row = [x.at[self.row_list].get(mode="clip") for x in operands.row]
        col = [x.at[self.col_list].get(mode="clip") for x in operands.col]
        return self.mask(term(values, *row, *col), 0)

    def listed(self) -> Self:
        return self


@record
class GridPattern:
    """Every pair of grid points that differ by one of `offsets`. They share that offset's value."""

    offsets: Any  # (count, ndim)
    by_row: Any  # Diagonals, perhaps sharded
    by_col: Any
    grid: tuple[int, ...] = static()
    nse: int = static()

    is_stencil: ClassVar[bool] = True
    is_cheap: ClassVar[bool] = True

    @classmethod
    def build(cls, offsets: np.ndarray, grid: tuple[int, ...], wraps: Any = ()) -> "GridPattern":
        layouts = Diagonals.stencil(offsets, grid, wraps), Diagonals.stencil(-offsets, grid, wraps)
        nse = int(_room(np, offsets, grid, wraps).prod(1).sum())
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

    def _list(self, part: Callable[["GridPattern"], Any]) -> Any:
        within_budget("Listing this grid cost takes", self.nse, MAX_INDEX, "Use a smaller radius")
        with jax.ensure_compile_time_eval():
            return part(self)

    def pairs(self) -> tuple[jax.Array, jax.Array]:
        return self._list(_list_pairs)[:2]

    def listed(self) -> EntryPattern:
        """The same pairs, each with a value of its own."""
        by_row, by_col = self._list(_list_layouts)
        return EntryPattern(*self.pairs(), by_row, by_col, self.shape, self.nse, False)

    def entries(self, values: jax.Array) -> jax.Array:
        return take(values, self._list(_list_pairs)[2])

    def mask(self, values: jax.Array, fill: jax.Array | float) -> jax.Array:
        return values

    def counts(self, dtype: np.dtype) -> jax.Array:
        return _room(jnp, self.offsets, self.grid, self.by_row.wraps).astype(dtype).prod(1)

    def covers_all(self) -> bool:
        return self.nse == math.prod(self.shape)

    def per_value(self, term: Term, values: jax.Array, operands: Operands) -> jax.Array:
        return self.by_row.totals(term, values, operands)


def _room(xp: Any, offsets: Any, grid: tuple[int, ...], wraps: tuple[int, ...]) -> Any:
    """For each offset and axis, how many points have a partner there."""
    edged = np.array([[axis not in wraps for axis in range(len(grid))]])
    return np.array([grid], offsets.dtype) - xp.where(edged, abs(offsets), 0)


@jax.jit
def _list_pairs(pattern: GridPattern) -> tuple[jax.Array, ...]:
    """The row, column and offset of each pair."""
    inside, grid = pattern.by_row.inside().reshape(len(pattern.offsets), -1), pattern.grid
    which, rows = (x.astype(np.int32) for x in jnp.nonzero(inside, size=pattern.nse))
    strides = [math.prod(grid[k + 1 :]) for k in range(len(grid))]
    cols: Any = sum(
        (rows // stride + take(pattern.offsets[:, k], which)) % grid[k] * stride
        for k, stride in enumerate(strides)
    )
    return rows, cols, which


@jax.jit
def _list_layouts(pattern: GridPattern) -> tuple[Diagonals, Diagonals]:
    return pattern.by_row.listed(), pattern.by_col.listed()


Pattern = EntryPattern | GridPattern
