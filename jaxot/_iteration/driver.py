"""The epsilon driver: lower reg until a rounded plan and a feasible dual meet."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxot._base.batching import batch_max, when
from jaxot._base.status import Status, status_if
from jaxot._iteration import annealing
from jaxot._iteration.bounds import Lower, Upper, lower_bound, upper_bound
from jaxot._iteration.control import RUNNING, Stage, State
from jaxot._iteration.loop import iterate
from jaxot._iteration.problem import Options, Problem, solving
from jaxot._kernel.coupling import Factors

_SMALLEST_REG = 1e-4  # of the accuracy: far below what exact arithmetic could need


class Bracket(NamedTuple):
    """Bounds on the optimum for weights of mass 1, less the cost's reference."""

    upper: Upper
    lower: Lower
    reg: jax.Array
    n_iter: jax.Array
    status: jax.Array


def _verdict(upper: Upper, lower: Lower, accuracy: jax.Array, otherwise: jax.Array) -> jax.Array:
    """CONVERGED, or PRECISION_LIMIT if rounding would drown a certificate, or `otherwise`."""
    noise, gap = 4 * lower.allowance, upper.value - lower.value + lower.allowance
    # Without a certificate to reach, stop at a bracket that is still quick to get.
    hopeless = (accuracy < noise) & (gap <= noise * (1 + 1e-4 / jnp.finfo(gap.dtype).eps))
    return status_if(
        gap <= accuracy, Status.CONVERGED, status_if(hopeless, Status.PRECISION_LIMIT, otherwise)
    )


def _scales(problem: Problem, accuracy: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The span of the ordinary costs, and of all that are allowed. Neither is 0."""
    extent, eps = problem.extent, jnp.finfo(accuracy.dtype).eps
    excess = problem.costs.survey().map(lambda cost: cost - extent.lowest)
    step = jnp.minimum(*excess.map(lambda x: jnp.where(x > 0, x, np.inf).min(initial=np.inf)))
    # The step between the two lowest costs is no gap, unless it is too large to certify across.
    step = jnp.where(step * eps < accuracy, step / annealing.WARM_UP_SHARPNESS, 0)
    ordinary = annealing.ordinary_span(problem, jnp.maximum(accuracy, step))
    span = jnp.where(extent.span > 0, extent.span, 1)
    return jnp.where(ordinary > 0, ordinary, jnp.minimum(span, 100 * accuracy)), span


@solving
def adaptive(problem: Problem, options: Options) -> Bracket:
    """Lower reg in stages, certify the later ones, and keep the best bound of either kind.

    As in a regularised solve, costs above a wide gap count as forbidden until that stalls.
    """
    accuracy, kernels, dtype = options.tol, problem.kernels(), problem.a.dtype
    # One reg for a whole batch lets it share one kernel, so the finest accuracy sets the scales.
    finest = -batch_max(jnp.where(problem.invalid, -np.inf, -accuracy))
    ordinary, span = _scales(problem, finest)

    def is_due(reg: jax.Array, scale: jax.Array) -> jax.Array:
        """A certificate costs as much as dozens of iterations, and the gap is rarely below reg."""
        return reg <= jnp.maximum(accuracy, 1e-3 * scale)

    def stage_at(reg: jax.Array, scale: jax.Array, spent: Any, needed: Any, start: Any) -> Stage:
        # Rounding moves about half the error, each unit at a price of up to the highest cost.
        highest = jnp.where(problem.extent.forbids, np.inf, span)
        price = jnp.where(is_due(reg, scale), highest, scale)
        tol = jnp.maximum(jnp.maximum(2 * reg, accuracy) / price, jnp.finfo(dtype).eps)
        return Stage(reg, tol, options.max_iter - spent, scale < span, needed, start)

    def following(state: State, last: Stage, notes: Any) -> tuple[Stage, Any]:
        (scale, before, best), reg, control = notes, last.reg, state.control
        gave_up = last.tentative & (control.status == Status.MAX_ITER) & last.needed
        # A stage that asks for all the dtype's digits may stall just short of them.
        stalled = (control.status == Status.PRECISION_LIMIT) & ~(control.error < 16 * last.tol)
        stalled |= reg < _SMALLEST_REG * accuracy
        status = status_if(control.total >= options.max_iter, Status.MAX_ITER, RUNNING)
        status = status_if(stalled, Status.PRECISION_LIMIT, status)
        status = status_if(control.status == Status.INFEASIBLE, Status.INFEASIBLE, status)

        def certified() -> Bracket:
            lower = lower_bound(problem, kernels, state, reg, options.symmetric)
            lower = when(lower.value > best.lower.value, lambda: lower, best.lower)
            upper = upper_bound(problem, state, reg, lower, options.symmetric)
            upper = when(~(upper.value > best.upper.value), lambda: upper, best.upper)
            verdict = _verdict(upper, lower, accuracy, status)
            return Bracket(upper, lower, reg, control.total, verdict)

        best = when(last.needed & ((status != RUNNING) | is_due(reg, scale)), certified, best)
        # The gap falls about as fast as reg.
        needed, gap = best.status == RUNNING, best.upper.value - best.lower.value
        lowered = reg / jnp.clip(batch_max(jnp.where(needed, gap / (0.8 * accuracy), 0)), 1.2, 1.7)
        afresh = batch_max(gave_up)
        lowered = jnp.where(afresh, span / annealing.FIRST_SHARPNESS, lowered)
        start, before = annealing.extrapolated(state, reg, before, lowered)
        scale = jnp.where(afresh, span, scale)
        return stage_at(lowered, scale, control.total, needed, start), (scale, before, best)

    before, one = annealing.no_history(problem), jnp.ones((), dtype)
    f, g = before[0]
    factors = Factors((f.astype(np.int32), g.astype(np.int32)), one, one, f, g, ((f, g),))
    nothing = Upper(one * np.inf, factors), Lower(-one * np.inf, f, g, one)
    notes = ordinary, before, Bracket(*nothing, one, jnp.int32(0), jnp.int32(RUNNING))
    first = stage_at(ordinary / annealing.FIRST_SHARPNESS, ordinary, 0, jnp.array(True), None)
    return iterate(problem, options, kernels, first, following, notes, always_framed=True)[1][2]


@solving
def paper(problem: Problem, options: Options) -> Bracket:
    """The paper's Algorithms 3 and 6: one solve, with parameters fixed by its analysis."""
    accuracy, extent, kernels = options.tol, problem.extent, problem.kernels()
    reg = accuracy / (2 * math.log(max(math.prod(problem.pattern.shape), 2)))
    slack = jnp.minimum(accuracy / (8 * jnp.maximum(-extent.lowest, extent.highest)), 1)
    a, b = ((1 - slack / 8) * x + slack / (8 * len(x)) for x in (problem.a, problem.b))
    smoothed = problem._replace(a=a, b=b, reg=reg)
    options = dataclasses.replace(options, tol=slack / 2)
    schedule = annealing.Annealing(smoothed, options, extent.span).schedule()
    state, _ = iterate(smoothed, options, kernels, *schedule, always_framed=True)
    lower = lower_bound(problem, kernels, state, reg, options.symmetric)
    upper = upper_bound(problem, state, reg, lower, options.symmetric)
    ran_out = state.control.status == Status.MAX_ITER
    short = status_if(ran_out, Status.MAX_ITER, Status.PRECISION_LIMIT)
    return Bracket(upper, lower, reg, state.control.total, _verdict(upper, lower, accuracy, short))


SCHEDULES = {"adaptive": adaptive, "paper": paper}
