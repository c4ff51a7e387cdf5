"""One direction of a sparse cost, and its reductions along the rows.

With E the stored energies and T the background's, the kernel in frames F and G is

    K = outer(2 ** (F - T), 2 ** G) + S
    S[i, j] = 2 ** (F[i] + G[j]) * (2 ** -E[i, j] - 2 ** -T)

where S is 0 off the stored pairs. So a product is one sum and one sparse product. An entry above
the background is *dear*: it makes S negative, which can cancel the rank-one part. A row's *free*
columns are all but its dear ones.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Flag, Pair, Tree
from jaxot._base.powers import ZERO_EXPONENT, clamp, excess, gibbs, power_of_two, shifted, split
from jaxot._base.records import record, static
from jaxot._jax.batching import batch_max, branch
from jaxot._jax.xla import tied
from jaxot._operators.energy import FORBIDDEN_ENERGY, Scale, energy
from jaxot._operators.kernel import HARMLESS_BITS, Multiply, Product
from jaxot._operators.sparse import dear
from jaxot._operators.sparse.layout import Arranged, Layout, Operands, RowReduction, take
from jaxot._operators.sparse.pattern import Pattern


class Values(NamedTuple):
    """A number for each value that a pattern holds, and one for the background."""

    stored: jax.Array
    background: jax.Array

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Values":
        return Values(function(self.stored), function(self.background))

    def energies(self, scale: Scale) -> "Values":
        return self.map(lambda cost: energy(cost, *scale))


@record
class SparseRows:
    """Costs or energies, arranged by a layout."""

    layout: Layout
    values: Arranged
    background: jax.Array
    top: jax.Array  # no value is higher
    size: int = static()  # the number of rows
    may_be_dear: bool = static()
    # If some entry may be dear, whether to act as if one is. Nothing then branches on the values.
    assumes_dear: bool = static()

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        values: Values,
        top: jax.Array | None = None,
        *,
        assumes_dear: bool = False,
    ) -> "SparseRows":
        top = values.stored.max(initial=-np.inf) if top is None else top
        arranged = pattern.by_row.arrange(values.stored, values.background)
        size, may_be_dear = pattern.shape[0], not pattern.is_cheap
        return cls(
            pattern.by_row, arranged, values.background, top, size, may_be_dear, assumes_dear
        )

    def is_dear(self, margin: jax.Array | int) -> Flag:
        return self.may_be_dear and (self.assumes_dear or self.top > self.background + margin)

    def energies(self, scale: Scale) -> "SparseRows":
        # XLA would otherwise hoist the work on the values out of a loop, into an extra buffer.
        values, scale = tied((self.values, scale))
        arranged = self.layout.transform(energy, (values,), Operands(scalars=tuple(scale)))
        background, top = energy(self.background, *scale), energy(self.top, *scale)
        return dataclasses.replace(self, values=arranged, background=background, top=top)

    def relative(self, function: Callable[[jax.Array, jax.Array], jax.Array]) -> Arranged:
        """`function(value, background)` for each entry."""
        return self.layout.transform(function, (self.values,), Operands(scalars=(self.background,)))

    def multiply(self, entries: Arranged, x: jax.Array) -> jax.Array:
        """The product with the sparse matrix that has this pattern. Its padding must be 0."""
        return self.layout.reduce(RowReduction(jnp.multiply, (0,)), (entries,), Operands(col=(x,)))

    def _ranked(self, score: jax.Array) -> dear.Ranking:
        return dear.ranked(
            self.layout,
            self.values,
            self.background,
            score,
            self.size,
            stops_early=not self.assumes_dear,
        )

    def _for_each_row(self, is_dear: Flag, own: Callable[[], Tree], common: Tree) -> Tree:
        """Each row's `own()` answer if some entry is dear, and else the `common` one."""
        for_all: Tree = jax.tree.map(lambda x: lax.broadcast(x, [self.size]), common)
        if isinstance(is_dear, bool):
            return own() if is_dear else for_all
        return branch(batch_max(is_dear), own, lambda: for_all)

    def c_transform(self, g: jax.Array) -> jax.Array:
        """`min_j C[i, j] - g[j]`, exactly."""

        def best_free_g() -> jax.Array:
            ranking = self._ranked(g)
            return take(ranking.scores, ranking.best_free)

        reduction = RowReduction(_reduced_cost, (-np.inf,), "min")
        operands = Operands(col=(g,), scalars=(self.background,))
        stored = self.layout.reduce(reduction, (self.values,), operands)
        free = self.background - self._for_each_row(self.is_dear(0), best_free_g, g.max())
        return jnp.minimum(stored, free)

    def exact(
        self, frames: Pair, x: jax.Array, multiplier: Values | None = None, known_dear: bool = False
    ) -> Product:
        """`(multiplier * 2 ** (F + G - energies)) @ x` for any x, to an ulp of each term.

        The background's term sums only the columns no larger than the row's largest free one, so
        dear entries cannot cancel it. `known_dear` skips the test for whether there are any.
        """
        layout, background, (row_frame, col_frame) = self.layout, self.background, frames
        mantissa, exponent = split(x, col_frame)
        highest = exponent.max()
        total = (mantissa * power_of_two(exponent - highest, x.dtype)).sum()
        free_exponent, free_total = self._for_each_row(
            known_dear or self.is_dear(HARMLESS_BITS - 1),
            lambda: dear.free_totals(self._ranked(exponent), mantissa, exponent),
            (highest, total),
        )
        common = jnp.ones((), x.dtype) if multiplier is None else multiplier.background
        arranged = (
            (self.values,) if multiplier is None else (self.values, layout.arrange(*multiplier))
        )
        operands = Operands((row_frame, free_exponent), (mantissa, exponent), (background, common))
        term = _exact_term if self.may_be_dear else _cheap_term
        sparse = layout.reduce(RowReduction(term, (0, ZERO_EXPONENT)), arranged, operands)
        value = common * gibbs(row_frame + free_exponent, background) * free_total + sparse
        rank_one = gibbs(row_frame + highest, background) * total
        return Product(value, rank_one if self.may_be_dear else None)

    # The fast products suit vectors about the size of `typical`, and do not guard against dear
    # entries. They differ in where the frames go.

    def unframed(self) -> Multiply:
        """The fast product for frames of zero."""
        entries = self.relative(lambda energy, background: _entry(energy, 0, 0, background))
        return self._fast(_PLAIN_PRODUCT, (entries,), Operands(), (gibbs(0, self.background), 1))

    def framed(self, frames: Pair, typical: jax.Array) -> Multiply:
        """The fast product, with the frames multiplied into stored entries."""
        operands = Operands((frames[0],), (frames[1],), (self.background,))
        entries = self.layout.transform(_entry, (self.values,), operands)
        factors = rank_one_factors(self.background, frames, typical)
        return self._fast(_PLAIN_PRODUCT, (entries,), Operands(), factors)

    def rebuilt(self, frames: Pair, typical: jax.Array) -> Multiply:
        """The fast product, with the frames applied to each entry anew in every call."""
        arranged = self.relative(_coefficient), self.relative(_exponent)
        operands = Operands((frames[0],), (self.layout.prepared(frames[1]),))
        factors = rank_one_factors(self.background, frames, typical)
        return self._fast(
            RowReduction(_rebuilt_term, (0, 0), unroll=True), arranged, operands, factors
        )

    def _fast(
        self,
        reduction: RowReduction,
        arranged: tuple[Arranged, ...],
        operands: Operands,
        factors: tuple[jax.Array, jax.Array | int],
    ) -> Multiply:
        left, right = factors

        def multiply(x: jax.Array) -> Product:
            # The `where` also keeps XLA from turning all of this into a slow library call on a CPU.
            rank_one = left * jnp.where(self.background < FORBIDDEN_ENERGY, (right * x).sum(), 0)
            sparse = self.layout.reduce(
                reduction, arranged, operands._replace(col=(*operands.col, x))
            )
            return Product(rank_one + sparse, rank_one if self.may_be_dear else None)

        return multiply


