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

from jaxot._base.arrays import epsilon, select
from jaxot._base.tangents import substitute
from jaxot._jax.xla import argsort


class Weighted(NamedTuple):
    """Points, along a first axis, and weights of total 1. None stands for equal weights."""

    points: jax.Array
    shares: jax.Array | None


def transport_cost(x: Weighted, y: Weighted, p: float) -> jax.Array:
    """`min <P, |x - y| ** p>`, for points on a line."""
    (xs, a), (ys, b) = _sorted(x), _sorted(y)
    rows, cols, masses = _staircase(a, b)
    cost = (masses * _power(xs[rows] - ys[cols], p)).sum()
    return substitute(cost, cost < 0, 0)  # rounding can order two levels wrongly, by an ulp


def _sorted(side: Weighted) -> tuple[jax.Array, jax.Array]:
    points, n = side.points, len(side.points)
    order = argsort(lax.stop_gradient(points))
    # Equal weights do not depend on the order, so a batch of lines then shares one staircase.
    shares = jnp.full(n, 1 / n, points.dtype) if side.shares is None else side.shares[order]
    return points[order], shares


def _power(gaps: jax.Array, p: float) -> jax.Array:
    """`|gaps| ** p`, with a gradient of 0 at 0."""
    if p == 2:
        return lax.square(gaps)
    return jnp.where(gaps == 0, 0, lax.abs(jnp.where(gaps == 0, 1, gaps)) ** p)


class _Levels(NamedTuple):
    """Cumulative weights, each `is_upper * total + coarse + fine`, with all their digits.

    A level in the upper half is counted down from the total, so that a light outlier keeps its
    weight at either end. The `coarse` parts are multiples of an ulp of 1, and so add up exactly.
    """

    is_upper: jax.Array
    coarse: jax.Array
    fine: jax.Array

    @classmethod
    def of(cls, shares: jax.Array) -> "_Levels":
        """The n - 1 levels between n points."""
        parts = _coarse_and_fine(shares)
        below = [lax.cumsum(x)[:-1] for x in parts]
        less_above = [-lax.cumsum(x, reverse=True)[1:] for x in parts]
        is_upper = (below[0] + less_above[0]) + (below[1] + less_above[1]) > 0
        return cls(is_upper, *select(is_upper, less_above, below))

    def keys(self) -> jax.Array:
        """Numbers that rise with the levels, and tell them apart near both ends."""
        return jnp.where(self.is_upper, 1, -1) / lax.abs(lax.stop_gradient(self.coarse + self.fine))


def _coarse_and_fine(shares: jax.Array) -> tuple[jax.Array, jax.Array]:
    coarse = lax.round(lax.stop_gradient(shares) * (1 / epsilon(shares))) * epsilon(shares)
    return coarse, shares - coarse


def _staircase(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The row, the column and the mass of each pair, for the weights of the sorted points."""
    (n, m), of_rows, of_cols = (len(a), len(b)), _Levels.of(a), _Levels.of(b)
    # Merge the two lists of levels. Row i + 1 begins once the columns' lower levels have passed.
    passed = lax.cummax(jnp.searchsorted(of_cols.keys(), of_rows.keys()).astype(np.int32))
    begins_row = jnp.zeros(n + m - 1, bool).at[passed + lax.iota(np.int32, n - 1) + 1].set(True)
    rows = lax.cumsum(begins_row.astype(np.int32))
    cols = lax.iota(np.int32, n + m - 1) - rows
    order = jnp.where(begins_row[1:], rows[:-1], n - 1 + cols[:-1])

    def steps(of_rows: jax.Array, of_cols: jax.Array, at_top: int) -> jax.Array:
        merged = jnp.append(of_rows, of_cols).astype(a.dtype)[order]
        return jnp.diff(jnp.pad(merged, 1, constant_values=(0, at_top)))

    crosses_middle, coarse, fine = map(steps, of_rows, of_cols, (1, 0, 0))
    coarse_total, fine_total = (x.sum() for x in _coarse_and_fine(a))
    masses = (coarse + crosses_middle * coarse_total) + (fine + crosses_middle * fine_total)
    return rows, cols, substitute(masses, (a[rows] == 0) | (b[cols] == 0), 0)
