"""What a caller reads from a solution, for the caller's own mass, with its derivatives."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxot._base.tangents import differentiated_as, nan_if
from jaxot._derivatives import implicit
from jaxot._derivatives.plan import callers_plan
from jaxot._plans.terms import ScaledKernel
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution


class Outputs(NamedTuple):
    """A solution's outputs, in the problem's unit. They are NaN if the problem is invalid."""

    f: jax.Array
    g: jax.Array
    transport_cost: jax.Array
    plan: ScaledKernel


def _read(problem: Problem, solution: Solution, offset: jax.Array | float) -> Outputs:
    """The transport cost is summed with `offset` added to each cost, and then taken off again."""
    marginals, reg, reference = problem.marginals, problem.reg, problem.cost_range.reference
    f, g = marginals.potentials(solution.rows, solution.cols, reference, reg)
    objective = implicit.dual_values(problem, solution) + reference
    plan, base = implicit.plan(problem, solution), reference - offset
    mean_cost = plan.priced_rows(problem.matrix, problem.matrix.less(base)).sum() + base
    transport_cost = marginals.plan_mass(objective, reg) * mean_cost
    plan = callers_plan(problem, solution, objective)
    f, g, transport_cost, left, right = (
        nan_if(x, problem.invalid) for x in (f, g, transport_cost, plan.left, plan.right)
    )
    return Outputs(f, g, transport_cost, replace(plan, left=left, right=right))


def _with_offset(
    moving: tuple[Problem, Solution], held: tuple[Problem, Solution], _: Outputs
) -> Outputs:
    # The mass is constant, so an offset changes no derivative. But the cotangents go on to the
    # solve in `linear.py`, which takes its noise level from their size. The offset keeps them from
    # being tiny where the plan's cost is almost 0.
    problem, _solution = held
    return _read(*moving, lax.stop_gradient(jnp.minimum(problem.reg, problem.cost_range.span)))


@differentiated_as(_with_offset, 0, 1)
def outputs(problem: Problem, solution: Solution) -> Outputs:
    return _read(problem, solution, 0.0)
