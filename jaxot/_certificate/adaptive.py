"""The default driver: lower reg in stages, until the best two bounds are close enough.

As in `_sinkhorn`, a *stage* is a run of iterations at one reg. Here each is a `solve` of its own,
started from the potentials of the last two. Once reg is small enough to matter, stages are
*certified*: turned into two bounds. The best bound of either kind is kept, so going on never widens
the bracket. Nothing in this file affects whether the bounds hold.

A caller may discourage pairs with huge finite costs, far above the *ordinary* ones. These are
called *bans*. A first reg at their scale would leave floating-point error of that scale in the
potentials. So the driver starts at the scale of the ordinary costs, where bans act as forbidden.

After a stage comes the first of these that applies:

    outcome     when                                                        decided in
    converge    the stage was certified, and the gap meets the goal         `Bracket.judged`
    restart     it is stuck while ignoring the bans: start at their scale   `_needs_bans`
    fail        no further stage is possible, or none would narrow the gap  `_failure`, `_improved`
    repeat      Sinkhorn stalled, but can still converge at this reg        `_is_worth_repeating`
    lower reg   otherwise                                                   `_lower_reg`

A solve *stalls* when its error has long stopped falling, and it then ends with the status MAX_ITER.
After any solve that did not converge, the next start takes the step of `ascent.py`.

Under `vmap` all elements share one reg, and so one kernel. `batch_max` is the maximum over the
batch, and does nothing outside one.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base import progress
from jaxot._base.arrays import Pair, epsilon, select
from jaxot._base.status import Status, status_if
from jaxot._certificate.ascent import dual_ascent
from jaxot._certificate.bounds import LowerBound, UpperBound
from jaxot._certificate.certifier import Certifier
from jaxot._certificate.goal import Bracket, Goal
from jaxot._certificate.margins import narrowest_width
from jaxot._jax.batching import aligned, batch_max, loop, when
from jaxot._operators.matrix import CostMatrix
from jaxot._platforms.choice import platform
from jaxot._sinkhorn.extrapolation import Reached, extrapolated
from jaxot._sinkhorn.forward import forward_only
from jaxot._sinkhorn.options import Options, Start
from jaxot._sinkhorn.problem import LEAST_GAP, Problem
from jaxot._sinkhorn.schedule import EASY_SHARPNESS
from jaxot._sinkhorn.solution import Solution
from jaxot._sinkhorn.solve import solve
from jaxot._sinkhorn.state import RUNNING
from jaxot._sinkhorn.steps import SYMMETRIC

_AIM = 0.8  # of the width: the gap that the next stage aims at
_GENTLEST, _STEEPEST = 1.2, 1.7  # the factors by which reg may fall from one stage to the next
_CERTIFIED_BELOW = 1e-3  # of the costs' span: from this reg on, stages are certified at any width
_NEAR_TOL = 4  # times tol: a stalled solve with less error is as good as converged
_FAR_FROM_TOL = 16  # times tol: a solve that asks for all the dtype's digits may stop this short
# In exact arithmetic, a stage that meets its tol has a gap under `reg * log(n m)`. A gap of this
# many reg must therefore be floating-point error.
_LARGEST_GAP_OVER_REG = 1e3
_GAP_OVER_FLOAT_ERROR = 1.1  # below this, a smaller reg would hardly narrow the bracket
_SMALLEST_REG = 1e-4  # of the width: far below what exact arithmetic could need
_WIDTHS_IN_CONSTANT_SPAN = 100  # if all the ordinary costs are equal, this stands for their span


class _DriverState(NamedTuple):
    """What the next stage starts from."""

    reg: jax.Array
    start: Start
    earlier: Reached  # the potentials of the last stage at a higher reg, to extrapolate from
    span: jax.Array  # of the ordinary costs, or of all the allowed ones after a restart
    width: jax.Array  # the goal's, as estimated so far
    n_iter: jax.Array
    needs_exact_marginals: jax.Array  # whether forbidden pairs kept the last plan from rounding
    best: Bracket  # its status is the driver's: RUNNING, or why it stopped


class _SolvedStage(NamedTuple):
    solution: Solution
    tol: jax.Array  # that it was asked for
    n_iter: jax.Array  # of this stage and all before it
    ascent: Pair  # the changes in f and g of a step of dual ascent, or zeros

    @property
    def has_stalled(self) -> jax.Array:
        return self.solution.status == Status.MAX_ITER

    @property
    def has_ascent(self) -> jax.Array:
        return self.ascent[1].max() > 0


def _batch_room(matrix: CostMatrix) -> int | None:
    """How many problems to solve at once: few, since every stage waits for the slowest of them."""
    room = matrix.batch_room
    return room and min(room, platform().most_batched_brackets * jax.device_count())


@partial(forward_only, batch_room=_batch_room)
def adaptive(problem: Problem, options: Options, goal: Goal) -> Bracket:
    certifier = Certifier.of(problem, options.step == SYMMETRIC)
    ordinary_span, full_span = _spans(problem, goal)

    def step(state: _DriverState) -> _DriverState:
        is_running, ignores_bans = state.best.status == RUNNING, state.span < full_span
        # Certifying costs as much as dozens of iterations, and the gap is rarely below reg.
        is_due = state.reg <= jnp.maximum(state.width, _CERTIFIED_BELOW * state.span)
        # The bans matter to the tolerance only if this plan will be rounded and priced.
        tol = _tol(state, span=jnp.where(is_due, full_span, state.span))
        stage = _solved(certifier, options, state, tol)
        status = _failure(state, stage, options.max_iter)
        repeats = is_running & ~ignores_bans & _is_worth_repeating(stage)

        def certified() -> tuple[Bracket, jax.Array]:
            upper, lower = certifier.bounds(stage.solution, state.reg)
            so_far = state.best._replace(reg=state.reg, n_iter=stage.n_iter, status=status)
            best = _improved(so_far, upper, lower).judged(problem, goal)
            if options.progress:
                bounds = (x.value + problem.cost_range.reference for x in (best.lower, best.upper))
                progress.bracket(*(goal.callers_unit * x for x in bounds))
            return best, problem.cost_range.forbids & ~(upper.value < np.inf)

        # A stage that fails is certified too, so that the caller always gets a bracket.
        certifies = is_running & ((is_due & ~repeats) | (status != RUNNING))
        unchanged = state.best, state.needs_exact_marginals
        best, needs_exact_marginals = when(certifies, certified, unchanged)
        width = _estimated_width(problem, goal, best, stage.solution, ordinary_span)

        needs_bans = is_running & ignores_bans & _needs_bans(stage, best)
        best = best._replace(status=jnp.where(needs_bans, RUNNING, best.status))
        restarts = batch_max(needs_bans)
        reg = jnp.where(restarts, full_span / EASY_SHARPNESS, _lower_reg(state.reg, best, width))
        reg, (start, earlier) = _next_start(state, stage, reg, batch_max(repeats) & ~restarts)
        span = jnp.where(restarts, full_span, state.span)
        return _DriverState(
            reg, start, earlier, span, width, stage.n_iter, needs_exact_marginals, best
        )

    first = aligned(_first_state(certifier, goal, ordinary_span), problem)
    return loop(lambda state: batch_max(state.best.status == RUNNING), step, first).best


def _first_state(certifier: Certifier, goal: Goal, span: jax.Array) -> _DriverState:
    reg, zeros = span / EASY_SHARPNESS, Reached.nothing(certifier.problem.marginals.weights)
    bounds = certifier.trivial_upper_bound(), certifier.trivial_lower_bound()
    return _DriverState(
        reg=reg,
        start=Start.warm(*zeros.potentials),
        earlier=zeros,
        span=span,
        width=goal.absolute,
        n_iter=jnp.int32(0),
        needs_exact_marginals=jnp.array(False),
        best=Bracket(*bounds, reg, n_iter=jnp.int32(0), status=jnp.int32(RUNNING)),
    )


def _tol(state: _DriverState, span: jax.Array) -> jax.Array:
    """Rounding a plan costs about `tol / 2 * span`. Keep that within reg, or half the width."""
    tol = jnp.maximum(2 * state.reg, state.width) / span
    return jnp.maximum(jnp.where(state.needs_exact_marginals, 0, tol), epsilon(tol))


def _solved(
    certifier: Certifier, options: Options, state: _DriverState, tol: jax.Array
) -> _SolvedStage:
    is_running, problem = state.best.status == RUNNING, replace(certifier.problem, reg=state.reg)
    max_iter = jnp.where(is_running, options.max_iter - state.n_iter, 0)
    options = replace(options, tol=tol, max_iter=max_iter, gives_up_on_stall=True)
    solution = solve(problem, options, state.start)
    ascent = Reached.nothing(problem.marginals.weights).potentials
    if not certifier.symmetric:  # the step would make f and g differ
        fell_short = is_running & (solution.status != Status.CONVERGED)
        ascent = when(fell_short, lambda: dual_ascent(problem.matrix, solution, state.reg), ascent)
    return _SolvedStage(solution, tol, state.n_iter + solution.n_iter, ascent)


def _failure(state: _DriverState, stage: _SolvedStage, max_iter: jax.Array) -> jax.Array:
    """Why no stage can follow this one, or RUNNING. Each status overrides those before it."""
    solution = stage.solution
    lacks_digits = (solution.status == Status.PRECISION_LIMIT) & ~stage.has_ascent
    lacks_digits &= ~(solution.error < _FAR_FROM_TOL * stage.tol)
    lacks_digits |= state.reg < _SMALLEST_REG * state.width
    status = status_if(stage.n_iter >= max_iter, Status.MAX_ITER, RUNNING)
    status = status_if(lacks_digits, Status.PRECISION_LIMIT, status)
    return status_if(solution.status == Status.INFEASIBLE, Status.INFEASIBLE, status)


def _improved(best: Bracket, upper: UpperBound, lower: LowerBound) -> Bracket:
    """The better bound of either kind, and PRECISION_LIMIT if the gap is floating-point error."""
    is_better = (upper.value <= best.upper.value) | (best.upper.value == np.inf)
    best = best._replace(
        upper=select(is_better, upper, best.upper),
        lower=select(lower.value > best.lower.value, lower, best.lower),
    )
    is_noise = best.gap <= narrowest_width(lower.margin) + _GAP_OVER_FLOAT_ERROR * upper.float_error
    is_noise |= (best.gap < np.inf) & (best.gap > _LARGEST_GAP_OVER_REG * best.reg)
    gives_up = (best.status == RUNNING) & is_noise
    return best._replace(status=status_if(gives_up, Status.PRECISION_LIMIT, best.status))


def _is_worth_repeating(stage: _SolvedStage) -> jax.Array:
    """Whether the solve stalled, and either has a step of ascent to take or is far from its tol."""
    is_near_tol = stage.solution.error < _NEAR_TOL * stage.tol
    return stage.has_stalled & (stage.has_ascent | ~is_near_tol)


def _needs_bans(stage: _SolvedStage, best: Bracket) -> jax.Array:
    """Whether a driver that ignores the bans is stuck, perhaps because the optimum pays one."""
    is_stuck = (stage.has_stalled & (best.status == RUNNING)) | (
        best.status == Status.PRECISION_LIMIT
    )
    # Only the margins are beyond help. The plan's `float_error` may be large just because reg is
    # too small for the bans.
    return is_stuck & ~(best.gap <= narrowest_width(best.lower.margin))


def _lower_reg(reg: jax.Array, best: Bracket, width: jax.Array) -> jax.Array:
    """The gap falls about in proportion to reg, so divide reg by the gap over the one to aim at."""
    excess = jnp.where(best.status == RUNNING, best.gap / (_AIM * width), 0)
    return reg / jnp.clip(batch_max(excess), _GENTLEST, _STEEPEST)


def _next_start(
    state: _DriverState, stage: _SolvedStage, reg: jax.Array, repeats: jax.Array
) -> tuple[jax.Array, tuple[Start, Reached]]:
    """The next stage's reg, which is `reg` unless this one `repeats`, its start and `earlier`."""

    def ascended(reached: Reached) -> Reached:
        (f, g), (df, dg) = reached.potentials, stage.ascent
        return reached._replace(potentials=(f + df, g + dg))

    # Both take the step of ascent, or the extrapolation would take it a second time.
    earlier, last = ascended(state.earlier), ascended(Reached(stage.solution.potentials, state.reg))
    omega = stage.solution.omega
    again = state.reg, (Start(last.potentials, omega), earlier)
    return select(repeats, again, (reg, extrapolated(earlier, last, omega, reg)))


