"""A clean problem: weights of mass 1, costs of a comfortable size, and nothing invalid inside."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Flag
from jaxot._base.records import record
from jaxot._base.status import Status, status_if
from jaxot._kernel.energy import Extent, Scale
from jaxot._kernel.matrix import CostMatrix, OpenCost
from jaxot._marginals.marginal import Marginals

# Up to this many reg, a gap among the costs does not set the upper ones apart.
LEAST_GAP = 400


@record
class Problem:
    """Invalid inputs have been replaced with harmless ones, and `fault` remembers it."""

    matrix: CostMatrix
    extent: Extent  # which has no derivative, and so neither has the reference
    ordinary_span: jax.Array  # of the costs below any that are so huge as to act as bans
    reg: jax.Array
    marginals: Marginals
    fault: jax.Array  # the status that the inputs fail with, or 0

    @classmethod
    def of(cls, cost: OpenCost, reg: jax.Array, marginals: Marginals) -> "Problem":
        matrix, least_gap = lax.stop_gradient((cost.matrix, LEAST_GAP * reg))
        ordinary_span = matrix.ordinary_span(cost.extent, marginals.counted, least_gap)
        return cls(cost.matrix, cost.extent, ordinary_span, reg, marginals, cost.fault)

    @property
    def scale(self) -> Scale:
        return self.extent.scale(self.reg)

    @property
    def invalid(self) -> jax.Array:
        return self.fault != 0

    def refused_if(self, condition: Flag) -> "Problem":
        refusal = status_if(condition, Status.INVALID_INPUT)
        return replace(self, fault=jnp.where(self.invalid, self.fault, refusal))

    def is_asymmetric(self) -> Flag:
        matrix, reg = lax.stop_gradient((self.matrix, self.reg))
        return matrix.is_asymmetric(self.extent, reg)
