"""The one place that picks a full cost's kind of matrix, and so its kernel."""

import math
from typing import Any

import jax
from jax import lax

from jaxot._operators.blocks.matrix import BlockMatrix
from jaxot._operators.blocks.pattern import AllPairs
from jaxot._operators.blocks.rule import Formula
from jaxot._operators.grid.separable import SeparableMatrix
from jaxot._operators.lattice.matrix import LatticeMatrix, suits_lattice
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.tiled.matrix import TiledMatrix
from jaxot._operators.tiled.pooled import PooledMatrix
from jaxot._platforms.choice import platform


def full_matrix(
    pattern: AllPairs, formula: Formula[Any], axis_scales: jax.Array | None = None
) -> CostMatrix:
    """The matrix of a formula's costs. Its kernel is the first of these that applies.

    - By axis: a grid whose costs are `sum(axis_scales * offsets ** 2)`, unless it is tiny or thin.
    - On a lattice: a squared distance between two large clouds, in up to 3 dimensions. It takes
      tiles instead if the numbers make those cheaper.
    - Tiled: any other distance between two large clouds.
    - Pooled: the same, where a product is faster if it skips no tiles.
    - Stored: any cost with few enough pairs.
    - Recomputed: any cost.
    """
    sizes, (n, m) = platform(), pattern.shape
    blocks = BlockMatrix(pattern, formula, stores_kernel=can_store_kernel(pattern))
    if axis_scales is not None and pattern.grid is not None:
        has_two_axes = sum(side > 1 for side in pattern.grid) > 1
        has_small_tables = max(pattern.grid) <= sizes.longest_separable_side
        if has_two_axes and has_small_tables and n > sizes.most_stored_grid_points:
            return SeparableMatrix.of(blocks, axis_scales)
    if n * m >= sizes.fewest_pooled_pairs and min(n, m) >= sizes.fewest_pooled_points:
        held = lax.stop_gradient(formula)
        if (embedding := held.rule.embedding(held.x, held.y)) is not None:
            if n * m < sizes.fewest_tiled_pairs:
                return PooledMatrix.of(blocks, embedding)
            return (LatticeMatrix if suits_lattice(embedding) else TiledMatrix).of(
                blocks, embedding
            )
    return blocks


def can_store_kernel(pattern: AllPairs) -> bool:
    return math.prod(pattern.shape) <= platform().most_stored_pairs and pattern.sharding is None
