"""What the steps ask of a cost, and the form in which a small full cost gives it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol, Self

import jax
import jax.numpy as jnp

from jaxot._base.arrays import Pair, matmul
from jaxot._base.records import record, static
from jaxot._operators.blocks import gibbs
from jaxot._operators.blocks.matrix import BlockMatrix, less_offsets
from jaxot._operators.energy import Scale
from jaxot._operators.matrix import CostMatrix


class StepMatrix(Protocol):
    """A part of `CostMatrix`, where each method is described."""

    @property
    def T(self) -> Self: ...

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array: ...

    def gibbs_times(self, scale: Scale, frames: Pair, x: jax.Array) -> jax.Array: ...

    def shifted(self, offsets: Pair) -> Self: ...


@record
class WholeMatrix:
    """A full cost as one array, if it is small enough for its kernel to be stored.

    Its transpose reduces along the other axis, and copies nothing.
    """

    costs: jax.Array
    is_transposed: bool = static(default=False)

    @property
    def T(self) -> Self:
        return replace(self, is_transposed=not self.is_transposed)

    def _spread(self, vectors: Pair) -> Pair:
        """Vectors over the rows and over the columns, to broadcast against the array."""
        rows, cols = vectors[::-1] if self.is_transposed else vectors
        return rows[:, None], cols[None]

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        costs = self.costs if scale is None else gibbs.energies(self.costs, *scale)
        axis = 0 if self.is_transposed else 1
        return (costs - jnp.expand_dims(g, 1 - axis)).min(axis)

    def kernel(self, scale: Scale, frames: Pair) -> jax.Array:
        """In the array's own orientation."""
        return gibbs.kernel_entries(gibbs.energies(self.costs, *scale), *self._spread(frames))

    def gibbs_times(self, scale: Scale, frames: Pair, x: jax.Array) -> jax.Array:
        K = self.kernel(scale, frames)
        return matmul(x, K) if self.is_transposed else matmul(K, x)

    def shifted(self, offsets: Pair) -> Self:
        return replace(self, costs=less_offsets(self.costs, *self._spread(offsets)))


def for_steps(matrix: CostMatrix) -> StepMatrix:
    if isinstance(matrix, BlockMatrix) and matrix.stores_kernel:
        return WholeMatrix(matrix.dense())
    return matrix.branch_free()


Times = Callable[[jax.Array], jax.Array]


def both_products(
    matrix: StepMatrix, transposed: StepMatrix, scale: Scale, frames: Pair
) -> tuple[Times, Times]:
    """`v -> K @ v` and `u -> K.T @ u`, for several steps in the same frames."""
    if isinstance(matrix, WholeMatrix):
        K = matrix.kernel(scale, frames)
        return (lambda v: matmul(K, v)), (lambda u: matmul(u, K))
    return (
        partial(matrix.gibbs_times, scale, frames),
        partial(transposed.gibbs_times, scale, frames[::-1]),
    )
