"""The loop of sweeps, with Anderson acceleration. reg is halved until it is the problem's own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._barycenter.sweep import BarycenterProblem, LogProducts, Scalings, Sweep, sweep
from jaxot._base import progress
from jaxot._base.arrays import select
from jaxot._base.powers import clamp, power_of_two
from jaxot._base.status import Status, status_if
from jaxot._jax.batching import loop
from jaxot._sinkhorn.anderson import History
from jaxot._sinkhorn.options import Options
from jaxot._sinkhorn.schedule import EASY_SHARPNESS

_MOST_HALVINGS = 40  # by then, the kernel's exponents have long saturated
# A stage before the last ends at an error of this times reg / span, but no more than the loosest.
# The smaller reg is, the longer the next stage takes to move mass that this one left misplaced.
_STAGE_TOL_FACTOR, _LOOSEST_STAGE_TOL = 8, 0.1
_MEMORY = 8  # the sweeps that Anderson acceleration mixes
_LONGEST_STEP_BITS = 8  # beyond the sweep's own, since its norm ignores points without mass
_MOST_ERROR_GROWTH = 4  # Anderson's errors are not monotone, but past this its step is rejected
_PATIENCE = 200  # sweeps without a new lowest error, after which a stage has stalled
_INFEASIBLE_ERROR = 0.01  # a stall above this is too high for rounding to explain


class BarycenterSolution(NamedTuple):
    best: Sweep
    products: LogProducts  # estimates for a sweep from there
    n_iter: jax.Array
    status: jax.Array


class _SweepState(NamedTuple):
    reg: jax.Array
    scalings: Scalings  # for the next sweep
    products: LogProducts
    best: Sweep  # of the lowest error since the history was cleared
    history: History
    n_iter: jax.Array
    n_since_best: jax.Array


def solve(problem: BarycenterProblem, options: Options) -> BarycenterSolution:
    transport = problem.transport
    max_iter = jnp.where(transport.invalid, 0, options.max_iter)

    def step(state: _SweepState) -> _SweepState:
        new, products = sweep(problem, state.reg, state.scalings, state.products)
        if options.progress:
            progress.tick(state.n_iter, new.error, state.reg)
        state = _accelerated(state, new, products)
        stage_tol = jnp.minimum(
            _STAGE_TOL_FACTOR * state.reg / transport.cost_range.span, _LOOSEST_STAGE_TOL
        )
        is_solved = new.error <= jnp.maximum(options.tol, stage_tol)
        stage_ends = is_solved | (state.n_since_best >= _PATIENCE)
        return _annealed_if((state.reg > transport.reg) & stage_ends, problem, state)

    def error_of(state: _SweepState) -> jax.Array:
        """Only sweeps at the problem's own reg count."""
        return jnp.where(state.reg > transport.reg, np.inf, state.best.error)

    def goes_on(state: _SweepState) -> jax.Array:
        is_converged = error_of(state) <= options.tol
        return ~is_converged & (state.n_iter < max_iter) & (state.n_since_best < _PATIENCE)

    end = loop(goes_on, step, _cold_start(problem))
    is_infeasible = transport.cost_range.forbids & (end.best.error > _INFEASIBLE_ERROR)
    status = status_if(is_infeasible, Status.INFEASIBLE, Status.PRECISION_LIMIT)
    status = status_if(end.n_iter >= max_iter, Status.MAX_ITER, status)
    best = end.best._replace(error=error_of(end))
    status = status_if(best.error <= options.tol, Status.CONVERGED, status)
    return BarycenterSolution(best, end.products, end.n_iter, status)


def _cold_start(problem: BarycenterProblem) -> _SweepState:
    reg, span = problem.transport.reg, problem.transport.cost_range.span
    halvings = clamp(jnp.ceil(jnp.log2(span / (EASY_SHARPNESS * reg))), 0, _MOST_HALVINGS)
    start = problem.start.histogram
    scalings = Scalings(jnp.zeros_like(problem.histograms), jnp.zeros_like(start))
    flat = scalings.stacked().ravel()
    by_plan = scalings.stacked() if problem.debiased else scalings.log_v
    return _SweepState(
        reg=reg * power_of_two(halvings.astype(np.int32), reg.dtype),
        scalings=scalings,
        products=LogProducts(log_Kv=by_plan, log_KTu=by_plan),
        best=Sweep(scalings, scalings, start, error=jnp.asarray(np.inf, reg.dtype)),
        history=History.empty(_MEMORY, flat, flat),
        n_iter=jnp.int32(0),
        n_since_best=jnp.int32(0),
    )


def _accelerated(state: _SweepState, new: Sweep, products: LogProducts) -> _SweepState:
    """Take Anderson's step. If the last one went far wrong, go back to the best sweep instead."""
    was_extrapolated = state.history.length > 1
    is_rejected = was_extrapolated & ~(new.error < _MOST_ERROR_GROWTH * state.best.error)
    is_best = (new.error < state.best.error) | (state.history.length == 0)
    best, result = select(is_best, new, state.best), new.after.stacked()
    # The norm of a residual weighs each point by its mass.
    residual = (result - new.before.stacked()) * jnp.sqrt(new.histogram)[None]
    history = state.history.added(result.ravel(), residual.ravel())
    return state._replace(
        scalings=select(is_rejected, best.after, _extrapolated(history, result)),
        products=select(is_rejected, state.products, products),
        best=best,
        history=history.cleared_if(is_rejected),
        n_iter=state.n_iter + 1,
        n_since_best=jnp.where(is_best, 0, state.n_since_best + 1),
    )


def _extrapolated(history: History, plain: jax.Array) -> Scalings:
    """Anderson's next point, at a bounded distance from the last sweep's `plain` result."""
    step = history.mixed().reshape(plain.shape) - plain
    # One factor for all plans at a point keeps `sum_k w[k] * log_v[k]` in step with `log_b`.
    longest = jnp.abs(step).max(0, keepdims=True)
    step *= _LONGEST_STEP_BITS / jnp.maximum(longest, _LONGEST_STEP_BITS)
    return Scalings.from_stacked(plain + jnp.where(jnp.isfinite(step), step, 0))


def _annealed_if(
    condition: jax.Array, problem: BarycenterProblem, state: _SweepState
) -> _SweepState:
    """Halve reg, and keep the potentials `reg * log(scaling)`. So every logarithm doubles.

    A debiased `b` is a mass and not a scaling, so its part in the logarithms stays as it is.
    """
    factor = jnp.where(condition, 2, 1).astype(state.reg.dtype)
    log_v, log_b = select(condition, state.best.after, state.scalings)
    kept = jnp.where(problem.debiases_at(state.reg), log_b, 0)
    return state._replace(
        reg=state.reg / factor,
        scalings=Scalings(
            factor * log_v - (factor - 1) * kept[None], factor * log_b - (factor - 1) * kept
        ),
        products=jax.tree.map(lambda x: factor * x, state.products),
        best=state.best._replace(error=jnp.where(condition, np.inf, state.best.error)),
        history=state.history.cleared_if(condition),
        n_since_best=jnp.where(condition, 0, state.n_since_best),
    )
