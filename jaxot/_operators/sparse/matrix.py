"""A cost that is one background value, except on the pairs of a pattern."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon
from jaxot._base.powers import scrambled
from jaxot._base.records import record, static
from jaxot._jax.xla import everywhere
from jaxot._operators.energy import (
    FORBIDDEN_COST,
    FORBIDDEN_ENERGY,
    CostRange,
    Maxima,
    Scale,
    finite,
    rescaled,
)
from jaxot._operators.matrix import CostMatrix, span_below_gap
from jaxot._operators.sparse.kernel import SparseKernel
from jaxot._operators.sparse.layout import Operands, at, take_or_fill
from jaxot._operators.sparse.pattern import EntryPattern, Pattern
from jaxot._operators.sparse.product import product
from jaxot._operators.sparse.rows import SparseRows, Values

# A cost counts as symmetric to within these shares of its distance from the background, and of
# its own size. They allow for a builder that rounds the two directions differently.
_ASYMMETRY, _ASYMMETRY_OF_SIZE = 1e-4, 1e-6


class Rounding(NamedTuple):
    """A bound on a builder's error: `|exact - stored| <= relative * |stored| + absolute`."""

    relative: jax.Array
    absolute: jax.Array
    least: jax.Array  # no exact cost is lower: 0 for a distance, and otherwise -inf

    def astype(self, dtype: np.dtype) -> "Rounding":
        return Rounding(*(bound.astype(dtype) for bound in self))

    def enclosure(self, costs: jax.Array) -> Pair:
        """Lower and upper bounds on the exact costs."""
        # One more eps covers narrowing the values to this dtype, and the rounding just below.
        bound = (self.relative + epsilon(costs)) * jnp.abs(costs) + self.absolute
        error = jnp.where(costs < FORBIDDEN_COST, bound, 0)
        return jnp.maximum(costs - error, self.least), costs + error


