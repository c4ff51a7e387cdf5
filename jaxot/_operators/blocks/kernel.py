"""The two kernels of a `BlockMatrix`: stored for a whole stage, or recomputed in each product."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Flag, matmul
from jaxot._base.records import record
from jaxot._jax.blockwise import lengthened
from jaxot._operators import draws
from jaxot._operators.blocks.gibbs import expm1_entries
from jaxot._operators.energy import CostRange, Scale, bits_per_unit
from jaxot._operators.kernel import (
    Annealing,
    DrawingProducts,
    Kernel,
    Product,
    Products,
    Request,
    Result,
)

if TYPE_CHECKING:
    from jaxot._operators.blocks.matrix import BlockMatrix


@record
class BlockKernel(Kernel):
    """What the kernels of a `BlockMatrix` share."""

    matrix: "BlockMatrix"
    transposed: "BlockMatrix"  # kept, so that a given matrix is not transposed in every pass
    cost_range: CostRange

    # If the costs span more bits than this, a cold start sets its frames by c-transforms first.
    widest_unframed: ClassVar[float]

    @property
    def T(self) -> Self:
        return type(self)(self.transposed, self.matrix, self.cost_range)

    @property
    def work(self) -> int:
        return math.prod(self.matrix.shape)

    def c_transform(self, scale: Scale, g: jax.Array) -> jax.Array:
        return self.matrix.c_transform(g, scale)

    def expm1_times(self, reference: jax.Array, reg: jax.Array, x: jax.Array) -> jax.Array:
        entries = self.matrix.map(expm1_entries, scalars=(reference, 1 / reg))
        return entries.by_rows(lambda block: matmul(block, x), headroom=1)

    def leaves_out_weightless(self) -> bool:
        return True

    def needs_frames_first(self, reg: jax.Array, is_cold: Flag) -> Flag:
        is_wide = self.cost_range.span * bits_per_unit(reg) > self.widest_unframed
        return self.cost_range.forbids | (is_cold & is_wide)


@record
class StoredKernel(BlockKernel):
    """The n x m kernel, formed once for each set of frames. A product is a plain `matmul`."""

    # Setting the frames takes two passes over the costs, and an iteration far less. So unless some
    # row is likely to underflow, wait until an iteration shows that frames are needed.
    widest_unframed: ClassVar[float] = 2000

    @property
    def annealing(self) -> Annealing:
        """Each stage takes an exponential of every pair, so there are few stages."""
        return Annealing(
            first_sharpness=128,
            direct_sharpness=300,
            unprobed_sharpness=2500,
            halvings=2,
            slack=2,
            costly_products=True,
        )

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        K = self.matrix.gibbs(request.scale, request.frames).dense(headroom=1)
        return use(Products(lambda v: Product(matmul(K, v)), lambda u: Product(matmul(u, K))))


@record
class RecomputedKernel(BlockKernel):
    """The kernel, computed a block of rows at a time in every product, and never stored."""

    # A wasted iteration costs as much as setting the frames. Within this span no row underflows.
    widest_unframed: ClassVar[float] = 48

    @property
    def annealing(self) -> Annealing:
        """Sampled steps recover quickly from a rough start, so a stage may end far from solved."""
        return Annealing(
            first_sharpness=128,
            direct_sharpness=300,
            unprobed_sharpness=0,
            halvings=2,
            slack=200,
            costly_products=True,
        )

    def draws_pairs(self) -> bool:
        return True

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        K = self.matrix.gibbs(request.scale, request.frames)
        KT = self.transposed.gibbs(request.scale, request.frames[::-1])
        return use(
            DrawingProducts(
                partial(_times, K),
                partial(_times, KT),
                drawing=lambda seed: Products(
                    partial(_times_with_draws, K, seed), partial(_times_with_draws, KT, seed)
                ),
            )
        )


def _times(K: "BlockMatrix", x: jax.Array) -> Product:
    return Product(K.by_rows(lambda block: matmul(block, x), headroom=1))


def _times_with_draws(K: "BlockMatrix", seed: jax.Array, x: jax.Array) -> Product:
    """`K @ x`, and for each row i some columns j with a large `K[i, j] * x[j]`."""
    n, m = K.shape
    size, places = m + -m % draws.GROUPS, -(-m // draws.GROUPS)
    cols, x = lengthened(K.cols, size), jnp.pad(x, (0, size - m))
    col_noise = draws.noise(size, 2 * seed + 1)

    def dealt(values: jax.Array, axis: int = 0) -> jax.Array:
        """In the order of the groups. Neighbours may all be heavy, so they go to different ones."""
        split = (*values.shape[:axis], places, draws.GROUPS, *values.shape[axis + 1 :])
        return values.reshape(split).swapaxes(axis, axis + 1).reshape(values.shape)

    # Dealing the columns' points is cheaper than dealing each block.
    deals_points = K.formula.rule.takes_any_columns
    K, x = K.with_columns(jax.tree.map(dealt, cols) if deals_points else cols, size), dealt(x)

    def of_block(block: jax.Array, row_noise: jax.Array) -> tuple[jax.Array, draws.Draws]:
        terms = (block if deals_points else dealt(block, axis=1)) * x[None]
        terms = terms.reshape(len(block), draws.GROUPS, places)
        found = draws.RunningDraws.of(terms, (row_noise, col_noise), 0, places)
        return found.finished(
            places, lambda group, place: jnp.minimum(draws.GROUPS * place + group, m - 1)
        )

    total, drawn = K.by_rows(of_block, draws.noise(n, 2 * seed), headroom=1)
    return Product(total, draws=drawn)
