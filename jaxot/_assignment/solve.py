"""The assignment of a problem that has no more rows than columns."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._assignment.paths import FREE, Graph, completed, inverted
from jaxot._assignment.proof import Proof, proved
from jaxot._assignment.start import greedy, potentials
from jaxot._base.arrays import Pair
from jaxot._base.powers import accurate_sum
from jaxot._base.status import Status, status_if
from jaxot._iteration.forward import forward_only
from jaxot._iteration.options import Options
from jaxot._iteration.problem import Problem
from jaxot._kernel.energy import FORBIDDEN_COST
from jaxot._kernel.matrix import CostMatrix
from jaxot._layouts.blocks import block_numbers, map_blocks


class Assigned(NamedTuple):
    col_of_row: jax.Array
    proof: Proof
    searches: jax.Array
    status: jax.Array


@forward_only
def assign(problem: Problem, _: Options, kept: Pair) -> Assigned:
    """Of the problem's cost. Its weights, uniform on the `kept` points, serve only the start."""
    rows, cols = (x & ~problem.invalid for x in kept)
    matrix, n = problem.matrix.cached(), len(rows)
    graph = _graph(matrix, rows, cols, problem.reg.dtype)
    start = greedy(graph, potentials(replace(problem, matrix=matrix)))
    (row_of_col, g), searches, is_feasible = completed(graph, start)

    col_of_row = inverted(jnp.where(cols & is_feasible, row_of_col, FREE), n)
    costs = matched_costs(problem.matrix, col_of_row)
    size = jnp.abs(costs).sum() + _spacing(graph, col_of_row)
    proof, is_optimal = proved(
        problem.matrix, (rows, cols), col_of_row != FREE, g, accurate_sum(costs), size
    )
    status = status_if(is_optimal, Status.CONVERGED, Status.PRECISION_LIMIT)
    return Assigned(col_of_row, proof, searches, status_if(~is_feasible, Status.INFEASIBLE, status))


def matched_costs(matrix: CostMatrix, col_of_row: jax.Array) -> jax.Array:
    """Of each row's pair, or 0. They are differentiable."""
    return jnp.where(col_of_row == FREE, 0, matrix.along(jnp.maximum(col_of_row, 0)))


def _graph(matrix: CostMatrix, rows: jax.Array, cols: jax.Array, dtype: np.dtype) -> Graph:
    """If more rows are kept than columns, masked columns stand in, at one cost, for no partner."""
    is_stand_in = ~cols & (
        jnp.cumsum(~cols, dtype=np.int32) <= (rows.sum() - cols.sum()).astype(np.int32)
    )
    zeros = jnp.zeros(len(cols), dtype)
    # A row that is huge throughout would lose the potentials' digits. Stand-ins need true costs.
    lowest = matrix.c_transform(jnp.where(cols, zeros, -np.inf))
    lowest = jnp.where((lowest < FORBIDDEN_COST) & ~is_stand_in.any(), lowest, 0)
    read = matrix.row_reader()

    def row(i: jax.Array) -> jax.Array:
        costs = read(i)
        allowed = jnp.where(cols & (costs < FORBIDDEN_COST), costs - lowest[i], np.inf)
        return jnp.where(is_stand_in, 0, allowed)

    return Graph(row, rows, cols | is_stand_in)


def _spacing(graph: Graph, col_of_row: jax.Array) -> jax.Array:
    """The number of matches, times the median gap from a matched cost to another in its row.

    Rounding that is small beside this is harmless, even where the matched costs are about 0.
    """

    def gap(row: jax.Array, col: jax.Array) -> jax.Array:
        costs = graph.row(row)
        gaps = jnp.abs(costs - costs[col])
        return jnp.where((col != FREE) & (gaps > 0), gaps, np.inf).min()

    every, most = lax.iota(np.int32, len(col_of_row)), max(block_numbers() // len(graph.cols), 1)
    gaps = map_blocks(lambda some: jax.vmap(gap)(*some), (every, col_of_row), most)
    count = (gaps < np.inf).sum(dtype=np.int32)
    return jnp.where(count > 0, count.astype(gaps.dtype) * jnp.sort(gaps)[(count - 1) // 2], 0)
