"""Costs that are a convex power of a distance, and the bound that this gives on a tile of pairs.

A *tile* is all the pairs between a cell of rows and a cell of columns. With the cells' centres p
and q, convexity puts the cost above its tangent plane at `p - q`, whose slope is w:

    C(x, y) >= C(p, q) + w @ (x - p) - w @ (y - q)

That is a term in x and a term in y. So bounding `f + g - C` on a tile takes a pass over its rows
and one over its columns, and none over its pairs. The linear terms make the bound tight: where
mass really moves, w is the potentials' own slope, and cancels it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon, extra_ulps, matmul
from jaxot._base.powers import extra_ulps_raised, raised
from jaxot._base.records import record, static
from jaxot._jax.blockwise import map_blocks
from jaxot._platforms.choice import platform

_ULPS = 4  # of each position and potential. Adding them to a bound covers its own rounding.


@record
class Embedding:
    """The costs `factor * |x - y| ** p` for a `p >= 1`, to within the rounding of x and y."""

    x: jax.Array
    y: jax.Array
    factor: jax.Array | float = 1.0
    period: jax.Array | None = None  # for each axis; inf for one that does not wrap
    p: float = static(default=2)
    is_exact: bool = static(default=True)  # False if the costs use digits that x and y lack

    def highest(self, cells: Pair, potentials: Pair) -> jax.Array:
        """For each tile, a bound on the largest `f[i] + g[j] - C[i, j]` in it."""
        (row_cells, col_cells), (f, g) = cells, potentials
        rows, cols = _Cells.of(self.x, f, row_cells), _Cells.of(self.y, g, col_cells)
        return self._half(rows, cols) + self._half(cols, rows).T

    def _half(self, own: "_Cells", other: "_Cells") -> jax.Array:
        """One side's share of a tile's bound: `max_i(f[i] - w @ (x[i] - p)) - C(p, q) / 2`.

        The other side's share has the same form, with w negated.
        """
        d, eps = self.x.shape[1], epsilon(self.x)
        # What an accelerator may add to the relative error of a cost, and of its slope.
        extra = (extra_ulps_raised(self.x, self.p / 2) + extra_ulps("div", self.x)) * eps

        def against_all(some: _Cells) -> jax.Array:
            gaps = some.centre[:, None] - other.centre[None]
            may_wrap = jnp.zeros_like(gaps, bool)
            if self.period is not None:
                period = self.period[None, None]
                gaps -= jnp.where(period < np.inf, period, 0) * jnp.rint(gaps / period)
                widest = jnp.abs(gaps) + some.half_width[:, None] + other.half_width[None]
                may_wrap = widest > period / 2
            squares = lax.square(gaps).sum(2)
            cost = self.factor * raised(squares, self.p / 2)
            slope = gaps * (self.p * cost / jnp.where(squares > 0, squares, 1))[..., None]
            # If a gap may wrap, its sign is unknown. It shrinks by at most the cell's half width.
            uncertainty = jnp.where(may_wrap, some.half_width[:, None], 0)
            uncertainty += (_ULPS * eps * (jnp.abs(some.centre) + some.half_width))[:, None]
            uncertainty += 2 * extra * some.half_width[:, None]
            linear_terms = matmul(jnp.where(may_wrap, 0, slope), some.offsets.mT)
            highest = (some.potential[:, None] - linear_terms).max(2)
            highest += (jnp.abs(slope) * uncertainty).sum(2)
            return highest - cost * (0.5 - (_ULPS + d) * eps - extra)

        numbers = len(other.centre) * max(own.potential.shape[1], d)
        return map_blocks(against_all, own, max(platform().block_numbers // numbers, 1))

    def spread(self, cells: Pair, weights: Pair) -> jax.Array:
        """About how far the costs in a tile are from being a term in x plus a term in y.

        For p = 2 the rest is `2 (x - p) @ (y - q)`, and offsets in d dimensions meet at an angle
        whose cosine is about `1 / sqrt(d)`.
        """

        def mean_cost(positions: jax.Array, members: jax.Array, weights: jax.Array) -> jax.Array:
            points = positions.take(members, axis=0, mode="clip")
            masses = weights.take(members, mode="fill", fill_value=0)
            offsets = points - weighted_means(points, masses)[:, None]
            costs = self.factor * lax.square(offsets).sum(2) ** (self.p / 2)
            return jnp.where(masses > 0, masses * costs, 0).sum()

        by_row, by_col = map(mean_cost, (self.x, self.y), cells, weights)
        return jnp.sqrt(by_row / self.x.shape[1]) * jnp.sqrt(by_col)


def weighted_means(values: jax.Array, masses: jax.Array) -> jax.Array:
    """Each cell's mean, along the second axis. A cell without mass gets its first value."""
    totals = masses.sum(1, keepdims=True)
    is_first = lax.broadcasted_iota(np.int32, masses.shape, 1) == 0
    shares = jnp.where(totals > 0, masses / totals, is_first.astype(masses.dtype))
    return (shares.reshape(shares.shape + (1,) * (values.ndim - 2)) * values).sum(1)


class _Cells(NamedTuple):
    centre: jax.Array
    offsets: jax.Array  # of the points from it
    half_width: jax.Array  # the largest offset along each axis
    potential: jax.Array

    @classmethod
    def of(cls, positions: jax.Array, potential: jax.Array, members: jax.Array) -> "_Cells":
        members = jnp.where(members < len(positions), members, members[:, :1])
        points, own = positions[members], potential[members]
        centre = points.mean(1)
        offsets = points - centre[:, None]
        raised = own * (1 + _ULPS * epsilon(own) * jnp.sign(own))
        return cls(centre, offsets, jnp.abs(offsets).max(1), raised)
