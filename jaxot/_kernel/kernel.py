"""The two things that solvers ask of a cost: products with its Gibbs kernel, and c-transforms.

A *frame* is an integer for each point, close to its potential in bits. The kernel in frames F and G
is `2 ** (F + G - energy)`: it stays in range whatever reg is, and is exactly rank one plus sparse.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.batching import batch_max
from jaxot._base.powers import excess, gibbs, power_of_two, split
from jaxot._kernel.dear import exact_product, first_free
from jaxot._kernel.values import FORBIDDEN_ENERGY, Values
from jaxot._layouts.layout import Fold, Layout, Operands, Slots, static
from jaxot._layouts.pattern import Pattern
from jaxot._layouts.shifted import Stencil

_HARMLESS_BITS = 3  # the most that cancellation may cost a product

Frames = tuple[jax.Array, jax.Array]
Product = Callable[[jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """A cost, or its energies, laid out for reductions along its rows."""

    layout: Layout
    values: Slots
    background: jax.Array
    highest: jax.Array
    size: int = static()

    @classmethod
    def of(cls, pattern: Pattern, values: Values) -> "Rows":
        highest = values.stored.max(initial=-jnp.inf)
        slots = pattern.by_row.arrange(*values)
        return cls(pattern.by_row, slots, values.background, highest, pattern.shape[0])

    @classmethod
    def both_ways(cls, pattern: Pattern, values: Values) -> tuple["Rows", "Rows"]:
        return cls.of(pattern, values), cls.of(pattern.T, values)

    @property
    def is_stencil(self) -> bool:
        """Stencils are never dear, and have no room for frames."""
        return isinstance(self.layout, Stencil)

    def multiply(self, entries: Slots, x: jax.Array) -> jax.Array:
        """The product with the sparse matrix that has this pattern. Its padding must be 0."""
        return self.layout.reduce(
            Fold(jnp.multiply, (0,), hot=True), (entries,), Operands(col=(x,))
        )

    def relative(self, function: Callable[..., jax.Array]) -> Slots:
        """`function(value, background)` for each entry."""
        return self.layout.transform(function, (self.values,), Operands(scalars=(self.background,)))

    def c_transform(self, g: jax.Array) -> jax.Array:
        """`min_j C[i, j] - g[j]`, exactly. A `g` of -inf leaves its column out."""

        def term(value: jax.Array, g: jax.Array, background: jax.Array) -> jax.Array:
            return jnp.where(value == background, jnp.inf, value - g)

        def best_of_all() -> jax.Array:
            return jnp.full(self.size, g.max())

        def best_not_dear() -> jax.Array:
            order, _, first = first_free(self.layout, self.values, self.background, g, self.size)
            return g[order].at[first].get(mode="fill", fill_value=-math.inf)

        operands = Operands(col=(g,), scalars=(self.background,))
        stored = self.layout.reduce(Fold(term, (-math.inf,), "min"), (self.values,), operands)
        if self.is_stencil:
            return jnp.minimum(stored, self.background - best_of_all())
        best = lax.cond(batch_max(self.highest > self.background), best_not_dear, best_of_all)
        return jnp.minimum(stored, self.background - best)


def _exponent(energy: jax.Array, background: jax.Array) -> jax.Array:
    return jnp.ceil(jnp.minimum(energy, background)).astype(jnp.int32)


def _coefficient(energy: jax.Array, *rest: jax.Array) -> jax.Array:
    """A stored entry less the rank-one part is this times `2 ** -_exponent`. Padding gives 0."""
    own, background, common = rest if len(rest) > 1 else (1, rest[0], 1)
    lower = jnp.minimum(energy, background)
    return excess(energy, background, own, common) * jnp.exp2(jnp.ceil(lower) - lower)


def _framed_entry(
    energy: jax.Array, row: jax.Array | int, col: jax.Array | int, background: jax.Array
) -> jax.Array:
    return _coefficient(energy, background) * power_of_two(
        row + col - _exponent(energy, background), energy.dtype
    )


def _framed_term(
    coefficient: jax.Array, exponent: jax.Array, row: jax.Array, col: jax.Array, x: jax.Array
) -> jax.Array:
    return coefficient * power_of_two(row + col - exponent, x.dtype) * x


def _rank_one_part(
    background: jax.Array, frames: Frames, typical: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Its left and right factors, balanced so that `right * typical` is at most about 1."""
    # A float maximum compiles faster, and a few bits of it do not matter.
    top = split(typical, frames[1])[1].astype(typical.dtype).max().astype(jnp.int32)
    # In two halves, because one power saturates before it can offset the tiniest weights.
    half = (frames[1] - top) >> 1
    right = power_of_two(half, typical.dtype) * power_of_two(frames[1] - top - half, typical.dtype)
    return gibbs(frames[0] + top, background), jnp.minimum(right, jnp.finfo(typical.dtype).max)


