"""Entropic transport from n numbers x to the targets 0 to n - 1.

Terms in x[i] alone or in j alone change no balanced plan, so the squared distance comes down to
`-x[i] * j`. Take off the potentials of the exact plan, which sorting gives. With the *cuts* halfway
between consecutive sorted numbers, and `rank[i]` the place of x[i] among those, that leaves

    C[i, j] = g[j] - g[rank[i]] - x[i] * (j - rank[i]),    g[j] = sum(cuts[:j]).

This is 0 on the exact plan, and positive elsewhere. So potentials of 0 are a good start at a small
reg. And the costs that matter are small, so their rounding is too, even among ties.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.arrays import epsilon
from jaxot._derivatives import implicit
from jaxot._marginals.fixed import Balanced
from jaxot._plans.coupling import PlanOnMatrix
from jaxot._sinkhorn.options import LinearOptions, Options, Start
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution
from jaxot._sinkhorn.solve import solve
from jaxot.costs._full import FullCost
from jaxot.costs._pairwise import pairwise

# A wide gap between two numbers all but cuts the plan in two. Below this, the link is rounding.
_WEAKEST_LINK_ULPS = 16
_MOST_LINEAR_ITERATIONS = 10_000


class RankingPlan(NamedTuple):
    """A plan from the numbers to the targets. It is differentiable in the numbers and in reg."""

    plan: PlanOnMatrix
    solution: Solution

    def ranks(self) -> jax.Array:
        targets = lax.iota(self.plan.coupling.dtype, self.plan.shape[1])
        return self.plan.times(targets) / self.plan.row_sums()

    def sorted(self, x: jax.Array) -> jax.Array:
        """Each target's mean of x. Taken about the hard answer, its gradient keeps its digits."""
        hard, every = jnp.sort(lax.stop_gradient(x)), jnp.ones(len(x), bool)
        excess = pairwise(lambda own, entry: entry - own, hard, x)._checked(x.dtype, (every, every))
        return hard + self.plan.T.priced_rows(excess.matrix) / self.plan.T.row_sums()


def ranking(x: jax.Array, reg: jax.Array, tol: jax.Array, max_iter: jax.Array) -> RankingPlan:
    """The plan at the cost `-x[i] * j`, for x between -1 and 1."""
    uniform, zeros = jnp.full_like(x, 1 / len(x)), jnp.zeros_like(x)
    marginals = Balanced.between_shares(uniform, uniform)
    cost = _ranking_cost(x)._checked(x.dtype, marginals.counted)
    problem = Problem.of(cost, reg, marginals, may_have_zero_weights=False)
    options = Options(tol, max_iter, serves_value=False, resolves_links=True)
    solution = solve(problem, options, Start.warm(zeros - cost.cost_range.reference, zeros))
    weakest_link = jnp.full_like(reg, _WEAKEST_LINK_ULPS * epsilon(x))
    linear = LinearOptions(tol, jnp.int32(_MOST_LINEAR_ITERATIONS), weakest_link)
    solution = implicit.differentiable_forwards(problem, solution, lax.stop_gradient(linear))
    return RankingPlan(implicit.plan_on_matrix(problem, solution), solution)


def _ranking_cost(x: jax.Array) -> FullCost:
    n, held = len(x), lax.stop_gradient(x)
    spacing = epsilon(x) * (1 << n.bit_length())

    def on_grid(z: jax.Array) -> jax.Array:
        """Sums of n such numbers are exact. Rounding g changes only the start, not the plan."""
        return lax.round(z * (1 / spacing)) * spacing

    ordered = jnp.sort(held)
    g = on_grid(jnp.pad(lax.cumsum((ordered[:-1] + ordered[1:]) / 2), (1, 0)))
    ranks, coarse = jnp.searchsorted(ordered, held), on_grid(held)
    rows = jnp.stack([g[ranks], ranks.astype(x.dtype), coarse, x - coarse], 1)
    return pairwise(_reduced_cost, rows, jnp.stack([g, lax.iota(x.dtype, n)], 1))


def _reduced_cost(row: jax.Array, col: jax.Array) -> jax.Array:
    (g_at_rank, rank, coarse_x, fine_x), (g, j) = row, col
    cost: jax.Array = ((g - g_at_rank) - coarse_x * (j - rank)) - fine_x * (j - rank)
    return cost
