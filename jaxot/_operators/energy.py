"""From costs to the exponents of the kernel.

An *energy* is a cost in bits, `(C - reference) / (reg * log 2)`, so the kernel is `2 ** -energy`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import clamp

FORBIDDEN_COST = 1e30  # from here up, a cost forbids its pair
# A forbidden pair's energy, and the bound on any other. A few, plus frames, still fit in an int32.
FORBIDDEN_ENERGY, LARGEST_ENERGY = 2.0**30, 2.0**28


class Scale(NamedTuple):
    """The two numbers in `energy = (C - reference) * bits`."""

    reference: jax.Array
    bits: jax.Array  # `1 / (reg * log 2)`


def bits_per_unit(reg: jax.Array) -> jax.Array:
    return math.log2(math.e) / reg


def finite(cost: jax.Array, reference: jax.Array | float) -> jax.Array:
    """The cost less `reference`, and 0 on a forbidden pair, which carries no mass."""
    return jnp.where((cost < FORBIDDEN_COST) & (cost > -np.inf), cost - reference, 0)


def is_forbidden(cost: jax.Array) -> jax.Array:
    """1 on a forbidden pair, and 0 elsewhere."""
    return (cost >= FORBIDDEN_COST).astype(cost.dtype)


def rescaled(cost: jax.Array, factor: jax.Array) -> jax.Array:
    """The cost in other units, with a forbidden pair still forbidden."""
    return jnp.where(cost < FORBIDDEN_COST, cost * factor, np.inf)


def multiplied(cost: jax.Array, factor: jax.Array) -> jax.Array:
    """`rescaled`, for costs not yet checked: NaN stays NaN. It is differentiable in the factor."""
    forbids = cost >= FORBIDDEN_COST
    return jnp.where(forbids, np.inf, jnp.where(forbids, 0, cost) * factor)


def added(cost: jax.Array, other: jax.Array) -> jax.Array:
    """The sum, in which a pair is forbidden if either term forbids it."""
    return jnp.where(jnp.maximum(cost, other) >= FORBIDDEN_COST, np.inf, cost + other)


def energy(cost: jax.Array, reference: jax.Array, bits: jax.Array) -> jax.Array:
    """`(cost - reference) * bits`, clamped, or `FORBIDDEN_ENERGY` on a forbidden pair."""
    found: jax.Array = _energy(cost, reference, bits)
    return found


@jax.jit(inline=True)  # a solve calls it dozens of times, and jit traces it only once
def _energy(cost: jax.Array, reference: jax.Array, bits: jax.Array) -> jax.Array:
    scaled = _in_bits(finite(cost, reference), bits)
    return jnp.where(cost < FORBIDDEN_COST, scaled, FORBIDDEN_ENERGY)


def allowed_energy(cost: jax.Array, reference: jax.Array, bits: jax.Array) -> jax.Array:
    """`energy`, for a cost that is known not to forbid its pair."""
    return _in_bits(cost - reference, bits)


def _in_bits(height: jax.Array, bits: jax.Array) -> jax.Array:
    # The clamp also keeps the product from fusing into a later sum, so that every kernel that
    # computes an energy rounds it alike.
    return clamp(height * bits, -LARGEST_ENERGY, LARGEST_ENERGY)


class Maxima(NamedTuple):
    """The three maxima that give a `CostRange`. Those of several blocks combine by `max`."""

    negated: jax.Array  # of -C, over the counted pairs
    allowed: jax.Array  # of C, over the counted pairs that are not forbidden
    top: jax.Array  # of C, over all pairs

    @classmethod
    def along(cls, costs: jax.Array, axis: int, counted: jax.Array | bool = True) -> "Maxima":
        """Reduce one axis in a single pass. A NaN or -inf shows in `negated`, counted or not."""
        negated = jnp.where(counted | ~(costs > -np.inf), -costs, -np.inf)
        allowed = jnp.where(counted & (costs < FORBIDDEN_COST), costs, -np.inf)
        start = (np.asarray(-np.inf, costs.dtype),) * 3
        found = lax.reduce(
            (negated, allowed, costs), start, lambda x, y: tuple(map(lax.max, x, y)), [axis]
        )
        return cls(*found)


class CostRange(NamedTuple):
    """The range of the costs. `lowest` is NaN or -inf if any cost is."""

    lowest: jax.Array  # a lower bound on the allowed costs between points that have weight
    highest: jax.Array  # an upper bound on the same costs
    top: jax.Array  # an upper bound on all costs, forbidden ones too

    @classmethod
    def of(cls, maxima: Maxima) -> "CostRange":
        highest = jnp.where(maxima.allowed > -np.inf, maxima.allowed, 0)
        return cls(lax.min(-maxima.negated, highest), highest, maxima.top)

    @property
    def forbids(self) -> jax.Array:
        return self.top >= FORBIDDEN_COST

    @property
    def span(self) -> jax.Array:
        return self.highest - self.lowest

    @property
    def size(self) -> jax.Array:
        return jnp.maximum(-self.lowest, self.highest)

    @property
    def reference(self) -> jax.Array:
        """The number in the range nearest 0. Subtracting it shrinks every cost's magnitude."""
        return lax.clamp(self.lowest, np.zeros((), self.lowest.dtype), self.highest)

    def scale(self, reg: jax.Array) -> Scale:
        return Scale(self.reference, bits_per_unit(reg))
