"""Squared distances on a grid. They are a sum over the axes, so the kernel is a product."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, epsilon, matmul
from jaxot._base.records import record, static
from jaxot._base.tangents import variation
from jaxot._jax.xla import opaque
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.energy import CostRange, Scale, bits_per_unit
from jaxot._operators.grid import by_axis
from jaxot._operators.grid.by_axis import GridProduct, sides_of
from jaxot._operators.kernel import (
    Annealing,
    Coarse,
    Kernel,
    Pooling,
    Product,
    Products,
    Request,
    Result,
)
from jaxot._operators.matrix import CostMatrix
from jaxot._platforms.choice import platform

_SHORTEST_POOLED_SIDE = 4
_WIDEST_UNFRAMED = 2000  # bits, as for a stored kernel
_BITS_IN_A_NAT = 1.5  # rounded up


def _tables(pattern: AllPairs, scales: jax.Array) -> list[jax.Array]:
    """For each axis, the table `scale * (i - j) ** 2` of its term of the cost."""
    axes = zip(scales, sides_of(pattern), pattern.wraps, strict=True)
    return [
        scale * by_axis.squared_offsets(side, wraps, scale.dtype) for scale, side, wraps in axes
    ]


def _c_transform(pattern: AllPairs, scales: jax.Array, g: jax.Array) -> jax.Array:
    tables = _tables(pattern, scales)

    def work(axis: int, lines: jax.Array) -> jax.Array:
        return (tables[axis][None] + lines[:, None]).min(2)

    return by_axis.by_axis(pattern, work, sides_of(pattern), -g)


def _times_tables(
    pattern: AllPairs, tables: list[jax.Array], cross: int, x: jax.Array
) -> jax.Array:
    """`M @ x`, for `M = sum(tables)` if `cross` is 0, and `prod(1 + tables) - 1` if it is 1."""

    def work(axis: int, lines: Pair) -> Pair:
        """Extend `ones @ x` and `M @ x`, both over the axes so far, by one more axis."""
        plain, weighted = lines
        plain_sums, weighted_sums = (z.sum(1, keepdims=True) + 0 * z for z in lines)
        # A GPU's compiler would fuse the last axis's reshaping into the product, and may then fail.
        terms = opaque(plain + cross * weighted)
        return plain_sums, weighted_sums + matmul(terms, tables[axis])

    _, product = by_axis.by_axis(pattern, work, [1] * len(tables), (x, 0 * x))
    return product


def _longest(pattern: AllPairs, scales: jax.Array) -> jax.Array:
    sides = np.array(sides_of(pattern), scales.dtype)
    return jnp.sum(scales * np.where(pattern.wraps, sides // 2, sides - 1) ** 2)


@record
class SeparableKernel(Kernel):
    pattern: AllPairs
    scales: jax.Array
    suits_tiles: bool = static(default=False)  # whether reg is known to be large enough for them

    @property
    def T(self) -> Self:
        return self

    @property
    def annealing(self) -> Annealing:
        """There is no kernel to build, so a stage costs only its iterations, and always pays."""
        return Annealing(
            first_sharpness=22,
            direct_sharpness=22,
            unprobed_sharpness=np.inf,
            halvings=1,
            slack=1,
            costly_products=True,
            direct_iterations=0,
        )

    @property
    def work(self) -> int:
        return self.pattern.shape[0] * len(self.scales)

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        scales, (row_frame, col_frame) = self.scales * request.scale.bits, request.frames

        def use_form(multiply: GridProduct) -> Result:
            return use(
                Products(
                    lambda v: Product(multiply(scales, (row_frame, col_frame), v)),
                    lambda u: Product(multiply(scales, (col_frame, row_frame), u)),
                )
            )

        if_steep = None if self.suits_tiles else by_axis.in_small_tiles
        return by_axis.in_best_form(self.pattern, scales, use_form, if_steep)

    def c_transform(self, scale: Scale, g: jax.Array) -> jax.Array:
        return _c_transform(self.pattern, self.scales * scale.bits, g)

    def expm1_times(self, reference: jax.Array, reg: jax.Array, x: jax.Array) -> jax.Array:
        """A grid's `reference` is 0."""
        tables = [jnp.expm1(-table / reg) for table in _tables(self.pattern, self.scales)]
        return _times_tables(self.pattern, tables, 1, x)

    def needs_frames_first(self, reg: jax.Array, is_cold: Flag) -> Flag:
        span = _longest(self.pattern, self.scales)
        return is_cold & (span * bits_per_unit(reg) > _WIDEST_UNFRAMED)

    def coarser(self, weights: Pair) -> Pooling | None:
        """Weights are pooled by the transpose of linear interpolation, which keeps their centre."""
        fine, n = sides_of(self.pattern), self.pattern.shape[0]
        if n <= platform().most_unpooled_grid_points:
            return None
        axes = sum(side > 1 for side in fine)
        factor = max(2, (n / platform().most_coarse_grid_points) ** (1 / axes))
        sides = tuple(max(round(side / factor), min(side, _SHORTEST_POOLED_SIDE)) for side in fine)
        matrices, strides = zip(*map(_interpolation, fine, sides, self.pattern.wraps), strict=True)
        pattern = replace(self.pattern, shape=(math.prod(sides),) * 2, grid=sides)
        scales = self.scales * np.square(strides).astype(self.scales.dtype)
        reg_for_tiles = by_axis.tile_steepness(pattern, _BITS_IN_A_NAT * scales)

        def extended(rows: Coarse, cols: Coarse, reg: jax.Array) -> Pair:
            back = [matrix.T for matrix in matrices]
            return _along_axes(back, rows.potential), _along_axes(back, cols.potential)

        a, b = (_along_axes(list(matrices), x) for x in weights)
        return Pooling(
            weights=(a, b),
            extended=extended,
            least_reg=jnp.maximum(scales.max(), reg_for_tiles),
            kernel=SeparableKernel(pattern, scales, suits_tiles=True),
            cheapness=1,
        )


