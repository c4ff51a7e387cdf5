"""The kernel of squared distances on a grid, which is a product of one kernel for each axis.

Along an axis, every number is a mantissa and an integer level, so nothing leaves the float range.
A line is cut into tiles. With I, J the tiles of two points and i, j their places within them,

    (I - J + i - j) ** 2 = (I - J) ** 2 + 2 (I - J) i - 2 (I - J) j + (i - j) ** 2.

The middle terms scale the input and the output, and the last is one small matrix for all tiles. So
nearly all the work is a matrix product. Tiles of one point suit any reg, and axes that wrap.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, branch
from jaxot._base.powers import ZERO_EXPONENT, power_of_two, shifted, split
from jaxot._base.primitive import batched_primitive
from jaxot._base.records import record, static
from jaxot._kernel.full import FullKernel, Pairs
from jaxot._kernel.kernel import Frames, Product, Products
from jaxot._kernel.values import Extent, Values
from jaxot._layouts.blocks import AllPairs, Formula

_FEWEST_POINTS, _LONGEST_SIDE = 400, 4096
_TILES, _SHORTEST_TILE = 16, 8
_WIDEST_TILE = 90  # the bits that the small matrix may span


def separates(pattern: AllPairs, formula: Formula) -> bool:
    sides = pattern.grid or ()
    suits = sum(side > 1 for side in sides) > 1 and max(sides) <= _LONGEST_SIDE
    return suits and formula.rule.p == 2 and pattern.shape[0] > _FEWEST_POINTS


def _squares(side: int, wraps: bool, dtype: Any) -> jax.Array:
    gaps = lax.abs(lax.iota(dtype, side)[:, None] - lax.iota(dtype, side)[None])
    return lax.square(lax.min(gaps, side - gaps) if wraps else gaps)


def _tile_sizes(pattern: Any) -> list[int]:
    axes = zip(pattern.grid, pattern.wraps, strict=True)
    return [1 if wraps else min(n, max(_SHORTEST_TILE, -(-n // _TILES))) for n, wraps in axes]


def tile_strain(pattern: Any, scales: jax.Array) -> jax.Array:
    """Above 1, these energies are too steep for tiles."""
    spans = (np.array(_tile_sizes(pattern), scales.dtype) - 1) ** 2
    return (lax.stop_gradient(scales) * spans).max() / _WIDEST_TILE


def _power(bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`2 ** bits` as a mantissa and a level."""
    whole = lax.stop_gradient(lax.floor(lax.max(bits, np.asarray(-(2**26), bits.dtype))))
    return lax.exp2(bits - whole), whole.astype(np.int32)