def _estimated_width(
    problem: Problem, goal: Goal, best: Bracket, solution: Solution, ordinary_span: jax.Array
) -> jax.Array:
    """The width to steer by. Until there is an upper bound, the entropic value stands for it."""
    rows, cols, upper = solution.rows, solution.cols, best.upper.value
    entropic = (rows.side.target * rows.potential).sum() + (cols.side.target * cols.potential).sum()
    width = goal.width(problem, jnp.where(upper < np.inf, upper, entropic))
    # A share of a value near 0 is nearly 0, and reg would fall for good.
    return jnp.maximum(width, jnp.where(goal.relative > 0, epsilon(width) * ordinary_span, 0))


def _spans(problem: Problem, goal: Goal) -> tuple[jax.Array, jax.Array]:
    """The span, `highest - lowest`, of the ordinary costs and of all the allowed. Neither is 0."""
    matrix, cost_range, counted = problem.matrix, problem.cost_range, problem.marginals.counted
    heights = matrix.sampled_costs(counted) - cost_range.lowest
    step = jnp.where(heights > 0, heights, np.inf).min()  # between the two lowest costs
    # No value is known yet, so a relative accuracy is taken as a share of that step.
    width = jnp.maximum(goal.absolute, goal.relative * jnp.where(step < np.inf, step, 1))
    # One reg serves a whole batch, so take its narrowest width.
    width = -batch_max(jnp.where(problem.invalid, -np.inf, -width))
    # A jump among the costs makes bans of those above it only if it is far above the width. The
    # lowest step, as between integers, is no such jump, unless an ulp of it exceeds the width.
    least_jump = jnp.maximum(LEAST_GAP * width, jnp.where(step * epsilon(step) < width, step, 0))
    ordinary = matrix.ordinary_span(cost_range, counted, least_jump)
    full = jnp.where(cost_range.span > 0, cost_range.span, 1)
    if_constant = jnp.minimum(full, _WIDTHS_IN_CONSTANT_SPAN * width)
    return jnp.where(ordinary > 0, ordinary, if_constant), full
