"""The first matching: each row takes its best column at a loose Sinkhorn solve's potentials."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._assignment.paths import FREE, Graph, Matching
from jaxot._base.status import Status
from jaxot._iteration.options import Options
from jaxot._iteration.problem import LEAST_GAP, Problem
from jaxot._kernel.matrix import OpenCost
from jaxot._layouts.blocks import block_numbers, map_blocks
from jaxot._schedules.solve import solve

FEWEST_WARMED = 65  # rows. With fewer, the paths are too short to be worth compiling a solver.
# Of a typical cost, over the number of rows. A smaller one leaves fewer rows free, but is slower.
_REG = 0.25
_TOL, _MOST_ITERATIONS = 0.02, 400
# Over the span of the ordinary costs. A potential the size of a ban would take up their digits.
_LARGEST_POTENTIAL = 30


def potentials(problem: Problem) -> jax.Array:
    """The columns' of a square problem, or zeros if the solve gives nothing of use."""
    matrix, extent, (rows, cols) = problem.matrix, problem.extent, problem.marginals.counted
    if len(rows) != len(cols) or len(rows) < FEWEST_WARMED:
        return jnp.zeros(len(cols), problem.reg.dtype)
    heights = matrix.survey((rows, cols)) - extent.lowest
    step = jnp.where(heights > 0, heights, np.inf).min()  # between the two lowest costs
    span = matrix.ordinary_span(extent, (rows, cols), jnp.minimum(LEAST_GAP * step, extent.span))
    typical = heights.mean(where=heights <= span)
    # Spare columns must all start at the highest potential.
    is_wanted = (typical > 0) & (rows.sum() == cols.sum())
    reg, cost = (
        jnp.where(is_wanted, _REG * typical / rows.sum().astype(typical.dtype), 1),
        OpenCost(matrix, extent, problem.fault),
    )
    unit = cost.unit_for(reg)
    cost = cost.in_units(unit)
    own = replace(
        problem, matrix=cost.matrix, extent=cost.extent, reg=reg / unit, ordinary_span=span / unit
    )
    limit = jnp.where(is_wanted, jnp.int32(_MOST_ITERATIONS), 0)
    solution = solve(own, Options(jnp.asarray(_TOL, reg.dtype), limit, serves_value=False), None)
    g = jnp.where(cols, unit * solution.cols.potential, 0)
    is_useful = is_wanted & (solution.status <= Status.MAX_ITER)
    return jnp.where(is_useful & (jnp.abs(g).max() <= _LARGEST_POTENTIAL * span), g, 0)


def greedy(graph: Graph, g: jax.Array) -> Matching:
    """Of the rows that want one column, the last gets it."""
    n, m = len(graph.rows), len(g)

    def best(row: jax.Array) -> jax.Array:
        reduced = graph.row(row) - g
        lowest = reduced.min()
        col = jnp.where(reduced == lowest, lax.iota(np.int32, m), m).min()
        return jnp.where(lowest < np.inf, col, m)

    every = lax.iota(np.int32, n)
    wanted = jnp.where(
        graph.rows, map_blocks(jax.vmap(best), every, max(block_numbers() // m, 1)), m
    )
    return Matching(jnp.full(m, FREE, np.int32).at[wanted].max(every, mode="drop"), g)