def _interpolation(side: int, coarse: int, wraps: bool) -> tuple[np.ndarray, float]:
    """The matrix that interpolates linearly onto `side` points, and the coarse points' distance."""
    stride = side / coarse if wraps else max(side - 1, 1) / max(coarse - 1, 1)
    gaps = np.abs(np.arange(side)[:, None] / stride - np.arange(coarse))
    return np.maximum(1 - (np.minimum(gaps, coarse - gaps) if wraps else gaps), 0), stride


def _along_axes(matrices: list[np.ndarray], x: jax.Array) -> jax.Array:
    for matrix in matrices:
        x = matmul(x.reshape(len(matrix), -1).T, matrix.astype(x.dtype))
    return x.ravel()


@record
class SeparableMatrix(CostMatrix):
    """The matrix `constant + factor * sum(scales * offsets ** 2)`.

    The scales are constants. Outside an `enclosure` the factor is 1, and carries their derivative.
    """

    blocks: BlockMatrix  # the same costs, pair by pair
    scales: jax.Array
    factor: jax.Array
    constant: jax.Array
    scale_error: jax.Array  # relative: what `scaled` has added to the error of the scales
    assumes_steep: bool = static(default=False)  # if so, products go point by point, with no test

    @classmethod
    def of(cls, blocks: BlockMatrix, scales: jax.Array) -> Self:
        one = jnp.ones((), scales.dtype)
        return cls(blocks, scales, factor=one, constant=0 * one, scale_error=0 * one)

    @property
    def pattern(self) -> AllPairs:
        return self.blocks.pattern

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def T(self) -> Self:
        return self

    @property
    def may_forbid(self) -> bool:
        return False

    @property
    def is_symmetric(self) -> bool:
        return True

    def kernel(self, cost_range: CostRange) -> Kernel:
        return SeparableKernel(self.pattern, self.scales)

    def times(self, x: jax.Array) -> jax.Array:
        tables = _tables(self.pattern, self.factor * self.scales)
        return self.constant * x.sum() + _times_tables(self.pattern, tables, 0, x)

    def gibbs_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: Self | None = None
    ) -> jax.Array:
        bits = self.factor * scale.bits
        moment = functools.partial(
            by_axis.moment, self.pattern, self.scales, bits, frames, x, is_steep=self.assumes_steep
        )
        if multiplier is None:
            return moment(0)
        # The derivative of 2 ** (-bits * C) in bits is -log(2) * C times it.
        return multiplier.constant * moment(0) - multiplier.factor * moment(1) * math.log2(math.e)

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        factor = self.factor if scale is None else scale.bits
        return _c_transform(self.pattern, factor * self.scales, g)

    def at(self, rows: jax.Array, cols: jax.Array) -> jax.Array:
        return self.blocks.at(rows, cols)

    def diagonal(self) -> jax.Array:
        return self.blocks.diagonal()

    def rows_at(self, rows: jax.Array) -> jax.Array:
        return self.blocks.rows_at(rows)

    def row_reader(self) -> Callable[[jax.Array], jax.Array]:
        return self.blocks.row_reader()

    def dense(self) -> jax.Array:
        def outer_sum(x: jax.Array, y: jax.Array) -> jax.Array:
            return (x[:, None, :, None] + y[None, :, None, :]).reshape(len(x) * len(y), -1)

        tables = _tables(self.pattern, self.factor * self.scales)
        return self.constant + functools.reduce(outer_sum, tables)

    def cost_range(self, counted: Pair) -> CostRange:
        highest = _longest(self.pattern, self.scales)
        return CostRange(jnp.zeros_like(highest), highest, highest)

    def sampled_costs(self, counted: Pair) -> jax.Array:
        return self.scales

    def ordinary_span(
        self, cost_range: CostRange, counted: Pair, least_gap: jax.Array
    ) -> jax.Array:
        return cost_range.span

    def is_asymmetric(self, cost_range: CostRange, reg: jax.Array) -> Flag:
        return False

    def fingerprint(self) -> object:
        return self.blocks.fingerprint()

    def enclosure(self) -> tuple[Self, Self]:
        # Half an ulp each: twice for the spacing, then its square, the factor, the squared offset,
        # the table's entry, and a sum for each axis.
        error = (6 + len(self.scales)) * epsilon(self.scales) / 2 + self.scale_error
        lower, upper = self.blocks.enclosure()
        return (
            replace(self, blocks=lower, factor=self.factor * (1 - error)),
            replace(self, blocks=upper, factor=self.factor * (1 + error)),
        )

    def rounding(self, potentials: Pair) -> Pair:
        f, g = potentials
        return epsilon(f) * jnp.abs(f), epsilon(g) * jnp.abs(g)

    def less(self, reference: jax.Array | Literal[0]) -> Self:
        return replace(self, blocks=self.blocks.less(reference), constant=self.constant - reference)

    def in_units(self, unit: jax.Array) -> Self:
        return replace(self, blocks=self.blocks.in_units(unit), scales=self.scales / unit)

    def scaled(self, factor: jax.Array, error: jax.Array) -> Self:
        """As `BlockMatrix.scaled`."""
        held = lax.stop_gradient(factor)
        return replace(
            self,
            blocks=self.blocks.scaled(factor, error),
            scales=held * self.scales,
            factor=self.factor * (1 + variation(factor) / held),
            scale_error=self.scale_error + error + epsilon(held),
        )

    def shifted(self, offsets: Pair) -> Self:
        """A product by axis holds any energy that a grid has, so no point is far."""
        return self

    def map(self, function: Callable[[jax.Array], jax.Array]) -> BlockMatrix:
        return self.blocks.map(function)

    def branch_free(self) -> Self:
        return replace(self, assumes_steep=True)

    def by_pair(self) -> BlockMatrix:
        return self.blocks.by_pair()
