"""What solvers ask of a cost: an exact product, fast products in fixed frames, a c-transform.

A *frame* is an integer for each point, close to its potential in bits. The kernel in frames F and G
is `2 ** (F + G - energy)`: it stays in range whatever reg is, and is exactly rank one plus sparse.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.batching import batch_max, branch
from jaxot._base.powers import ZERO_EXPONENT, clamp, excess, gibbs, power_of_two, shifted, split
from jaxot._base.records import record, static
from jaxot._kernel.dear import best_free, free_totals
from jaxot._kernel.values import FORBIDDEN_ENERGY, Values, energy
from jaxot._layouts.layout import Fold, Layout, Operands, Slots, take
from jaxot._layouts.pattern import Pattern

_HARMLESS_BITS = 3  # the most that cancellation may cost a product

Frames = tuple[jax.Array, jax.Array]


class Product(NamedTuple):
    """A product, and the rank-one part that a fast one subtracts dear entries from."""

    value: jax.Array
    rank_one: Any  # None if nothing can cancel
    draws: Any = None

    def positive(self, exact: bool) -> jax.Array:
        """The value for a positive vector. A fast one is kept above the noise of its difference."""
        if exact or self.rank_one is None:
            return self.value
        return lax.max(self.value, self.rank_one * jnp.finfo(self.value.dtype).eps)

    def is_safe(self, margin: bool = False) -> jax.Array:
        """The rows in which a fast product does not cancel, with a bit to spare if `margin`."""
        unsaturated = self.rank_one < 2.0 ** (jnp.finfo(self.value.dtype).maxexp - 28)
        return unsaturated & (self.rank_one * 2.0 ** (margin - _HARMLESS_BITS) <= self.value)


Multiply = Callable[[jax.Array], Product]


class Products(NamedTuple):
    """A kernel in fixed frames."""

    times: Multiply
    transposed_times: Multiply
    flat: Any  # whether the frames stay zero; True if that is known while tracing
    exact: bool
    drawing: Any = None  # from a seed, these products with `draws`; None if they have none


@record
class Kernel:
    """One direction of a cost, or of its energies, laid out for reductions along the rows."""

    layout: Layout
    values: Slots
    background: jax.Array
    top: jax.Array | None  # no value is higher; None if none is above the background
    size: int = static()
    is_stencil: bool = static()  # which has no room for frames in its entries

    @classmethod
    def of(cls, pattern: Pattern, values: Values, top: jax.Array | None = None) -> "Kernel":
        layout, size, stencil = pattern.by_row, pattern.shape[0], pattern.is_stencil
        top = values.stored.max(initial=-np.inf) if top is None else top
        slots = layout.arrange(*values)
        return cls(
            layout, slots, values.background, None if pattern.is_cheap else top, size, stencil
        )

    @classmethod
    def both_ways(cls, pattern: Pattern, *values: Any) -> tuple["Kernel", "Kernel"]:
        return cls.of(pattern, *values), cls.of(pattern.T, *values)

    def is_dear(self, margin: Any = _HARMLESS_BITS - 1) -> jax.Array:
        return jnp.array(False) if self.top is None else self.top > self.background + margin

    def in_bits(self, reference: jax.Array, bits: jax.Array) -> "Kernel":
        """The energies of these costs."""
        # Tied to `bits`, no part of this is moved out of a loop into a buffer of its own.
        values, scale = lax.optimization_barrier((self.values, (reference, bits)))
        slots = self.layout.transform(energy, (values,), Operands(scalars=scale))
        background, top = jax.tree.map(lambda x: energy(x, *scale), (self.background, self.top))
        return dataclasses.replace(self, values=slots, background=background, top=top)

    def relative(self, function: Callable[..., jax.Array]) -> Slots:
        """`function(value, background)` for each entry."""
        return self.layout.transform(function, (self.values,), Operands(scalars=(self.background,)))

    def multiply(self, entries: Slots, x: jax.Array) -> jax.Array:
        """The product with the sparse matrix that has this pattern. Its padding must be 0."""
        return self.layout.reduce(Fold(jnp.multiply, (0,)), (entries,), Operands(col=(x,)))

    def faint(self, expm1: Callable[..., jax.Array], inverse: jax.Array, x: jax.Array) -> jax.Array:
        """`expm1((background - C) * inverse) @ x`."""
        return self.multiply(self.relative(lambda cost, level: expm1((level - cost) * inverse)), x)

    def _by_row(self, dear: Any, exactly: Callable[[], Any], common: Any) -> Any:
        """`exactly()` if `dear`, which may be known while tracing, else `common` for every row."""
        everywhere = jax.tree.map(lambda x: lax.broadcast(x, [self.size]), common)
        if self.top is None:
            return everywhere
        return exactly() if dear is True else branch(batch_max(dear), exactly, lambda: everywhere)

    def c_transform(self, g: jax.Array) -> jax.Array:
        """`min_j C[i, j] - g[j]`, exactly. A `g` of -inf leaves its column out."""

        def best_not_dear() -> jax.Array:
            best, *_, first = best_free(self.layout, self.values, self.background, g, self.size)
            return take(best, first)

        operands = Operands(col=(g,), scalars=(self.background,))
        stored = self.layout.reduce(
            Fold(_reduced_cost, (-np.inf,), "min"), (self.values,), operands
        )
        return jnp.minimum(
            stored, self.background - self._by_row(self.is_dear(0), best_not_dear, g.max())
        )

    def exact(
        self, frames: Frames, x: jax.Array, factors: Values | None = None, dear: Any = None
    ) -> Product:
        """`(factors * 2 ** (F + G - energies)) @ x` for any x, to an ulp an entry."""
        layout, background, row = self.layout, self.background, frames[0]
        mantissa, level = split(x, frames[1])
        highest = level.max()
        total = (mantissa * power_of_two(level - highest, x.dtype)).sum()
        free_level, free_total = self._by_row(
            dear or self.is_dear(),
            lambda: free_totals(layout, self.values, background, (mantissa, level), self.size),
            (highest, total),
        )
        common = jnp.ones((), x.dtype) if factors is None else factors.background
        slots = (self.values,) if factors is None else (self.values, layout.arrange(*factors))
        operands = Operands((row, free_level), (mantissa, level), (background, common))
        term = _cheap_term if self.top is None else _exact_term
        sparse = layout.reduce(Fold(term, (0, ZERO_EXPONENT)), slots, operands)
        value = common * gibbs(row + free_level, background) * free_total + sparse
        return Product(
            value, None if self.top is None else gibbs(row + highest, background) * total
        )

    def fixed(self, frames: Frames | None, typical: jax.Array, store: bool) -> Multiply:
        """Fast products in these frames, or in none, for vectors about the size of `typical`.

        Unless told to `store` them, it rebuilds the entries from the frames in each product.
        """
        layout: Any = self.layout
        background, fold = self.background, Fold(jnp.multiply, (0,), hot=True)
        operands, (left, right) = Operands(), _rank_one_factors(background, frames, typical)
        if frames is None:
            slots = [self.relative(lambda energy, background: _entry(energy, 0, 0, background))]
        elif store:
            given = Operands(frames[:1], frames[1:], (background,))
            slots = [layout.transform(_entry, (self.values,), given)]
        else:
            slots = [self.relative(_coefficient), self.relative(_exponent)]
            col = layout.prepared(frames[1])
            fold, operands = Fold(_rebuilt_term, (0, 0), hot=True), Operands(frames[:1], (col,))

        def multiply(x: jax.Array) -> Product:
            # The select also keeps the CPU from pulling all of this into a slow library call.
            rank_one = left * jnp.where(background < FORBIDDEN_ENERGY, (right * x).sum(), 0)
            sparse = layout.reduce(fold, tuple(slots), operands._replace(col=(*operands.col, x)))
            return Product(rank_one + sparse, None if self.top is None else rank_one)

        return multiply

    def with_products(
        self,
        use: Callable[[Products], Any],
        other: "Kernel",
        scale: tuple[jax.Array, jax.Array],
        frames: Frames,
        typical: tuple[jax.Array, jax.Array],
        flat: Any,
        cancels: jax.Array,
        shared: bool,
    ) -> Any:
        """`use` the fastest form of the products that is right for vectors like `typical`.

        `other` is the transpose, and `scale` turns the costs into energies. Each form gets its own
        copy of `use`, so that a loop in it has no branch. A stencil, or a kernel `shared` by a
        batch, cannot store entries in its frames, and so has a form for `flat` ones.
        """
        store = not (shared or self.is_stencil)

        def form(build: Callable[..., Multiply], flat: Any, exact: bool = False) -> Any:
            energies, directions = (
                (k.in_bits(*scale) for k in (self, other)),
                (frames, frames[::-1]),
            )
            times, transposed_times = map(build, energies, directions, typical[::-1])
            return use(Products(times, transposed_times, flat, exact))

        def framed() -> Any:
            return form(lambda kernel, frames, x: kernel.fixed(frames, x, store), flat)

        def fast() -> Any:
            if store or flat is np.False_:
                return framed()
            unframed = functools.partial(
                form, lambda kernel, _, x: kernel.fixed(None, x, True), True
            )
            return branch(batch_max(~flat), framed, unframed)

        def exact() -> Any:
            return form(
                lambda k, frames, _: functools.partial(k.exact, frames, dear=True), flat, True
            )

        return fast() if self.top is None else branch(batch_max(cancels), exact, fast)


def is_safe(background: jax.Array, frames: Frames, x: jax.Array, product: jax.Array) -> jax.Array:
    """The rows in which a fast product with `x`, known to be `product`, would not cancel."""
    left, right = _rank_one_factors(background, frames, x)
    return Product(product, left * (right * x).sum()).is_safe()


def _reduced_cost(value: jax.Array, g: jax.Array, background: jax.Array) -> jax.Array:
    return jnp.where(value == background, np.inf, value - g)


def _exponent(energy: jax.Array, background: jax.Array) -> jax.Array:
    return lax.ceil(jnp.minimum(energy, background)).astype(np.int32)


def _coefficient(energy: jax.Array, background: jax.Array) -> jax.Array:
    """A stored entry less the rank-one part is this times `2 ** -_exponent`. Padding gives 0."""
    lower = jnp.minimum(energy, background)
    return excess(energy, background, 1, 1) * lax.exp2(lax.ceil(lower) - lower)


def _entry(energy: jax.Array, row: Any, col: Any, background: jax.Array) -> jax.Array:
    power = power_of_two(row + col - _exponent(energy, background), energy.dtype)
    return _coefficient(energy, background) * power


def _rebuilt_term(
    coefficient: jax.Array, exponent: jax.Array, row: jax.Array, col: jax.Array, x: jax.Array
) -> jax.Array:
    return coefficient * power_of_two(row + col - exponent, x.dtype) * x


def _exact_term(*arguments: jax.Array, may_be_dear: bool = True) -> jax.Array:
    """An entry, less the background's term if its row's total has counted its column."""
    energy, *factor, row, free_level, mantissa, level, background, common = arguments
    own = factor[0] if factor else 1
    multiplier, base = excess(energy, background, own, common), jnp.minimum(energy, background)
    if may_be_dear:
        counted = (energy <= background) | (level <= free_level)
        multiplier, base = jnp.where(counted, multiplier, own), jnp.where(counted, base, energy)
    return mantissa * multiplier * gibbs(row + level, base)


_cheap_term = functools.partial(_exact_term, may_be_dear=False)


def _rank_one_factors(background: jax.Array, frames: Frames | None, typical: jax.Array) -> Any:
    """Left and right, balanced so that `right * typical` is at most about 1."""
    if frames is None:
        return gibbs(0, background), 1
    # A float maximum compiles faster, and a few bits of it do not matter.
    top = (jnp.log2(typical) + frames[1].astype(typical.dtype)).max()
    top = clamp(top, ZERO_EXPONENT, -ZERO_EXPONENT).astype(np.int32)
    right = shifted(jnp.ones_like(typical), frames[1] - top)
    return gibbs(frames[0] + top, background), jnp.minimum(right, jnp.finfo(typical.dtype).max)
