"""The barycenter's derivative, as that of the sweep's fixed point."""

import jax
import jax.numpy as jnp

from jaxot._barycenter.solve import BarycenterSolution
from jaxot._barycenter.sweep import BarycenterProblem, Scalings, Sweep, sweep
from jaxot._base.arrays import epsilon
from jaxot._base.tangents import variation
from jaxot._derivatives.fixed_point import fixed_point, residual_goal
from jaxot._sinkhorn.options import LinearOptions

_DAMPING_ULPS = 16  # the system is singular: a constant factor can pass from u[k] to v[k]


def differentiable_histogram(
    problem: BarycenterProblem, solution: BarycenterSolution, options: LinearOptions
) -> jax.Array:
    """The solution's histogram, with its derivative in `problem`."""

    def swept(stacked: jax.Array) -> Sweep:
        scalings = Scalings.from_stacked(stacked)
        return sweep(problem, problem.transport.reg, scalings, solution.products)[0]

    best, eps = solution.best, epsilon(options.tol)
    tol = residual_goal(options.tol)
    # Debiasing undoes a blur. Detail that `tol` leaves unresolved keeps the start's derivative.
    damping = Scalings(
        log_v=jnp.full_like(best.before.log_v, _DAMPING_ULPS * eps),
        log_b=jnp.full_like(best.before.log_b, tol if problem.debiased else 0),
    )
    stacked = fixed_point(
        lambda x: swept(x).after.stacked(),
        best.before.stacked(),
        damping.stacked(),
        LinearOptions(tol, options.max_iter),
    )
    return best.histogram + variation(swept(stacked).histogram)
