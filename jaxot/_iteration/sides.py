"""One side of a Sinkhorn iterate, and the steps that change it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.powers import split
from jaxot._iteration.relaxation import relaxed_factor
from jaxot._kernel.kernel import Rows
from jaxot._kernel.values import FORBIDDEN_ENERGY

LARGEST_FRAME = 2**26
DRIFT_BITS = 20  # scalings beyond this are absorbed into the frame
LOST_BITS = 36  # beyond this, the product behind them may have left the float range
_LONGEST_STRIDE = 0.2  # within this, a step acts nearly linearly


class Side(NamedTuple):
    """The plan is `diag(weights * scaling) @ kernel @ diag(weights * scaling)` of its two sides.

    A point's potential in bits is `frame + log2(scaling)`.
    """

    frame: jax.Array
    scaling: jax.Array
    weights: jax.Array  # they sum to 1; when unbalanced, tilted by the potential
    product: jax.Array  # of the kernel with the other side's vector
    cut_off: jax.Array  # whether every partner with weight is forbidden

    @classmethod
    def from_bits(
        cls, bits: jax.Array, weights: jax.Array, flat: jax.Array, span: jax.Array
    ) -> "Side":
        """With flat frames the first iteration restores the constant that centring drops."""
        centred = jnp.clip(bits - (weights * bits).sum(), -span, span)
        bits = jnp.clip(bits, -2 * LARGEST_FRAME, 2 * LARGEST_FRAME)
        frame = jnp.where(flat, 0, jnp.round(bits))
        scaling = jnp.exp2(jnp.where(flat, centred, bits - frame))
        return cls(
            frame.astype(jnp.int32),
            scaling,
            weights,
            1 / scaling,
            jnp.zeros_like(bits, bool),
        )

    @property
    def bits(self) -> jax.Array:
        return self.frame.astype(self.scaling.dtype) + jnp.log2(self.scaling)

    @property
    def vector(self) -> jax.Array:
        return self.weights * self.scaling

    @property
    def ratio(self) -> jax.Array:
        """The plan's marginal over `weights`. Overflow is capped, which gives a short step."""
        limit = 2.0 ** (jnp.finfo(self.product.dtype).maxexp // 2 - 4)
        ratio = self.scaling * self.product
        return jnp.where(
            self.cut_off, 1, jnp.where(ratio < limit, jnp.maximum(ratio, 1 / limit), limit)
        )

    @property
    def error(self) -> jax.Array:
        """In L1. It is never below rounding, even where every ratio rounds to 1."""
        # On CPU, abs would join the sum in a library kernel that is several times slower.
        ratio = self.ratio
        total = jnp.where(ratio > 1, self.weights * (ratio - 1), self.weights * (1 - ratio)).sum()
        return jnp.maximum(total, jnp.finfo(total.dtype).eps / 4)

    @property
    def worst_error(self) -> jax.Array:
        """The largest relative error of one point, however light."""
        ratio = self.ratio
        return jnp.where(ratio > 1, ratio, 1 / ratio).max() - 1

    def beyond(self, bits: int) -> jax.Array:
        return (self.scaling.max() > 2.0**bits) | (self.scaling.min() < 2.0**-bits)

    def measured(self, product: jax.Array) -> "Side":
        return self._replace(product=product)

    def rescaled(self, factor: jax.Array) -> "Side":
        return self._replace(scaling=self.scaling * factor)

    def relaxed(self, omega: jax.Array) -> "Side":
        return self.rescaled(relaxed_factor(self.ratio, omega))

    def halfway(self, omega: jax.Array) -> "Side":
        """`omega` half steps, for a side that is its own partner. Whole ones would oscillate."""
        further = jnp.clip((omega - 1) * (1 - self.ratio) / 2, -_LONGEST_STRIDE, _LONGEST_STRIDE)
        return self.rescaled(jnp.where(omega > 0, lax.rsqrt(self.ratio) * (1 + further), 1))

    def tilted(self, weights: jax.Array, softness: jax.Array | None) -> "Side":
        """Reweight by `2 ** (-softness * bits)`, with `softness = reg / (rho + reg)`.

        An unbalanced iteration is a balanced one between such weights. Normalising them leaves
        the total mass and the translation of the potentials to a closed form, so a large rho
        converges as fast as the balanced problem.
        """
        if softness is None:
            return self
        centred = self._replace(frame=self.frame - self.frame[jnp.argmax(self.weights)])
        tilt = jnp.where(self.cut_off, -FORBIDDEN_ENERGY, -softness * centred.bits)
        tilt -= (tilt + jnp.log2(weights)).max()
        tilted = weights * jnp.exp2(jnp.minimum(tilt, jnp.finfo(tilt.dtype).maxexp - 2))
        return self._replace(weights=tilted / tilted.sum())

    def absorbed(self, flat: jax.Array) -> "Side":
        """The same potentials with the scalings near 1, unless the frames must stay zero."""
        mantissa, exponent = split(self.scaling, self.frame)
        frame = jnp.clip(exponent, -2 * LARGEST_FRAME, 2 * LARGEST_FRAME)
        scaling = jnp.where(flat, self.scaling, mantissa)
        return self._replace(
            frame=jnp.where(flat, 0, frame), scaling=scaling, product=self.ratio / scaling
        )

    def repaired(self, energies: Rows, other: "Side", needed: jax.Array, share: float) -> "Side":
        """Move potentials out of a product's reach a `share` of the way to the c-transform."""
        bound = energies.c_transform(other.bits + jnp.log2(other.weights))
        cut_off = jnp.where(needed, bound > 0.75 * FORBIDDEN_ENERGY, self.cut_off)
        gap = jnp.clip(bound, -2 * LARGEST_FRAME, 2 * LARGEST_FRAME) - self.bits
        # The exact update lies at most log2(points) below the bound.
        move = jnp.where(needed & ~cut_off & ((gap < -24) | (gap > 48)), jnp.round(share * gap), 0)
        frame = self.frame + move.astype(jnp.int32)
        product = jnp.where(needed, 1 / self.scaling, self.product)
        return self._replace(frame=frame, product=product, cut_off=cut_off)
