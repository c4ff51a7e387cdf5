"""The most that it can cost to move a rounded plan P onto the caller's exact weights.

In floating point, the marginals of P are still a few ulps off, so P is not feasible, and its cost
may be below the optimum. If those few ulps of mass have to cross from one cluster to another, they
can cost more than all the rest of the plan.

No repair is carried out. Each bound here describes one, which shows that an exactly feasible plan
exists within that cost. Costs are those of the ceiling, less the reference.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.arrays import Pair, epsilon, extra_ulps
from jaxot._base.powers import accurate_sum
from jaxot._certificate.enclosure import CostEnclosure
from jaxot._certificate.measuring import MeasuredPlan
from jaxot._certificate.routing import routed_repair_cost
from jaxot._jax.batching import when
from jaxot._marginals.capped import Partial
from jaxot._operators.matrix import CostMatrix
from jaxot._sinkhorn.problem import Problem


def balanced_repair_cost(
    problem: Problem,
    enclosure: CostEnclosure,
    P: MeasuredPlan,
    potentials: Pair,
    negligible: jax.Array,
) -> jax.Array:
    """Shrink the rows and columns that are too heavy, and add the mass that is then missing.

    As in Song and Zhou's Algorithm 4, that mass is at most half the marginal error. This simple
    bound charges it the longest move. Unless that is `negligible`, `routing.py` looks for less.
    """
    missing, longest = P.marginal_error / 2, _longest_move(problem, enclosure)
    simple = missing * (longest + _shrinking_cost(problem))

    def routed() -> jax.Array:
        return routed_repair_cost(problem, enclosure.ceiling, P, potentials, longest, negligible)

    return when(simple > negligible, lambda: jnp.minimum(simple, routed()), simple)


def partial_repair_cost(problem: Problem, enclosure: CostEnclosure, P: MeasuredPlan) -> jax.Array:
    """Shrink the points that exceed their caps, and add the mass that is then missing from 1.

    That mass need not go to any particular point, so it may take a cheap pair with room to spare.
    """
    marginals, (a, b) = problem.marginals, P.targets
    assert isinstance(marginals, Partial)
    row_room, col_room = (
        side.cap * side.weights - target
        for side, target in ((marginals.rows, a), (marginals.cols, b))
    )
    over_caps = jnp.maximum(-row_room, 0).sum() + jnp.maximum(-col_room, 0).sum()
    over_caps += 2 * extra_ulps("div", a) * epsilon(a)  # each side's cap is a quotient
    missing = P.marginal_error + over_caps + jnp.abs(1 - accurate_sum(a))
    # The room is itself uncertain, by less than `missing`.
    has_room, (rows, cols) = (row_room > 2 * missing, col_room > 2 * missing), marginals.counted
    direct = jnp.minimum(
        _cost_into_room(enclosure.ceiling, has_room, rows, a.dtype),
        _cost_into_room(enclosure.ceiling.T, has_room[::-1], cols, a.dtype),
    )
    direct = jnp.maximum(direct - problem.cost_range.reference, 0)
    adding_cost = jnp.minimum(_longest_move(problem, enclosure), direct)
    return missing * (adding_cost + _shrinking_cost(problem))


def _cost_into_room(
    matrix: CostMatrix, has_room: Pair, has_weight: jax.Array, dtype: np.dtype
) -> jax.Array:
    """The cost of a unit of mass from some row to the cheapest column that has room, or inf."""
    by_row = matrix.c_transform(jnp.where(has_room[1], jnp.zeros((), dtype), -np.inf))
    from_best_row = jnp.where(has_room[0], by_row, np.inf).min()
    # While mass is missing, some rows have it to give, even if none is known to.
    from_any_row = jnp.where(has_weight, by_row, -np.inf).max()
    return jnp.minimum(from_best_row, from_any_row)


def _longest_move(problem: Problem, enclosure: CostEnclosure) -> jax.Array:
    """The most that it can cost to add a unit of mass between any row and any column.

    That is the span of the costs. If the pair is forbidden, the mass takes an augmenting path,
    which adds to at most `min(n, m)` pairs. Such a path exists if the exact weights have any plan
    on the allowed pairs, which the upper bound assumes.
    """
    cost_range, (rows, cols) = problem.cost_range, problem.marginals.counted
    pairs = jnp.where(cost_range.forbids, jnp.minimum(rows.sum(), cols.sum()), 1)
    return pairs.astype(enclosure.highest.dtype) * (enclosure.highest - cost_range.lowest)


def _shrinking_cost(problem: Problem) -> jax.Array:
    """For each unit of the bound on the missing mass, shrinking removes at most 2 from the plan.

    Removing mass raises the plan's cost only where a cost is below the reference.
    """
    return 2 * (problem.cost_range.reference - problem.cost_range.lowest)