def _stored_entries(energies: Rows, frames: Frames) -> Product:
    operands = Operands(frames[:1], frames[1:], (energies.background,))
    entries = energies.layout.transform(_framed_entry, (energies.values,), operands)
    return functools.partial(energies.multiply, entries)


def _rebuilt_entries(
    energies: Rows, frames: Frames, factors: tuple[Slots, jax.Array] | None, hot: bool
) -> Product:
    layout = energies.layout
    own, common = ((), ()) if factors is None else (factors[:1], factors[1:])
    coefficients = layout.transform(
        _coefficient, (energies.values, *own), Operands(scalars=(energies.background, *common))
    )
    slots = coefficients, energies.relative(_exponent)
    row, col = layout.embedded(*frames) if isinstance(layout, Stencil) else frames
    return lambda x: layout.reduce(
        Fold(_framed_term, (0, 0), hot=hot), slots, Operands((row,), (col, x))
    )


def _without_frames(energies: Rows) -> Product:
    entries = energies.relative(lambda energy, background: _framed_entry(energy, 0, 0, background))
    return lambda x: gibbs(0, energies.background) * x.sum() + energies.multiply(entries, x)


def kernel(
    energies: Rows,
    frames: Frames,
    typical: jax.Array,
    *,
    storage: Literal["none", "shared", "own"] = "none",
    flat: jax.Array | bool = False,
    factors: Values | None = None,
) -> Product:
    """The map `x -> (factors * 2 ** (F + G - energies)) @ x`.

    Args:
        energies: The cost in bits.
        frames: F and G.
        typical: A vector with roughly the magnitudes of every `x` to come.
        storage: `"own"` computes the entries once, for many products. `"shared"` does so only if
            the frames are `flat` (zero), so that a batch keeps one copy. `"none"` never does.
        flat: Whether the frames are zero. A plain False compiles no product for that case.
        factors: Multipliers of the entries; only without storage.
    """
    layout, background = energies.layout, energies.background
    arranged = None if factors is None else (layout.arrange(*factors), factors.background)
    left, right = _rank_one_part(background, frames, typical)
    left *= 1 if factors is None else factors.background
    stores = storage == "own" and not energies.is_stencil
    sparse = (
        _stored_entries(energies, frames)
        if stores
        else _rebuilt_entries(energies, frames, arranged, hot=storage != "none")
    )

    def framed(x: jax.Array) -> jax.Array:
        # The select also keeps XLA's CPU backend from pulling all of this into a slow library call.
        return left * jnp.where(background < FORBIDDEN_ENERGY, (right * x).sum(), 0) + sparse(x)

    by_difference: Product = framed
    if not (stores or storage == "none" or flat is False):
        any_framed = batch_max(~jnp.asarray(flat))
        by_difference = functools.partial(lax.cond, any_framed, framed, _without_frames(energies))

    if energies.is_stencil:
        return by_difference

    def may_cancel(x: jax.Array) -> jax.Array:
        share = right * jnp.abs(x)
        most_in_a_row = share.max() * jnp.asarray(layout.longest_row, x.dtype)
        return batch_max(most_in_a_row > (1 - 2.0**-_HARMLESS_BITS) * share.sum())

    def exactly(x: jax.Array) -> jax.Array:
        return exact_product(layout, energies.values, background, arranged, frames, x)

    dear = batch_max(energies.highest - background > _HARMLESS_BITS)
    return lambda x: lax.cond(
        lax.cond(dear, may_cancel, lambda _: jnp.array(False), x), exactly, by_difference, x
    )
