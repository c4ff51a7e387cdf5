"""Exact transport on a line, for a cost that is convex in `x - y`.

The optimal plan pairs equal quantiles. Between the sorted points, its entries form a *staircase* of
`n + m - 1` pairs. It steps to the next row or column at each *level*, a cumulative weight of that
side, and a pair's mass is the distance between two consecutive levels.

The masses are piecewise linear in the weights. So plain autodiff gives optimal potentials as the
gradient in the weights, even where levels tie and those are not unique.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair, epsilon
from jaxot._base.powers import clamp, largest_exponent
from jaxot._base.tangents import substitute
from jaxot._jax.xla import argsort, opaque
from jaxot._line.levels import Levels

# Two levels tie if only the weights' rounding parts them, and the mass between them is also a
# negligible share of its two points. Such a sliver could cross a wide gap, and swamp the optimum.
_TIE_ULPS, _NEGLIGIBLE_SHARE = 2, 1e-4


class Weighted(NamedTuple):
    """Points, along a first axis, and weights of any total. None stands for equal weights."""

    points: jax.Array
    weights: jax.Array | None


def transport_cost(x: Weighted, y: Weighted, p: float) -> jax.Array:
    """`min <P, |x - y| ** p>` for points on a line, with each side scaled to a total of 1."""
    (xs, a), (ys, b) = _sorted(x), _sorted(y)
    rows, cols, masses = _staircase(a, b)
    reach = 2.0 ** (largest_exponent(xs.dtype) / p)

    def costs_at(rows: jax.Array, cols: jax.Array) -> jax.Array:
        gaps = xs[rows] - ys[cols]
        return _power(jnp.where(masses == 0, clamp(gaps, -reach, reach), gaps), p)  # no 0 * inf

    costs = costs_at(rows, cols)
    if x.weights is not None and y.weights is not None:
        # At its ends, the staircase may join two points without weight. The gradient in such a
        # weight is the price of a little mass there, whose partner would be a point with weight.
        near_rows, near_cols = _among_weighted(rows, a), _among_weighted(cols, b)
        by_way_of_weighted = (
            costs_at(rows, near_cols) + costs_at(near_rows, cols) - costs_at(near_rows, near_cols)
        )
        costs = jnp.where((rows != near_rows) & (cols != near_cols), by_way_of_weighted, costs)
    cost = (masses * costs).sum()
    return substitute(cost, cost < 0, 0)  # a mass can be below 0, by the rounding of a level


def _sorted(side: Weighted) -> Pair:
    order = argsort(lax.stop_gradient(side.points))
    # Equal weights do not depend on the order, so a batch of lines then shares one staircase.
    # XLA would take long to fold that staircase into a constant.
    ones = opaque(jnp.ones(len(order), side.points.dtype))
    return side.points[order], ones if side.weights is None else side.weights[order]


def _among_weighted(indices: jax.Array, weights: jax.Array) -> jax.Array:
    """The indices, clipped to the first and the last point with weight."""
    first, from_end = (lax.argmax(x > 0, 0, np.int32) for x in (weights, weights[::-1]))
    return jnp.clip(indices, first, len(weights) - 1 - from_end)


def _power(gaps: jax.Array, p: float) -> jax.Array:
    """`|gaps| ** p`, with a gradient of 0 at 0."""
    if p == 2:
        return lax.square(gaps)
    return jnp.where(gaps == 0, 0, lax.abs(jnp.where(gaps == 0, 1, gaps)) ** p)


def _staircase(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The row, the column and the mass of each pair, for the weights of the sorted points."""
    of_rows, of_cols = Levels.of(a), Levels.of(b)
    begins_row = _begins_row(of_rows, of_cols)
    rows = lax.cumsum(begins_row.astype(np.int32))
    cols = lax.iota(np.int32, len(rows)) - rows
    # Each pair ends at its row's level or at its column's. The rows' levels are listed first.
    ends_at = jnp.where(begins_row[1:], rows[:-1], len(a) - 1 + cols[:-1])
    lighter = jnp.minimum(a[rows] / a.sum(), b[cols] / b.sum())
    return rows, cols, _masses(of_rows.merged(of_cols, ends_at), lighter)


def _begins_row(of_rows: Levels, of_cols: Levels) -> jax.Array:
    """For each pair, whether it is the first of a new row. If not, it begins a new column."""
    row_keys, col_keys = of_rows.keys(), of_cols.keys()
    # Row i + 1 begins after i + 1 steps down, and a step across for each lower level of a column.
    across = lax.cummax(jnp.searchsorted(col_keys, row_keys).astype(np.int32))
    places = across + lax.iota(np.int32, len(row_keys)) + 1
    return jnp.zeros(len(row_keys) + len(col_keys) + 1, bool).at[places].set(True)


def _masses(levels: Levels, lighter: jax.Array) -> jax.Array:
    """The steps between levels, and 0 at a tie. `lighter` is each pair's smaller weight."""
    masses = levels.differences()
    rounding = _TIE_ULPS * epsilon(masses) * lax.abs(levels.rounded[1:])
    is_tie = lax.abs(masses) <= jnp.minimum(rounding, _NEGLIGIBLE_SHARE * lighter)
    return substitute(masses, is_tie | (lighter == 0), 0)
