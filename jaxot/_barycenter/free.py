"""The barycenter whose points move: its descent, and its derivatives.

The objective is the weighted mean of the entropic optima from the n points z to each cloud. Its
gradient is `2 * (z - T(z)) / n`, where `T(z)` is the weighted mean of where the plans send each
point. The objective less `mean(|z| ** 2)` is concave, so with exact plans the step `z = T(z)`
descends. It is slow, and so gets Nesterov's momentum, which starts afresh when it leads uphill
(O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes", 2015).
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import progress
from jaxot._base.arrays import epsilon, matmul, select
from jaxot._base.status import Status, status_if
from jaxot._base.tangents import dependence, differentiated_as, without_derivative
from jaxot._derivatives import implicit
from jaxot._derivatives.fixed_point import fixed_point, residual_goal
from jaxot._jax.batching import aligned, batch_max, loop, where_active
from jaxot._marginals.fixed import Balanced
from jaxot._plans.rows import row_means
from jaxot._sinkhorn.options import LinearOptions, Options, Start
from jaxot._sinkhorn.precision import rounding_misplaces
from jaxot._sinkhorn.problem import Problem
from jaxot._sinkhorn.solution import Solution
from jaxot._sinkhorn.solve import solve
from jaxot._sinkhorn.state import RUNNING
from jaxot.costs._points import points

_INNER_TOL = 0.1  # times the last step's length, or times tol if that is larger
_LOOSEST_INNER_TOL = 0.01
# A warm start is not annealed, so it can be far slower than a cold one. Then the step is retaken.
_WARM_ITERATIONS, _COLD_ITERATIONS = 200, 10_000
_NOISE_ULPS = 16  # an error below this is rounding
_INNER_LINEAR_TOL = 0.1  # the inner linear solve's tolerance, over the outer one's


class FreeProblem(NamedTuple):
    """The clouds are stacked. Each has a mean of 0, and together they have a variance of 1."""

    clouds: jax.Array
    masses: jax.Array  # each cloud's sum to 1. Padding has none.
    weights: jax.Array  # they sum to 1
    reg: jax.Array

    def transports(self, z: jax.Array) -> Problem:
        """The problems from z to each cloud, stacked."""

        def to_cloud(cloud: jax.Array, masses: jax.Array) -> Problem:
            marginals = Balanced.between_shares(jnp.full(len(z), 1 / len(z), z.dtype), masses)
            cost = points(z, cloud)._checked(z.dtype, marginals.counted)
            return Problem.of(cost, self.reg, marginals)

        return jax.vmap(to_cloud)(self.clouds, self.masses)

    def mean(self, by_cloud: jax.Array) -> jax.Array:
        return jnp.tensordot(self.weights, by_cloud, 1, precision="highest")

    def stepped(self, transports: Problem, solutions: Solution) -> jax.Array:
        """T(z), from the solutions of z's problems."""

        def destinations(problem: Problem, solution: Solution, cloud: jax.Array) -> jax.Array:
            plan = implicit.plan_on_matrix(problem, solution)
            return row_means(plan, cloud, otherwise=jnp.zeros_like(cloud[0]))

        return self.mean(jax.vmap(destinations)(transports, solutions, self.clouds))


class MeasuredPoints(NamedTuple):
    """Points, and what was measured at them."""

    z: jax.Array
    solutions: Solution
    error: jax.Array
    n_iter: jax.Array
    status: jax.Array


class _FreeDescent(NamedTuple):
    last: MeasuredPoints
    stepped: jax.Array  # `T(last.z)`
    following: jax.Array  # where to solve next: that plus the momentum
    run: jax.Array  # the steps since the momentum started afresh
    inner_tol: jax.Array
    is_cold: jax.Array  # for each cloud, whether its next solve starts afresh


def descend(free: FreeProblem, options: Options, start: jax.Array) -> MeasuredPoints:
    """A stationary point, from the points `start`. Nothing differentiates this loop."""
    free, options, start = lax.stop_gradient((free, options, start))
    blank, zero = jax.vmap(Solution.blank)(free.transports(start)), jnp.zeros_like(free.reg)
    nothing = MeasuredPoints(start, blank, zero + np.inf, jnp.int32(0), jnp.int32(RUNNING))
    is_cold = jnp.ones(len(free.clouds), bool)
    first = _FreeDescent(nothing, start, start, zero, zero + _LOOSEST_INNER_TOL, is_cold)

    def step(state: _FreeDescent) -> _FreeDescent:
        return where_active(state.last.status == RUNNING, _step(free, options, state), state)

    return loop(lambda x: batch_max(x.last.status == RUNNING), step, aligned(first, free)).last


