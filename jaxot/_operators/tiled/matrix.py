"""A large distance, whose products can leave out the tiles of pairs that hold no mass.

Each side's points are grouped into compact *cells*, and a *tile* is all the pairs of two cells.
In frames near the potentials, an entry of the kernel is about `P[i, j] / (a[i] * b[j])`. A tile is
left out if all its entries are below `negligible`. That changes each point's marginal by less than
a rounding error, however light the point. The Sinkhorn loop checks that the scalings stay small
enough for this to hold, and adds a bound on the omitted mass to its error.
"""

import math
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._base.records import record
from jaxot._operators.blocks.matrix import BlockMatrix, less_offsets
from jaxot._operators.blocks.rule import picked
from jaxot._operators.energy import CostRange, Scale
from jaxot._operators.kernel import Kernel
from jaxot._operators.matrix import CostMatrix
from jaxot._operators.tiled.cells import cell_size, cells_of
from jaxot._operators.tiled.kernel import TiledKernel, negligible
from jaxot._operators.tiled.pooled import PooledMatrix
from jaxot._operators.tiled.strips import Strips

_ROUNDING_MARGIN = 8  # a bound on a tile allows for this many times a cost's typical rounding


@record
class TiledMatrix(PooledMatrix):
    @property
    def cells(self) -> Pair:
        (rows, cols), (n, m) = self.orders, self.shape
        return cells_of(rows, n, cell_size(n)), cells_of(cols, m, cell_size(m))

    def kernel(self, cost_range: CostRange) -> Kernel:
        return super().kernel(cost_range) if self.maps else TiledKernel(self, self.T, cost_range)

    def trimmed_gibbs(self, scale: Scale, frames: Pair) -> Strips:
        """The kernel, on the tiles in which some entry may be more than `negligible`."""
        F, G = (frame.astype(scale.bits.dtype) for frame in frames)
        F -= math.log2(negligible(F))
        listed = self._tiles_reached(F / scale.bits + scale.reference, G / scale.bits)
        return Strips(self.gibbs(scale, frames), self.cells, listed)

    def trimmed_times(
        self, scale: Scale, frames: Pair, x: jax.Array, multiplier: CostMatrix | None = None
    ) -> jax.Array:
        """`gibbs_times`, without the tiles in which the kernel is negligible."""
        assert multiplier is None or isinstance(multiplier, BlockMatrix)
        return self.trimmed_gibbs(scale, frames).differentiable_times(x, multiplier)

    def c_transform(self, g: jax.Array, scale: Scale | None = None) -> jax.Array:
        """`min_j C[i, j] - g[j]`, exactly, over only the tiles that can hold a row's minimum.

        The column with the highest `g` in each cell gives an upper bound on each row's minimum.
        Few tiles can have a value below that bound.
        """
        if not has_tiles(self):
            return super().c_transform(g, scale)
        cells, in_cost_units = self.cells[1], g if scale is None else g / scale.bits
        best = g.take(cells, mode="fill", fill_value=-np.inf).argmax(1, keepdims=True)
        few = jnp.take_along_axis(cells, best, 1)[:, 0]
        bound = self.with_columns(picked(self.cols, few), len(few)).c_transform(in_cost_units[few])
        matrix = self if scale is None else self.energies(scale)
        return Strips(matrix, self.cells, self._tiles_reached(bound, in_cost_units)).c_transform(g)

    def _tiles_reached(self, f: jax.Array, g: jax.Array) -> jax.Array:
        """For each tile, whether it may have a pair with `f[i] + g[j] >= C[i, j]`."""
        formula = self.formula
        f += sum(x.row[0] for x in self.maps) + _ROUNDING_MARGIN * formula.rule.rounding(formula.x)
        g += sum(x.col[0] for x in self.maps) + _ROUNDING_MARGIN * formula.rule.rounding(formula.y)
        return ~(self.embedding.highest(self.cells, lax.stop_gradient((f, g))) < 0)


def has_tiles(matrix: CostMatrix) -> TypeGuard[TiledMatrix]:
    """Whether the matrix can skip tiles. Their bounds hold for a distance, even a `shifted` one."""
    if not isinstance(matrix, TiledMatrix):
        return False
    return matrix.bound is None and all(x.function is less_offsets for x in matrix.maps)
