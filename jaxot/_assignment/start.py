"""The first matching: each row takes its best column at a loose Sinkhorn solve's potentials."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._assignment.extended import ExtendedFloat
from jaxot._assignment.paths import FREE, Graph, Matching
from jaxot._base.status import Status
from jaxot._jax.batching import when
from jaxot._operators.matrix import CheckedCost
from jaxot._platforms.choice import platform
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.problem import LEAST_GAP, Problem
from jaxot._sinkhorn.solve import solve

_LEAST_REG = 2.0**-21  # over a typical cost. Float32 could not resolve the costs at a smaller one.
_PATIENCE = 8  # the solve may take `_PATIENCE / tol` iterations
# In spans of the ordinary costs. A potential the size of a ban would round those costs away.
_LARGEST_POTENTIAL = 30
# Costs have few values if two of them tie once in this many draws.
_FEW_VALUES, _DRAWS = 512, 4096


def potentials(problem: Problem) -> jax.Array:
    """Sinkhorn's column potentials for a large square problem, or zeros if they would not help."""
    matrix, cost_range, (rows, cols) = problem.matrix, problem.cost_range, problem.marginals.counted
    if len(rows) != len(cols) or len(rows) < platform().fewest_warmed_rows:
        return jnp.zeros(len(cols), problem.reg.dtype)
    heights = matrix.sampled_costs((rows, cols)) - cost_range.lowest
    step = jnp.where(heights > 0, heights, np.inf).min()  # between the two lowest costs
    span = matrix.ordinary_span(
        cost_range, (rows, cols), jnp.minimum(LEAST_GAP * step, cost_range.span)
    )
    typical = heights.mean(where=heights <= span)
    # Spare columns must all start at the highest potential.
    is_wanted = (typical > 0) & (rows.sum() == cols.sum()) & ~_has_few_values(heights, span)
    share, tol = platform().warming_reg, platform().warming_tol
    share_of_typical = jnp.maximum(share / rows.sum().astype(typical.dtype), _LEAST_REG)
    reg = jnp.where(is_wanted, share_of_typical * typical, 1)
    cost = CheckedCost(matrix, cost_range, problem.input_status)
    unit = cost.unit_for(reg)
    cost = cost.in_units(unit)
    own = replace(
        problem,
        matrix=cost.matrix,
        cost_range=cost.cost_range,
        reg=reg / unit,
        ordinary_span=span / unit,
    )
    limit = jnp.where(is_wanted, jnp.int32(_PATIENCE / tol), 0)
    options = Options(jnp.asarray(tol, reg.dtype), limit, serves_value=False)

    def solved() -> jax.Array:
        solution = solve(own, options, None)
        g = jnp.where(cols, unit * solution.cols.potential, 0)
        is_useful = solution.status <= Status.MAX_ITER
        return jnp.where(is_useful & (jnp.abs(g).max() <= _LARGEST_POTENTIAL * span), g, 0)

    return when(is_wanted, solved, jnp.zeros(len(cols), reg.dtype))


def _has_few_values(heights: jax.Array, span: jax.Array) -> jax.Array:
    """Whether costs often tie. Ties end most searches at once, and Sinkhorn would break them.

    Bans and the highest ordinary cost do not count: a truncated cost ties there, but those pairs
    are rarely matched.
    """
    first, second = heights[np.random.default_rng(0).integers(len(heights), size=(2, _DRAWS))]
    top = jnp.where(heights <= span, heights, 0).max()
    is_counted = (first < top) & (second < top)
    return _FEW_VALUES * jnp.sum(is_counted & (first == second)) >= jnp.sum(is_counted)


def greedy(graph: Graph, g: jax.Array) -> Matching:
    """Each row wants the column that minimises `C[i] - g`. Of several, the last row gets it."""
    n, m = len(graph.rows), len(g)

    def best(row: jax.Array) -> jax.Array:
        reduced = graph.row(row) - g
        lowest = reduced.min()
        # Of tied columns, row i wants the first from the i-th on, so that rows spread out.
        cols = lax.iota(np.int32, m)
        col = jnp.where(reduced == lowest, jnp.where(cols < row, cols + m, cols), 2 * m).min()
        return jnp.where(lowest < np.inf, col % m, m)

    every, wanted = lax.iota(np.int32, n), jnp.where(graph.rows, graph.by_row(best), m)
    return Matching(
        jnp.full(m, FREE, np.int32).at[wanted].max(every, mode="drop"), ExtendedFloat(g)
    )