def _step(free: FreeProblem, options: Options, state: _FreeDescent) -> _FreeDescent:
    z, n_iter = state.following, state.last.n_iter + 1
    transports = free.transports(z)
    solutions = _solved(transports, options, state)
    stepped = free.stepped(transports, solutions)
    length = jnp.sqrt(lax.square(stepped - z).sum(1).mean())
    error = length + matmul(free.weights, solutions.error)
    stopped_short = (solutions.status == Status.MAX_ITER) & (free.weights > 0)
    has_run_out = (n_iter >= options.max_iter) | (stopped_short & state.is_cold).any()
    status = _status(free, transports, solutions, options.tol, error, has_run_out)
    if options.progress:
        progress.tick(n_iter, error, free.reg)

    velocity = stepped - state.stepped
    run = jnp.where(((stepped - z) * velocity).sum() < 0, 0, state.run)
    inner_tol = jnp.minimum(_INNER_TOL * jnp.maximum(length, options.tol), _LOOSEST_INNER_TOL)
    reached = MeasuredPoints(z, solutions, error, n_iter, status)
    following = stepped + run / (run + 3) * velocity
    moved = _FreeDescent(reached, stepped, following, run + 1, inner_tol, is_cold=stopped_short)
    # A warm solve that stopped short gives no step to trust. Stay, and solve that cloud afresh.
    return select(stopped_short.any(), state._replace(last=reached, is_cold=stopped_short), moved)


def _solved(transports: Problem, options: Options, state: _FreeDescent) -> Solution:
    """The inner solves, each from its last potentials unless it is to start afresh."""
    # The last step's plans give the value, so they should meet their marginals.
    is_last = state.last.n_iter + 1 >= options.max_iter
    tol = jnp.where(is_last, _INNER_TOL * options.tol, state.inner_tol)

    def from_last(problem: Problem, last: Solution, is_cold: jax.Array) -> Solution:
        limit = jnp.where(is_cold, jnp.int32(_COLD_ITERATIONS), _WARM_ITERATIONS)
        limit = jnp.where(state.last.status == RUNNING, limit, 0)
        cold = Start.cold(problem.marginals.weights)
        start = select(is_cold, (cold.potentials, cold.omega), (last.potentials, last.omega))
        own = replace(options, tol=tol, max_iter=limit, progress=False)
        return solve(problem, own, Start(*start, is_cold, may_be_cold=True))

    return jax.vmap(from_last)(transports, state.last.solutions, state.is_cold | is_last)


def _status(
    free: FreeProblem,
    transports: Problem,
    solutions: Solution,
    tol: jax.Array,
    error: jax.Array,
    has_run_out: jax.Array,
) -> jax.Array:
    def is_imprecise(problem: Problem, solution: Solution) -> jax.Array:
        # The inner solve's own status is no guide, because its tolerance is tighter.
        return rounding_misplaces(problem, solution.rows, solution.cols, tol)

    is_spoilt = (jax.vmap(is_imprecise)(transports, solutions) & (free.weights > 0)).any()
    is_stuck = ~(error > _NOISE_ULPS * epsilon(error)) | (error == np.inf)
    status = status_if(has_run_out, Status.MAX_ITER, RUNNING)
    status = status_if(is_stuck, Status.PRECISION_LIMIT, status)
    status = status_if(error <= tol, Status.CONVERGED, status)
    return status_if(is_spoilt & (status != RUNNING), Status.PRECISION_LIMIT, status)


_Arguments = tuple[FreeProblem, MeasuredPoints, LinearOptions]


def _through_fixed_point(moving: _Arguments, held: _Arguments, found: jax.Array) -> jax.Array:
    """`z = T(z)`, so the implicit function theorem gives the derivative of z."""
    free, (_, reached, options) = moving[0], held
    tol = residual_goal(options.tol)

    def step(z: jax.Array) -> jax.Array:
        transports, inner = free.transports(z), options._replace(tol=_INNER_LINEAR_TOL * tol)
        differentiable = jax.vmap(implicit.differentiable_forwards, (0, 0, None))
        return free.stepped(transports, differentiable(transports, reached.solutions, inner))

    return fixed_point(step, found, jnp.zeros_like(found), options._replace(tol=tol))


@differentiated_as(_through_fixed_point, 0)
def stationary_points(
    free: FreeProblem, reached: MeasuredPoints, options: LinearOptions
) -> jax.Array:
    # Only a second derivative reaches this body. The rule is of first order, so that gets NaN.
    return without_derivative(reached.z, dependence(free, free.reg.dtype))


def _objective(free: FreeProblem, z: jax.Array, solutions: Solution) -> jax.Array:
    return free.mean(jax.vmap(implicit.objective)(free.transports(z), solutions))


@differentiated_as(lambda moving, held, _: _objective(moving[0], *held[1:]), 0)
def value(free: FreeProblem, z: jax.Array, solutions: Solution) -> jax.Array:
    """The objective. It is stationary in z, so its gradient holds z fixed."""
    return _objective(free, z, solutions)