def _along_lines(scale: jax.Array, wraps: bool, tile: int, lines: Any) -> Any:
    """The product of each line, a mantissa and a level, with `2 ** (-scale * (i - j) ** 2)`."""
    (count, side), dtype = lines[0].shape, scale.dtype
    tiles = -(-side // tile)

    def in_tiles(x: jax.Array, fill: int) -> jax.Array:
        x = jnp.pad(x, [(0, 0), (0, tiles * tile - side)], constant_values=fill)
        return x.reshape(count, tiles, tile).transpose(2, 1, 0)[:, :, None]  # place, J, I, line

    centres, places = tile * lax.iota(dtype, tiles), lax.iota(dtype, tile) - (tile - 1) / 2
    cross = _power(scale * (2 * places[:, None, None] * (centres[None] - centres[:, None])[None]))
    (ramp, slope), (far, fall) = (
        (x[..., None] for x in pair)
        for pair in (cross, _power(-scale * (tile**2 * _squares(tiles, wraps, dtype))[None]))
    )
    level = in_tiles(lines[1], ZERO_EXPONENT) + slope
    top = level.max(0, keepdims=True)
    terms = in_tiles(lines[0], 0) * ramp * power_of_two(level - top, dtype)
    if tile > 1:
        near = lax.exp2(-scale * _squares(tile, False, dtype))
        terms = jnp.matmul(near, terms.reshape(tile, -1), precision="highest").reshape(terms.shape)
    level = top + fall + slope[::-1]
    top = level.max(1)
    total = (terms * (far * ramp[::-1]) * power_of_two(level - top[:, None], dtype)).sum(1)
    total, top = (x.transpose(2, 1, 0).reshape(count, -1)[:, :side] for x in (total, top))
    exponent = split(lax.stop_gradient(total), np.int32(0))[1]
    exponent = jnp.where(total == 0, 0, exponent)
    return shifted(total, -exponent), lax.max(top + exponent, np.int32(ZERO_EXPONENT))


def _by_axis(pattern: Any, work: Callable[..., Any], widths: Any, arrays: Any) -> Any:
    """Apply `work(axis, lines)` along each axis in turn."""
    for axis, (side, width) in enumerate(zip(pattern.grid, widths, strict=True)):
        lines = jax.tree.map(lambda x, side=side: x.reshape(side, -1).T, arrays)
        arrays = pattern.map_rows(functools.partial(work, axis), lines, side * width)
    return jax.tree.map(jnp.ravel, arrays)


def _multiply(
    pattern: Any, tiled: bool, scales: jax.Array, frames: Frames, x: jax.Array
) -> jax.Array:
    wraps, tiles = pattern.wraps, _tile_sizes(pattern) if tiled else [1] * len(scales)
    widths = [-(-side // tile) for side, tile in zip(pattern.grid, tiles, strict=True)]

    def work(axis: int, lines: Any) -> Any:
        return _along_lines(scales[axis], wraps[axis], tiles[axis], lines)

    mantissa, level = _by_axis(pattern, work, widths, split(x, frames[1]))
    return mantissa * power_of_two(level + frames[0], x.dtype)


def _in_best_form(
    pattern: Any, scales: jax.Array, use: Callable[[Any], Any], mild: bool = False
) -> Any:
    """`use` the product, with tiles if they keep it in range, as they do for `mild` energies."""
    tiled, plain = (
        lambda tiled=x: use(functools.partial(_multiply, pattern, tiled)) for x in (True, False)
    )
    if mild or max(_tile_sizes(pattern)) == 1:
        return tiled()
    return branch(batch_max(tile_strain(pattern, scales) > 1), plain, tiled)


def _moment(
    x: jax.Array, bits: jax.Array, scales: jax.Array, *frames: Any, order: int, on: Any
) -> jax.Array:
    """The product's derivative of this `order` in `bits`, which multiplies the scales."""

    def derivative(function: Any, _: int) -> Any:
        return lambda bits: jax.jvp(function, (bits,), (jnp.ones_like(bits),))[1]

    def evaluate(multiply: Any) -> jax.Array:
        return functools.reduce(
            derivative, range(order), lambda b: multiply(b * scales, frames, x)
        )(bits)

    return _in_best_form(on, bits * scales, evaluate)


def _moment_jvp(bind: Any, primals: Any, tangents: Any, *, order: int, on: Any) -> list[jax.Array]:
    terms = [] if tangents[0] is None else [bind(tangents[0], *primals[1:], order=order, on=on)]
    if tangents[1] is not None:
        terms.append(tangents[1][..., None] * bind(*primals, order=order + 1, on=on))
    return terms


def _moment_transpose(bind: Any, _: Any, y: jax.Array, operands: Any, **parameters: Any) -> Any:
    return {0: bind(y, *operands[1:3], operands[4], operands[3], **parameters)}


# Autodiff would keep the levels of one vector for all, and lose the points where that one is zero.
_bind_moment = batched_primitive("jaxot_grid_product", _moment, _moment_jvp, _moment_transpose, 3)


@record
class Separable:
    """The numbers `constant + factor * sum(scales * offsets ** 2)`. The scales are constants."""

    scales: jax.Array
    factor: jax.Array
    constant: Any
    mild: bool = static(default=False)  # whether reg is known to suit tiles

    def finite(self, reference: jax.Array | float = 0) -> Self:
        return replace(self, constant=self.constant - reference)

    def energies(self, reference: jax.Array, bits: jax.Array) -> Self:
        """A grid's `reference` is 0."""
        return replace(self, factor=bits)

    def extent(self, pattern: Any) -> Extent:
        sides = np.array(pattern.grid, self.scales.dtype)
        highest = (self.scales * np.where(pattern.wraps, sides // 2, sides - 1) ** 2).sum()
        return Extent(jnp.zeros_like(highest), highest, highest)

    def survey(self) -> Values:
        return Values(self.scales, self.scales[0])

    def product(self, pattern: AllPairs, frames: Frames, x: jax.Array, factors: Any = None) -> Any:
        moment = functools.partial(_bind_moment, x, self.factor, self.scales, *frames, on=pattern)
        if factors is None:
            return moment(order=0)
        return factors.constant * moment(order=0) - moment(order=1) * np.log2(np.e).item()

    def at(self, pattern: Any, i: jax.Array, j: jax.Array) -> jax.Array:
        places = (jnp.unravel_index(index, pattern.grid) for index in (i, j))
        total = jnp.zeros_like(i, self.scales.dtype)
        for k, (x, y) in enumerate(zip(*places, strict=True)):
            gap = (
                jnp.minimum(abs(x - y), pattern.grid[k] - abs(x - y)) if pattern.wraps[k] else x - y
            )
            total += self.scales[k] * gap.astype(total.dtype) ** 2
        return self.constant + self.factor * total

    def _tables(self, pattern: Any) -> list[jax.Array]:
        axes = zip(self.factor * self.scales, pattern.grid, pattern.wraps, strict=True)
        return [scale * _squares(side, wraps, scale.dtype) for scale, side, wraps in axes]

    def times(self, pattern: Any, x: jax.Array) -> jax.Array:
        return self.constant * x.sum() + self._combined(pattern, self._tables(pattern), 0, x)

    def _combined(self, pattern: Any, tables: Any, cross: int, x: jax.Array) -> jax.Array:
        """The product with the sum of the `tables`, or if `cross`, with `prod(1 + table) - 1`."""

        def work(axis: int, lines: Any) -> Any:
            plain, rest = (z.sum(1, keepdims=True) + 0 * z for z in lines)
            mixed = jnp.matmul(lines[0] + cross * lines[1], tables[axis], precision="highest")
            return plain, rest + mixed

        return _by_axis(pattern, work, [1] * len(tables), (x, 0 * x))[1]

    def dense(self, pattern: Any) -> jax.Array:
        def outer_sum(x: jax.Array, y: jax.Array) -> jax.Array:
            return (x[:, None, :, None] + y[None, :, None, :]).reshape(len(x) * len(y), -1)

        return self.constant + functools.reduce(outer_sum, self._tables(pattern))


@record
class GridKernel(FullKernel):
    @classmethod
    def both_ways(cls, pattern: AllPairs, values: Any, top: jax.Array) -> tuple[Self, Self]:
        return (cls(pattern, values, jnp.zeros_like(top)),) * 2

    def c_transform(self, g: jax.Array) -> jax.Array:
        tables = self.values._tables(self.pattern)

        def work(axis: int, lines: jax.Array) -> jax.Array:
            return (tables[axis][None] + lines[:, None]).min(2)

        return _by_axis(self.pattern, work, self.pattern.grid, -g)

    def faint(self, expm1: Callable[..., jax.Array], inverse: jax.Array, x: jax.Array) -> jax.Array:
        tables = [expm1(-table * inverse) for table in self.values._tables(self.pattern)]
        return self.values._combined(self.pattern, tables, 1, x)

    def with_products(
        self, use: Callable[[Products], Any], other: Self, scale: Any, frames: Frames, *_: Any
    ) -> Any:
        scales = self.values.scales * scale[1]

        def use_form(multiply: Any) -> Any:
            times, back = (
                lambda x, side=side: Product(multiply(scales, side, x), None)
                for side in (frames, frames[::-1])
            )
            return use(Products(times, back, np.False_, False))

        return _in_best_form(self.pattern, scales, use_form, self.values.mild)


def full_values(pattern: AllPairs, formula: Formula) -> Pairs | Separable:
    if not separates(pattern, formula):
        return Pairs(formula)
    spacing = formula.rule.spacing
    return Separable(spacing * spacing, jnp.ones((), spacing.dtype), jnp.zeros((), spacing.dtype))
