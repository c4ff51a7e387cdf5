"""A large distance, whose solve starts from transport between the centroids of small cells."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._base.records import record
from jaxot._operators.blocks.embedding import Embedding, weighted_means
from jaxot._operators.blocks.kernel import RecomputedKernel, StoredKernel
from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Points, picked
from jaxot._operators.energy import CostRange, Scale
from jaxot._operators.kernel import Coarse, Kernel, Pooling
from jaxot._operators.tiled.cells import cell_size, cells_of, centroid_size, tree_order
from jaxot._platforms.choice import platform

# Centroids lose a part of the costs, of size `Embedding.spread`. If the coarse reg were below this
# share of it, the coarse solution would be a poor start for the fine points.
_REG_OVER_SPREAD = 0.5


@record
class PooledMatrix(BlockMatrix):
    orders: tuple[jax.Array, ...] = ()  # of the rows and of the columns, in their k-d trees

    @classmethod
    def of(cls, blocks: BlockMatrix, embedding: Embedding) -> Self:
        def order(points: jax.Array) -> jax.Array:
            return tree_order(points, min(cell_size(len(points)), centroid_size(len(points))))

        rows = order(embedding.x)
        cols = rows if blocks.is_symmetric else order(embedding.y)
        return cls(**vars(blocks), orders=(rows, cols))

    @property
    def T(self) -> Self:
        return replace(super().T, orders=self.orders[::-1])

    @property
    def embedding(self) -> Embedding:
        formula = lax.stop_gradient(self.formula)
        found = formula.rule.embedding(formula.x, formula.y)
        assert found is not None
        return found

    def branch_free(self) -> BlockMatrix:
        """Without the tiles, since how many of them are visited depends on the numbers."""
        return BlockMatrix(self.pattern, self.formula, self.maps, self.bound, self.stores_kernel)

    def kernel(self, cost_range: CostRange) -> Kernel:
        return super().kernel(cost_range) if self.maps else PooledKernel(self, self.T, cost_range)


@record
class PooledKernel(RecomputedKernel):
    matrix: PooledMatrix

    def coarser(self, weights: Pair) -> Pooling:
        return _between_centroids(self.matrix, self.cost_range, weights)


def _between_centroids(matrix: PooledMatrix, cost_range: CostRange, weights: Pair) -> Pooling:
    (n, m), fine, (rows, cols) = matrix.shape, matrix.formula, matrix.orders
    cells = cells_of(rows, n, centroid_size(n)), cells_of(cols, m, centroid_size(m))
    (x, a), (y, b) = _pooled(fine.x, weights[0], cells[0]), _pooled(fine.y, weights[1], cells[1])
    coarse = BlockMatrix(AllPairs((len(a), len(b))), replace(fine, x=x, y=y))

    def extended(rows: Coarse, cols: Coarse, reg: jax.Array) -> Pair:
        scale, pattern = cost_range.scale(reg), replace(matrix.pattern, symmetric=False)
        to_cols = BlockMatrix(replace(pattern, shape=(n, len(b))), replace(fine, y=y))
        to_rows = BlockMatrix(replace(pattern, shape=(len(a), m)), replace(fine, x=x)).T
        return _soft_c_transform(to_cols, scale, cols), _soft_c_transform(to_rows, scale, rows)

    least_reg = _REG_OVER_SPREAD * matrix.embedding.spread(cells, weights)
    kernel = StoredKernel(coarse, coarse.T, cost_range)
    return Pooling((a, b), extended, least_reg, kernel, cheapness=platform().centroid_points ** 2)


def _pooled(points: Points, weights: jax.Array, cells: jax.Array) -> tuple[Points, jax.Array]:
    """Each cell's centroid and total weight."""
    masses = weights.take(cells, mode="fill", fill_value=0)
    return jax.tree.map(lambda z: weighted_means(z, masses), picked(points, cells)), masses.sum(1)


def _soft_c_transform(matrix: BlockMatrix, scale: Scale, other: Coarse) -> jax.Array:
    """`-reg * log(exp((g - C) / reg) @ b)`, the potential that Sinkhorn would give each row."""
    logs = other.potential * scale.bits + jnp.log2(other.target)

    def soft_minimum(energies: jax.Array) -> jax.Array:
        exponents = logs[None] - energies
        highest = exponents.max(1)
        return -highest - jnp.log2(jnp.exp2(exponents - highest[:, None]).sum(1))

    return matrix.energies(scale).by_rows(soft_minimum, headroom=1) / scale.bits
