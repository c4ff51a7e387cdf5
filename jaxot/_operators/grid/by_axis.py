"""Products with `2 ** -sum(scales * offsets ** 2)` on a grid, one axis at a time.

Along an axis, every number is a mantissa and an integer level, so nothing leaves the float range.
A line is cut into tiles. With I, J the tiles of two points and i, j their places within them,

    (I - J + i - j) ** 2 = (I - J) ** 2 + 2 (I - J) i - 2 (I - J) j + (i - j) ** 2.

The middle terms scale the input and the output, and the last is one small matrix for all tiles. So
nearly all the work is a matrix product. Tiles of one point suit any reg, and axes that wrap.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, Tree, matmul
from jaxot._base.powers import ZERO_EXPONENT, power_of_two, shifted, split
from jaxot._jax.batching import aligned, batch_max, branch
from jaxot._jax.primitive import batched_primitive
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.kernel import Result

_TILES, _SHORTEST_TILE = 16, 8  # along a line: a balance between the two parts of the work
_SMALL_TILE = 4  # for a reg at which those would leave the range
_WIDEST_TILE = 90  # the bits that the small matrix may span, within float32
_LOWEST_LEVEL = -(2**26)  # sums of a few levels stay within int32

GridProduct = Callable[[jax.Array, Pair, jax.Array], jax.Array]
"""From each axis's scale in bits, the frames and a vector, their product."""


class _WideFloats(NamedTuple):
    """The numbers `mantissa * 2 ** level`."""

    mantissa: jax.Array
    level: jax.Array

    @classmethod
    def power(cls, bits: jax.Array) -> "_WideFloats":
        """`2 ** bits`, with a last axis for the lines."""
        whole = lax.stop_gradient(lax.floor(lax.max(bits, np.asarray(_LOWEST_LEVEL, bits.dtype))))
        return cls(lax.exp2(bits - whole)[..., None], whole.astype(np.int32)[..., None])


def sides_of(pattern: AllPairs) -> tuple[int, ...]:
    assert pattern.grid is not None
    return pattern.grid


def squared_offsets(side: int, wraps: bool, dtype: np.dtype) -> jax.Array:
    gaps = lax.abs(lax.iota(dtype, side)[:, None] - lax.iota(dtype, side)[None])
    return lax.square(lax.min(gaps, side - gaps) if wraps else gaps)


