"""The kernel of a `TiledMatrix`, recomputed in each product on the tiles that hold any mass."""

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax

from jaxot._base.arrays import Flag, epsilon
from jaxot._base.records import record
from jaxot._operators.energy import bits_per_unit
from jaxot._operators.kernel import DrawingProducts, Product, Products, Request, Result
from jaxot._operators.tiled.pooled import PooledKernel

if TYPE_CHECKING:
    from jaxot._operators.tiled.matrix import TiledMatrix

# An omitted entry is this many bits below an ulp of 1, so it stays negligible for scalings near 1.
_SPARE_BITS = 3


def negligible(like: jax.Array) -> float:
    """The size below which an entry of the kernel may be left out, in this array's dtype."""
    return epsilon(like) * 2.0**-_SPARE_BITS


@record
class TiledKernel(PooledKernel):
    matrix: "TiledMatrix"

    @property
    def largest_omitted(self) -> float:
        return negligible(self.cost_range.highest)

    def with_products(self, use: Callable[[Products], Result], request: Request) -> Result:
        K = self.matrix.trimmed_gibbs(request.scale, request.frames)
        return use(
            DrawingProducts(
                lambda v: Product(K.times(v)),
                lambda u: Product(K.T.times(u)),
                drawing=lambda seed: Products(
                    partial(K.times_with_draws, seed), partial(K.T.times_with_draws, seed)
                ),
            )
        )

    def needs_frames_first(self, reg: jax.Array, is_cold: Flag) -> Flag:
        """In frames of zero, a row could lose all its tiles."""
        span_in_bits = self.cost_range.span * bits_per_unit(reg)
        return is_cold & (span_in_bits > -math.log2(self.largest_omitted) / 2)
