"""The plan that a caller gets: at the caller's mass, and with no point's mass lost to underflow."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base.arrays import Pair
from jaxot._derivatives import implicit
from jaxot._marginals.marginal import Marginal, Solved
from jaxot._operators.energy import LARGEST_ENERGY
from jaxot._plans.terms import ScaledKernel
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution

# A vector's entry this many bits below 1, for a plan of mass 1, moves into its frame. Any lower,
# and the gradient of its logarithm would leave too little range for the other points' gradients.
_FAINT_BITS = 70


def callers_plan(problem: Problem, solution: Solution, objective: jax.Array) -> ScaledKernel:
    """`implicit.plan` times the plan's mass.

    An outlier of an unbalanced plan may have a mass far below the dtype's range. Its frame then
    takes that exponent, so `Plan.log_at` can still read it.
    """
    marginals, reg, plan = problem.marginals, problem.reg, implicit.plan(problem, solution)
    root, log_root = (
        marginals.plan_mass(objective, reg, 0.5),
        marginals.log_mass(objective, reg) / 2,
    )
    faint = lax.stop_gradient(jnp.log(marginals.nominal_mass)) / 2 - _FAINT_BITS * math.log(2)

    def side(marginal: Marginal, at: Solved, vector: jax.Array) -> Pair:
        logs = marginal.log_vector(at, reg) + log_root
        bits = lax.round(lax.stop_gradient(logs) * math.log2(math.e))
        is_faint = (logs < faint) & (bits > -LARGEST_ENERGY / 2)
        bits = jnp.where(is_faint, bits, 0)
        lifted = jnp.exp(jnp.where(is_faint, logs - math.log(2) * bits, 0))
        return at.side.frame + bits.astype(np.int32), jnp.where(is_faint, lifted, root * vector)

    row_frame, left = side(marginals.rows, solution.rows, plan.left)
    col_frame, right = side(marginals.cols, solution.cols, plan.right)
    return replace(plan, frames=(row_frame, col_frame), left=left, right=right)