@record
class SparseMatrix(CostMatrix):
    pattern: Pattern
    values: Values
    error: Rounding
    assumes_dear: bool = static(default=False)  # as in `SparseRows`

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> Self:
        return replace(self, pattern=self.pattern.T)

    @property
    def may_forbid(self) -> bool:
        return not self.pattern.is_stencil

    def kernel(self, cost_range: CostRange) -> SparseKernel:
        rows, cols = (SparseRows.of(x.pattern, x.values, cost_range.top) for x in (self, self.T))
        return SparseKernel(rows, cols, cost_range, self.pattern.is_stencil)

    def _zero_frames(self) -> Pair:
        return jnp.zeros(self.shape[0], np.int32), jnp.zeros(self.shape[1], np.int32)

    def times(self, x: jax.Array) -> jax.Array:
        """The background on every pair, plus the differences from it on the stored ones."""
        energies = self.values.map(jnp.zeros_like)
        return product(self.pattern, energies, self._zero_frames(), x, self.values)

    def accurate_times(self, x: jax.Array) -> jax.Array:
        """The stored pairs and the others are summed apart, as a huge background needs.

        Each sum is a kernel's product in which the other pairs are forbidden.
        """
        if not isinstance(self.pattern, EntryPattern):
            return self.times(x)  # a stencil's background is the size of its entries
        pattern, frames = replace(self.pattern, is_cheap=False), self._zero_frames()
        zero = self.values.map(jnp.zeros_like)
        only_stored = zero._replace(background=zero.background + FORBIDDEN_ENERGY)
        only_others = zero._replace(stored=zero.stored + FORBIDDEN_ENERGY)
        multiplier = self.values._replace(background=zero.background)
        stored = product(pattern, only_stored, frames, x, multiplier)
        return stored + self.values.background * product(pattern, only_others, frames, x)

    def gibbs_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: Self | None = None
    ) -> jax.Array:
        values = None if multiplier is None else multiplier.values
        energies = self.values.energies(scale)
        return product(self.pattern, energies, frames, x, values, assumes_dear=self.assumes_dear)

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        values = self.values if scale is None else self.values.energies(scale)
        return SparseRows.of(self.pattern, values, assumes_dear=self.assumes_dear).c_transform(g)

    def at(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return take_or_fill(*self.values, self.pattern.places_of(rows, cols))

    def diagonal(self) -> jax.Array:
        if isinstance(self.pattern, EntryPattern):
            return self.along(lax.iota(np.int32, self.shape[0]))
        at_centre = jnp.where((self.pattern.offsets == 0).all(1), self.values.stored, 0).sum()
        return jnp.full(self.shape[0], at_centre)

    def rows_at(self, rows: jax.Array) -> jax.Array:
        return self.pattern.in_rows(*self.values, rows)

    def along(self, cols: jax.Array) -> jax.Array:
        (i, j), (stored, background), n = self.pattern.pairs(), self.values, self.shape[0]
        places = jnp.where(at(cols, i) == j, i, n)
        return jnp.full(n, background).at[places].set(self.pattern.entries(stored), mode="drop")

    def row_reader(self) -> Callable[[jax.Array], jax.Array]:
        (stored, background), (n, m) = self.values, self.shape
        rows, cols, values = lax.sort(
            (*self.pattern.pairs(), self.pattern.entries(stored)), num_keys=1
        )
        starts, width = (
            jnp.searchsorted(rows, lax.iota(np.int32, n)),
            min(self.pattern.by_row.width, m, len(rows)),
        )

        def row(i: jax.Array) -> jax.Array:
            own, j, value = (
                lax.dynamic_slice_in_dim(x, starts[i], width) for x in (rows, cols, values)
            )
            places = jnp.full(m, background).at[jnp.where(own == i, j, m)]
            return places.set(value, mode="drop")

        return row

    def dense(self) -> jax.Array:
        stored, matrix = self.values.stored, jnp.full(self.shape, self.values.background)
        return matrix.at[self.pattern.pairs()].set(self.pattern.entries(stored), mode="drop")

    def cost_range(self, counted: Pair | None = None) -> CostRange:
        """The range over all points, since a kernel with frames of zero must hold them all."""
        stored, background = lax.stop_gradient(self.values)
        maxima = map(lax.max, Maxima.along(stored, 0), Maxima.along(background[None], 0))
        return CostRange.of(Maxima(*maxima))

    def sampled_costs(self, counted: Pair) -> jax.Array:
        return jnp.append(self.values.stored, self.values.background)

    def ordinary_span(
        self, cost_range: CostRange, counted: Pair, least_gap: jax.Array
    ) -> jax.Array:
        return span_below_gap(list(self.values), cost_range, least_gap)

    def _column_keys(self) -> jax.Array:
        return scrambled(lax.iota(np.uint32, self.shape[1]) + 1)

    def is_asymmetric(self, cost_range: CostRange, reg: jax.Array) -> Flag:
        """Compare `C @ x` with `C.T @ x`, row by row, for a pseudo-random x."""
        size = jnp.abs(cost_range.highest) + cost_range.span
        stand_in = cost_range.highest + jnp.where(size > 0, size, 1)  # for a forbidden pair
        values = self.values.map(lambda x: jnp.minimum(x, stand_in))
        by_row, by_col = (SparseRows.of(x, values) for x in (self.pattern, self.pattern.T))
        probe = 1 + (self._column_keys() >> 16).astype(size.dtype) / 2**16

        def slack(value: jax.Array, background: jax.Array) -> jax.Array:
            allowed = _ASYMMETRY * jnp.abs(value - background) + _ASYMMETRY_OF_SIZE * jnp.abs(value)
            return jnp.where(value == background, 0, allowed)

        forth, back = (x.multiply(x.relative(jnp.subtract), probe) for x in (by_row, by_col))
        return ~everywhere(jnp.abs(forth - back) <= by_row.multiply(by_row.relative(slack), probe))

    def fingerprint(self) -> jax.Array:
        """An integer for each row. Equal costs give equal ones, however they are laid out."""
        rows = SparseRows.of(self.pattern, self.values)
        entries = rows.relative(lambda value, background: _hashed(value) - _hashed(background))
        return rows.multiply(entries, self._column_keys() | 1) + _hashed(rows.background)

    def enclosure(self) -> tuple[Self, Self]:
        lower, upper = map(Values, *map(self.error.enclosure, self.values))
        return replace(self, values=lower), replace(self, values=upper)

    def rounding(self, potentials: Pair) -> tuple[float, float]:
        """Zero, because every product reads the same stored numbers."""
        return 0.0, 0.0

    def less(self, reference: jax.Array | Literal[0]) -> Self:
        return self.map(lambda cost: finite(cost, reference))

    def in_units(self, unit: jax.Array) -> Self:
        error = self.error._replace(absolute=self.error.absolute / unit)
        return replace(self.map(lambda cost: rescaled(cost, 1 / unit)), error=error)

    def shifted(self, offsets: Pair) -> Self:
        """Shift only the entries below the background: a far point that has one uses no other."""
        if not isinstance(self.pattern, EntryPattern):
            return self  # a stencil has no far points
        stored, background = self.values
        operands = Operands((offsets[0],), (offsets[1],))
        shift = self.pattern.per_value(lambda _, row, col: row + col, stored, operands)
        stored = jnp.where(stored < background, stored - shift, stored)
        return replace(self, values=Values(stored, background))

    def map(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        return replace(self, values=self.values.map(function))

    def branch_free(self) -> Self:
        return replace(self, assumes_dear=True)

    def by_pair(self) -> Self:
        return self

    def background_indicator(self) -> Self:
        """1 on the allowed pairs that are not stored, and 0 on the rest."""
        stored, background = self.values
        is_allowed = (background < FORBIDDEN_COST).astype(stored.dtype)
        return replace(self, values=Values(jnp.zeros_like(stored), is_allowed))


def _hashed(value: jax.Array) -> jax.Array:
    high = value.astype(np.float32)
    low = jnp.where(jnp.isfinite(high), value - high.astype(value.dtype), 0).astype(np.float32)
    high, low = (lax.bitcast_convert_type(x, np.uint32) for x in (high, low))
    return scrambled(high + scrambled(low))
