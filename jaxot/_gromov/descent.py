"""The outer loop. Each step solves one linearised problem, and is kept if it is no worse."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import progress
from jaxot._base.arrays import epsilon, select
from jaxot._base.status import Status, status_if
from jaxot._gromov.point import Point, distance_between, is_no_higher, point_of
from jaxot._gromov.problem import GromovProblem, Subproblem
from jaxot._gromov.steps import StepControl
from jaxot._jax.batching import aligned, batch_max, loop, when, where_active
from jaxot._operators.tiled.pooled import PooledMatrix
from jaxot._sinkhorn.options import Options, Start
from jaxot._sinkhorn.precision import rounding_misplaces
from jaxot._sinkhorn.solution import Solution
from jaxot._sinkhorn.solve import solve
from jaxot._sinkhorn.state import RUNNING

_INNER_TOL = 0.03  # times the expected error
# A marginal error e moves the merit by about `e**2 * span`, and a step by `error**2 * reg`.
_INNER_TOL_IF_SHARP = 0.4  # times the expected error, and `sqrt(reg / span)`
_TIGHTENING = 0.75  # at least, in each step, or the inner errors could sustain the outer one
_TIGHTEST_INNER_TOL = 0.04  # times tol
_INNER_ITERATIONS = 500  # the next linearisation goes on from where they end
# An expected error at which the last potentials are a worse start than none, or than a coarse one.
_COLD_ABOVE, _COARSE_ABOVE = 1.0, 0.1

_CALIBRATION_PERIOD = 4  # steps between measurements of the distance, each of which takes a pass
_CLEAR_DISTANCE = 4  # times the plans' marginal errors. A shorter distance may be noise.
_NOISE_ULPS = 2  # of the costs, over reg: an error within this may be rounding
_SHORTEST_STEP = 2.0**-14
_PATIENCE = 10  # stuck steps in a row, after which the descent gives up


class DescentResult(NamedTuple):
    point: Point
    error: jax.Array  # inf until a check has measured it
    n_iter: jax.Array
    status: jax.Array


class _DescentState(NamedTuple):
    best: DescentResult
    control: StepControl
    # A step that lowers either of these has made progress.
    lowest_merit: jax.Array
    lowest_expected_error: jax.Array  # since the last perturbation
    stuck_steps: jax.Array  # in a row


def descend(gw: GromovProblem, options: Options, start: jax.Array) -> DescentResult:
    """A stationary point, from the summary `start`. Nothing differentiates this loop."""
    gw, options, start = lax.stop_gradient((gw, options, start))
    unknown, none = jnp.full_like(gw.reg, np.inf), jnp.int32(0)
    nothing = DescentResult(Point.blank(gw, start), unknown, n_iter=none, status=none + RUNNING)
    first = _DescentState(
        nothing, StepControl.starting(gw, start), unknown, unknown, stuck_steps=none
    )

    def step(state: _DescentState) -> _DescentState:
        return where_active(state.best.status == RUNNING, _step(gw, options, state), state)

    return loop(lambda x: batch_max(x.best.status == RUNNING), step, aligned(first, gw)).best


def _step(gw: GromovProblem, options: Options, state: _DescentState) -> _DescentState:
    old, done, trial = state.best.point, state.best.n_iter, state.control.trial
    sub, is_running = gw.subproblem(trial.summary), state.best.status == RUNNING
    solution = _solved(sub, options, old, state.control, done, is_running)
    new = point_of(gw, sub, trial.summary, solution)
    control, error = when(
        is_running & (done > 0) & (trial.is_check | (done % _CALIBRATION_PERIOD == 1)),
        lambda: _calibrated(gw, state, sub, new),
        (state.control, state.best.error),
    )

    status = _status(sub, solution, error, options, state)
    descends = is_no_higher(gw, old, new, sub.problem.cost_range.span)
    is_kept = descends | (trial.is_perturbed & jnp.isfinite(solution.error))
    is_accepted = (done == 0) | ((status == RUNNING) & is_kept)
    point, error = select(is_accepted, new, old), jnp.where(is_accepted, np.inf, error)
    control = control.following(gw, old, point, is_accepted, options.tol)
    control = control.perturbing_if_due(gw, point, steps_left=options.max_iter - (done + 1))

    expected = control.trial.expected_error
    lowest_merit = jnp.minimum(state.lowest_merit, point.merit)
    lowest_expected = jnp.where(trial.is_perturbed, np.inf, state.lowest_expected_error)
    lowest_expected = jnp.minimum(lowest_expected, expected)
    has_progressed = (point.merit < state.lowest_merit) | (expected < state.lowest_expected_error)
    # The largest cost may be one outlier's, so an error below this can often still be lowered.
    noise = _NOISE_ULPS * epsilon(error) * sub.problem.cost_range.size / gw.reg
    is_stuck = (expected < noise) & ~has_progressed
    is_stuck |= (solution.error == np.inf) | (control.step < _SHORTEST_STEP)
    stuck_steps = jnp.where(is_stuck, state.stuck_steps + 1, 0)
    after = _DescentState(
        DescentResult(point, error, done + 1, status),
        control,
        lowest_merit,
        lowest_expected,
        stuck_steps,
    )
    if options.progress:
        progress.tick(done + 1, expected, gw.reg * gw.unit)
    return after._replace(control=control.checking_if(_is_last(options, after), point))


def _is_last(options: Options, state: _DescentState) -> jax.Array:
    """Whether the step from this state is the last. If so it is a check, to measure the error."""
    return (state.best.n_iter + 1 >= options.max_iter) | (state.stuck_steps >= _PATIENCE)


def _calibrated(
    gw: GromovProblem, state: _DescentState, sub: Subproblem, new: Point
) -> tuple[StepControl, jax.Array]:
    """Measure the L1 length of the step, to calibrate expected errors. A check's is the error.

    Expected errors only choose the steps. The status rests on this measured error alone.
    """
    old, control = state.best.point, state.control
    distance = distance_between(gw, old, sub, new)
    marginal_errors = old.solution.error + new.solution.error
    error, is_clear = distance + marginal_errors, distance > _CLEAR_DISTANCE * marginal_errors
    calibrated = control.calibrated(gw, old, distance, is_clear)
    return calibrated, jnp.where(control.trial.is_check, error, state.best.error)


def _solved(
    sub: Subproblem,
    options: Options,
    last: Point,
    control: StepControl,
    done: jax.Array,
    is_wanted: jax.Array,
) -> Solution:
    """The inner solve, from the last potentials, to a tolerance that follows the outer error."""
    problem, expected_error = sub.problem, control.trial.expected_error
    share = jnp.minimum(
        _INNER_TOL, _INNER_TOL_IF_SHARP * jnp.sqrt(problem.reg / problem.cost_range.span)
    )
    error = jnp.minimum(expected_error, _TIGHTENING ** done.astype(share.dtype))
    # The last point that can be kept should meet its marginals, however far it has to go.
    error = jnp.where(done + 2 >= options.max_iter, 0, error)
    # Steps are short where the structures magnify a change of plan, and so its marginal errors too.
    tol = control.step * jnp.maximum(share * error, _TIGHTEST_INNER_TOL * options.tol)
    own = replace(
        options,
        tol=tol,
        max_iter=jnp.where(is_wanted, jnp.int32(_INNER_ITERATIONS), 0),
        progress=False,
    )
    has_coarse_start = isinstance(problem.matrix, PooledMatrix)
    is_cold = expected_error > (_COARSE_ABOVE if has_coarse_start else _COLD_ABOVE)
    f, g = last.solution.potentials
    f += last.reference - sub.problem.cost_range.reference
    potentials = jnp.where(is_cold, 0, f), jnp.where(is_cold, 0, g)
    omega = jnp.where(is_cold, 1, last.solution.omega)
    return solve(sub.problem, own, Start(potentials, omega, is_cold, may_be_cold=True))


def _status(
    sub: Subproblem, solution: Solution, error: jax.Array, options: Options, state: _DescentState
) -> jax.Array:
    failure = status_if(state.stuck_steps < _PATIENCE, Status.MAX_ITER, Status.PRECISION_LIMIT)
    # The inner solve's own status is no guide, because its tolerance is far tighter.
    is_imprecise = rounding_misplaces(sub.problem, solution.rows, solution.cols, options.tol)
    success = status_if(is_imprecise, Status.PRECISION_LIMIT, Status.CONVERGED)
    status = status_if(_is_last(options, state), failure, RUNNING)
    status = status_if(error <= options.tol, success, status)
    status = status_if(solution.status == Status.INFEASIBLE, Status.INFEASIBLE, status)
    # With valid inputs, an invalid cost is one that has overflowed.
    return status_if(sub.problem.invalid, Status.PRECISION_LIMIT, status)