def _tile_sizes(pattern: AllPairs) -> list[int]:
    axes = zip(sides_of(pattern), pattern.wraps, strict=True)
    return [1 if wraps else min(n, max(_SHORTEST_TILE, -(-n // _TILES))) for n, wraps in axes]


def tile_steepness(pattern: AllPairs, scales: jax.Array) -> jax.Array:
    """Above 1, these scales in bits are too steep for tiles."""
    return _steepness(_tile_sizes(pattern), scales)


def _steepness(tiles: list[int], scales: jax.Array) -> jax.Array:
    spans = (np.array(tiles, scales.dtype) - 1) ** 2
    return jnp.max(lax.stop_gradient(scales) * spans) / _WIDEST_TILE


def _along_lines(scale: jax.Array, wraps: bool, tile: int, lines: _WideFloats) -> _WideFloats:
    """The product of each line with `2 ** (-scale * (i - j) ** 2)`."""
    (count, side), dtype = lines.mantissa.shape, scale.dtype
    tiles = -(-side // tile)

    def in_tiles(x: jax.Array, fill: int) -> jax.Array:
        x = jnp.pad(x, [(0, 0), (0, tiles * tile - side)], constant_values=fill)
        return x.reshape(count, tiles, tile).transpose(2, 1, 0)[:, :, None]  # place, J, I, line

    centres, places = tile * lax.iota(dtype, tiles), lax.iota(dtype, tile) - (tile - 1) / 2
    apart = (centres[None] - centres[:, None])[None]
    inward = _WideFloats.power(scale * (2 * places[:, None, None] * apart))  # from 2 (I - J) j
    outward = _WideFloats(inward.mantissa[::-1], inward.level[::-1])  # from 2 (I - J) i
    between = _WideFloats.power(-scale * (tile**2 * squared_offsets(tiles, wraps, dtype))[None])

    # Within each pair of tiles: scale the input, and apply the small matrix.
    level = in_tiles(lines.level, ZERO_EXPONENT) + inward.level
    top = level.max(0, keepdims=True)
    terms = in_tiles(lines.mantissa, 0) * inward.mantissa * power_of_two(level - top, dtype)
    if tile > 1:
        within = lax.exp2(-scale * squared_offsets(tile, False, dtype))
        terms = matmul(within, terms.reshape(tile, -1)).reshape(terms.shape)

    # Scale the output, and add up over the tiles J. A fused or an unrolled sum is slower on a CPU.
    level = top + between.level + outward.level
    top = level.max(1)
    factors = between.mantissa * outward.mantissa
    total = (terms * factors * power_of_two(level - top[:, None], dtype)).sum(1)
    total, top = (x.transpose(2, 1, 0).reshape(count, -1)[:, :side] for x in (total, top))
    _, exponent = split(lax.stop_gradient(total), np.int32(0))
    exponent = jnp.where(total == 0, 0, exponent)
    return _WideFloats(shifted(total, -exponent), lax.max(top + exponent, np.int32(ZERO_EXPONENT)))


def _along_axis(
    pattern: AllPairs, side: int, width: int, work: Callable[[Tree], Tree], arrays: Tree
) -> Tree:
    """Apply `work` to the lines along the grid's first axis, which then becomes its last."""
    lines = jax.tree.map(lambda x: x.reshape(side, -1).T, arrays)
    flat: Tree = jax.tree.map(jnp.ravel, pattern.map_rows(work, lines, side * width))
    return flat


def by_axis(
    pattern: AllPairs, work: Callable[[int, Tree], Tree], widths: Sequence[int], arrays: Tree
) -> Tree:
    """Apply `work(axis, lines)` along each axis in turn. It holds `widths` numbers a point."""
    for axis, (side, width) in enumerate(zip(sides_of(pattern), widths, strict=True)):
        arrays = _along_axis(pattern, side, width, functools.partial(work, axis), arrays)
    return arrays


def _multiply(
    pattern: AllPairs, tiles: list[int], scales: jax.Array, frames: Pair, x: jax.Array
) -> jax.Array:
    def along(axis: tuple[int, bool, int], scale: jax.Array, values: _WideFloats) -> _WideFloats:
        side, wraps, tile = axis
        work = functools.partial(_along_lines, scale, wraps, tile)
        return _along_axis(pattern, side, -(-side // tile), work, values)

    axes = list(zip(sides_of(pattern), pattern.wraps, tiles, strict=True))
    product = _WideFloats(*split(x, frames[1]))
    if len(set(axes)) == 1:  # a loop compiles the work of equal axes once
        start = aligned(product, scales)
        product, _ = lax.scan(lambda z, scale: (along(axes[0], scale, z), None), start, scales)
    else:
        for axis, scale in zip(axes, scales, strict=True):
            product = along(axis, scale, product)
    return product.mantissa * power_of_two(product.level + frames[0], x.dtype)


def _point_by_point(pattern: AllPairs, scales: jax.Array, frames: Pair, x: jax.Array) -> jax.Array:
    return _multiply(pattern, [1] * len(scales), scales, frames, x)


def in_small_tiles(pattern: AllPairs, scales: jax.Array, frames: Pair, x: jax.Array) -> jax.Array:
    """Several times as fast as point by point, down to a reg of a seventh of a squared step."""
    tiles = [min(tile, _SMALL_TILE) for tile in _tile_sizes(pattern)]
    return branch(
        batch_max(_steepness(tiles, scales) > 1),
        lambda: _point_by_point(pattern, scales, frames, x),
        lambda: _multiply(pattern, tiles, scales, frames, x),
    )


def in_best_form(
    pattern: AllPairs,
    scales: jax.Array,
    use: Callable[[GridProduct], Result],
    if_steep: Callable[[AllPairs, jax.Array, Pair, jax.Array], jax.Array] | None,
) -> Result:
    """`use` the product with tiles if they keep it in range. None says that they are known to."""
    tiles = _tile_sizes(pattern)

    def tiled() -> Result:
        return use(functools.partial(_multiply, pattern, tiles))

    if if_steep is None or max(tiles) == 1:
        return tiled()
    is_steep = batch_max(_steepness(tiles, scales) > 1)
    return branch(is_steep, lambda: use(functools.partial(if_steep, pattern)), tiled)


def moment(
    pattern: AllPairs,
    scales: jax.Array,
    bits: jax.Array,
    frames: Pair,
    x: jax.Array,
    order: int,
    *,
    is_steep: bool,
) -> jax.Array:
    """The product for the scales `bits * scales`, or its derivative of this `order` in `bits`.

    It is a primitive, differentiable in `x` and `bits`. Autodiff would keep the levels of one
    vector for all, and lose the points where that one is zero. `is_steep` skips the test for
    whether tiles would do.
    """
    return _bind(x, bits, scales, *frames, order=order, pattern=pattern, is_steep=is_steep)


def _evaluate(
    x: jax.Array,
    bits: jax.Array,
    scales: jax.Array,
    row_frame: jax.Array,
    col_frame: jax.Array,
    *,
    order: int,
    pattern: AllPairs,
    is_steep: bool,
) -> jax.Array:
    def derivative(multiply: GridProduct, order: int, bits: jax.Array) -> jax.Array:
        if order == 0:
            return multiply(bits * scales, (row_frame, col_frame), x)
        lower = functools.partial(derivative, multiply, order - 1)
        slope: jax.Array = jax.jvp(lower, (bits,), (jnp.ones_like(bits),))[1]
        return slope

    if is_steep:
        return derivative(functools.partial(_point_by_point, pattern), order, bits)
    return in_best_form(
        pattern, bits * scales, lambda multiply: derivative(multiply, order, bits), _point_by_point
    )


def _jvp(
    bind: Callable[..., jax.Array],
    primals: Sequence[jax.Array],
    tangents: Sequence[jax.Array | None],
    *,
    order: int,
    **parameters: object,
) -> list[jax.Array]:
    (x, *fixed), (dx, d_bits, *_) = primals, tangents
    terms = [] if dx is None else [bind(dx, *fixed, order=order, **parameters)]
    if d_bits is not None:
        terms.append(d_bits[..., None] * bind(x, *fixed, order=order + 1, **parameters))
    return terms


def _transpose(
    bind: Callable[..., jax.Array],
    over_batch: object,
    cotangent: jax.Array,
    operands: Sequence[jax.Array | None],
    **parameters: object,
) -> dict[int, jax.Array]:
    _, bits, scales, row_frame, col_frame = operands
    return {0: bind(cotangent, bits, scales, col_frame, row_frame, **parameters)}


_bind = batched_primitive("jaxot_grid_product", _evaluate, _jvp, _transpose, 3)