_PLAIN_PRODUCT = RowReduction(jnp.multiply, (0,), unroll=True)


def rank_one_factors(background: jax.Array, frames: Pair, typical: jax.Array) -> Pair:
    """`2 ** (F + G - background)` as an outer product, with `right * typical` at most about 1."""
    # A maximum of floats compiles faster than one of integers, and `top` need not be exact.
    top = (jnp.log2(typical) + frames[1].astype(typical.dtype)).max()
    top = clamp(top, ZERO_EXPONENT, -ZERO_EXPONENT).astype(np.int32)
    right = shifted(jnp.ones_like(typical), frames[1] - top)
    return gibbs(frames[0] + top, background), jnp.minimum(right, np.finfo(typical.dtype).max)


# The terms of the reductions. Padding holds the background, and each is exactly neutral on it.


def _reduced_cost(value: jax.Array, g: jax.Array, background: jax.Array) -> jax.Array:
    return jnp.where(value == background, np.inf, value - g)


def _exponent(energy: jax.Array, background: jax.Array) -> jax.Array:
    return lax.ceil(jnp.minimum(energy, background)).astype(np.int32)


def _coefficient(energy: jax.Array, background: jax.Array) -> jax.Array:
    """`2 ** -energy - 2 ** -background` is this times `2 ** -_exponent`."""
    lower = jnp.minimum(energy, background)
    return excess(energy, background, 1, 1) * lax.exp2(lax.ceil(lower) - lower)


def _entry(
    energy: jax.Array, row: jax.Array | int, col: jax.Array | int, background: jax.Array
) -> jax.Array:
    """`S[i, j]`, for the frames `row = F[i]` and `col = G[j]`."""
    power = power_of_two(row + col - _exponent(energy, background), energy.dtype)
    return _coefficient(energy, background) * power


def _rebuilt_term(
    coefficient: jax.Array, exponent: jax.Array, row: jax.Array, col: jax.Array, x: jax.Array
) -> jax.Array:
    return coefficient * power_of_two(row + col - exponent, x.dtype) * x


def _exact_term(*arguments: jax.Array, may_be_dear: bool = True) -> jax.Array:
    """A stored entry's term, less the background's term if the row's total includes its column."""
    energy, *multiplier, row, free_exponent, mantissa, exponent, background, common = arguments
    own = multiplier[0] if multiplier else 1
    factor, base = excess(energy, background, own, common), jnp.minimum(energy, background)
    if may_be_dear:
        counted = (energy <= background) | (exponent <= free_exponent)
        factor, base = jnp.where(counted, factor, own), jnp.where(counted, base, energy)
    return mantissa * factor * gibbs(row + exponent, base)


def _cheap_term(*arguments: jax.Array) -> jax.Array:
    return _exact_term(*arguments, may_be_dear=False)
