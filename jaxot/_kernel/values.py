"""A cost's numbers, apart from its pattern.

An *energy* is a cost in bits, `(C - reference) / (reg * log 2)`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

FORBIDDEN_COST = 1e30
FORBIDDEN_ENERGY = 2.0**30
_LARGEST_ENERGY = 2.0**28


class Values(NamedTuple):
    """A number for each value that a pattern holds, and one for the background."""

    stored: jax.Array
    background: jax.Array

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Values":
        return Values(function(self.stored), function(self.background))

    def finite(self, reference: jax.Array | float = 0) -> "Values":
        """The costs less `reference`, and 0 on forbidden pairs, which carry no mass."""
        return self.map(lambda x: jnp.where(x < FORBIDDEN_COST, x - reference, 0))

    def energies(self, reference: jax.Array, bits: jax.Array) -> "Values":
        def energy(cost: jax.Array, finite: jax.Array) -> jax.Array:
            scaled = jnp.clip(finite * bits, -_LARGEST_ENERGY, _LARGEST_ENERGY)
            return jnp.where(cost < FORBIDDEN_COST, scaled, FORBIDDEN_ENERGY)

        return jax.tree.map(energy, self, self.finite(reference))


class Extent(NamedTuple):
    """The range of the costs that are allowed."""

    lowest: jax.Array
    highest: jax.Array
    forbids: jax.Array

    @classmethod
    def of(cls, costs: Values) -> "Extent":
        costs = lax.stop_gradient(costs)
        allowed = costs.map(lambda x: jnp.where(x < FORBIDDEN_COST, x, -jnp.inf))
        highest = jnp.maximum(allowed.stored.max(initial=-jnp.inf), allowed.background)
        highest = jnp.where(highest > -jnp.inf, highest, 0)
        lowest = jnp.minimum(costs.stored.min(initial=jnp.inf), costs.background)
        top = jnp.maximum(costs.stored.max(initial=-jnp.inf), costs.background)
        return cls(jnp.minimum(lowest, highest), highest, top >= FORBIDDEN_COST)

    @property
    def span(self) -> jax.Array:
        return self.highest - self.lowest

    @property
    def reference(self) -> jax.Array:
        """What to subtract from the costs. It shrinks them all, so it loses no digits."""
        return jnp.clip(0, self.lowest, self.highest)

    def is_flat(self, reg: jax.Array) -> jax.Array:
        """Whether frames of zero keep the kernel and the scalings in range."""
        return ~self.forbids & (
            self.span * bits_per_unit(reg) <= 0.39 * jnp.finfo(reg.dtype).maxexp
        )


def bits_per_unit(reg: jax.Array) -> jax.Array:
    return math.log2(math.e) / reg
