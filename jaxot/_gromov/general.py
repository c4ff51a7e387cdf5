"""Any two structures, through their products. The summary is the n x m gradient itself."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Pair, epsilon, matmul
from jaxot._base.records import record
from jaxot._gromov.structures import LinearisedCost, Masses, Structures, SummarisedPlan, mean_under
from jaxot._jax.batching import batch_max, branch
from jaxot._jax.xla import everywhere
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.energy import rescaled
from jaxot._operators.matrix import CostMatrix
from jaxot._platforms.choice import platform
from jaxot.costs._full import full_cost
from jaxot.costs._source import FromMatrix

_FORMED_OVER_PLAN = 2  # a structure may be formed if it is this many times the plan's size, at most
_SYMMETRY_ULPS = 2  # as between a path's lengths, summed from its two ends


class DenseStructure(NamedTuple):
    """A structure held as an array, because it is not much larger than the plan."""

    matrix: jax.Array

    @property
    def T(self) -> "DenseStructure":
        return DenseStructure(self.matrix.T)

    def times(self, X: jax.Array) -> jax.Array:
        return matmul(self.matrix, X)

    def squared_times(self, p: jax.Array) -> jax.Array:
        return matmul(lax.square(self.matrix), p)

    def is_symmetric(self) -> jax.Array:
        A = lax.stop_gradient(self.matrix)
        return everywhere(jnp.abs(A - A.T) <= _SYMMETRY_ULPS * epsilon(A) * jnp.abs(A))


class ImplicitStructure(NamedTuple):
    """A structure that is only applied to vectors, because its array would be too large."""

    matrix: CostMatrix

    @property
    def T(self) -> "ImplicitStructure":
        return ImplicitStructure(self.matrix.T)

    def times(self, X: jax.Array) -> jax.Array:
        return jax.vmap(self.matrix.accurate_times, 1, 1)(X)

    def squared_times(self, p: jax.Array) -> jax.Array:
        return self.matrix.map(lax.square).accurate_times(p)

    def is_symmetric(self) -> jax.Array:
        return jnp.array(self.matrix.is_symmetric)


Structure = DenseStructure | ImplicitStructure


def structure_of(matrix: CostMatrix, plan_shape: tuple[int, int]) -> Structure:
    room = min(_FORMED_OVER_PLAN * math.prod(plan_shape), platform().most_stored_pairs)
    return (
        DenseStructure(matrix.dense())
        if math.prod(matrix.shape) <= room
        else ImplicitStructure(matrix)
    )


@record
class GeneralStructures(Structures):
    A: Structure
    B: Structure
    are_symmetric: jax.Array

    def summarised(self, P: Masses, may_assume_symmetry: bool = False) -> SummarisedPlan:
        A, B, masses = self.A, self.B, P.dense()
        p, q = masses.sum(1), masses.sum(0)

        def between(A: Structure, B: Structure) -> jax.Array:
            return A.times(B.times(masses.T).T)

        direct = between(A, B)
        if may_assume_symmetry:
            transposed = branch(
                batch_max(~self.are_symmetric), lambda: between(A.T, B.T), lambda: direct
            )
        else:
            transposed = between(A.T, B.T)
        gradient = -2 * (direct + transposed)
        if not self.is_balanced:
            gradient += (A.squared_times(p) + A.T.squared_times(p))[:, None]
            gradient += (B.squared_times(q) + B.T.squared_times(q))[None]
        return SummarisedPlan(gradient, masses, (p, q))

    def marginal_terms(self, p: jax.Array, q: jax.Array) -> jax.Array:
        return (p * self.A.squared_times(p)).sum() + (q * self.B.squared_times(q)).sum()

    def noise_summaries(self, left: jax.Array, right: jax.Array) -> list[jax.Array]:
        """Also the raw noise. Smoothed by the structures, it would treat a tree's leaves alike."""
        raw = matmul(jnp.roll(left, 1, axis=1), right.T)  # rolled, so the two cannot cancel
        return [*super().noise_summaries(left, right), raw]

    def _split(self, gradient: jax.Array) -> tuple[jax.Array, Pair]:
        """The gradient less its separable part, and that part."""
        a, b = self.weights
        if not self.is_balanced:
            return gradient, (jnp.zeros_like(a), jnp.zeros_like(b))
        by_col = mean_under(a, gradient)
        by_row = matmul(jnp.where(b[None] > 0, gradient - by_col[None], 0), b)
        return gradient - by_col[None] - by_row[:, None], (by_row, by_col)

    def linearised(self, summary: jax.Array) -> LinearisedCost:
        # Separable terms would take up digits, and widen the costs' span.
        (costs, separable), (a, b) = self._split(self.alpha * summary), self.weights
        if self.fused is not None:
            fused = self.fused._checked(a.dtype, self.counted).matrix.dense()
            costs += rescaled(fused, self.fused_weight)
        return LinearisedCost(full_cost(FromMatrix(costs), AllPairs((len(a), len(b)))), separable)

    def effect(self, summary: jax.Array) -> jax.Array:
        (a, b), (effective, _) = self.weights, self._split(summary)
        return (jnp.sqrt(a)[:, None] * effective * jnp.sqrt(b)[None]).ravel()
