"""The kernel of a full cost. It is stored if it is small, and else computed anew in each pass."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.records import record, static
from jaxot._kernel import draws
from jaxot._kernel.kernel import Frames, Product, Products
from jaxot._kernel.values import Extent, Values, energy, finite
from jaxot._layouts.blocks import HEADROOM, AllPairs, Formula, lengthened

MOST_STORED = 2**24  # pairs
_LARGEST_BITS = 110  # as in `power_of_two`
_SURVEYED = 256


def is_stored(pattern: AllPairs) -> bool:
    return math.prod(pattern.shape) <= MOST_STORED and pattern.sharding is None


def _dot(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.matmul(x, y, precision="highest")


@jax.custom_jvp
def kernel_block(energies: jax.Array, row: jax.Array, col: jax.Array) -> jax.Array:
    frames = (row[:, None] + col[None]).astype(energies.dtype)
    return lax.exp2(lax.min(frames - energies, np.asarray(_LARGEST_BITS, energies.dtype)))


# The derivatives of the limits would be arrays of their own, and take most of a gradient's time.
kernel_block.defjvps(lambda d, kernel, *_: kernel * (-math.log(2) * d), None, None)


@jax.custom_jvp
def _energy(cost: jax.Array, reference: jax.Array, bits: jax.Array) -> jax.Array:
    return energy(cost, reference, bits)


_energy.defjvps(
    lambda d, _, cost, reference, bits: d * bits,
    None,
    lambda d, _, cost, reference, bits: finite(cost, reference) * d,
)


@record
class Pairs:
    """A full cost's numbers, or some function of each."""

    formula: Formula
    functions: tuple[Callable[[jax.Array], jax.Array], ...] = static(default=())

    def map(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        return replace(self, functions=(*self.functions, function))

    def finite(self, reference: jax.Array | float = 0) -> Self:
        return self.map(lambda cost: finite(cost, reference))

    def energies(self, reference: jax.Array, bits: jax.Array) -> Self:
        return self.map(lambda cost: _energy(cost, reference, bits))

    def _apply(self, costs: jax.Array) -> jax.Array:
        return functools.reduce(lambda x, function: function(x), self.functions, costs)

    def block(self, rows: Any) -> jax.Array:
        return self._apply(self.formula.rule(rows, self.formula.y))

    def oriented(self, pattern: AllPairs) -> Self:
        return replace(self, formula=pattern.oriented(self.formula))

    def by_rows(
        self, pattern: AllPairs, reduce: Callable[..., Any], *vectors: Any, headroom: int = HEADROOM
    ) -> Any:
        """`reduce(block, *vectors)` for each block of rows. A derivative computes each anew."""
        own = self.oriented(pattern)

        def work(rows: Any) -> Any:
            return reduce(own.block(rows[0]), *rows[1:])

        width = pattern.shape[1] * max(own.formula.rule.width, headroom)
        return pattern.map_rows(work, (own.formula.x, *vectors), width)

    def at(self, pattern: AllPairs, i: jax.Array, j: jax.Array) -> jax.Array:
        formula = pattern.oriented(self.formula)
        if formula.y is None:
            return self._apply(formula.x.at[i, j].get(mode="clip"))
        x, y = (
            jax.tree.map(functools.partial(jnp.take, indices=index, axis=0, mode="clip"), points)
            for points, index in ((formula.x, i), (formula.y, j))
        )
        return self._apply(formula.rule.paired(x, y))

    def extent(self, pattern: AllPairs) -> Extent:
        held = lax.stop_gradient(self)
        formula = held.formula
        if formula.rule.is_bounded:
            highest = formula.rule.bound(formula.x, formula.y)
            return Extent(jnp.zeros_like(highest), highest, highest)
        parts = held.by_rows(pattern, lambda costs: Extent.parts(costs, 1))
        return Extent.from_parts(*(jnp.where(jnp.isnan(x), np.inf, x).max() for x in parts))

    def survey(self) -> Values:
        """Enough of the costs to judge their scale by."""

        def few(x: jax.Array, axis: int = 0) -> jax.Array:
            return lax.slice_in_dim(x, 0, None, -(-x.shape[axis] // _SURVEYED), axis)

        x, y = jax.tree.map(few, (self.formula.x, self.formula.y))
        costs = self._apply(self.formula.rule(few(x, 1) if y is None else x, y)).ravel()
        return Values(costs, costs[0])

    def rounding(self, pattern: AllPairs) -> tuple[Any, Any]:
        """The rule's rounding, for each row and for each column."""
        formula = pattern.oriented(self.formula)
        return formula.rule.rounding(formula.x), formula.rule.rounding(formula.y)

    def product(self, pattern: AllPairs, frames: Frames, x: jax.Array, factors: Any = None) -> Any:
        """`(factors * 2 ** (F + G - self)) @ x`, differentiable in all but the frames."""

        def reduce(energies: jax.Array, frame: jax.Array, rows: Any) -> jax.Array:
            kernel = kernel_block(energies, frame, frames[1])
            return _dot(kernel if factors is None else kernel * factors.block(rows), x)

        factors = factors and factors.oriented(pattern)
        return self.by_rows(pattern, reduce, frames[0], factors and factors.formula.x)

    def times(self, pattern: AllPairs, x: jax.Array) -> jax.Array:
        return self.by_rows(pattern, lambda values: _dot(values, x))

    def dense(self, pattern: AllPairs) -> jax.Array:
        return self.by_rows(pattern, lambda values: values)


@record
class FullKernel:
    """One direction of a full cost, or of its energies."""

    pattern: AllPairs
    values: Any
    background: jax.Array  # the highest cost

    @classmethod
    def both_ways(cls, pattern: AllPairs, values: Any, top: jax.Array) -> tuple[Self, Self]:
        # Transposing once, here, keeps a matrix from being copied in every pass.
        sides = ((replace(p, transposed=False), values.oriented(p)) for p in (pattern, pattern.T))
        rows, cols = (cls(*side, top) for side in sides)
        return rows, cols

    def is_dear(self, margin: Any) -> jax.Array:
        return jnp.array(False)

    def in_bits(self, reference: jax.Array, bits: jax.Array) -> Self:
        return replace(self, values=self.values.energies(reference, bits))

    def c_transform(self, g: jax.Array) -> jax.Array:
        return self.values.by_rows(self.pattern, lambda costs: (costs - g[None]).min(1), headroom=1)

    def exact(self, frames: Frames, x: jax.Array) -> Product:
        return Product(self.values.product(self.pattern, frames, x), None)

    def faint(self, expm1: Callable[..., jax.Array], inverse: jax.Array, x: jax.Array) -> jax.Array:
        values = self.values.map(lambda cost: expm1((self.background - cost) * inverse))
        return values.times(self.pattern, x)

    def _drawing(self, frames: Frames, seed: jax.Array, x: jax.Array) -> Product:
        """A product, with columns drawn for each row in proportion to their terms in it."""
        (n, m), formula = self.pattern.shape, self.values.formula
        size = draws.padded_size(m)
        y, col = lengthened((formula.y, frames[1]), size)
        x, values = jnp.pad(x, (0, size - m)), replace(self.values, formula=replace(formula, y=y))

        def reduce(energies: jax.Array, frame: jax.Array, row: jax.Array) -> Any:
            if energies.shape[1] < size:  # a matrix; fused, its padding would be slow
                energies = lax.optimization_barrier(jnp.pad(energies, [(0, 0), (0, size - m)]))
            return draws.draw(kernel_block(energies, frame, col) * x[None], row, seed)

        total, cols, shares = values.by_rows(
            self.pattern, reduce, frames[0], lax.iota(np.uint32, n), headroom=1
        )
        return Product(total, None, draws.Draws(jnp.minimum(cols, m - 1), shares))

    def with_products(
        self, use: Callable[[Products], Any], other: Self, scale: Any, frames: Frames, *_: Any
    ) -> Any:
        rows, cols = (kernel.in_bits(*scale) for kernel in (self, other))
        if is_stored(self.pattern):
            K = rows.values.by_rows(
                self.pattern, lambda *x: kernel_block(*x, frames[1]), frames[0], headroom=1
            )
            times = (lambda x: Product(_dot(K, x), None)), (lambda x: Product(_dot(x, K), None))
            return use(Products(*times, np.False_, False))

        def products(method: Any, *arguments: Any) -> Products:
            directions = (rows, frames), (cols, frames[::-1])
            times, back = (functools.partial(method, *side, *arguments) for side in directions)
            return Products(times, back, np.False_, False)

        drawing = functools.partial(products, FullKernel._drawing)
        return use(products(FullKernel.exact)._replace(drawing=drawing))
