"""One side of the iteration: its soft minimum, and the potential that follows from that."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import tiny
from jaxot._base.powers import clamp, shifted
from jaxot._operators.energy import LARGEST_ENERGY


class Bits(NamedTuple):
    """For each point, the number `frame + log2(scaling)`. Only the scaling has a derivative."""

    frame: jax.Array
    scaling: jax.Array

    @classmethod
    def of(cls, bits: jax.Array) -> Self:
        bits = clamp(bits, -LARGEST_ENERGY, LARGEST_ENERGY)
        whole = lax.round(lax.stop_gradient(bits))
        return cls(whole.astype(np.int32), lax.exp2(bits - whole))

    @property
    def number(self) -> jax.Array:
        return self.frame.astype(self.scaling.dtype) + jnp.log2(self.scaling)

    def plus(self, other: "Bits") -> "Bits":
        return Bits(self.frame + other.frame, self.scaling * other.scaling)

    def absorbed(self) -> "Bits":
        """The same numbers, with scalings near 1. A scaling of 0 keeps its frame."""
        held = lax.stop_gradient(self.scaling)
        exponent = lax.round(jnp.log2(jnp.where(held >= tiny(held), held, 1))).astype(np.int32)
        return Bits(self.frame + exponent, shifted(self.scaling, -exponent))


class SoftMinimum(NamedTuple):
    """`-log2(sum_j weights[j] * 2 ** (potential[j] - energy[i, j]))`, over the other side."""

    bits: Bits
    is_cut_off: jax.Array  # the point takes no part: it is masked, stranded or out of range
    is_out_of_range: (
        jax.Array
    )  # whether its frame could not hold it, in this step or an earlier one

    @classmethod
    def blank(cls, like: jax.Array) -> Self:
        nowhere = jnp.zeros_like(like, bool)
        return cls(Bits(jnp.zeros_like(like, np.int32), jnp.ones_like(like)), nowhere, nowhere)

    def with_scaling(self, scaling: jax.Array) -> Self:
        return self._replace(bits=self.bits._replace(scaling=scaling))

    def after(self, earlier: "SoftMinimum") -> Self:
        return self._replace(is_out_of_range=self.is_out_of_range | earlier.is_out_of_range)


class Softening(NamedTuple):
    """How a penalised side gives way: `potential = soft minimum / (1 + elasticity)`."""

    elasticity: jax.Array  # reg / rho
    base: jax.Array  # in bits: what the soft minimum and the potential are measured from
    lift: jax.Array  # in bits: what the weights' totals add to the soft minimum


class StepSide(NamedTuple):
    """What stays the same on one side, from step to step."""

    weights: jax.Array  # they sum to 1
    masked: jax.Array
    softening: Softening | None  # None if the marginal is fixed

    def potential(self, found: SoftMinimum) -> Bits:
        """Sinkhorn's update. A point that is cut off gets a scaling of 0."""
        bits = found.bits
        if self.softening is not None:
            elasticity, base, lift = self.softening
            given_up = elasticity / (1 + elasticity) * (base + lift + bits.number)
            bits = bits.plus(Bits.of(lift - given_up))
        return bits._replace(scaling=jnp.where(found.is_cut_off, 0, bits.scaling))

    def vector(self, potential: Bits) -> Bits:
        """`weights * 2 ** potential`, which is Sinkhorn's u or v, however small a weight is."""
        return potential.absorbed().plus(
            Bits(jnp.zeros_like(potential.frame), self.weights).absorbed()
        )


Sides = tuple[StepSide, StepSide]
