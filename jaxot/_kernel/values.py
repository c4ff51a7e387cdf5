"""A cost's numbers, apart from its pattern.

An *energy* is a cost in bits, `(C - reference) / (reg * log 2)`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.powers import clamp

FORBIDDEN_COST = 1e30
FORBIDDEN_ENERGY = 2.0**30
_LARGEST_ENERGY = 2.0**28


def bits_per_unit(reg: jax.Array) -> jax.Array:
    return math.log2(math.e) / reg


def finite(cost: jax.Array, reference: jax.Array | float) -> jax.Array:
    return jnp.where((cost < FORBIDDEN_COST) & (cost > -np.inf), cost - reference, 0)


@jax.jit(inline=True)
def energy(cost: jax.Array, reference: jax.Array, bits: jax.Array) -> jax.Array:
    # The clamp also keeps the product from fusing into a later sum, so that every kernel that
    # computes an energy rounds it alike.
    scaled = clamp(finite(cost, reference) * bits, -_LARGEST_ENERGY, _LARGEST_ENERGY)
    return jnp.where(cost < FORBIDDEN_COST, scaled, FORBIDDEN_ENERGY)


class Values(NamedTuple):
    """A number for each value that a pattern holds, and one for the background."""

    stored: jax.Array
    background: jax.Array

    def map(self, function: Callable[[jax.Array], jax.Array]) -> "Values":
        return Values(function(self.stored), function(self.background))

    def finite(self, reference: jax.Array | float = 0) -> "Values":
        """The costs less `reference`, and 0 on forbidden pairs, which carry no mass."""
        return self.map(lambda cost: finite(cost, reference))

    def energies(self, reference: jax.Array, bits: jax.Array) -> "Values":
        return self.map(lambda cost: energy(cost, reference, bits))

    def at(self, pattern: Any, i: jax.Array, j: jax.Array) -> jax.Array:
        """For pairs on the diagonal, the only ones that a plan on a sparse cost lists."""
        common = jnp.full(pattern.shape[0], self.background)
        if pattern.is_stencil:
            centre = (pattern.offsets == 0).all(1)
            return jnp.where(centre, self.stored, 0).sum() + jnp.zeros_like(i, common.dtype)
        rows, cols = pattern.pairs()
        own = jnp.where(rows == cols, rows, len(common))
        return common.at[own].set(pattern.entries(self.stored), mode="drop")[i]

    def survey(self) -> "Values":
        """Enough of the costs to judge their scale by."""
        return self


class Extent(NamedTuple):
    """The range of the costs that are allowed, and the highest cost of all."""

    lowest: jax.Array
    highest: jax.Array
    top: jax.Array

    @classmethod
    def of(cls, costs: Values) -> "Extent":
        stored, background = lax.stop_gradient(costs)
        return cls.from_parts(*map(lax.max, cls.parts(stored, 0), cls.parts(background[None], 0)))

    @staticmethod
    def parts(x: jax.Array, axis: int) -> Any:
        """Three maxima along an axis, in one pass with no copy of the entries."""
        samples = -x, jnp.where(x < FORBIDDEN_COST, x, -np.inf), x
        start = (np.asarray(-np.inf, x.dtype),) * 3
        return lax.reduce(samples, start, lambda x, y: tuple(map(lax.max, x, y)), [axis])

    @classmethod
    def from_parts(cls, negated: jax.Array, highest: jax.Array, top: jax.Array) -> "Extent":
        """`lowest` is NaN or -inf if any cost is."""
        highest = jnp.where(highest > -np.inf, highest, 0)
        return cls(lax.min(-negated, highest), highest, top)

    @property
    def forbids(self) -> jax.Array:
        return self.top >= FORBIDDEN_COST

    @property
    def span(self) -> jax.Array:
        return self.highest - self.lowest

    @property
    def reference(self) -> jax.Array:
        """What to subtract from the costs. It shrinks them all, so it loses no digits."""
        return lax.clamp(self.lowest, np.zeros((), self.lowest.dtype), self.highest)

    def is_flat(self, reg: jax.Array) -> jax.Array:
        """Whether frames of zero keep the kernel and the scalings in range."""
        limit = 0.39 * jnp.finfo(reg.dtype).maxexp
        return ~self.forbids & (self.span * bits_per_unit(reg) <= limit)
