"""The epsilon driver: lower reg until a rounded plan and a feasible dual meet."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxot._base import progress
from jaxot._base.batching import batch_max, when
from jaxot._base.status import Status, status_if
from jaxot._iteration import annealing
from jaxot._iteration.bounds import Lower, Upper, lower_bound, upper_bound
from jaxot._iteration.control import RUNNING, Stage, State
from jaxot._iteration.loop import iterate
from jaxot._iteration.problem import Options, Problem, everywhere, solving
from jaxot._iteration.solution import is_stranded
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


def _wanted(problem: Problem, options: Options, value: jax.Array) -> jax.Array:
    """The widest bracket to accept below this upper bound."""
    if options.relative is None:
        return options.tol
    size = jnp.where(value < np.inf, jnp.abs(value + problem.extent.reference), 0)
    return jnp.maximum(options.tol, options.relative * size)


def _scales(problem: Problem, options: Options) -> tuple[jax.Array, jax.Array]:
    """The span of the ordinary costs, and of all that are allowed. Neither is 0."""
    extent, eps = problem.extent, jnp.finfo(problem.a.dtype).eps
    excess = problem.costs.survey().map(lambda cost: cost - extent.lowest)
    step = jnp.minimum(*excess.map(lambda x: jnp.where(x > 0, x, np.inf).min(initial=np.inf)))
    accuracy = options.tol
    if options.relative is not None:
        accuracy = jnp.maximum(accuracy, options.relative * jnp.where(step < np.inf, step, 1))
    # One reg for a whole batch lets it share one kernel, so the finest accuracy sets the scales.
    accuracy = -batch_max(jnp.where(problem.invalid, -np.inf, -accuracy))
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
    kernels, dtype, (ordinary, span) = problem.kernels(), problem.a.dtype, _scales(problem, options)

    def aim(state: State, reg: jax.Array, best: Bracket) -> jax.Array:
        """The accuracy to steer by. Until there is a bracket, the entropic value stands for it."""
        if options.relative is None:
            return options.tol
        f, g = annealing.potentials(state.rows, state.cols, reg)
        entropic, known = (
            (state.rows.weights * f).sum() + (state.cols.weights * g).sum(),
            best.upper.value < np.inf,
        )
        wanted = _wanted(problem, options, jnp.where(known, best.upper.value, entropic))
        return jnp.maximum(wanted, jnp.finfo(dtype).eps * ordinary)

    def is_due(reg: jax.Array, scale: jax.Array, accuracy: jax.Array) -> jax.Array:
        """A certificate costs as much as dozens of iterations, and the gap is rarely below reg."""
        return reg <= jnp.maximum(accuracy, 1e-3 * scale)

    def stage_at(reg: jax.Array, scale: Any, accuracy: Any, spent: Any, *rest: Any) -> Stage:
        # Rounding moves about half the error, each unit at a price of up to the highest cost.
        highest = jnp.where(problem.extent.forbids, np.inf, span)
        price = jnp.where(is_due(reg, scale, accuracy), highest, scale)
        tol = jnp.maximum(jnp.maximum(2 * reg, accuracy) / price, jnp.finfo(dtype).eps)
        return Stage(reg, tol, options.max_iter - spent, scale < span, *rest)

    def following(state: State, last: Stage, notes: Any) -> tuple[Stage, Any]:
        (scale, before, best), reg, control = notes, last.reg, state.control
        accuracy = aim(state, reg, best)
        gave_up = last.tentative & (control.status == Status.MAX_ITER) & last.needed
        # A stage that asks for all the dtype's digits may stall just short of them.
        stalled = (control.status == Status.PRECISION_LIMIT) & ~(control.error < 16 * last.tol)
        stalled |= reg < _SMALLEST_REG * accuracy
        status = status_if(control.total >= options.max_iter, Status.MAX_ITER, RUNNING)
        status = status_if(stalled, Status.PRECISION_LIMIT, status)
        infeasible = control.status == Status.INFEASIBLE
        infeasible |= problem.mass is not None and is_stranded(problem, *state[:2])
        status = status_if(infeasible, Status.INFEASIBLE, status)

        def certified() -> Bracket:
            lower = lower_bound(problem, kernels, state, reg, options.symmetric)
            lower = when(lower.value > best.lower.value, lambda: lower, best.lower)
            upper = upper_bound(problem, state, reg, lower, options.symmetric)
            upper = when(~(upper.value > best.upper.value), lambda: upper, best.upper)
            verdict = _verdict(upper, lower, _wanted(problem, options, upper.value), status)
            if options.progress:
                bounds = (x.value + problem.extent.reference for x in (lower, upper))
                progress.bracket(*(problem.moved * x for x in bounds))
            return Bracket(upper, lower, reg, control.total, verdict)

        due = (status != RUNNING) | is_due(reg, scale, accuracy)
        best = when(last.needed & due, certified, best)
        # The gap falls about as fast as reg.
        needed, gap = best.status == RUNNING, best.upper.value - best.lower.value
        lowered = reg / jnp.clip(batch_max(jnp.where(needed, gap / (0.8 * accuracy), 0)), 1.2, 1.7)
        afresh = batch_max(gave_up)
        lowered = jnp.where(afresh, span / annealing.FIRST_SHARPNESS, lowered)
        start, before = annealing.extrapolated(state, reg, before, lowered)
        scale = jnp.where(afresh, span, scale)
        stage = stage_at(lowered, scale, accuracy, control.total, needed, start)
        return stage, (scale, before, best)

    before, one = annealing.no_history(problem), jnp.ones((), dtype)
    f, g = before[0]
    factors = Factors((f.astype(np.int32), g.astype(np.int32)), one, one, f, g, ((f, g),))
    nothing = Upper(one * np.inf, factors), Lower(-one * np.inf, f, g, one)
    notes = ordinary, before, Bracket(*nothing, one, jnp.int32(0), jnp.int32(RUNNING))
    reg = ordinary / annealing.FIRST_SHARPNESS
    first = stage_at(reg, ordinary, options.tol, 0, jnp.array(True), None)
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
    verdict = _verdict(upper, lower, _wanted(problem, options, upper.value), short)
    return Bracket(upper, lower, reg, state.control.total, verdict)


def unless_equal(schedule: Any, problem: Problem, options: Options) -> Bracket:
    """Run a `schedule`, unless all mass can stay where it is for free, and no cost is below that.

    No entropic plan comes within a share of an optimum of 0.
    """
    held, every = lax.stop_gradient(problem), lax.iota(np.int32, len(problem.a))
    free = (held.costs.at(held.pattern, every, every) == 0) | (held.a == 0)
    equal = everywhere(free & (held.a == held.b)) & (held.extent.lowest == 0)
    max_iter = jnp.where(equal, 0, options.max_iter)
    found = schedule(problem, dataclasses.replace(options, max_iter=max_iter))
    found = jax.tree.map(lambda x: jnp.where(equal, 0, x), found)  # which is also CONVERGED
    factors = found.upper.factors._replace(listed=(every, every, jnp.where(equal, held.a, 0)))
    # The kernel then has no mass, but `Plan.extend` still needs its columns.
    sharp = 2**16 / jnp.where(held.extent.span > 0, held.extent.span, 1)
    right, bits = jnp.where(equal, held.b, factors.right), jnp.where(equal, sharp, factors.bits)
    factors = factors._replace(right=right, bits=bits)
    return found._replace(upper=found.upper._replace(factors=factors))


SCHEDULES = {"adaptive": adaptive, "paper": paper}
